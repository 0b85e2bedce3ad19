"""Reads a schedule's file, text or workbook, as grids of cells, and finds the table of cables in each."""

import csv
import datetime
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from shm_daemon.readers import guards
from shm_daemon.readers.schedule import headers
from shm_daemon.readers.schedule.headers import Meaning, Quantity, normalise_unit
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import guess_encoding, listing

MAX_TEXT_BYTES = 2**22  # Tens of thousands of cables.
MAX_WORKBOOK_BYTES = 2**25  # The same as XML, with room for a drawing.
MAX_COLUMNS = 256  # Cells further right are not looked at.
MAX_TITLE_ROWS = 50  # Rows with text above the header.
SEPARATORS = ",;\t|"

_TOTAL = re.compile(r"((sub|grand) ?-?)?(totals?|sum|summe|gesamt|average|mean|totale|合计|总计)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Cell:
    """One cell. ``text`` is as the user sees it. Only a workbook knows that a cell is a ``number`` or a date."""

    text: str = ""
    number: float | None = None
    is_date: bool = False


@dataclass(frozen=True)
class Grid:
    """The cells of a sheet, or of a text cut at one ``separator``.

    ``rows`` are those with any text, by their numbers. ``name`` starts every message about them.
    """

    name: str
    rows: dict[int, list[Cell]]
    separator: str | None = None
    encoding: str = "utf-8"


@dataclass(frozen=True)
class Column:
    """One column of a table, with what its header means."""

    index: int
    header: str
    meaning: Meaning | None

    def cell(self, row: Sequence[Cell]) -> Cell:
        return row[self.index] if self.index < len(row) else Cell()

    def __str__(self) -> str:
        return f"column {_column_letters(self.index)} ({self.header!r})"


class Score(NamedTuple):
    """How many of the required quantities, and of all, have a column. The higher, the likelier the header."""

    required: int
    known: int


@dataclass(frozen=True)
class Table:
    """A grid with its header, which starts in row ``first`` and ends in row ``last``."""

    grid: Grid
    first: int
    last: int
    columns: tuple[Column, ...]

    def of(self, quantity: Quantity) -> list[Column]:
        """The columns that fit ``quantity`` best."""
        ranks = {}
        for column in self.columns:
            meaning = column.meaning
            if meaning and meaning.quantity is quantity:
                # Only a mass has a namesake, the total, that its unit tells apart.
                is_total = quantity is headers.MASS and _has_unknown_unit(meaning)
                ranks[column] = (is_total, meaning.rank)
        best = min(ranks.values(), default=None)
        return [column for column, rank in ranks.items() if rank == best]

    @property
    def score(self) -> Score:
        found = {column.meaning.quantity for column in self.columns if column.meaning}
        return Score(required=len(found.intersection(headers.REQUIRED)), known=len(found))

    def problems(self) -> Iterator[str]:
        """What is wrong with the header."""
        for quantity in headers.QUANTITIES:
            columns = self.of(quantity)
            if not columns and quantity in headers.REQUIRED:
                found = listing([column.header for column in self.columns if column.header])
                yield f"no column gives {quantity.what} among {found}; name it {quantity.key}"
            if len(columns) > 1 and quantity is not headers.SENSORS:
                yield f"{' and '.join(map(str, columns))} each seem to give {quantity.what}; rename all but one"
            for column in columns:
                if quantity.units and column.meaning and _has_unknown_unit(column.meaning):
                    unit = column.meaning.unit
                    yield f"{column}: {unit!r} is not a known unit of {quantity.what}; give it in {quantity.unit}"

    def rows(self) -> tuple[dict[int, list[Cell]], list[str]]:
        """The rows of cables, and the texts of the headings, totals and footnotes among them."""
        header = [_texts(self.grid.rows[number]) for number in (self.first, self.last)]
        below = {n: row for n, row in self.grid.rows.items() if n > self.last and _texts(row) not in header}
        (id_column,) = self.of(headers.ID)
        shapes = {_shape(id_column.cell(row).text) for row in below.values() if len(_texts(row)) > 1}
        numeric = [column for quantity in headers.QUANTITIES if quantity.units for column in self.of(quantity)]
        cables, others = {}, []
        for number, row in below.items():
            texts = _texts(row)
            # An id like the others with nothing beside it is a cable whose values were forgotten.
            like_an_id = id_column.cell(row).text and _shape(id_column.cell(row).text) in shapes
            has_values = len(texts) > 1 and any(re.search(r"\d", column.cell(row).text) for column in numeric)
            if _TOTAL.fullmatch(texts[0]) or texts[0].startswith("# ") or not (like_an_id or has_values):
                others.append(texts[0][:40])
            else:
                cables[number] = row
        return cables, others


def read_grids(path: Path) -> list[list[Grid]]:
    """For each sheet, the ways to read it: text has one for each separator."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a pipe; give a file")
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
        if guards.is_zip(content) and guards.is_workbook(guards.zip_members(path)):
            return _workbook_grids(path)
        guards.refuse_larger(path, path.stat().st_size, MAX_TEXT_BYTES, "the file", "is it a cable schedule?")
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    encoding = guess_encoding(content)
    text = content.decode(encoding, errors="replace").strip("\ufeff\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: is neither text nor an xlsx workbook; save it as CSV or xlsx, with no password")
    return [[grid for separator in SEPARATORS if (grid := _text_grid(path, text, separator, encoding))]]


def find_table(readings: Sequence[Grid]) -> Table | None:
    """The table under the header that explains the most, among the ways to read one sheet. None if there is none."""
    best = max((table for grid in readings for table in _candidates(grid)), key=lambda t: t.score, default=None)
    return best if best and best.score.required and best.score.known > 1 else None


def _text_grid(path: Path, text: str, separator: str, encoding: str) -> Grid | None:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows[line] = [Cell(_tidy(cell)) for cell in cells[:MAX_COLUMNS]]
            line = reader.line_num + 1
    except csv.Error:
        return None
    return Grid(str(path), rows, separator, encoding)


def _workbook_grids(path: Path) -> list[list[Grid]]:
    grids = []
    with guards.open_sheets(path, MAX_WORKBOOK_BYTES) as sheets:
        for title, rows in sheets:
            cells = ([_workbook_cell(cell) for cell in row[:MAX_COLUMNS]] for row in rows)
            filled = {number: row for number, row in enumerate(cells, start=1) if any(cell.text for cell in row)}
            grids.append([Grid(f"{path} ({title})", filled)])
    return grids


def _workbook_cell(cell: Any) -> Cell:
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


def _tidy(text: str) -> str:
    """Without invisible characters, and without the guards that keep a spreadsheet from converting a cell."""
    text = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    text = re.sub("[\xa0\u202f]", " ", text).strip()
    return re.sub(r'^="(.*)"$|^\'(?=[\d=+@-])', r"\1", text)


def _candidates(grid: Grid) -> Iterator[Table]:
    """A table for each of the first rows as its header, alone and with the row below."""
    rows = list(islice(grid.rows.items(), MAX_TITLE_ROWS + 1))
    for (number, row), (next_number, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        names = [cell.text for cell in row]
        # A second row, of units or of the headers under a merged one, starts no cell with a number.
        if below and not any(re.match(r"[-+]?\d(?!/)", cell.text) for cell in below):
            joined = _columns(_joined_headers(names, [cell.text for cell in below]))
            if any(column.meaning and column.cell(below).text for column in joined):
                yield Table(grid, first=number, last=next_number, columns=joined)
        yield Table(grid, first=number, last=number, columns=_columns(names))


def _joined_headers(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """The headers of two rows as one. A merged cell above, the group, has its text only in its first column."""
    names = []
    group = ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        if top or not bottom:
            group = top
        unit = bottom.strip("[]()")
        if not re.search(r"[\w°º]", unit):
            names.append(top)
        elif top and (unit != bottom or not headers.meaning_of(f"{top} {bottom}")) and _is_unit_like(top, unit):
            names.append(f"{top} [{unit}]")
        else:
            # The group's unit, as in Force (kN) over Design, goes last.
            name, bracket, rest = re.sub(r"\[(.*)\]", r"(\1)", group).partition("(")
            whole = " ".join(f"{name} {bottom} {bracket}{rest}".split())
            names.append(whole if headers.meaning_of(whole) or not _stands_alone(group, bottom) else bottom)
    return names


def _is_unit_like(top: str, text: str) -> bool:
    """Whether ``text`` under ``top`` is its unit, even an unknown one, and not a header of its own."""
    known = any(normalise_unit(text) in quantity.units for quantity in headers.QUANTITIES)
    return known or (headers.meaning_of(text) is None and headers.meaning_of(top) is not None and top[-1] not in ")]")


def _stands_alone(group: str, header: str) -> bool:
    """Whether a header means the same without its group.

    Under Geometry, Length is the cable's. A bare Force may be anything that the group's name says.
    """
    meaning = headers.meaning_of(header)
    return not group or bool(meaning and (meaning.quantity is not headers.FORCE or meaning.rank == 0))


def _has_unknown_unit(meaning: Meaning) -> bool:
    return bool(meaning.unit) and normalise_unit(meaning.unit) not in meaning.quantity.units


def _columns(names: Sequence[str]) -> tuple[Column, ...]:
    return tuple(Column(at, " ".join(name.split()), headers.meaning_of(name)) for at, name in enumerate(names))


def _column_letters(index: int) -> str:
    """A spreadsheet's name for the column: A for 0, and AA for 26."""
    letter = chr(ord("A") + index % 26)
    return letter if index < 26 else _column_letters(index // 26 - 1) + letter


def _texts(row: Sequence[Cell]) -> list[str]:
    return [cell.text for cell in row if cell.text] or [""]


def _shape(text: str) -> str:
    """The pattern of an id's letters and digits: ``a9`` for both S1 and NE12."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", text))
