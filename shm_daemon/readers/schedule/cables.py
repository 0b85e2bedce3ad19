"""Reads the rows of a schedule as the keys of cables, and checks them as a configuration's are."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from pydantic import ValidationError

from shm_daemon.config.conflicts import KeyPath, Problem, find_conflicts
from shm_daemon.config.loader import explain_errors
from shm_daemon.config.members import CableConfig
from shm_daemon.config.plausibility import steel_stress_mpa
from shm_daemon.readers.files.text import to_number
from shm_daemon.readers.schedule import headers
from shm_daemon.readers.schedule.headers import Meaning, normalise_unit
from shm_daemon.readers.schedule.sheets import MAX_TITLE_ROWS, Cell, Column, Table, find_table, read_grids
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing, printable

POSSIBLE_STRESS_MPA = (3.0, 3000.0)  # If all the mass is steel. A force outside this is in another unit.
MAX_COUNTED_SENSORS = 8  # Under a header such as Sensors, a number up to this may be a count and not an id.
MAX_MISTAKES = 200  # Listed. More come from one cause.
# In the key's unit. A value outside is no cable's, so its unit or its decimal mark is wrong.
POSSIBLE_RANGES = {headers.LENGTH: (0.1, 3000.0), headers.MASS: (0.001, 5000.0), headers.RATE: (0.5, 1e6)}

_ENDS = {
    **dict.fromkeys(("pinned", "pin", "hinged", "simply supported", "gelenkig", "铰接"), "pinned"),
    **dict.fromkeys(("clamped", "fixed", "eingespannt", "固接", "固结"), "clamped"),
}
_ALERTS = (headers.HIGH, headers.LOW)
_EMPTY = {"", "-", "--", "–", "—", "/", "n/a", "na", "n.a.", "none", "null", "tbd", "tbc"}
_VALUE = re.compile(r"([-+−]?[\d.,][\d.,'’ ]*(?:[eE][-+]?\d+)?) *(.*)", re.DOTALL)


@dataclass(frozen=True)
class Schedule:
    """A schedule that has been read. ``cables`` hold the configuration's keys, and ``notes`` what was assumed."""

    cables: list[dict[str, Any]]
    notes: list[str]


@dataclass
class _Entry:
    """One row, as a cable's ``keys``. ``columns`` tells where each key came from, and ``mistakes`` what is wrong."""

    table: Table
    row: int
    keys: dict[str, Any] = field(default_factory=dict)
    columns: dict[KeyPath, Column] = field(default_factory=dict)
    mistakes: dict[KeyPath, str] = field(default_factory=dict)

    def messages(self) -> list[str]:
        """One line for each distinct mistake."""
        lines = []
        for key, cause in self.mistakes.items():
            column = f", {self.columns[key]}" if key in self.columns else ""
            lines.append(f"{self.table.grid.name}: row {self.row}{column}: {cause}")
        return list(dict.fromkeys(lines))


def read_schedule(path: Path, rate_hz: float | None) -> Schedule:
    """Read a CSV or xlsx schedule, or raise InputError with every mistake.

    ``rate_hz`` is for the sensors whose rate the schedule does not give.
    """
    sheets = [(readings, find_table(readings)) for readings in read_grids(path)]
    tables = [table for _, table in sheets if table]
    if not tables:
        raise InputError(
            f"{path}: found no header in the first {MAX_TITLE_ROWS} rows; a schedule needs columns such as "
            "'Cable', 'Length (m)' and 'Mass (kg/m)'"
        )
    # A sheet with only one of the required columns lists something else, such as dampers.
    tables = [table for table in tables if table.score.required > 1] or tables
    notes = []
    mistakes = []
    entries: list[_Entry] = []
    if unread := [readings[0].name for readings, table in sheets if readings[0].rows and table not in tables]:
        titles = [name.removeprefix(f"{path} ")[1:-1] for name in unread]  # A sheet's name is "path (title)".
        notes.append(f"sheets with no schedule: {listing(titles)}")
    for table in tables:
        problems = list(table.problems())
        mistakes += [f"{table.grid.name}: row {table.first}: {problem}" for problem in problems]
        if rate_hz is None and not table.of(headers.RATE):
            mistakes.append(f"{table.grid.name}: no column gives the sensors' sample rate; give it with --rate")
        if not problems:
            rows, others = table.rows()
            entries += _entries(table, rows, rate_hz)
            notes += _notes(table, list(rows.values()), others)
    _check(entries)
    mistakes += [line for entry in entries for line in entry.messages()]
    if len(mistakes) > MAX_MISTAKES:
        mistakes[MAX_MISTAKES:] = [f"and {len(mistakes) - MAX_MISTAKES:,} more"]
    if mistakes or not entries:
        raise InputError("\n".join(map(printable, mistakes)) or f"{path}: there are no cables under the header")
    return Schedule([entry.keys for entry in entries], list(dict.fromkeys(notes)))


