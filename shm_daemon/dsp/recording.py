"""A window's channels as continuous signals, which can be read on any grid whatever their rates and starts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.decomposition.resampling import Spline
from shm_daemon.util.arrays import Flags, Floats

BAND_STEP = 1.12  # The ratio between neighbouring values of `Recording.band_hz`.
LEAST_OUTLIER = 0.3  # Of a channel's RMS. On a very clean signal, smaller misfits are the model's and not the sensor's.
EXTENSION = 1.3  # The extended period over the window. The paper's 2 is no more accurate on cables.


@dataclass(frozen=True)
class Channel:
    """One sensor's ``samples`` from time ``t`` on, at unit scale. Those not ``observed`` were filled in.

    A logger that reads its sensor too often gives each value ``held`` times, on average. If they pile up at an end of
    its range, ``railed`` holds them unrepaired. A ``computed`` channel had no noise, like one made for a trial.
    ``pulses_hz`` are the rates of the trains of pulses that were taken out.
    """

    sensor: str
    t: float
    rate_hz: float
    samples: Floats
    observed: Flags
    held: float = 1.0
    railed: Floats | None = None
    computed: bool = False
    pulses_hz: tuple[float, ...] = ()

    @property
    def nyquist_hz(self) -> float:
        """The frequency above which the spectrum only mirrors what lies below."""
        return self.rate_hz / self.held / 2

    @property
    def first_observed_at(self) -> float:
        return self.t + int(self.observed.argmax()) / self.rate_hz

    @property
    def last_observed_at(self) -> float:
        return self.t + (len(self.observed) - 1 - int(self.observed[::-1].argmax())) / self.rate_hz

    @property
    def observed_s(self) -> float:
        return int(np.count_nonzero(self.observed)) / self.rate_hz


class Recording:
    """The usable ``channels`` of one window. ``start`` and ``end`` are the first and last instants observed."""

    def __init__(self, channels: Sequence[Channel], missing_fraction: float, outlier_fraction: float) -> None:
        self.channels = tuple(channels)
        self.missing_fraction = missing_fraction
        self.outlier_fraction = outlier_fraction
        self.start = min((each.first_observed_at for each in channels), default=0.0)
        self.end = max((each.last_observed_at for each in channels), default=0.0)
        self.nyquist_hz = np.array([each.nyquist_hz for each in channels])
        # Channels on one grid, as from one logger, are resampled together.
        grids: dict[tuple[float, float, int], list[int]] = defaultdict(list)
        for row, each in enumerate(channels):
            grids[each.t, each.rate_hz, len(each.samples)].append(row)
        self._grids = list(grids.values())
        self._splines: dict[tuple[int, float], Spline] = {}
        self._counts = [np.concatenate([[0.0], each.observed]).cumsum() for each in channels]

    def band_hz(self, needed_hz: float) -> float:
        """Return a ``top_hz`` of ``needed_hz`` or a little more, from a coarse set, so that reads can share work."""
        nyquist_hz = float(self.nyquist_hz.max())
        return nyquist_hz * float(BAND_STEP ** min(math.ceil(math.log(needed_hz / nyquist_hz, BAND_STEP)), 0))

    def read(self, times: Floats, top_hz: float) -> Floats:
        """Return the signals (channels, times) without what lies above ``top_hz``; zero outside a channel's span."""
        signals = np.empty((len(self.channels), len(times)))
        for rows in self._grids:
            first = self.channels[rows[0]]
            key = rows[0], min(top_hz / first.rate_hz, 0.5)
            if key not in self._splines:
                self._splines[key] = Spline(np.array([self.channels[row].samples for row in rows]), key[1])
            positions = (times - first.t) * first.rate_hz
            signals[rows] = self._splines[key](positions) * ((positions > -1) & (positions < len(first.samples)))
        return signals

    def coverage(self, times: Floats) -> Floats:
        """Return the share (channels, times) of the segment around each of ``times`` that was observed."""
        edges = np.empty(len(times) + 1)
        edges[1:-1] = (times[1:] + times[:-1]) / 2
        edges[0], edges[-1] = 2 * times[0] - edges[1], 2 * times[-1] - edges[-2]
        shares = np.empty((len(self.channels), len(times)))
        for rows in self._grids:
            first = self.channels[rows[0]]
            positions = (edges - first.t) * first.rate_hz + 0.5
            inside = positions.clip(0, len(first.samples) - 1e-9)
            whole = inside.astype(np.intp)
            part = inside - whole
            widths = positions[1:] - positions[:-1]
            for row in rows:
                so_far = self._counts[row][whole] + part * self.channels[row].observed[whole]
                shares[row] = (so_far[1:] - so_far[:-1]) / widths
        return shares
