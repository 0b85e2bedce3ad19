"""Names that a user typed, in messages to that user."""

from collections.abc import Collection
from difflib import get_close_matches
from itertools import islice

MAX_LISTED = 15  # Choices that still read as one line of a message.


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
    return f"{count} {noun}{'s' * (count != 1)}"


def listing(choices: Collection[str]) -> str:
    shown = ", ".join(repr(choice) for choice in islice(choices, MAX_LISTED))
    return shown if len(choices) <= MAX_LISTED else f"{shown} and {len(choices) - MAX_LISTED} more"


def suggestion(name: str, choices: Collection[str]) -> str:
    match = nearest(name, choices)
    return f"did you mean {match!r}?" if match else f"choose from {listing(choices)}"
