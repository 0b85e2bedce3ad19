"""The types that all readers share, and the options ``--rate`` and ``--columns``, which all treat alike.

A ``FileFormat`` reads a file into a ``Record``. Most do so by describing the file as a ``ColumnSource``, whose ``Scan``
goes through the rows, and handing that to ``assembly.assemble``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from shm_daemon.readers.files.labels import without_unit
from shm_daemon.util.arrays import Floats, Integers
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing, suggestion

CHUNK_SAMPLES = 16384  # Per channel: enough to hide Python's overhead, in a few megabytes.
RATE_CORRECTION = 0.02  # A fraction. A logger's clock can be this far off; a larger difference is a mistake.
HEAD_ROWS = 2000  # Covers a logger's preamble and enough rows to tell a clock or a counter from a signal.
MAX_UNTIMED_ROWS = 8  # So many rows with no time count as lost, however short the file.
MAX_UNTIMED_SHARE = 0.01  # And so does this share. More mean that the column is not what it seems.
MAX_TIME = 1e20  # Beyond any epoch in nanoseconds, and far from overflow when squared.
LABVIEW_NO_TIMING = 1.0  # The step in time that LabVIEW writes, in LVM and TDMS, for plain numbers with no rate.
CUT_SHORT_NOTE = "the file ends sooner than its header says; what is there was read"

Kind = Literal["empty", "number", "date", "stamp", "text"]  # What a cell holds. A stamp has a time of day.
Batch = tuple[Integers, Floats | None, Floats]  # Line numbers, times if they were asked for, (signals, rows) values.


@dataclass(frozen=True)
class Record:
    """Channels on one uniform grid, read from the file as they are needed.

    ``start`` is the first sample's Unix time, or None when the file does not tell it. Each call of ``chunks`` goes
    through the record from its first sample, in contiguous (channels, samples) arrays with NaN for what was lost.
    Accelerations whose unit the file names are in m/s². ``notes`` says what the reader left out or assumed.
    """

    format: str
    channels: tuple[str, ...]
    rate_hz: float
    start: float | None
    duration_s: float
    chunks: Callable[[], Iterator[Floats]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class FileFormat:
    """One format: how to recognise a file of it, and how to read it.

    ``read`` takes the path and the values of ``--rate`` and ``--columns``. ``by_head`` judges a file by its first
    4,096 bytes. A format that is a ZIP archive gives ``by_zip_members`` instead, which judges the members' names.
    """

    read: Callable[[Path, float | None, Sequence[str] | None], Record]
    by_head: Callable[[bytes], bool] | None = None
    by_zip_members: Callable[[Sequence[str]], bool] | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a file, with enough of its values to tell what it is."""

    index: int
    label: str
    named: bool  # Whether the label is the file's own, and not made up.
    kind: Kind
    head: Floats  # The first values: numbers, stamps as seconds, or one code for each distinct text.
    # In words for the user. Only columns with the same timing were sampled together; times with none serve all.
    timing: str = ""
    rate_hz: float | None = None  # As the file states it.
    start: float | None = None  # The Unix time of the first sample, as the file states it.
    example: str = ""  # The first cell, in a text file.
    decimal_mark: str = "."


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a file: their line numbers, their times, and (channels, rows) values."""

    lines: Integers
    times: Floats
    values: Floats


class TimesError(ValueError):
    """A file's times do not describe even sampling, as seen at ``line``."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Scan(ABC):
    """One pass over some columns of a file. Iterating gives the rows that have a time.

    Afterwards ``filled`` tells which signals held any value, ``origin`` is the Unix time that stamps were counted from,
    and ``notes`` says what was left out.
    """

    def __init__(self, signals: Sequence[Column], clock: Sequence[Column]) -> None:
        self.signals = signals
        self.clock = clock
        self.filled = np.zeros(len(signals), dtype=bool)
        self.rows = 0
        self.untimed_rows = 0
        self.origin: float | None = None
        self.notes: list[str] = []

    @abstractmethod
    def batches(self, timed: bool) -> Iterator[Batch]:
        """All the rows, with their times if ``timed``. NaN stands for what is missing."""

    def values(self) -> Iterator[Floats]:
        """Every row's values, without the cost of reading its time."""
        for _, _, values in self.batches(timed=False):
            self._count(values)
            if values.size:
                yield values

    def __iter__(self) -> Iterator[Rows]:
        for lines, times, values in self.batches(timed=True):
            assert times is not None
            self._count(values)
            absurd = np.abs(times) > MAX_TIME
            if absurd.any():
                raise TimesError(int(lines[absurd.argmax()]), f"{times[absurd][0]:g} is not a time")
            timed = ~np.isnan(times)
            self.untimed_rows += int(np.sum(~timed))
            if self.untimed_rows > MAX_UNTIMED_ROWS + MAX_UNTIMED_SHARE * self.rows:
                raise TimesError(int(lines[timed.argmin()]), "this row and many after it have no time")
            yield Rows(lines[timed], times[timed], values[:, timed])

    def _count(self, values: Floats) -> None:
        self.filled |= ~np.isnan(values).all(axis=1)
        self.rows += values.shape[1]


@dataclass(frozen=True)
class ColumnSource:
    """A file seen as columns: all that ``assemble`` needs to make a record of it.

    ``name`` starts every message about the file. ``scan`` starts a pass over the given signals and columns of times.
    """

    name: str
    format: str
    columns: Sequence[Column]
    scan: Callable[[Sequence[Column], Sequence[Column]], Scan]
    notes: Sequence[str] = ()


def settle_rate(path: Path | str, own_hz: float, given_hz: float | None) -> float:
    """The rate of a file that tells its own. ``--rate`` may correct its clock, but not contradict it."""
    if given_hz is not None and abs(given_hz / own_hz - 1) > RATE_CORRECTION:
        raise InputError(f"{path}: the file is sampled at {own_hz:.6g} Hz, not {given_hz:g} Hz; leave out --rate")
    return given_hz or own_hz


def pick_columns(path: Path | str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The places in ``names`` of the columns that ``--columns`` asks for."""
    picked: list[int] = []
    for name in map(str.strip, wanted):
        matches = _matching_columns(name, names)
        if not matches:
            raise InputError(f"{path}: --columns: there is no column {name!r}; {suggestion(name, names)}")
        if len(matches) > 1:
            numbers = listing([str(index + 1) for index in matches])
            raise InputError(f"{path}: --columns: {name!r} fits several columns; pick by number from {numbers}")
        if matches[0] in picked:
            raise InputError(f"{path}: --columns names {names[matches[0]]!r} twice")
        picked += matches
    if not picked:
        raise InputError(f"{path}: --columns names no column")
    return picked


def _matching_columns(name: str, names: Sequence[str]) -> list[int]:
    """By the exact name, else in any case and with or without the unit, else by number from 1."""
    if name in names:
        return [index for index, known in enumerate(names) if known == name]
    similar = [
        index
        for index, known in enumerate(names)
        if name.casefold() in (known.casefold(), without_unit(known).casefold())
    ]
    return similar or [index for index in range(len(names)) if name == str(index + 1)]