def _entries(table: Table, rows: dict[int, list[Cell]], rate_hz: float | None) -> Iterator[_Entry]:
    numeric = [
        (column, column.meaning)
        for quantity in headers.QUANTITIES
        if quantity.units
        for column in table.of(quantity)
        if column.meaning
    ]
    cells = ((column.cell(row), meaning) for row in rows.values() for column, meaning in numeric)
    mark = _decimal_mark(cells, table.grid.separator)
    counter = _sensor_counter(table, list(rows.values()))
    width = max(len(table.grid.rows[table.first]), len(table.grid.rows[table.last]))
    for number, row in rows.items():
        entry = _Entry(table, number)
        if table.grid.separator and any(cell.text for cell in row[width:]):
            entry.mistakes[()] = "has more cells than the header, so a value may have been split at a decimal comma"
        _read_id(entry, row)
        _read_ends(entry, row)
        for column, meaning in numeric:
            quantity = meaning.quantity
            key = ("alerts", quantity.key) if quantity in _ALERTS else (quantity.key,)
            entry.columns[key] = column
            cell = column.cell(row)
            if not _is_empty(cell):
                try:
                    value = _read_number(cell, meaning, mark)
                except ValueError as error:
                    entry.mistakes[key] = str(error)
                else:
                    section = entry.keys.setdefault("alerts", {}) if quantity in _ALERTS else entry.keys
                    section[quantity.key] = value
            elif quantity in headers.REQUIRED:
                entry.mistakes[key] = "has no value"
            elif quantity is headers.RATE and rate_hz is None:
                entry.mistakes[key] = "has no value; fill it in, or give --rate"
        _read_sensors(entry, row, counter, rate_hz=entry.keys.pop("rate_hz", rate_hz))
        yield entry


def _read_id(entry: _Entry, row: Sequence[Cell]) -> None:
    column = entry.table.of(headers.ID)[0]
    entry.columns[("id",)] = column
    entry.keys["id"] = column.cell(row).text
    if cause := _spoilt(column.cell(row)):
        entry.mistakes[("id",)] = cause


def _read_ends(entry: _Entry, row: Sequence[Cell]) -> None:
    """Read words such as ``fixed-fixed``. Unknown or unequal ends stay as typed, for the check to refuse."""
    for column in entry.table.of(headers.ENDS):
        cell = column.cell(row)
        if not _is_empty(cell):
            words = unicodedata.normalize("NFKC", cell.text).casefold()
            sides = {_ENDS.get(side.strip(" ."), cell.text) for side in re.split(r"[-–/]", words)}
            entry.keys["ends"] = sides.pop() if len(sides) == 1 else cell.text
            entry.columns[("ends",)] = column


def _spoilt(cell: Cell) -> str | None:
    """What has happened to an id, if it is not as it was typed."""
    if cell.is_date:
        return f"the spreadsheet has turned this id into the date {cell.text}; format the column as text"
    if "\ufffd" in cell.text:
        return f"{cell.text!r} has characters that cannot be read; save the file as UTF-8"
    return None


