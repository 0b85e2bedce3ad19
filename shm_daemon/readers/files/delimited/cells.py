"""Cutting a line into cells, and reading a cell as a number."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby, repeat
from operator import itemgetter

import msgspec
import numpy as np

from shm_daemon.readers.files.delimited.stamps import StampReader, is_date, is_stamp
from shm_daemon.readers.files.source import Kind
from shm_daemon.util.arrays import Floats

WHITESPACE = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", WHITESPACE: "spaces"}

_LOST = {"", "-", "--", "—", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none", "inf", "-inf", "+inf"}
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}
_JSON_NUMBERS = msgspec.json.Decoder(list[float | None])
# A stamp up to its whole seconds, their fraction, and what follows, such as a zone.
_FRACTION = re.compile(r"^(?:([^:\n]*:\d\d(?::\d\d)?)[.,](\d+))?(.*)$", re.MULTILINE | re.ASCII)


class CellError(ValueError):
    """The cell in row ``index`` of a batch cannot be read."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line. With no separator, the line is one cell."""
    if separator is None:
        return [line.strip().strip('"')]
    if '"' not in line:
        return line.split(None if separator == WHITESPACE else separator)
    return next(
        csv.reader([line.strip() if separator == WHITESPACE else line], delimiter=separator, skipinitialspace=True)
    )


def separator_after(word: str, line: str) -> str:
    """The first separator after ``word``, in a line of a header. A spreadsheet may have changed the format's own."""
    found = re.search(r"[\t;|,]", line.partition(word)[2] if word else line)
    return found[0] if found else ","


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


def clean(cell: str) -> str:
    """A cell without the spaces, typographic signs and guards against conversion that spreadsheets add."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("=").strip("'\"").strip()


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value with ``mark`` as the decimal mark: NaN for a lost sample, and None for text."""
    text = clean(cell).lower()
    if text in _LOST:
        return math.nan
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{mark}e+-]", "", text).replace(mark, "."))


def kind_of(cell: str) -> Kind:
    text = clean(cell).lower()
    if text in _LOST:
        return "empty"
    if any(number.fullmatch(text) for number in _NUMBERS.values()):
        return "number"
    return "date" if is_date(text) else "stamp" if is_stamp(text) else "text"


def to_numbers(cells: Sequence[str], mark: str) -> Floats:
    """A column's values, with NaN for whatever is lost or not finite."""
    text = "\n".join(cells)
    if mark == ",":
        text = text.replace(".", "?").replace(",", ".")
    # Most numbers are valid JSON, whose parser is several times as fast as float().
    with suppress(msgspec.DecodeError):
        listed = f"\n{text}\n".replace("\n\n", "\nnull\n").replace("\n\n", "\nnull\n")[1:-1].replace("\n", ",")
        for lost in ("nan", "NaN", "NAN"):
            listed = listed.replace(lost, "null")
        if len(numbers := _JSON_NUMBERS.decode(f"[{listed}]")) == len(cells):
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


def to_seconds(cells: Sequence[str], reader: StampReader) -> Floats:
    """A column's stamps, with NaN for an empty cell. Those of one second differ only in their fractions."""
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
