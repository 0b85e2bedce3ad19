"""A cable's channels as continuous signals, which can be read on any grid whatever their rates and starts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Flags, Floats
from shm_daemon.decomposition.resampling import Spline


@dataclass(frozen=True)
class Channel:
    """One sensor's ``samples`` from time ``t`` on, at unit scale. Those not ``observed`` were filled in."""

    sensor: str
    t: float
    rate_hz: float
    samples: Floats
    observed: Flags

    @property
    def observed_s(self) -> float:
        return int(np.count_nonzero(self.observed)) / self.rate_hz


class Recording:
    """The usable ``channels`` of one window. ``start`` and ``end`` are the first and last instants observed."""

    def __init__(self, channels: Sequence[Channel], missing_fraction: float, outlier_fraction: float) -> None:
        self.channels = tuple(channels)
        self.missing_fraction, self.outlier_fraction = missing_fraction, outlier_fraction
        spans = [each.t + np.flatnonzero(each.observed)[[0, -1]] / each.rate_hz for each in channels]
        self.start = min((float(span[0]) for span in spans), default=0.0)
        self.end = max((float(span[1]) for span in spans), default=0.0)
        self.nyquist_hz = np.array([each.rate_hz / 2 for each in channels])
        self._splines: dict[tuple[int, float], Spline] = {}
        self._counts = [np.concatenate([[0], np.cumsum(each.observed)]) for each in channels]

    def read(self, times: Floats, top_hz: float) -> Floats:
        """Return the signals (channels, times) without what lies above ``top_hz``; zero outside a channel's span."""
        signals = np.empty((len(self.channels), len(times)), dtype=np.float32)
        for row, channel in enumerate(self.channels):
            band = min(top_hz / channel.rate_hz, 0.5)
            if (row, band) not in self._splines:
                self._splines[row, band] = Spline(channel.samples, band)
            positions = (times - channel.t) * channel.rate_hz
            signals[row] = self._splines[row, band](positions) * ((positions > -1) & (positions < len(channel.samples)))
        return signals

    def coverage(self, times: Floats) -> Floats:
        """Return the share (channels, times) of the stretch around each of ``times`` that was observed."""
        edges = np.concatenate([[1.5 * times[0] - 0.5 * times[1]], (times[1:] + times[:-1]) / 2, [0.0]])
        edges[-1] = 1.5 * times[-1] - 0.5 * times[-2]
        shares = np.empty((len(self.channels), len(times)))
        for row, (channel, counts) in enumerate(zip(self.channels, self._counts, strict=True)):
            positions = (edges - channel.t) * channel.rate_hz + 0.5
            shares[row] = np.diff(np.interp(positions, np.arange(len(counts)), counts)) / np.diff(positions)
        return shares
