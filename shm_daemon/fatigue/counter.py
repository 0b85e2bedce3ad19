"""One cable's force results in, its cumulative fatigue totals out.

The stretches of the sensors' time that have been counted, so that data which come again are known.

Keeps the forces of a wrong lock out of the count.

A load comes and goes through the values in between. A lock on the wrong mode numbers begins and ends with a step, and
while it lasts every swing is scaled with it.
"""

import copy
import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from shm_daemon.cable.estimate import UNCERTAIN
from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue import state
from shm_daemon.fatigue.damage import Histogram
from shm_daemon.fatigue.rainflow import Cycle, Point, Rainflow
from shm_daemon.fatigue.state import StepState
from shm_daemon.model.events import FatigueTotals, ForceResult, Series
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.util.arrays import Flags, Floats

MAX_SPANS = 16  # Enough to keep a few wrong clocks apart from the right one.
LONGEST_JOIN_S = 7 * 86400.0  # A longer hole may be time that is still to come, so it is never taken for counted.


class Spans:
    """One latest time would not do: after a visit to 2099, nothing would ever be new."""

    def __init__(self, spans: Iterable[tuple[float, float]] = ()) -> None:
        self.spans = sorted(spans)

    def hold(self, times: Floats) -> Flags:
        """Mark those of the rising ``times`` that lie in a span."""
        held = np.zeros(len(times), dtype=bool)
        for start, end in self.spans:
            if len(times) and start <= times[-1] and times[0] < end:
                held |= (times >= start) & (times < end)
        return held

    def add(self, start: float, end: float, slack_s: float) -> None:
        """Add a span, and join it to those within ``slack_s``."""
        apart = []
        for span in self.spans:
            if span[0] <= end + slack_s and start - slack_s <= span[1]:
                start, end = min(start, span[0]), max(end, span[1])
            else:
                apart.append(span)
        self.spans = sorted([*apart, (start, end)])
        if len(self.spans) > MAX_SPANS:
            self._shorten((start, end))

    def shift(self, seconds: float) -> None:
        self.spans = [(start + seconds, end + seconds) for start, end in self.spans]

    def _shorten(self, present: tuple[float, float]) -> None:
        """Fill the shortest hole, but not the one ahead of the ``present``. Failing that, forget the shortest span."""
        spans = self.spans
        hole_s, at = min((spans[i + 1][0] - spans[i][1], i) for i in range(len(spans) - 1) if spans[i] != present)
        if hole_s <= LONGEST_JOIN_S:
            spans[at : at + 2] = [(spans[at][0], spans[at + 1][1])]
        else:
            spans.remove(min((span for span in spans if span != present), key=lambda span: span[1] - span[0]))


STEP = 0.1  # In log force, between neighbours. Numbering the twentieth mode as the next is about this much.
SMOOTHED_STEP = 0.04  # The same where the tracker has seen a jump, which it spreads over a few values.
RETURN = 0.03  # In log force. A force that glides back this close to the usual level was a load after all.
LEVEL_S = 600.0  # The usual level is the mean of about so long: many vehicles, and little change of temperature.
PROBATION_S = 3600.0  # A new level must last this long, in which the tracker reads the mode numbers again.

Verdict = Literal["count", "skip", "begin_anew"]


class StepGuard:
    def __init__(self, state: StepState | None = None) -> None:
        self.state = state

    def judge(self, force_kn: float, seconds: float, jumped: bool) -> Verdict:
        """Say what to do with the next value, which stands for ``seconds``."""
        state = self.state = self.state or StepState(force_kn, force_kn)
        away = abs(math.log(force_kn / state.level_kn))
        step = SMOOTHED_STEP if jumped else STEP
        if abs(math.log(force_kn / state.last_kn)) > step:
            state.astray_s = 0.0 if away > step else None
        elif away < RETURN:
            state.astray_s = None
        state.last_kn = force_kn
        if state.astray_s is None:
            state.level_s = min(state.level_s + seconds, max(LEVEL_S, seconds))
            state.level_kn += (force_kn - state.level_kn) * seconds / state.level_s
            return "count"
        state.astray_s += seconds
        # A level that has itself been seen only briefly, as that of a first lock, gives way sooner.
        if state.astray_s < PROBATION_S * state.level_s / LEVEL_S:
            return "skip"
        self.state = StepState(force_kn, force_kn, state.level_s)
        return "begin_anew"


