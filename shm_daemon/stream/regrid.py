"""Blocks with gaps of any length between them, interpolated to one even grid. Times are in sample periods."""

import math

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.stream.motion import SIDE, Motion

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
