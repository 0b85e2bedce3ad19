"""Reads the text of a table: its lines, the cells of a line, and a cell as a number or a time.

Lines come in blocks and cells are converted a column at a time, which hides Python's overhead.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import groupby, islice, repeat
from operator import itemgetter
from pathlib import Path
from typing import IO, Self

import msgspec
import numpy as np

from shm_daemon.readers.files.record import Kind
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import SAMPLE_BYTES, guess_encoding
from shm_daemon.util.units import DAY_S, HOUR_S

MAX_LINE_CHARACTERS = 2**16  # Thousands of columns. It bounds the memory that a file with no line ends can take.
MAX_QUOTED_LINES = 4  # A spreadsheet's label may be wrapped in its cell; a quote open for longer is a stray one.
BLOCK_CHARACTERS = 2**15  # About a thousand rows: enough to hide Python's overhead.
BLOCK_LINES = 1024  # The same, for lines that come one by one.
_PADDING = "\ufeff\x1a\0"  # Joined files keep their marks, and loggers pad their last block.

WHITESPACE = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", WHITESPACE: "spaces"}

_LOST = {"", "-", "--", "—", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none", "inf", "-inf", "+inf"}
# By decimal mark. The other mark may group thousands.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}
_JSON_NUMBERS = msgspec.json.Decoder(list[float | None])
# A stamp up to its whole seconds, their fraction, and what follows, such as a zone.
_FRACTION = re.compile(r"^(?:([^:\n]*:\d\d(?::\d\d)?)[.,](\d+))?(.*)$", re.MULTILINE | re.ASCII)

LAST_MINUTE = 23 * 60 + 59  # Of a day, in minutes.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    rf"\d{{1,4}}[-/.年] ?\d{{1,2}}[-/.月] ?\d{{1,4}}日?"
    rf"|\d{{1,2}}[-/ ]{_MONTH}[-/ ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
)
_IS_DATE = re.compile(_DATE, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:({_DATE})(?:,? +|[T_-]))?(\d{{1,3}}):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{{3}}))?"
    r" ?([AP]M)? ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DAY_OF_1970 = date(1970, 1, 1).toordinal()

Line = tuple[int, str]  # Its number from 1, and its text.
LineBlock = tuple[Sequence[int], list[str]]


@dataclass(frozen=True)
class Text:
    """A text that can be read again and again. Each call of ``blocks`` starts at its first line.

    ``name`` is for messages.
    """

    name: str
    encoding: str
    blocks: Callable[[], Iterator[LineBlock]]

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


def in_blocks(lines: Iterable[Line]) -> Iterator[LineBlock]:
    rest = iter(lines)
    while block := list(islice(rest, BLOCK_LINES)):
        yield [number for number, _ in block], [text for _, text in block]


def _read_blocks(name: str, open_bytes: Callable[[], IO[bytes]], encoding: str) -> Iterator[LineBlock]:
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


def _join_quoted(blocks: Iterable[LineBlock]) -> Iterator[LineBlock]:
    """Join lines that are broken inside quotes, with a space."""
    held: list[Line] = []  # Since a quote was opened.
    for numbers, lines in blocks:
        if not held and _quotes_are_paired(lines):
            yield numbers, lines
            continue
        whole: list[Line] = []
        for number, line in zip(numbers, lines, strict=True):
            unpaired = line.count('"') % 2 == 1
            was_open = bool(held)
            held.append((number, line))
            if unpaired and was_open:
                held = [(held[0][0], " ".join(part for _, part in held))]
            elif (unpaired or was_open) and len(held) < MAX_QUOTED_LINES:
                continue
            whole += held
            held = []
        yield from in_blocks(whole)
    yield from in_blocks(held)


def _quotes_are_paired(lines: list[str]) -> bool:
    if '"' not in "".join(lines):
        return True
    return all(count % 2 == 0 for count in set(map(str.count, lines, repeat('"'))))


def split_cells(line: str, separator: str | None) -> list[str]:
    """The cells of a line. With no separator, the line is one cell."""
    if separator is None:
        return [line.strip().strip('"')]
    if '"' not in line:
        return line.split(None if separator == WHITESPACE else separator)
    return next(
        csv.reader([line.strip() if separator == WHITESPACE else line], delimiter=separator, skipinitialspace=True)
    )


def split_all(lines: list[str], separator: str | None, width: int) -> list[str] | None:
    """``width`` cells of every line in one list, or None unless all the lines have one plain shape."""
    text = "\n".join(lines)
    if '"' in text:
        parts = text.split('"')
        quoted = "".join(parts[1::2])
        if separator in (None, WHITESPACE) or "\n" in quoted or str(separator) in quoted:
            return None
        text = "".join(parts)
    if separator is None:
        return lines
    if separator == WHITESPACE:
        return text.split() if set(map(len, map(str.split, lines))) == {width} else None
    counts = set(map(str.count, lines, repeat(separator)))
    if len(counts) > 1:
        return None
    found = counts.pop() + 1
    if found > width:
        return None
    return text.replace("\n", separator * (1 + width - found)).split(separator) + [""] * (width - found)


def separator_after(word: str, line: str) -> str:
    """The first separator after ``word``, which may be empty, in a line of a header.

    A spreadsheet may have changed the format's own.
    """
    found = re.search(r"[\t;|,]", line.partition(word)[2] if word else line)
    return found[0] if found else ","


def clean(cell: str) -> str:
    """A cell without the spaces, typographic signs and guards against conversion that spreadsheets add."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("=").strip("'\"").strip()


