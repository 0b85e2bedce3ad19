"""A file seen as columns: what a reader must tell for ``assembly`` to make a record of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from shm_daemon.readers.files.coarse import TimesError
from shm_daemon.readers.files.sampling import Rows
from shm_daemon.util.arrays import Floats, Integers

Kind = Literal["empty", "number", "date", "stamp", "text"]

HEAD_ROWS = 2000  # Covers a logger's preamble and enough rows to tell a clock or a counter from a signal.
MAX_UNTIMED_ROWS = 8  # So many rows with no time count as lost, however short the file.
MAX_UNTIMED_SHARE = 0.01  # And so does this share. More mean that the column is not what it seems.
MAX_TIME = 1e20  # Beyond any epoch in nanoseconds, and far from overflow when squared.


@dataclass(frozen=True, eq=False)
class Column:
    """``head`` holds the first values: numbers, stamps as seconds, or one code for each distinct text.

    Only columns with the same ``timing``, which is in words for the user, were sampled together; times with none
    serve every signal. ``rate_hz`` and ``start`` are what the file states of them.
    ``example`` is the first cell and ``mark`` the decimal mark of text.
    """

    index: int
    label: str
    named: bool
    kind: Kind
    head: Floats
    timing: str = ""
    rate_hz: float | None = None
    start: float | None = None
    example: str = ""
    mark: str = "."


class Scan(ABC):
    """One pass over some columns.

    Afterwards ``filled`` tells which signals held any value, ``origin`` is the Unix time that stamps were counted
    from, and ``notes`` says what was left out.
    """

    def __init__(self, signals: Sequence[Column], clock: Sequence[Column]) -> None:
        self.signals, self.clock = signals, clock
        self.filled = np.zeros(len(signals), dtype=bool)
        self.rows = self.untimed_rows = 0
        self.origin: float | None = None
        self.notes: list[str] = []

    @abstractmethod
    def batches(self, timed: bool) -> Iterator[tuple[Integers, Floats | None, Floats]]:
        """Row numbers, their times if ``timed``, and (signals, rows) values. NaN stands for what is missing."""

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
            if (absurd := np.abs(times) > MAX_TIME).any():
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
class Source:
    """``name`` starts every message about the file. ``scan`` takes the signals and the clock's columns."""

    name: str
    format: str
    columns: Sequence[Column]
    scan: Callable[[Sequence[Column], Sequence[Column]], Scan]
    notes: Sequence[str] = ()
