"""A text's lines, in blocks, so that the work on them can be done a block at a time."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path
from typing import IO, Self

from shm_daemon.util.errors import InputError
from shm_daemon.util.text import SAMPLE_BYTES, guess_encoding

MAX_LINE_CHARACTERS = 2**16  # Thousands of columns. It bounds the memory that a file with no line ends can take.
MAX_QUOTED_LINES = 4  # A spreadsheet's label may be wrapped in its cell; a quote open for longer is a stray one.
BLOCK_CHARACTERS = 2**15  # About a thousand rows: enough to hide Python's overhead.
BLOCK_LINES = 1024  # The same, for lines that come one by one.
_PADDING = "\ufeff\x1a\0"  # Joined files keep their marks, and loggers pad their last block.

Line = tuple[int, str]
Lines = tuple[Sequence[int], list[str]]


@dataclass(frozen=True)
class Text:
    """Each call of ``blocks`` gives the lines from the first on, with their numbers. ``name`` is for messages."""

    name: str
    encoding: str
    blocks: Callable[[], Iterator[Lines]]

    @classmethod
    def of_file(cls, path: Path) -> Self:
        return cls.of_bytes(str(path), lambda: path.open("rb"))

    @classmethod
    def of_bytes(cls, name: str, open_bytes: Callable[[], IO[bytes]]) -> Self:
        with open_bytes() as file:
            encoding = guess_encoding(file.read(SAMPLE_BYTES))
        return cls(name, encoding, lambda: _join_quoted(_read_blocks(name, open_bytes, encoding)))

    def lines(self) -> Iterator[Line]:
        for numbers, lines in self.blocks():
            yield from zip(numbers, lines, strict=True)


def in_blocks(lines: Iterable[Line]) -> Iterator[Lines]:
    rest = iter(lines)
    while block := list(islice(rest, BLOCK_LINES)):
        yield [number for number, _ in block], [text for _, text in block]


def _read_blocks(name: str, open_bytes: Callable[[], IO[bytes]], encoding: str) -> Iterator[Lines]:
    first = 1
    with io.TextIOWrapper(open_bytes(), encoding, errors="replace") as file:
        while text := file.read(BLOCK_CHARACTERS):
            text += file.readline(MAX_LINE_CHARACTERS)
            lines = text.removesuffix("\n").split("\n")
            if any(character in text for character in _PADDING):
                lines = [line.strip(_PADDING) for line in lines]
            if len(lines[-1]) >= MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{name}:{first + len(lines) - 1}: the line is too long; a record has one row for each sample"
                )
            yield range(first, first + len(lines)), lines
            first += len(lines)


def _join_quoted(blocks: Iterable[Lines]) -> Iterator[Lines]:
    """A line break inside quotes becomes a space."""
    held: list[Line] = []
    for numbers, lines in blocks:
        if not held and ('"' not in "".join(lines) or not any(n % 2 for n in set(map(str.count, lines, repeat('"'))))):
            yield numbers, lines
            continue
        whole: list[Line] = []
        for line in zip(numbers, lines, strict=True):
            odd = line[1].count('"') % 2
            held.append(line)
            if odd and len(held) > 1:
                held = [(held[0][0], " ".join(part for _, part in held))]
            elif (odd or len(held) > 1) and len(held) < MAX_QUOTED_LINES:
                continue
            whole += held
            held = []
        yield from in_blocks(whole)
    yield from in_blocks(held)
