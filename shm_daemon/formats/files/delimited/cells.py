"""Cutting a line into cells, and reading a cell as a number."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.formats.files.delimited.stamps import is_date, is_stamp

Kind = Literal["empty", "number", "date", "stamp", "text"]

WHITESPACE = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", WHITESPACE: "spaces"}

_LOST = {"", "-", "--", "—", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none", "inf", "-inf", "+inf"}
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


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
    try:
        plain = cells if mark == "." else [cell.replace(".", "?").replace(",", ".") for cell in cells]
        values = np.array([float(cell or "nan") for cell in plain])
    except ValueError:
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            value = to_number(cell, mark)
            if value is None:
                hint = f" with {mark!r} as the decimal mark" if kind_of(cell) == "number" else ""
                raise CellError(index, f"{cell.strip()[:40]!r} is not a number{hint}") from None
            values[index] = value
    values[np.isinf(values)] = np.nan
    return values
