"""Pieces of overlapping tracks, laid end to end as one series."""

import math

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.cable.track import Track
from shm_daemon.events import Series
from shm_daemon.stream.blocks import Window

MAX_GAP_VALUES = 2000  # an outage is bridged with up to this many NaN, or 10 kB of nulls; after more, start anew
_ROUNDING = 1e-3  # of a step: what the rounding of Unix times may add to a span


class SeriesTiler:
    """Hands out each instant once. Every series starts where the one before it ended."""

    def __init__(self) -> None:
        self._end: float | None = None

    def restart(self) -> None:
        self._end = None

    def take(self, window: Window, track: Track, until: float, dt: float) -> Series:
        """The instants before ``until`` that are not yet handed out, with NaN for those that the track lacks."""
        t0 = self._end
        if t0 is None or window.start - t0 > MAX_GAP_VALUES * dt:
            t0 = window.start
        times = t0 + dt * np.arange(max(0, math.ceil((until - t0) / dt - _ROUNDING)))
        outside = times < window.start - _ROUNDING * dt

        def resample(values: Floats) -> Floats:
            if not len(values):
                return np.full(len(times), np.nan)
            return np.where(outside, np.nan, np.interp(times, track.times, values))

        series = Series(t0, dt, resample(track.force_kn), resample(track.force_std_kn), resample(track.frequency_hz))
        self._end = series.end
        return series

    def nothing(self, t: float, dt: float) -> Series:
        """An empty series that fits between the last and the next; at ``t`` if there has been none."""
        return Series(t if self._end is None else self._end, dt, np.empty(0), np.empty(0), np.empty(0))
