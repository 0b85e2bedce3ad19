"""The time that a report covers, and the steps in which it is read and drawn."""

import math
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.store import history, longterm
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.units import DAY_S

YEAR_S = 365.25 * DAY_S
# A longer period is more likely a mistyped year.
MAX_YEARS = 30
# Roll-ups read of one cable, so that two days go by minutes and four months by hours; and of all cables together.
MAX_ROWS, MAX_SITE_ROWS = 3000, 300_000
# Points along a chart, about one for each dot of an office printer's grey; and cells along a strip of availability.
MAX_POINTS, MAX_CELLS = 750, 124


@dataclass(frozen=True)
class Period:
    """From ``start`` up to ``end``, which are ``asked`` widened to whole steps.

    ``thinned`` says that retention has dropped rows that would have been read.
    """

    start: float
    end: float
    asked: tuple[float, float]
    step_s: int
    measure_step_s: int
    thinned: bool

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def point_s(self) -> int:
        return self._multiple(MAX_POINTS)

    @property
    def edges(self) -> Floats:
        """Of the cells of availability."""
        cell_s = self._multiple(MAX_CELLS)
        return np.append(np.arange(self.start, self.end, cell_s), self.end)

    def _multiple(self, most: int) -> int:
        step_s = max(self.step_s, self.measure_step_s)
        return step_s * math.ceil(self.seconds / step_s / most)


def choose(stores: Sequence[sqlite3.Connection], start: float, end: float, members: int) -> Period:
    """At the finest steps that are few enough, and that every store still has."""
    if end - start > MAX_YEARS * YEAR_S:
        raise InputError(f"--from and --to are {(end - start) / YEAR_S:.0f} years apart; the limit is {MAX_YEARS}")
    most = min(MAX_ROWS, MAX_SITE_ROWS / members)
    wanted = sum((end - start) / step_s > most for step_s in history.STEPS_S[:-1])

    def finest(steps_s: Sequence[int], kept_from: Callable[[sqlite3.Connection, int], float]) -> int:
        kept = (step_s for step_s in steps_s[wanted:-1] if all(kept_from(db, step_s) <= start for db in stores))
        return next(kept, DAY_S)

    step_s, measure_step_s = finest(history.STEPS_S, history.kept_from), finest(longterm.STEPS_S, longterm.kept_from)
    whole_s = max(step_s, measure_step_s)
    edges = math.floor(start / whole_s) * whole_s, math.ceil(end / whole_s) * whole_s
    thinned = step_s > history.STEPS_S[wanted] or measure_step_s > longterm.STEPS_S[wanted]
    return Period(*edges, (start, end), step_s, measure_step_s, thinned)
