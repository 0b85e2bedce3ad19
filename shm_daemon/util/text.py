"""Text from outside: quoting users' names safely in messages, and finding the encoding of their files."""

import codecs
import re
from collections.abc import Collection
from difflib import get_close_matches
from itertools import islice

MAX_LISTED = 15  # Choices that still read as one line of a message.
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNICODE_BYTES = 4096  # Enough to get past a title in any script.
SAMPLE_BYTES = 2**16  # In a record, titles and labels are the only text that is not ASCII, and they come first.


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal shows them instead of obeying them."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def nearest(name: str, choices: Collection[str]) -> str | None:
    """The choice that ``name`` most likely stands for: it is misspelt, in another case, or lacks its unit."""
    folded = {choice.casefold(): choice for choice in choices}
    name = name.casefold()[:200]
    longer = [choice for choice in folded if choice.startswith(f"{name}_")]
    matches = longer or get_close_matches(name, folded, n=1)
    return folded[matches[0]] if matches else None


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listing(choices: Collection[str]) -> str:
    shown = ", ".join(repr(choice) for choice in islice(choices, MAX_LISTED))
    return shown if len(choices) <= MAX_LISTED else f"{shown} and {len(choices) - MAX_LISTED} more"


def suggestion(name: str, choices: Collection[str]) -> str:
    match = nearest(name, choices)
    return f"did you mean {match!r}?" if match else f"choose from {listing(choices)}"


def detect_unicode(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, or None for UTF-8 without a mark and for code pages."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows: every other byte of an ASCII character is zero.
    even, odd = head[0:_UNICODE_BYTES:2], head[1:_UNICODE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def guess_encoding(head: bytes) -> str:
    """A code page can only be guessed, but a wrong guess changes letters alone, never a number."""
    if marked := detect_unicode(head):
        return marked
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", head)]
    double_byte = max(runs, default=0) >= 4 and all(run % 2 == 0 for run in runs)
    for encoding in ("utf-8", "gb18030") if double_byte else ("utf-8",):
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            continue
        return encoding
    return "cp1252"


def first_text(head: bytes) -> str:
    """A file's first bytes as text, without what an editor or a spreadsheet may put before its first word."""
    return head.decode(guess_encoding(head), errors="replace").lstrip('\ufeff" \r\n')