def kind_of(cell: str) -> Kind:
    text = clean(cell).lower()
    if text in _LOST:
        return "empty"
    if any(number.fullmatch(text) for number in _NUMBERS.values()):
        return "number"
    if _IS_DATE.fullmatch(text):
        return "date"
    if _STAMP.fullmatch(text):
        return "stamp"
    return "text"


class CellError(ValueError):
    """The cell in row ``index`` of a batch cannot be read."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value with ``mark`` as the decimal mark: NaN for a lost sample, and None for text."""
    text = clean(cell).lower()
    if text in _LOST:
        return math.nan
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{mark}e+-]", "", text).replace(mark, "."))


def to_numbers(cells: Sequence[str], mark: str) -> Floats:
    """A column's values, with NaN for whatever is lost or not finite. Raises CellError at a cell of text."""
    text = "\n".join(cells)
    if mark == ",":
        text = text.replace(".", "?").replace(",", ".")
    # Most numbers are valid JSON, whose parser is several times as fast as float().
    with suppress(msgspec.DecodeError):
        # Empty cells become null. It takes two passes, since neighbours share a line end.
        listed = f"\n{text}\n".replace("\n\n", "\nnull\n").replace("\n\n", "\nnull\n")[1:-1].replace("\n", ",")
        for lost in ("nan", "NaN", "NAN"):
            listed = listed.replace(lost, "null")
        numbers = _JSON_NUMBERS.decode(f"[{listed}]")
        if len(numbers) == len(cells):
            return np.array(numbers, dtype=float)
    numbers = []
    for cell, plain in zip(cells, text.split("\n"), strict=False):
        try:
            numbers.append(float(plain))
        except ValueError:
            numbers.append(to_number(cell, mark))
            if numbers[-1] is None:
                hint = f" with {mark!r} as the decimal mark" if kind_of(cell) == "number" else ""
                raise CellError(len(numbers) - 1, f"{cell.strip()[:40]!r} is not a number{hint}") from None
    values = np.array(numbers, dtype=float)
    values[np.isinf(values)] = np.nan
    return values


def stamps_to_seconds(cells: Sequence[str], reader: "StampReader") -> Floats:
    """A column's stamps as seconds, with NaN for an empty cell. Raises CellError at one that is no time.

    The stamps of one second differ only in their fractions, so the rest is parsed once for them all.
    """
    if not cells:
        return np.empty(0)
    parts = _FRACTION.findall("\n".join(cells))
    seconds = np.empty(len(cells))
    begin = 0
    for (head, tail), run in groupby(parts, itemgetter(0, 2)):
        end = begin + len(list(run))
        try:
            seconds[begin:end] = reader.read(clean(f"{head}.0{tail}" if head else tail))
        except ValueError as error:
            if kind_of(cells[begin]) != "empty":
                raise CellError(begin, str(error)) from None
            seconds[begin:end] = np.nan
        begin = end
    return seconds + to_numbers([f"0.{fraction or 0}" for _, fraction, _ in parts], ".")


