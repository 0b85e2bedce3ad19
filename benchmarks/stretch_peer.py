"""A peer with no model of a cable: it stretches short spectra until they match the record's own median spectrum.

It gives the force only up to a factor, and its window is chosen against the truth.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from shm_daemon.simulation.stay_scenarios import StayRecord
from shm_daemon.simulation.trial import Score, score
from shm_daemon.util.arrays import Floats

WINDOW_CYCLES = (4, 6, 8, 12, 20, 30, 60)
HOPS_PER_WINDOW = 6
PADDING = 4  # Spectra are this much finer than their resolution, so that a stretched one can be interpolated.
STRETCHES = np.linspace(-0.08, 0.08, 161)  # Logarithms of the frequency's factor: 17% in force, as under a train.
LOWEST_MODE, HIGHEST_SHARE = 0.7, 0.42  # The band, from a share of the fundamental to a share of the rate.


def stretch_series(record: StayRecord, string_hz: float, cycles: float) -> tuple[Floats, Floats]:
    """Return the windows' middle times, and the force in each over the record's usual force."""
    rate_hz = record.rates_hz[0]
    length = round(cycles / string_hz * rate_hz)
    hop, size = max(length // HOPS_PER_WINDOW, 1), next_fast_len(PADDING * length)
    hz = np.fft.rfftfreq(size, 1 / rate_hz)
    band = (hz > LOWEST_MODE * string_hz) & (hz < HIGHEST_SHARE * rate_hz)
    match = 0.0
    for samples in record.samples:
        frames = sliding_window_view(np.nan_to_num(samples - np.nanmean(samples)), length)[::hop]
        spectra = np.log(np.abs(rfft(frames * np.hanning(length), size)) + 1e-12)
        # Only the peaks stretch. What is broader than the modes' spacing belongs to the loads and the sensor.
        spectra -= uniform_filter1d(spectra, round(2 * string_hz / hz[1]), axis=1)
        usual = np.median(spectra, axis=0)
        stretched = np.array([np.interp(hz[band] * np.exp(-each), hz, usual) for each in STRETCHES])
        stretched -= stretched.mean(axis=1, keepdims=True)
        match = match + spectra[:, band] @ stretched.T - 0.5 * np.sum(stretched**2, axis=1)
    best = np.clip(np.argmax(match, axis=1), 1, len(STRETCHES) - 2)
    below, top, above = (match[np.arange(len(best)), best + step] for step in (-1, 0, 1))
    between = np.clip((above - below) / (2 * np.maximum(2 * top - below - above, 1e-12)), -1, 1)
    stretch = STRETCHES[best] + between * (STRETCHES[1] - STRETCHES[0])
    return (hop * np.arange(len(best)) + length / 2) / rate_hz, np.exp(2 * stretch)


def peer_score(record: StayRecord, string_hz: float) -> Score:
    """Return the score of the window that scatters least. Its bias means nothing."""
    series = (stretch_series(record, string_hz, cycles) for cycles in WINDOW_CYCLES)
    scores = (score(times, force, record.truth, record.seconds, string_hz) for times, force in series)
    return min(scores, key=lambda each: each.scatter)
