"""A window's spectrum in θ coordinates, where every mode is a steady line however the force moved."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from shm_daemon.arrays import Complexes, Floats

TAPER_SHARE = 0.15  # Of the window, at each end. Enough to stop a loud line leaking, at little loss of data.
_LAGS = 64  # Points at which the taper's autocorrelation is tabulated, at the least.


@dataclass(frozen=True)
class Spectrum:
    """Fourier ``values`` (channels, bins) of a window of ``cycles`` cycles, so bin k is k/cycles string frequencies.

    Their squares are the power of a complex envelope per string frequency. Tapering and gaps tie neighbouring bins
    together, so that each is worth only ``independence`` of an observation.
    """

    values: Complexes
    cycles: float
    independence: float

    @classmethod
    def of(cls, signals: Floats, coverage: Floats, per_cycle: float) -> "Spectrum":
        """Transform ``signals`` (channels, points), of which the share ``coverage`` was observed at each point."""
        points = signals.shape[1]
        taper = _taper(points)
        length = fft.next_fast_len(points, real=True)
        taper_power = taper**2
        scale = 2 / np.sqrt(per_cycle * np.maximum(coverage @ taper_power, 1e-9))
        values = fft.rfft(signals * taper, length) * scale[:, None]
        weight = taper_power * coverage.max(axis=0)
        independence = float(weight.sum()) ** 2 / (length * max(float(weight @ taper_power), 1e-9))
        return cls(values, length / per_cycle, independence)


def resonances(cycles: float, half_widths: Floats, offsets: Floats) -> Floats:
    """Return the mean `Spectrum` (half widths, offsets) of resonances of unit power in a window of ``cycles``."""
    count = max(_LAGS, int(2 * cycles))
    taper = _taper(count)
    lags = np.arange(count) * cycles / count
    correlation = np.correlate(taper, taper, "full")[count - 1 :] * np.exp(-2 * np.pi * half_widths[:, None] * lags)
    correlation[:, 0] /= 2
    length = 2 * fft.next_fast_len(2 * count, real=True)
    table = 2 * lags[1] / (taper @ taper) * fft.rfft(correlation, length).real
    spectra: Floats = table[:, np.rint(offsets * lags[1] * length).astype(np.intp)]
    return spectra


def _taper(points: int) -> Floats:
    ramp = max(round(TAPER_SHARE * points), 1)
    taper = np.ones(points)
    taper[:ramp] = np.sin(np.pi / 2 / ramp * np.arange(0.5, ramp)) ** 2
    taper[-ramp:] = taper[ramp - 1 :: -1]
    return taper