class StampReader:
    """Reads one file's stamps, in order, as seconds from the midnight before the first.

    Whether 01/02 is in January or February stays open until a later date settles it, since only ``origin`` depends
    on it. A stamp with no zone is taken as UTC.
    """

    def __init__(self) -> None:
        self._first_days: dict[str, int] = {}  # The first date, in each order of day and month that is still possible.
        self._date = ""  # The latest, as written.
        self._days = 0  # From the first date to that.
        self._previous = 0.0  # The latest stamp without a date.
        self._wrapped = 0  # The seconds in the days or hours that such stamps have gone round.

    @property
    def origin(self) -> float | None:
        """The Unix time of that midnight, or None where there is no date or it has two readings."""
        days = set(self._first_days.values())
        return float(days.pop() * DAY_S) if len(days) == 1 else None

    def read(self, text: str) -> float:
        """The next stamp's seconds. Raises ValueError."""
        match = _STAMP.fullmatch(text)
        if not match:
            raise ValueError(f"{text[:40]!r} is not a time")
        day, hours, minutes, seconds, fraction, millis, am_or_pm, sign, zone_hours, zone_minutes = match.groups()
        cycle = DAY_S
        if seconds is None and not day and not am_or_pm:  # A spreadsheet shows fractions of a second as mm:ss.0.
            hours, minutes, seconds = "0", hours, minutes
            cycle = HOUR_S
        hour = int(hours)
        if am_or_pm:
            hour = hour % 12 + (12 if am_or_pm.lower() == "pm" else 0)
        time = hour * HOUR_S + int(minutes) * 60 + int(seconds or 0) + float(f"0.{fraction or millis or 0}")
        if sign:
            time -= int(f"{sign}1") * (int(zone_hours) * HOUR_S + int(zone_minutes or 0) * 60)
        if day:
            if day != self._date:
                self._change_date(day)
            return self._days * DAY_S + time
        if time < self._previous - 0.9 * cycle:
            self._wrapped += cycle
        elif cycle == HOUR_S and (self._previous, time) == (LAST_MINUTE, 0):
            self._wrapped += LAST_MINUTE + 1  # They were hours and minutes, and it is midnight.
        self._previous = time
        return self._wrapped + time

    def _change_date(self, day: str) -> None:
        readings = _date_readings(day)
        if not self._date:
            self._first_days = readings
        elapsed = {order: readings[order] - first for order, first in self._first_days.items() if order in readings}
        if not elapsed:
            form = " in the form of those before it" if self._date else ""
            raise ValueError(f"{day!r} is not a date{form}")
        # The next date of a record is the nearest one.
        self._date = day
        self._days = min(elapsed.values(), key=lambda days: abs(days - self._days))
        self._first_days = {order: self._first_days[order] for order in elapsed if elapsed[order] == self._days}


def _date_readings(day: str) -> dict[str, int]:
    """The date as days from 1970, in each order of year, month and day that gives a real date."""
    parts = re.findall(r"\d+|[a-z]+", day.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = ["ymd"]
    elif parts[0].isalpha():
        orders = ["mdy"]
    elif parts[1].isalpha() or "." in day:
        orders = ["dmy"]
    else:
        orders = ["dmy", "mdy"] if len(parts[2]) == 4 else ["dmy", "mdy", "ymd"]
    readings = {}
    for order in orders:
        year, month, number = (parts[order.index(letter)] for letter in "ymd")
        try:
            month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            full_year = 2000 + int(year) if len(year) <= 2 else int(year)
            readings[order] = date(full_year, month_number, int(number)).toordinal() - _DAY_OF_1970
        except ValueError:
            continue
    return readings
