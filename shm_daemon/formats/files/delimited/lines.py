"""A text file's encoding and its lines."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.formats.encoding import detect_unicode

MAX_LINE_CHARACTERS = 2**16  # Thousands of columns. It bounds the memory that a file with no line ends can take.
MAX_QUOTED_LINES = 4  # A spreadsheet's label may be wrapped in its cell; a quote open for longer is a stray one.
_SAMPLE_BYTES = 2**16  # Titles and labels, the only text that is not ASCII, come first.

Line = tuple[int, str]


def detect_encoding(path: Path) -> str:
    """A code page can only be guessed, but a wrong guess changes labels alone, never a number."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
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


def read_lines(path: Path, encoding: str) -> Iterator[Line]:
    """Each line with its number. A line break inside quotes becomes a space."""
    held: list[Line] = []
    with path.open(encoding=encoding, errors="replace") as file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), start=1):
            if len(text) == MAX_LINE_CHARACTERS:
                raise InputError(f"{path}:{number}: the line is too long; a record has one row for each sample")
            text = text.strip("\n\ufeff\x1a\0")  # Joined files keep their marks, and loggers pad their last block.
            odd = text.count('"') % 2
            if not held and not odd:
                yield number, text
                continue
            held.append((number, text))
            if odd and len(held) > 1:
                yield held[0][0], " ".join(part for _, part in held)
                held = []
            elif len(held) == MAX_QUOTED_LINES:
                yield from held
                held = []
    yield from held
