"""A schedule's numbers, whose decimal mark only the table as a whole can tell."""

import re
import unicodedata
from collections.abc import Iterable

from shm_daemon.readers.files.delimited.cells import to_number
from shm_daemon.readers.schedule import headers, units
from shm_daemon.readers.schedule.grid import Cell
from shm_daemon.readers.schedule.headers import Meaning

# In the key's unit. A value outside is no cable's, so its unit or its decimal mark is wrong.
PLAUSIBLE = {headers.LENGTH: (0.1, 3000.0), headers.MASS: (0.001, 5000.0), headers.RATE: (0.5, 1e6)}

_EMPTY = {"", "-", "--", "–", "—", "/", "n/a", "na", "n.a.", "none", "null", "tbd", "tbc"}
_VALUE = re.compile(r"([-+−]?[\d.,][\d.,'’ ]*(?:[eE][-+]?\d+)?) *(.*)", re.DOTALL)


def is_empty(cell: Cell) -> bool:
    return cell.text.casefold() in _EMPTY


def unit_in(cell: Cell) -> str:
    """The unit that follows the number, as in 120 m."""
    match = _VALUE.fullmatch(unicodedata.normalize("NFKC", cell.text.replace("º", "°")))
    return match[2] if match else ""


def decimal_mark(cells: Iterable[tuple[Cell, Meaning]], separator: str | None) -> str | None:
    """The mark that the cells show, as 60,5 does, or that alone makes sense of them, as for a length of 120.500."""
    shown, sensible = set(), set()
    for cell, meaning in cells:
        readings = _readings(cell)
        low, high = PLAUSIBLE.get(meaning.quantity, (0, 0))
        factor = meaning.quantity.units.get(units.spelled(unit_in(cell) or meaning.unit), 1.0)
        fitting = [mark for mark, value in readings.items() if low <= value * factor <= high]
        shown |= set(readings) if len(readings) == 1 else set()
        sensible |= set(fitting) if len(fitting) == 1 else set()
    # Where commas separate the cells, a program that writes decimal commas is rare enough to have to show them.
    marks = shown or sensible or ({"."} if separator == "," else set())
    return marks.pop() if len(marks) == 1 else None


def read_number(cell: Cell, meaning: Meaning, mark: str | None) -> float:
    """The value in its key's unit. Raises ValueError with the cause."""
    quantity, readings, own = meaning.quantity, _readings(cell), unit_in(cell)
    factor = quantity.units.get(units.spelled(own or meaning.unit or quantity.unit))
    if not readings or factor is None or cell.is_date:
        cause = "was turned into a date by the spreadsheet" if cell.is_date else f"is not a number in {quantity.unit}"
        raise ValueError(f"{cell.text[:40]!r} {cause}")
    if len(set(readings.values())) > 1 and mark is None:
        options = " or ".join(f"{value:.10g}" for value in sorted(readings.values()))
        raise ValueError(f"{cell.text!r} may be {options}; write it with no thousands separator, or add a decimal")
    value = float(f"{readings.get(mark or '.', next(iter(readings.values()))) * factor:.9g}")
    low, high = PLAUSIBLE.get(quantity, (0, 0))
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
