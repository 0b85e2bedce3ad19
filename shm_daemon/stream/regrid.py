"""Blocks with gaps of any length between them, interpolated to one even grid. Times are in sample periods.

A pausing node's blocks as an even stream. Gaps are in sample periods.
"""

import math
from dataclasses import replace

import numpy as np

from shm_daemon.model.blocks import Arrival, Block, Doubtful
from shm_daemon.stream.joints import Pause, arrival_excess, excess
from shm_daemon.stream.motion import SIDE, GapScale, Motion
from shm_daemon.stream.spacing import RECORD_S
from shm_daemon.util.arrays import Floats

REACH = SIDE // 2  # of the filter inside a block; nearer to a joint, the motion's own covariance takes over
TAPER = 4.0  # of its window, which is nearly Kaiser's: flat to 0.44 of the rate
MOST_VARIANCE = 0.25  # of the motion's: a value in a gap that is less sure than this counts as lost

_TAPS = np.arange(1 - REACH, REACH + 1)


class Regrid:
    """Each block's last few values wait for the next block."""

    def __init__(self) -> None:
        self._tail: Floats = np.empty(0)
        self._next = 0.0  # the next time on the grid, from the end of the last block

    def add(self, samples: Floats, gap: float | None, motion: Motion) -> tuple[float, Floats]:
        """The next values and the time of the first, counted from ``samples``. With no ``gap``, a new grid begins."""
        first = 0.0 if gap is None else self._next - gap
        times = first + np.arange(math.ceil(len(samples) - min(REACH, len(samples) // 2) - first))
        tail, self._tail, self._next = self._tail, samples[-SIDE:], first + len(times) - len(samples)
        if gap is None:
            return first, samples[: len(times)]
        both = np.concatenate([tail, samples])
        places: Floats = np.arange(-len(tail), len(samples), dtype=float)
        places[: len(tail)] -= gap
        known = np.isfinite(both)
        if not (known.any() and len(times)):
            return first, np.full(len(times), np.nan)
        filled = both if known.all() else np.interp(places, places[known], both[known])
        near = len(times) if len(samples) < SIDE else math.ceil(REACH - 1 - first)
        values, variances = motion.between(filled[: len(tail)], filled[len(tail) :][:SIDE], gap, first, near)
        values[(variances > MOST_VARIANCE) & (times[:near] > -1 - gap) & (times[:near] < 0)] = np.nan
        if near < len(times):
            values = np.concatenate([values, _shifted(filled[len(tail) :], first % 1)[: len(times) - near]])
        if not known.all():
            values[np.interp(times, places, ~known) > 0] = np.nan
        # An extreme that repeats stays one, so that a sensor that is stuck or clips is still seen to.
        for extreme, limit in ((filled.min(), np.maximum), (filled.max(), np.minimum)):
            if np.count_nonzero(both == extreme) > 1:
                values = limit(values, extreme)
        return first, values


def _shifted(samples: Floats, fraction: float) -> Floats:
    """The values from ``REACH - 1 + fraction`` on."""
    distances = _TAPS - fraction
    weights = np.sinc(distances) * np.cosh(TAPER * np.sqrt(1 - (distances / REACH) ** 2))
    return np.correlate(samples, weights / weights.sum())


LONGEST_FILL_S = 5.0  # a longer gap is left for the clock to judge


class PauseFiller:
    """Lays a pausing node's blocks on an even grid, with the pauses and short losses filled in."""

    def __init__(self, pause: Pause, motion: Motion, scale: GapScale) -> None:
        self.pause, self.motion, self.scale = pause, motion, scale
        self._regrid = Regrid()
        self._last: Arrival | None = None
        self._stray: Arrival | None = None
        self._punctual = False  # whether the last block arrived a block after the one before it

    def add(self, arrival: Arrival, tick_s: float) -> list[Arrival]:
        last, stray, self._stray = self._last, self._stray, None
        if last is None:
            return [self._lay(arrival, None)]
        pause, rate_hz = self.pause, arrival.block.rate_hz
        cycle = len(last.block.samples) + (pause.mean if tick_s else pause.stamped)
        beyond = excess(last, arrival) + len(last.block.samples) - cycle
        late = arrival_excess(last, arrival) - pause.stamped
        was_punctual, self._punctual = self._punctual, abs(late) < cycle / 4
        slack = cycle / 2 + tick_s * rate_hz
        if abs(beyond) < slack:
            if tick_s:  # then the pause was learnt from arrivals, if from any times
                beyond = late if pause.stamped and self._punctual else 0.0
            return [self._lay(arrival, self._gap(last, arrival, beyond))]
        if was_punctual and self._punctual:  # the clock has stepped
            return [self._lay(arrival, self._gap(last, arrival, 0.0))]
        if 0 < beyond < LONGEST_FILL_S * rate_hz and not tick_s:
            lost = round(beyond / cycle)
            rest = beyond - lost * cycle
            gap = lost * (len(last.block.samples) + pause.mean) + pause.mean + pause.follows * rest
            sure = not pause.spread and (pause.follows or abs(rest) < cycle / 4)
            return [self._lay(arrival, max(gap, 0.0), sure)]
        if beyond > 0:
            return [self._lay(arrival, None, sure=beyond > RECORD_S * rate_hz)]
        if stray and abs(excess(stray, arrival) + len(stray.block.samples) - cycle) < slack:
            return [self._lay(stray, None, sure=False), *self.add(arrival, tick_s)]
        self._stray = arrival  # too late for its place, unless the stream goes on from it
        return []

    def _gap(self, last: Arrival, arrival: Arrival, beyond: float) -> float:
        pause, side = self.pause, self.scale.span
        expected = pause.expected(np.array([pause.stamped + beyond]))
        if not (pause.spread and shows_joint(last, arrival, side)):
            return float(expected[0])
        joint = np.concatenate([last.block.samples[-side:], arrival.block.samples[:side]])
        return float(self.scale.gaps[pause.weights(expected, self.scale, joint[None]).argmax()])

    def _lay(self, arrival: Arrival, gap: float | None, sure: bool = True) -> Arrival:
        block, last, self._last = arrival.block, self._last, arrival
        first, values = self._regrid.add(np.asarray(block.samples, dtype=float), gap, self.motion)
        if (
            last
            and len(last.block.samples) == len(block.samples)
            and starts_with(block, last.block)
            and np.ptp(block.samples) > 0
        ):
            values = np.full(len(values), np.nan)  # interpolation would disguise a buffer that is sent again
        size = len(block.samples)
        stretch = (size + self.pause.stamped) / (size + self.pause.mean) if first < -size else 1.0
        t = block.t + first * stretch / block.rate_hz
        mended = replace(block, t=t, samples=values) if sure else Doubtful(block.sensor, t, block.rate_hz, values)
        return Arrival(mended, arrival.now)


def starts_with(block: Block, start: Block) -> bool:
    return np.array_equal(block.samples[: len(start.samples)], start.samples, equal_nan=True)


def shows_joint(one: Arrival, following: Arrival, side: int) -> bool:
    before, after = one.block.samples[-side:], following.block.samples[:side]
    if min(len(before), len(after)) < side or not math.isfinite(before.sum() + after.sum()):
        return False
    return bool((one.block.samples[:side] != after).any())
