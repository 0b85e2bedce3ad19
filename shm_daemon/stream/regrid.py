"""The blocks of a node that pauses, interpolated to one even grid.

``PauseFiller`` decides how long the gap before each block is, and ``Regrid`` interpolates across it. Gaps and times
without a unit are in sample periods.
"""

import math
from dataclasses import replace

import numpy as np

from shm_daemon.model.blocks import WHOLE_BURST_S, Arrival, Block, UncertainBlock
from shm_daemon.stream.boundaries import Pause, arrival_excess, boundary_samples, is_usable_boundary, stamp_excess
from shm_daemon.stream.motion import SIDE_SAMPLES, GapLikelihood, MotionModel
from shm_daemon.util.arrays import Floats

LONGEST_FILL_S = 5.0  # a longer gap is left for the sensor's clock to judge
LEAST_CYCLE_BLOCKS = 0.25  # stamps that advance by less have nearly stopped, and cannot tell how many blocks were lost
REACH = SIDE_SAMPLES // 2  # of the filter inside a block; nearer to a boundary, the motion's own covariance takes over
TAPER = 4.0  # of its window, which is nearly Kaiser's: flat to 0.44 of the sampling rate
MAX_VARIANCE = 0.25  # of the motion's: a value in a gap that is less sure than this counts as lost

_TAPS = np.arange(1 - REACH, REACH + 1)


class PauseFiller:
    """Turns a pausing node's blocks into an evenly sampled stream, with the pauses and short losses filled in."""

    def __init__(self, pause: Pause, motion: MotionModel, likelihood: GapLikelihood) -> None:
        self.pause = pause
        self.motion = motion
        self.likelihood = likelihood
        self._regrid = Regrid()
        self._last: Arrival | None = None
        self._stray: Arrival | None = None  # a block that came too late for its place
        self._on_time = False  # whether the last block arrived a block after the one before it

    def add(self, arrival: Arrival, tick_s: float) -> list[Arrival]:
        """The blocks to go on with. The stamps are cut to ``tick_s``."""
        last = self._last
        stray, self._stray = self._stray, None
        if last is None:
            return [self._interpolate(arrival, gap=None)]
        pause, rate_hz = self.pause, arrival.block.rate_hz
        cycle = len(last.block.samples) + (pause.mean if tick_s else pause.stamped)  # from stamp to stamp, as a rule
        tolerance = cycle / 2 + tick_s * rate_hz
        jump = stamp_excess(last, arrival) + len(last.block.samples) - cycle
        delay = arrival_excess(last, arrival) - pause.stamped
        was_on_time = self._on_time
        self._on_time = abs(delay) < cycle / 4

        if abs(jump) < tolerance:  # it is the next block
            if tick_s:  # then the pause was learnt from arrivals, if from any times
                jump = delay if pause.stamped and self._on_time else 0.0
            return [self._interpolate(arrival, self._pause_between(last, arrival, jump))]
        if was_on_time and self._on_time:  # the clock has stepped
            return [self._interpolate(arrival, self._pause_between(last, arrival, 0.0))]
        stamps_count_blocks = not tick_s and cycle > LEAST_CYCLE_BLOCKS * len(last.block.samples)
        if 0 < jump < LONGEST_FILL_S * rate_hz and stamps_count_blocks:
            return [self._after_lost_blocks(last, arrival, jump, cycle)]
        if jump > 0:
            return [self._interpolate(arrival, gap=None, certain=jump > WHOLE_BURST_S * rate_hz)]
        if stray and abs(stamp_excess(stray, arrival) + len(stray.block.samples) - cycle) < tolerance:
            return [self._interpolate(stray, gap=None, certain=False), *self.add(arrival, tick_s)]
        self._stray = arrival  # dropped, unless the stream goes on from it
        return []

    def _pause_between(self, last: Arrival, arrival: Arrival, jump: float) -> float:
        """The gap between consecutive blocks, whose times lie further apart than usual by ``jump``."""
        pause, span = self.pause, self.likelihood.span
        expected = pause.expected(np.array([pause.stamped + jump]))
        if not (pause.spread and is_usable_boundary(last, arrival, span)):
            return float(expected[0])
        probabilities = pause.probabilities(expected, self.likelihood, boundary_samples(last, arrival, span)[None])
        return float(self.likelihood.gaps[probabilities.argmax()])

    def _after_lost_blocks(self, last: Arrival, arrival: Arrival, jump: float, cycle: float) -> Arrival:
        pause = self.pause
        lost = round(jump / cycle)
        rest = jump - lost * cycle
        gap = lost * (len(last.block.samples) + pause.mean) + pause.mean
        if pause.follows_stamps:
            gap += rest
        certain = not pause.spread and (pause.follows_stamps or abs(rest) < cycle / 4)
        return self._interpolate(arrival, max(gap, 0.0), certain)

    def _interpolate(self, arrival: Arrival, gap: float | None, certain: bool = True) -> Arrival:
        """The block on the grid, led by the values for the ``gap`` before it. With no gap given, a new grid begins."""
        block, size = arrival.block, len(arrival.block.samples)
        last, self._last = self._last, arrival
        first, values = self._regrid.add(np.asarray(block.samples, dtype=float), gap, self.motion)
        if last and len(last.block.samples) == size and is_resent(block, last.block):
            values = np.full(len(values), np.nan)  # interpolation would disguise it
        if first < -size:  # lost blocks are dated at the pace of the stamps
            first *= (size + self.pause.stamped) / (size + self.pause.mean)
        t = block.t + first / block.rate_hz
        if certain:
            return Arrival(replace(block, t=t, samples=values), arrival.now)
        return Arrival(UncertainBlock(block.sensor, t, block.rate_hz, values), arrival.now)


