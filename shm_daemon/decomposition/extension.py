"""The group-sparse Fourier extension with an outlier term: the paper's Algorithms 4 and 6, misprints corrected.

docs/method.md lists the misprints.
`extend` is the algorithm. `find_impulses` uses it to flag outliers, and `find_flat_runs` flags the losses that a logger
hides, which it cannot see.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from shm_daemon.util.arrays import Flags, Floats

OUTLIER_WEIGHT = 2.5  # Weight of ‖Z‖₁ for one channel. At the paper's 1, Z takes most of the ordinary noise.
OUTLIER_SIGMAS = 4.5  # Z counts as an outlier this far above the noise: about one false in 100,000 samples.
FIRST_THRESHOLD = 0.3  # 1/γ starts at this share of the largest coefficient and falls to the median one.
THRESHOLD_FALL = 0.5  # From one step to the next, where the number of steps is left open.
LEAST_ITERATIONS = 3

# Of Algorithm 6. Impulses inflate the noise it measures, so each search looks again without those found.
IMPULSE_SEARCHES = 3
SMALLEST_OUTLIER = 0.1  # Share of the signal's size. On clean signals, anything less is the error of the fit.
NEARBY_SAMPLES = 31  # On each side of a sample: enough for a median that a cluster of impulses cannot move.
NEARBY_RATIO = 4.0  # An outlier exceeds the nearby median size this many times, which a burst of vibration does not.
SHORTEST_RUN = 4  # Equal samples in a row that count as a dropout.
LONGEST_RUN = 0.1  # Share of the record. A longer flat run is silence.
CHANCE_REPEATS = 0.03  # Where more samples than this share repeat by chance, flat runs come from coarse quantisation.
_MEDIAN_SIZE = 0.6745  # Of unit Gaussian noise.


@dataclass(frozen=True)
class Extension:
    """Signals continued over a longer period, and what did not belong to them.

    ``completed`` (channels, length) is the input wherever that was observed and no outlier, and the sparse model ΦX
    everywhere else: in gaps, under outliers and past the end. ``outliers`` (channels, samples) is the paper's Z
    where it stands well above the noise, and zero elsewhere.
    """

    completed: Floats
    outliers: Floats


def extend(
    signals: Floats,
    observed: Flags,
    length: int,
    robust: bool = True,
    iterations: int | None = 12,
    least_outlier: float = 0.0,
) -> Extension:
    """Continue ``signals`` (channels, samples) to a period of ``length`` samples, filling all that is not observed.

    Solves ``min ‖X‖₂,₁ + w‖Z‖₁`` subject to ``ΦX + Z = F`` by the paper's alternating scheme. Its Y and Z are one
    array here, penalised where a sample was observed and free where it was not. Without ``robust``, Z is zero on
    the observed samples. The channels should have zero mean and like scales, and the result keeps their precision.
    Nothing smaller than ``least_outlier`` counts as an outlier, however clean the signals are.

    The threshold 1/γ falls from step to step, so the strong lines settle first and a dozen steps do the work of
    hundreds at a fixed γ. With ``iterations=None`` there are as many as the signals' dynamic range needs.
    """
    channels, samples = signals.shape
    target = np.zeros((channels, length), dtype=signals.dtype)
    np.copyto(target[:, :samples], signals, where=observed)
    bound = np.zeros(target.shape, dtype=signals.dtype)
    bound[:, :samples] = observed * (OUTLIER_WEIGHT / math.sqrt(channels) if robust else 1e20)

    spectrum = fft.rfft(target, norm="ortho")
    magnitude = _group_norm(spectrum)
    largest = float(magnitude.max())
    if largest == 0:
        return Extension(target, np.zeros_like(signals))
    median = float(np.partition(magnitude, len(magnitude) // 2)[len(magnitude) // 2])
    first = FIRST_THRESHOLD * largest
    last = min(max(median, 1e-5 * largest), first)
    iterations = iterations or max(math.ceil(math.log(last / first, THRESHOLD_FALL)), LEAST_ITERATIONS)
    fall = (last / first) ** (1 / max(iterations - 1, 1))

    # The multiplier is the paper's Q/γ, and Q is what carries over from one threshold to the next.
    multiplier = np.zeros_like(target)
    model = slack = multiplier
    for step in range(iterations):
        threshold = first * fall**step
        if step:
            multiplier *= fall
            spectrum = fft.rfft(target - slack + multiplier, norm="ortho")
            magnitude = _group_norm(spectrum)
        spectrum *= 1 - threshold / np.maximum(magnitude, threshold)
        model = fft.irfft(spectrum, length, norm="ortho")
        slack = target - model
        slack += multiplier
        multiplier = np.copysign(np.minimum(np.abs(slack), threshold * bound), slack)
        slack -= multiplier

    outliers = slack[:, :samples] * observed
    size = np.abs(outliers)
    inlier = size <= least_outlier
    if not robust:
        inlier[:] = True
    elif not inlier.all():
        inlier |= size < OUTLIER_SIGMAS * _noise(target - model, observed, last)
    outliers[inlier] = 0
    np.copyto(model[:, :samples], signals, where=observed & inlier)
    return Extension(model, outliers)


def _group_norm(spectrum: np.ndarray) -> Floats:
    norm: Floats = np.sqrt((np.abs(spectrum) ** 2).sum(axis=0))
    return norm


def _noise(misfit: Floats, observed: Flags, threshold: float) -> Floats:
    """Return each channel's noise level (channels, 1).

    The model takes up part of the noise, so the misfit alone understates it. The last threshold, being the median
    Fourier coefficient, gives a floor.
    """
    channels, samples = observed.shape
    counts = np.maximum([[np.count_nonzero(row)] for row in observed], 1)
    mean_misfit = (np.abs(misfit[:, :samples]) * observed).sum(axis=1, keepdims=True) / counts
    floor = threshold * np.sqrt(misfit.shape[1] / (channels * counts))
    noise: Floats = np.maximum(math.sqrt(math.pi / 2) * mean_misfit, floor)
    return noise


def find_impulses(residual: Floats, observed: Flags, scales: Floats) -> Flags:
    """Flag the impulses in ``residual`` (channels, samples), left by signals whose sizes broadcast from ``scales``.

    Those that tower over their surroundings are flagged at once. Algorithm 6 finds the ones that hide among
    oscillations still in the residual. It runs on the samples as they were taken, as resampling would smear them.
    """
    size = np.abs(residual)
    nearby = np.zeros_like(size)
    for row, known, local in zip(size, observed, nearby, strict=True):
        medians = ndimage.median_filter(row[known], NEARBY_SAMPLES, mode="mirror")
        sides = np.pad(medians, NEARBY_SAMPLES // 2, "edge")
        local[known] = np.maximum(sides[: len(medians)], sides[-len(medians) :])
    least = np.maximum(NEARBY_RATIO * nearby, SMALLEST_OUTLIER * scales)
    typical = np.array([[np.median(row[known])] for row, known in zip(size, observed, strict=True)])
    units = np.maximum(typical / _MEDIAN_SIZE, SMALLEST_OUTLIER / OUTLIER_SIGMAS * scales)
    impulses: Flags = observed & (size > OUTLIER_SIGMAS * np.maximum(nearby / _MEDIAN_SIZE, units))
    suspects = observed & ~impulses & (size > least)
    scaled = residual / np.median(units, axis=1, keepdims=True)
    length = fft.next_fast_len(residual.shape[1] * 5 // 4, real=True)
    for _ in range(IMPULSE_SEARCHES):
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
