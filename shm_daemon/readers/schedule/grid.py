"""A schedule's file as tables of cells, whether it is text or a workbook."""

import csv
import datetime
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shm_daemon.readers import guards
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import guess_encoding

MAX_TEXT_BYTES = 2**22  # Tens of thousands of cables.
MAX_WORKBOOK_BYTES = 2**25  # The same as XML, with room for a drawing.
MAX_COLUMNS = 256  # Cells further right are not looked at.
SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Cell:
    """``text`` is as the user sees it. Only a workbook knows that a cell is a ``number`` or a date."""

    text: str = ""
    number: float | None = None
    is_date: bool = False


@dataclass(frozen=True)
class Grid:
    """``rows`` are those with any text, by their numbers. ``name`` starts every message about them."""

    name: str
    rows: dict[int, list[Cell]]
    separator: str | None = None
    encoding: str = "utf-8"


def read_grids(path: Path) -> list[list[Grid]]:
    """For each sheet, the ways to read it: text has one for each separator."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a pipe; give a file")
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
        if guards.is_zip(content) and guards.is_workbook(guards.zip_members(path)):
            return _sheets(path)
        guards.refuse_larger(path, path.stat().st_size, MAX_TEXT_BYTES, "the file", "is it a cable schedule?")
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    encoding = guess_encoding(content)
    text = content.decode(encoding, errors="replace").strip("\ufeff\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: is neither text nor an xlsx workbook; save it as CSV or xlsx, with no password")
    return [[grid for separator in SEPARATORS if (grid := _split(path, text, separator, encoding))]]


def column_letters(index: int) -> str:
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _split(path: Path, text: str, separator: str, encoding: str) -> Grid | None:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows[line] = [Cell(_tidy(cell)) for cell in cells[:MAX_COLUMNS]]
            line = reader.line_num + 1
    except csv.Error:
        return None
    return Grid(str(path), rows, separator, encoding)


def _tidy(text: str) -> str:
    """Without invisible characters, and without the guards that keep a spreadsheet from converting a cell."""
    text = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    text = re.sub("[\xa0\u202f]", " ", text).strip()
    return re.sub(r'^="(.*)"$|^\'(?=[\d=+@-])', r"\1", text)


def _sheets(path: Path) -> list[list[Grid]]:
    grids = []
    with guards.open_sheets(path, MAX_WORKBOOK_BYTES) as sheets:
        for title, rows in sheets:
            cells = ([_cell(cell) for cell in row[:MAX_COLUMNS]] for row in rows)
            filled = {number: row for number, row in enumerate(cells, start=1) if any(cell.text for cell in row)}
            grids.append([Grid(f"{path} ({title})", filled)])
    return grids


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Cell(str(value), is_date=True)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell("" if value is None else _tidy(str(value)))
    # An id such as 01 or 1.10 is often a number with a format that shows its zeros.
    if zeros := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format or ""):
        shown = f"{value:0{len(zeros[0])}.{len(zeros[2] or '')}f}"
        return Cell(shown if float(shown) == value else f"{value:.15g}", float(value))
    return Cell(f"{value:.15g}", float(value))
