"""Finding the samples that do not belong to the signal: impulses by Algorithm 6, and losses hidden as flat runs."""

import numpy as np
from scipy import fft, ndimage

from shm_daemon.decomposition.extension import OUTLIER_SIGMAS, extend
from shm_daemon.util.arrays import Flags, Floats

PASSES = 3  # Of Algorithm 6. Impulses inflate the noise it measures, so each pass looks again without those found.
SMALLEST_OUTLIER = 0.1  # Share of the signal's size. On clean signals, anything less is the error of the fit.
NEARBY_SAMPLES = 31  # On each side of a sample: enough for a median that a cluster of impulses cannot move.
NEARBY_RATIO = 4.0  # An outlier exceeds the nearby median size this many times, which a burst of vibration does not.
SHORTEST_RUN = 4  # Equal samples in a row that count as a dropout.
LONGEST_RUN = 0.1  # Share of the record. A longer flat run is silence.
CHANCE_REPEATS = 0.03  # Where more samples than this share repeat by chance, flat runs come from coarse quantisation.
_MEDIAN_SIZE = 0.6745  # Of unit Gaussian noise.


def find_impulses(residual: Floats, observed: Flags, scales: Floats) -> Flags:
    """Flag the impulses in ``residual`` (channels, samples), left by signals whose sizes broadcast from ``scales``.

    Those that tower over their surroundings are flagged at once. Algorithm 6 finds the ones that hide among
    oscillations still in the residual. It runs on the samples as they were taken, as resampling would smear them.
    """
    size = np.abs(residual)
    nearby = np.zeros_like(size)
    for row, known, levels in zip(size, observed, nearby, strict=True):
        medians = ndimage.median_filter(row[known], NEARBY_SAMPLES, mode="mirror")
        sides = np.pad(medians, NEARBY_SAMPLES // 2, "edge")
        levels[known] = np.maximum(sides[: len(medians)], sides[-len(medians) :])
    least = np.maximum(NEARBY_RATIO * nearby, SMALLEST_OUTLIER * scales)
    typical = np.array([[np.median(row[known])] for row, known in zip(size, observed, strict=True)])
    units = np.maximum(typical / _MEDIAN_SIZE, SMALLEST_OUTLIER / OUTLIER_SIGMAS * scales)
    impulses: Flags = observed & (size > OUTLIER_SIGMAS * np.maximum(nearby / _MEDIAN_SIZE, units))
    suspects = observed & ~impulses & (size > least)
    scaled = residual / np.median(units, axis=1, keepdims=True)
    length = fft.next_fast_len(residual.shape[1] * 5 // 4, real=True)
    for _ in range(PASSES):
        if not suspects.any():
            break
        found = suspects & (extend(scaled, observed & ~impulses, length).outliers != 0)
        if not found.any():
            break
        impulses |= found
        suspects &= ~found
    return impulses


def find_flat_runs(signals: Floats) -> Flags:
    """Flag the runs of equal samples in ``signals`` (channels, samples) with which a logger hides a loss."""
    flags = np.zeros(signals.shape, dtype=bool)
    for signal, flat in zip(signals, flags, strict=True):
        starts = np.flatnonzero(np.append(True, signal[1:] != signal[:-1]))
        lengths = np.diff(starts, append=len(signal))
        short = lengths < SHORTEST_RUN
        if short.any() and np.mean(lengths[short] > 1) < CHANCE_REPEATS and short.mean() > 0.8:
            flat[:] = np.repeat(~short & (lengths <= LONGEST_RUN * len(signal)), lengths)
    return flags
