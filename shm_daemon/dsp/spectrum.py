"""A window's spectrum in θ coordinates, where every mode is a steady line however its frequency moved.

Two things mislead such a spectrum: bursts, which `levelling_gain` holds down, and mains hum, which `near_hum` marks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from shm_daemon.util.arrays import Complexes, Flags, Floats

TAPER_SHARE = 0.15  # Of the window, at each end. Enough to stop a loud line leaking, at little loss of data.
_LAGS = 64  # Points at which the taper's autocorrelation is tabulated, at the least.

POWER_SEGMENTS = 40  # The power is measured over one in so many parts of the record,
ALLOWANCE = 2.0  # and turned down where it exceeds the median by more than this factor in power.
WHITENING_BINS = 41  # The spectrum is first flattened by its mean over so many bins.

MAINS_HZ = (50.0, 60.0)
MAINS_TOLERANCE = 0.002  # Grids hold their frequency within this share.
HIGHEST_HUM_HZ = 400.0  # Harmonics above this are faint, and so close in relative terms that they would mask any mode.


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


def levelling_gain(signals: Floats, coverage: Floats) -> Floats:
    """Return a gain (channels, points), at most one, that holds down each channel's broadband bursts.

    A spectrum is ruled by the loudest seconds. Where those are an impact or a passing lorry, it has few independent
    bins, and its ripples pass for peaks.
    """
    points = signals.shape[1]
    length = fft.next_fast_len(points, real=True)
    spectrum = fft.rfft(signals, length)
    magnitude = np.abs(spectrum)
    # With the spectrum flattened, a loud mode swelling and fading does not look like a burst.
    scale = uniform_filter1d(magnitude, WHITENING_BINS) + 1e-3 * np.median(magnitude, axis=1, keepdims=True) + 1e-20
    scale = np.maximum(scale, np.maximum(magnitude / 2, 1e-4 * magnitude.max(axis=1, keepdims=True)))
    reach = max(points // POWER_SEGMENTS, 16) | 1
    power = uniform_filter1d(fft.irfft(spectrum / scale, length)[:, :points].astype(float) ** 2, reach)
    gain = np.ones(signals.shape, dtype=np.float32)
    for row, observed in enumerate(coverage > 0.5):
        if observed.any():
            excess = np.maximum(power[row] / (ALLOWANCE * np.median(power[row, observed]) + 1e-30), 1)
            gain[row] = np.exp(-uniform_filter1d(np.log(maximum_filter1d(excess, reach // 2)), reach // 2) / 2)
    return gain


def near_hum(frequency_hz: Floats, margin_hz: Floats) -> Flags:
    """Mark the frequencies that lie within ``margin_hz`` of a multiple of either mains frequency.

    Hum's harmonics make a perfect string, and one of them beside a mode would hold the force still.
    """
    if frequency_hz.max(initial=0) < min(MAINS_HZ) / 2:
        return np.zeros(len(frequency_hz), dtype=bool)
    mains = np.array(MAINS_HZ)[:, None]
    miss = np.abs(frequency_hz - mains * np.maximum(np.rint(frequency_hz / mains), 1)).min(axis=0)
    near: Flags = (miss < MAINS_TOLERANCE * frequency_hz + margin_hz) & (frequency_hz < HIGHEST_HUM_HZ)
    return near