class Regrid:
    """Interpolates blocks, with gaps of any length between them, to one even grid.

    A windowed sinc filter serves inside a block, and the ``MotionModel`` near a boundary. Each block's last few values
    wait for the next block.
    """

    def __init__(self) -> None:
        self._tail: Floats = np.empty(0)  # the last samples of the last block
        self._next_time = 0.0  # on the grid, from the end of the last block

    def add(self, samples: Floats, gap: float | None, motion: MotionModel) -> tuple[float, Floats]:
        """The time of the next value, counted from ``samples``, and the values. With no ``gap``, a new grid begins."""
        first = 0.0 if gap is None else self._next_time - gap
        count = max(0, math.ceil(len(samples) - min(REACH, len(samples) // 2) - first))
        tail, self._tail = self._tail, samples[-SIDE_SAMPLES:]
        self._next_time = first + count - len(samples)
        if gap is None:
            return first, samples[:count]

        both = np.concatenate([tail, samples])
        known = np.isfinite(both)
        if not (known.any() and count):
            return first, np.full(count, np.nan)
        sample_times: Floats = np.arange(-len(tail), len(samples), dtype=float)
        sample_times[: len(tail)] -= gap
        filled = both if known.all() else np.interp(sample_times, sample_times[known], both[known])
        before, after = filled[: len(tail)], filled[len(tail) :]

        times = first + np.arange(count)
        near = count if len(samples) < SIDE_SAMPLES else math.ceil(REACH - 1 - first)  # values beyond the filter
        values, variances = motion.interpolate(before, after[:SIDE_SAMPLES], gap=gap, first=first, count=near)
        in_gap = (times[:near] > -1 - gap) & (times[:near] < 0)
        values[in_gap & (variances > MAX_VARIANCE)] = np.nan
        if near < count:
            values = np.concatenate([values, _shifted(after, first % 1)[: count - near]])
        if not known.all():
            values[np.interp(times, sample_times, ~known) > 0] = np.nan
        # An extreme that repeats stays one, so that a sensor that is stuck or clips is still seen to.
        for extreme, limit in ((filled.min(), np.maximum), (filled.max(), np.minimum)):
            if np.count_nonzero(both == extreme) > 1:
                values = limit(values, extreme)
        return first, values


def is_resent(block: Block, earlier: Block) -> bool:
    """Whether a node has sent the samples of an ``earlier`` block again. Samples that stand still do not count."""
    return block.starts_with(earlier) and bool(np.ptp(earlier.samples) > 0)


def _shifted(samples: Floats, fraction: float) -> Floats:
    """The values from ``REACH - 1 + fraction`` on."""
    distances = _TAPS - fraction
    weights = np.sinc(distances) * np.cosh(TAPER * np.sqrt(1 - (distances / REACH) ** 2))
    return np.correlate(samples, weights / weights.sum())
