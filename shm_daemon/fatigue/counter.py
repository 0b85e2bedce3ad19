"""One cable's force results in, its cumulative fatigue totals out."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from shm_daemon.cable.estimate import UNCERTAIN
from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue import state
from shm_daemon.fatigue.damage import Histogram
from shm_daemon.fatigue.filters import CountedTimes, LockFilter
from shm_daemon.fatigue.rainflow import Cycle, Point, Rainflow
from shm_daemon.model.events import FatigueTotals, ForceResult, Series
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.util.arrays import Flags

GATE = 4.0  # In standard errors of a range. Counting picks out the noise's extremes, which often reach three.
INTERVAL_S = (10.0, 600.0)  # Between totals: short for whoever has just started the daemon, then doubling.
CLOCK_SET = 1e9  # Unix time, in 2001. A clock that shows less has not been set.


class FatigueCounter:
    """Counts the results' series as one, joined across every gap. It does no I/O and reads no clock."""

    def __init__(self, cable: str, config: FatigueConfig) -> None:
        self._cable, self._config = cable, config
        self._mpa_per_kn = 1000 / config.steel_area_mm2
        self._counted = CountedTimes()
        self._lock_filter = LockFilter()
        self._rainflow = Rainflow()
        self._histogram = Histogram()
        self._sums = state.Sums()
        self._since: float | None = None
        self._t: float | None = None
        self._unpublished = False
        self._published_at, self._interval_s = -math.inf, 0.0

    def add(self, result: ForceResult) -> FatigueTotals | None:
        """Count the result's series, and return the totals if they are due."""
        self._count(result)
        if not self._unpublished or abs(result.t - self._published_at) < self._interval_s:
            return None
        self._unpublished, self._published_at = False, result.t
        self._interval_s = min(max(2 * self._interval_s, INTERVAL_S[0]), INTERVAL_S[1])
        return self.totals()

    def totals(self) -> FatigueTotals | None:
        """All that has been counted, with the open residue as half cycles; None before the first force."""
        if self._since is None or self._t is None:
            return None
        histogram, sums = Histogram(self._histogram), copy.deepcopy(self._sums)
        self._add_cycles(self._rainflow.open_cycles(), histogram, sums)
        noise_kn = sums.noise_kn.value
        # A count that began on a clock that was ahead dates from the earliest time that it has seen.
        since = self._since
        if since >= self._t:
            since = min([self._t, *(start for start, _ in self._counted.spans)])
        return FatigueTotals(
            cable=self._cable,
            t=self._t,
            since=since,
            counted_s=sums.counted_s,
            cycles=histogram.cycles,
            damage=histogram.damage(self._config),
            histogram=histogram.shown(),
            max_range_mpa=sums.max_range_kn * self._mpa_per_kn or None,
            noise_mpa=None if noise_kn is None else noise_kn * self._mpa_per_kn,
            bandwidth_hz=sums.cycle_bandwidth_hz.value or sums.bandwidth_hz.value,
        )

    def shift(self, seconds: float) -> None:
        """The clock of a live stream has stepped, so what follows is new even if its times have been seen."""
        self._counted.shift(seconds)
        self._published_at += seconds

    def snapshot(self) -> dict[str, Any]:
        """What ``restore`` needs, as JSON data in the format of ``fatigue.state``."""
        return to_data(
            state.FatigueState(
                version=state.VERSION,
                steel_area_mm2=self._config.steel_area_mm2,
                since=self._since,
                t=self._t,
                sums=self._sums,
                histogram=list(self._histogram),
                residue=list(self._rainflow.residue),
                spans=self._counted.spans,
                steps=self._lock_filter.state,
            )
        )

    def restore(self, data: dict[str, Any], same_mechanics: bool = True) -> None:
        """Take up a ``snapshot``, even one made with another curve or steel area.

        Raises ValueError, and changes nothing, if the snapshot cannot be read.
        """
        saved = from_data(data, state.FatigueState, "fatigue count", state.VERSION)
        scale = saved.steel_area_mm2 / self._config.steel_area_mm2
        self._histogram = Histogram((range_mpa * scale, cycles) for range_mpa, cycles in saved.histogram)
        self._since, self._t, self._sums = saved.since, saved.t, saved.sums
        self._counted, self._lock_filter = CountedTimes(saved.spans), LockFilter(saved.steps)
        self._rainflow = Rainflow(Point(*point) for point in saved.residue)
        if not same_mechanics:
            self.revise()

    def revise(self) -> None:
        """The same vibration gives another force from now on, and that difference is no cycle."""
        self._lock_filter = LockFilter()
        self._close_residue()

    def _count(self, result: ForceResult) -> None:
        series, dt = result.series, float(result.series.dt)
        times = series.t0 + dt * np.arange(len(series.force_kn))
        new = _usable(series) & ~self._counted.covers(times + dt / 2)
        if not new.any():
            return
        times = times[new]
        self._counted.add(float(times[0]), float(times[-1]) + dt, dt / 2)
        values = zip(times.tolist(), series.force_kn[new].tolist(), series.force_std_kn[new].tolist(), strict=True)
        for t, force_kn, std_kn in values:
            verdict = self._lock_filter.judge(force_kn, dt, jumped="jumped" in result.reasons)
            if verdict == "skip":
                continue
            if verdict == "begin_anew":
                self._close_residue()
            cycles = self._rainflow.add(Point(force_kn, std_kn, result.bandwidth_hz))
            self._add_cycles(cycles, self._histogram, self._sums)
            if self._since is None or self._since < CLOCK_SET <= t:
                self._since = t - self._sums.counted_s
            self._sums.counted_s += dt
            self._sums.noise_kn.add(gate_kn(std_kn, std_kn), dt)
            self._sums.bandwidth_hz.add(result.bandwidth_hz, dt)
            self._t, self._unpublished = t + dt, True

    def _close_residue(self) -> None:
        self._add_cycles(self._rainflow.open_cycles(), self._histogram, self._sums)
        self._rainflow = Rainflow()

    def _add_cycles(self, cycles: Iterable[Cycle], histogram: Histogram, sums: state.Sums) -> None:
        """Add those of ``cycles`` that stand above the noise to ``histogram`` and ``sums``."""
        for cycle in cycles:
            range_kn = cycle.range_kn
            if range_kn > gate_kn(cycle.start.std_kn, cycle.end.std_kn):
                histogram.add(range_kn * self._mpa_per_kn, cycle.weight)
                sums.max_range_kn = max(sums.max_range_kn, range_kn)
                peak = max(cycle.start, cycle.end, key=lambda point: point.force_kn)
                sums.cycle_bandwidth_hz.add(peak.bandwidth_hz, cycle.weight * range_kn**3)


def gate_kn(start_std_kn: float, end_std_kn: float) -> float:
    """Return the range that a cycle must exceed, given the standard errors at its two reversals."""
    return GATE * math.hypot(start_std_kn, end_std_kn)


def _usable(series: Series) -> Flags:
    """Mark the values that are known well enough. A result's quality is that of its newest instant, and not theirs."""
    force_kn, std_kn = series.force_kn, series.force_std_kn
    usable: Flags = np.isfinite(force_kn) & (force_kn > 0) & (std_kn <= UNCERTAIN * force_kn)
    return usable