def _sensor_counter(table: Table, rows: Sequence[Sequence[Cell]]) -> Column | None:
    """The column that gives the number of sensors. Ids would not repeat, or stand under a plural one by one."""
    named = table.of(headers.SENSORS)
    if len(named) == 1:
        texts = [cell.text for row in rows if not _is_empty(cell := named[0].cell(row))]
        plural = named[0].header.casefold() in ("sensors", "accelerometers", "sensoren")
        if plural and texts and set(texts) <= set(map(str, range(MAX_COUNTED_SENSORS + 1))):
            return named[0]
    return next(iter(table.of(headers.SENSOR_COUNT)), None)


def _read_sensors(entry: _Entry, row: Sequence[Cell], counter: Column | None, rate_hz: float | None) -> None:
    """Take the sensors that the row names. Failing those, make up ids for as many as it counts, or for one."""
    named = []
    for column in entry.table.of(headers.SENSORS):
        if column != counter and not _is_empty(cell := column.cell(row)):
            named += [(name.strip(), column) for name in re.split(r"[,;|\n、，]", cell.text) if name.strip()]
            if cause := _spoilt(cell):
                entry.mistakes["sensors", len(named) - 1, "id"] = cause
    for index, (_, column) in enumerate(named):
        entry.columns["sensors", index, "id"] = column
    count = 1
    if counter and not named and not _is_empty(cell := counter.cell(row)):
        entry.columns[("sensors",)] = counter
        if cell.text in map(str, range(1, len(ascii_lowercase) + 1)):
            count = int(cell.text)
        else:
            entry.mistakes[("sensors",)] = (
                f"{cell.text[:40]!r} is not a number of sensors; remove a cable that has none"
            )
    ids = [name for name, _ in named] or [f"{entry.keys['id']}-{letter}" for letter in ascii_lowercase[:count]]
    entry.keys["sensors"] = [{"id": name, "rate_hz": rate_hz} for name in ids]


def _check(entries: Sequence[_Entry]) -> None:
    """Add to each entry the mistakes that a configuration with its keys would have."""

    def add(entry: _Entry, key: KeyPath, cause: str) -> None:
        if key[0] == "sensors" and key[-1] == "rate_hz":
            if entry.keys["sensors"][0]["rate_hz"] is None:
                return  # Its absence is reported once.
            key = ("rate_hz",)
        # An id that was made from the cable's has no mistake of its own.
        if not (key[0] == "sensors" and key not in entry.columns and ("id",) in entry.mistakes):
            entry.mistakes.setdefault(key, cause)

    for problem in find_conflicts({"cables": [entry.keys for entry in entries]}):
        entry = entries[int(problem.path[1])]
        other = entries[int(problem.other[1])] if problem.other else entry
        add(entry, problem.path[2:], problem.cause + _see_row(entry, other))
    for entry in entries:
        try:
            CableConfig.model_validate(entry.keys)
        except ValidationError as error:
            for problem in explain_errors(error, CableConfig):
                add(entry, problem.path, problem.cause)
        for problem in _implausible_forces(entry.keys):
            add(entry, problem.path, problem.cause)


def _see_row(entry: _Entry, other: _Entry) -> str:
    sheet = "" if other.table is entry.table else f" of {other.table.grid.name}"
    return "" if other is entry else f" (see row {other.row}{sheet})"


def _implausible_forces(keys: dict[str, Any]) -> Iterator[Problem]:
    forces: dict[KeyPath, float] = {("alerts", key): force for key, force in keys.get("alerts", {}).items()}
    forces[("design_force_kn",)] = keys.get("design_force_kn", 0)
    mass = keys.get("mass_kg_per_m", 0)
    for key, force in forces.items():
        if force > 0 and mass > 0:
            stress = steel_stress_mpa(force, mass)
            if not POSSIBLE_STRESS_MPA[0] <= stress <= POSSIBLE_STRESS_MPA[1]:
                cause = f"{force:g} kN on {mass:g} kg/m is a stress of {stress:.3g} MPa; check the units of both"
                yield Problem(key, cause)


