"""The time that a report covers, and the steps in which it is read and drawn."""

import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.store.reader import EACH, FORCES, MEASURES, History
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.units import DAY_S, MINUTE_S

YEAR_S = 365.25 * DAY_S
# A longer period is more likely a mistyped year.
MAX_YEARS = 30
# Roll-ups read of one cable, so that two days go by minutes and four months by hours.
MAX_ROWS = 3000
# The same for all cables together.
MAX_SITE_ROWS = 300_000
# Points along a chart, about one for each dot of an office printer's grey.
MAX_POINTS = 750
# Cells along a strip of availability.
MAX_CELLS = 124


@dataclass(frozen=True)
class Period:
    """The time from ``start`` up to ``end``, and the steps at which its forces and measures are read.

    It holds whole steps, for which it may have been widened. ``thinned`` says that retention has dropped rows that
    would have been read.
    """

    start: float
    end: float
    force_step_s: int
    measure_step_s: int
    is_widened: bool
    thinned: bool

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def coarser_step_s(self) -> int:
        return max(self.force_step_s, self.measure_step_s)

    @property
    def point_s(self) -> int:
        """The time that one point of a chart stands for."""
        return self._whole_steps(MAX_POINTS)

    @property
    def edges(self) -> Floats:
        """The edges of the cells of availability."""
        return np.append(np.arange(self.start, self.end, self._whole_steps(MAX_CELLS)), self.end)

    def share_of(self, seconds: float) -> float:
        return min(seconds / self.seconds, 1)

    def _whole_steps(self, max_parts: int) -> int:
        """The shortest time in whole steps that cuts the period into at most ``max_parts``."""
        return self.coarser_step_s * math.ceil(self.seconds / self.coarser_step_s / max_parts)


def choose_period(stores: Sequence[sqlite3.Connection], start: float, end: float, member_count: int) -> Period:
    """The period at the finest steps that are few enough, and that every store still has."""
    if end - start > MAX_YEARS * YEAR_S:
        raise InputError(f"--from and --to are {(end - start) / YEAR_S:.0f} years apart; the limit is {MAX_YEARS}")
    max_rows = min(MAX_ROWS, MAX_SITE_ROWS / member_count)

    def are_few(step_s: int) -> bool:
        return (end - start) / max(step_s, MINUTE_S) <= max_rows

    def finest_kept(history: History, wanted_s: int) -> int:
        return history.finest_step(
            lambda step_s: step_s >= wanted_s and all(history.kept_from(db, step_s) <= start for db in stores)
        )

    wanted_force_s = FORCES.finest_step(lambda step_s: step_s != EACH and are_few(step_s))
    wanted_measure_s = MEASURES.finest_step(are_few)
    force_step_s = finest_kept(FORCES, wanted_force_s)
    measure_step_s = finest_kept(MEASURES, wanted_measure_s)
    whole_s = max(force_step_s, measure_step_s)
    whole_start = math.floor(start / whole_s) * whole_s
    whole_end = math.ceil(end / whole_s) * whole_s
    return Period(
        start=whole_start,
        end=whole_end,
        force_step_s=force_step_s,
        measure_step_s=measure_step_s,
        is_widened=(whole_start, whole_end) != (start, end),
        thinned=force_step_s > wanted_force_s or measure_step_s > wanted_measure_s,
    )
