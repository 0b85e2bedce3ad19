"""A frequency through time, and the θ coordinates that it defines."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shm_daemon.util.arrays import Floats, quantile


@dataclass(frozen=True)
class FrequencyTrack:
    """A frequency through time, as the log of Hz at rising ``times``: linear between them, and constant outside.

    For a cable it is the string frequency, and for a structure that of one mode.
    """

    times: Floats
    log_hz: Floats

    @classmethod
    def steady(cls, frequency_hz: float) -> "FrequencyTrack":
        return cls(np.zeros(1), np.log([frequency_hz]))

    def at(self, times: Floats) -> Floats:
        """Return the log frequency at ``times``."""
        values: Floats = np.interp(times, self.times, self.log_hz)
        return values

    @cached_property
    def usual_hz(self) -> float:
        """The median frequency."""
        return math.exp(quantile(self.log_hz))

    @property
    def travel(self) -> float:
        """How far the log frequency moves in all, which measures the track's freedom to fit noise."""
        return float(np.abs(np.diff(self.log_hz)).sum())

    def scaled(self, log_factor: float) -> "FrequencyTrack":
        """Return this track with every frequency multiplied by ``exp(log_factor)``."""
        return FrequencyTrack(self.times, self.log_hz + log_factor)


class Theta:
    """The phase of ``track`` from ``start`` to ``end``, in cycles. ``mean_hz`` is its mean rate."""

    _KNOTS_PER_CYCLE = 8  # Linear pieces this short are true to a small fraction of the fortieth mode's cycle.

    def __init__(self, track: FrequencyTrack, start: float, end: float) -> None:
        count = int((end - start) * np.exp(track.log_hz.max()) * self._KNOTS_PER_CYCLE) + 2
        self._start = start
        step_s = (end - start) / (count - 1)
        self._seconds = step_s * np.arange(count)
        frequency = np.exp(track.at(self._seconds + (start - step_s / 2)))
        self._cycles = step_s * (frequency.cumsum() - frequency[0])
        self.cycles = float(self._cycles[-1])
        self.mean_hz = self.cycles / (end - start)
        self.lowest_hz = float(frequency.min())
        self.highest_hz = float(frequency.max())

    def grid(self, per_cycle: float) -> Floats:
        """Return the times, from ``start`` on, that are uniform in θ with ``per_cycle`` to a cycle."""
        cycles = np.arange(int(self.cycles * per_cycle + 1e-9) + 1) / per_cycle
        times: Floats = self._start + np.interp(cycles, self._cycles, self._seconds)
        return times