def _notes(table: Table, rows: Sequence[Sequence[Cell]], others: Sequence[str]) -> Iterator[str]:
    """Which columns were taken for what, and what was assumed or left out."""
    used = {column: quantity for quantity in headers.QUANTITIES for column in table.of(quantity)}
    counter = _sensor_counter(table, rows)
    taken = [f"{'sensor count' if c == counter else quantity.key} from {c.header!r}" for c, quantity in used.items()]
    yield f"took {', '.join(taken)}"
    for column, quantity in used.items():
        cells = [cell for row in rows if not _is_empty(cell := column.cell(row))]
        if quantity.units and column.meaning and not column.meaning.unit and not all(map(_unit_in, cells)):
            yield f"{column.header!r} names no unit and was taken to be in {quantity.unit}"
    ids = (column.cell(row).text for row in rows for column in (*table.of(headers.ID), *table.of(headers.SENSORS)))
    if not table.grid.encoding.startswith("utf") and (doubtful := [text for text in ids if not text.isascii()]):
        yield f"guessed the encoding {table.grid.encoding}; if {doubtful[0]!r} is wrong, save the file as UTF-8"
    if unused := [column.header for column in table.columns if column.header and column not in used]:
        yield f"columns not used: {listing(unused)}"
    if others:
        yield f"rows that are not cables: {listing(others)}"


# Numbers, whose decimal mark only the table as a whole can tell


def _decimal_mark(cells: Iterable[tuple[Cell, Meaning]], separator: str | None) -> str | None:
    """The mark that the cells show, as 60,5 does, or that alone makes sense of them, as for a length of 120.500."""
    shown: set[str] = set()
    sensible: set[str] = set()
    for cell, meaning in cells:
        readings = _readings(cell)
        low, high = POSSIBLE_RANGES.get(meaning.quantity, (0, 0))
        factor = meaning.quantity.units.get(normalise_unit(_unit_in(cell) or meaning.unit), 1.0)
        fitting = [mark for mark, value in readings.items() if low <= value * factor <= high]
        if len(readings) == 1:
            shown.update(readings)
        if len(fitting) == 1:
            sensible.update(fitting)
    # Where commas separate the cells, a program that writes decimal commas is rare enough to have to show them.
    marks = shown or sensible or ({"."} if separator == "," else set())
    return marks.pop() if len(marks) == 1 else None


def _read_number(cell: Cell, meaning: Meaning, mark: str | None) -> float:
    """The value in its key's unit. Raises ValueError with the cause."""
    quantity = meaning.quantity
    readings = _readings(cell)
    factor = quantity.units.get(normalise_unit(_unit_in(cell) or meaning.unit or quantity.unit))
    if not readings or factor is None or cell.is_date:
        cause = "was turned into a date by the spreadsheet" if cell.is_date else f"is not a number in {quantity.unit}"
        raise ValueError(f"{cell.text[:40]!r} {cause}")
    if len(set(readings.values())) > 1 and mark is None:
        options = " or ".join(f"{value:.10g}" for value in sorted(readings.values()))
        raise ValueError(f"{cell.text!r} may be {options}; write it with no thousands separator, or add a decimal")
    typed = readings.get(mark or ".", next(iter(readings.values())))
    value = float(f"{typed * factor:.9g}")
    low, high = POSSIBLE_RANGES.get(quantity, (0, 0))
    if high and value > 0 and not low <= value <= high:
        raise ValueError(f"{value:g} {quantity.unit} is not between {low:g} and {high:g}; check the header's unit")
    return value


def _readings(cell: Cell) -> dict[str, float]:
    """The value with each decimal mark that gives one."""
    if cell.number is not None:
        return dict.fromkeys(".,", cell.number)
    match = _VALUE.fullmatch(unicodedata.normalize("NFKC", cell.text))
    values = {mark: to_number(match[1], mark) for mark in ".,"} if match else {}
    return {mark: value for mark, value in values.items() if value is not None}


def _unit_in(cell: Cell) -> str:
    """The unit that follows the number, as in 120 m."""
    match = _VALUE.fullmatch(unicodedata.normalize("NFKC", cell.text.replace("º", "°")))
    return match[2] if match else ""


def _is_empty(cell: Cell) -> bool:
    return cell.text.casefold() in _EMPTY