GATE = 4.0  # In standard errors of a range. Counting picks out the noise's extremes, which often reach three.
INTERVAL_S = (10.0, 600.0)  # Between totals: short for whoever has just started the daemon, then doubling.
CLOCK_SET = 1e9  # Unix time, in 2001. A clock that shows less has not been set.


class FatigueCounter:
    """Counts the results' series as one, joined across every gap. It does no I/O and reads no clock."""

    def __init__(self, cable: str, config: FatigueConfig) -> None:
        self._cable, self._config = cable, config
        self._mpa_per_kn = 1000 / config.steel_area_mm2
        self._spans, self._guard, self._rainflow = Spans(), StepGuard(), Rainflow()
        self._histogram, self._sums = Histogram(), state.Sums()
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
        self._book(self._rainflow.open_cycles(), histogram, sums)
        noise_kn = sums.noise_kn.value
        # A count that began on a clock that was ahead dates from the earliest time that it has seen.
        since = self._since if self._since < self._t else min([self._t, *(start for start, _ in self._spans.spans)])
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
        self._spans.shift(seconds)
        self._published_at += seconds

    def snapshot(self) -> dict[str, Any]:
        """What ``restore`` needs, as JSON data in the format of ``fatigue.state``."""
        return to_data(
            state.State(
                version=state.VERSION,
                steel_area_mm2=self._config.steel_area_mm2,
                since=self._since,
                t=self._t,
                sums=self._sums,
                histogram=list(self._histogram),
                residue=list(self._rainflow.residue),
                spans=self._spans.spans,
                steps=self._guard.state,
            )
        )

    def restore(self, data: dict[str, Any], same_mechanics: bool = True) -> None:
        """Take up a ``snapshot``, even one made with another curve or steel area.

        Raises ValueError, and changes nothing, if the snapshot cannot be read.
        """
        saved = from_data(data, state.State, "fatigue count", state.VERSION)
        scale = saved.steel_area_mm2 / self._config.steel_area_mm2
        self._histogram = Histogram((range_mpa * scale, cycles) for range_mpa, cycles in saved.histogram)
        self._since, self._t, self._sums = saved.since, saved.t, saved.sums
        self._spans, self._guard = Spans(saved.spans), StepGuard(saved.steps)
        self._rainflow = Rainflow(Point(*point) for point in saved.residue)
        if not same_mechanics:
            self.revise()

    def revise(self) -> None:
        """The same vibration gives another force from now on, and that difference is no cycle."""
        self._guard = StepGuard()
        self._close_residue()

    def _count(self, result: ForceResult) -> None:
        series, dt = result.series, float(result.series.dt)
        times = series.t0 + dt * np.arange(len(series.force_kn))
        new = _usable(series) & ~self._spans.hold(times + dt / 2)
        if not new.any():
            return
        times = times[new]
        self._spans.add(float(times[0]), float(times[-1]) + dt, dt / 2)
        columns = times.tolist(), series.force_kn[new].tolist(), series.force_std_kn[new].tolist()
        for t, force_kn, std_kn in zip(*columns, strict=True):
            verdict = self._guard.judge(force_kn, dt, "jumped" in result.reasons)
            if verdict == "skip":
                continue
            if verdict == "begin_anew":
                self._close_residue()
            self._book(self._rainflow.add(Point(force_kn, std_kn, result.bandwidth_hz)), self._histogram, self._sums)
            if self._since is None or self._since < CLOCK_SET <= t:
                self._since = t - self._sums.counted_s
            self._sums.counted_s += dt
            self._sums.noise_kn.add(gate_kn(std_kn, std_kn), dt)
            self._sums.bandwidth_hz.add(result.bandwidth_hz, dt)
            self._t, self._unpublished = t + dt, True

    def _close_residue(self) -> None:
        self._book(self._rainflow.open_cycles(), self._histogram, self._sums)
        self._rainflow = Rainflow()

    def _book(self, cycles: Iterable[Cycle], histogram: Histogram, sums: state.Sums) -> None:
        for cycle in cycles:
            if (range_kn := cycle.range_kn) > gate_kn(cycle.start.std_kn, cycle.end.std_kn):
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
