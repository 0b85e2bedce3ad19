"""Evens out the bursts in a record before its spectrum is taken.

A spectrum is ruled by the loudest seconds. Where those are an impact or a passing lorry, it has few independent
bins, and its ripples pass for peaks.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from shm_daemon.arrays import Floats

STRETCHES = 40  # The level is measured over this share of the record,
ALLOWANCE = 2.0  # and turned down where it exceeds the median by more than this factor in power.
BACKGROUND_BINS = 41


def levelling_gain(signals: Floats, coverage: Floats) -> Floats:
    """Return a gain (channels, points), at most one, that holds down each channel's broadband bursts."""
    points = signals.shape[1]
    length = fft.next_fast_len(points, real=True)
    spectrum = fft.rfft(signals, length)
    magnitude = np.abs(spectrum)
    # With the spectrum flattened, a loud mode swelling and fading does not look like a burst.
    scale = uniform_filter1d(magnitude, BACKGROUND_BINS) + 1e-3 * np.median(magnitude, axis=1, keepdims=True) + 1e-20
    scale = np.maximum(scale, np.maximum(magnitude / 2, 1e-4 * magnitude.max(axis=1, keepdims=True)))
    reach = max(points // STRETCHES, 16) | 1
    level = uniform_filter1d(fft.irfft(spectrum / scale, length)[:, :points].astype(float) ** 2, reach)
    gain = np.ones(signals.shape, dtype=np.float32)
    for row, observed in enumerate(coverage > 0.5):
        if observed.any():
            excess = np.maximum(level[row] / (ALLOWANCE * np.median(level[row, observed]) + 1e-30), 1)
            gain[row] = np.exp(-uniform_filter1d(np.log(maximum_filter1d(excess, reach // 2)), reach // 2) / 2)
    return gain
