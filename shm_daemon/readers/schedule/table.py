"""Finds a sheet's header, the column of each quantity, and the rows that are cables."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from shm_daemon.readers.schedule import headers, units
from shm_daemon.readers.schedule.grid import Cell, Grid, column_letters
from shm_daemon.readers.schedule.headers import Meaning, Quantity
from shm_daemon.util.text import listing

MAX_TITLE_ROWS = 50  # Rows with text above the header.

_TOTAL = re.compile(r"((sub|grand) ?-?)?(totals?|sum|summe|gesamt|average|mean|totale|合计|总计)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    meaning: Meaning | None

    def cell(self, row: Sequence[Cell]) -> Cell:
        return row[self.index] if self.index < len(row) else Cell()

    def __str__(self) -> str:
        return f"column {column_letters(self.index)} ({self.header!r})"


@dataclass(frozen=True)
class Table:
    """The header starts in row ``first`` and ends in row ``last``."""

    grid: Grid
    first: int
    last: int
    columns: tuple[Column, ...]

    def of(self, quantity: Quantity) -> list[Column]:
        """The columns that fit ``quantity`` best. One in a unit that suits it beats one in any other."""
        ranked = [
            (bool(meaning.unit) and units.spelled(meaning.unit) not in quantity.units, meaning.rank, column)
            for column in self.columns
            if (meaning := column.meaning) and meaning.quantity is quantity
        ]
        if quantity is not headers.MASS:  # Only a mass has a namesake, the total, that its unit tells apart.
            ranked = [(False, rank, column) for _, rank, column in ranked]
        best = min((entry[:2] for entry in ranked), default=None)
        return [entry[2] for entry in ranked if entry[:2] == best]

    @property
    def score(self) -> tuple[int, int]:
        """How many of the required quantities, and of all, have a column."""
        found = {column.meaning.quantity for column in self.columns if column.meaning}
        return len(found.intersection(headers.REQUIRED)), len(found)

    def problems(self) -> Iterator[str]:
        for quantity in headers.QUANTITIES:
            columns = self.of(quantity)
            if not columns and quantity in headers.REQUIRED:
                found = listing([column.header for column in self.columns if column.header])
                yield f"no column gives {quantity.what} among {found}; name it {quantity.key}"
            if len(columns) > 1 and quantity is not headers.SENSORS:
                yield f"{' and '.join(map(str, columns))} each seem to give {quantity.what}; rename all but one"
            for column in columns if quantity.units else ():
                if column.meaning and (unit := column.meaning.unit) and units.spelled(unit) not in quantity.units:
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


def find_table(readings: Sequence[Grid]) -> Table | None:
    """The reading and the header that explain the most, if they explain anything."""
    best = max((table for grid in readings for table in _candidates(grid)), key=lambda t: t.score, default=None)
    return best if best and best.score[0] and best.score[1] > 1 else None


def _candidates(grid: Grid) -> Iterator[Table]:
    rows = list(islice(grid.rows.items(), MAX_TITLE_ROWS + 1))
    for (number, row), (next_number, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        names = [cell.text for cell in row]
        # A second row, of units or of the headers under a merged one, starts no cell with a number.
        if below and not any(re.match(r"[-+]?\d(?!/)", cell.text) for cell in below):
            joined = _columns(_joined(names, [cell.text for cell in below]))
            if any(column.meaning and column.cell(below).text for column in joined):
                yield Table(grid, number, next_number, joined)
        yield Table(grid, number, number, _columns(names))


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    names, group = [], ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        group = top or (group if bottom else "")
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
    known = any(units.spelled(text) in quantity.units for quantity in headers.QUANTITIES)
    return known or (headers.meaning_of(text) is None and headers.meaning_of(top) is not None and top[-1] not in ")]")


def _stands_alone(group: str, header: str) -> bool:
    """Under Geometry, Length is the cable's. A bare Force or Mass may be anything that the group's name says."""
    meaning = headers.meaning_of(header)
    return not group or bool(meaning and (meaning.quantity is not headers.FORCE or meaning.rank == 0))


def _columns(names: Sequence[str]) -> tuple[Column, ...]:
    return tuple(Column(at, " ".join(name.split()), headers.meaning_of(name)) for at, name in enumerate(names))


def _texts(row: Sequence[Cell]) -> list[str]:
    return [cell.text for cell in row if cell.text] or [""]


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", text))
