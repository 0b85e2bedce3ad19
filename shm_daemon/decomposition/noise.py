"""Measuring the noise under a signal, so that a component can be told from it whatever its colour."""

import math

import numpy as np
from scipy import fft

from shm_daemon.util.arrays import Complexes, Floats

NEIGHBOURHOOD = 0.4  # The noise at a frequency is the median within this share of it, which a line cannot move.
NEIGHBOUR_BINS = 16  # Or within this many bins, if that is more.
COLOUR_SIGMAS = 4.0  # Noise counts as white until a local median departs this many standard errors from the rest.
CAUTION_SIGMAS = 1.0  # A local median is raised by this many standard errors, lest a low one pass for a component.
_MEDIAN_SPREAD = 1.5  # Relative standard error of the median of a tapered periodogram, times √bins.


def taper(samples: int, share: float) -> Floats:
    """Return a Tukey window whose two slopes together cover ``share`` of the ``samples``."""
    from_end = np.minimum(np.arange(samples), np.arange(samples)[::-1]) + 0.5
    window: Floats = np.sin(np.pi / 2 * np.minimum(from_end / max(share * samples / 2, 0.5), 1)) ** 2
    return window


def periodogram(signals: Floats, window: Floats) -> Floats:
    """Return the power (channels, bins), scaled so that white noise has its variance in every bin."""
    power: Floats = np.abs(fft.rfft(signals * window)) ** 2 / (window @ window)
    return power


def noise_levels(power: Floats) -> tuple[Floats, Floats]:
    """Return the noise under a periodogram ``power`` (channels, bins): overall (channels, 1), and bin by bin.

    The two are equal on a channel whose noise is white, as far as the record can show.
    """
    bins = power.shape[1]
    overall = np.median(power[:, 1:], axis=1, keepdims=True) / math.log(2) + 1e-30
    centres = np.unique(np.geomspace(2, bins - 1, int(8 * math.log(bins))).astype(int))
    reaches = np.minimum(np.maximum(NEIGHBOURHOOD * centres, NEIGHBOUR_BINS).astype(int), centres)
    lows = np.maximum(centres - reaches, 1), centres + 1
    highs = np.minimum(centres, bins - 1 - reaches // 2), np.minimum(centres + reaches + 1, bins)
    sides = np.array(
        [[np.median(power[:, start:stop], axis=1) for start, stop in zip(*side, strict=True)] for side in (lows, highs)]
    )
    sides = sides / math.log(2) + 1e-30
    spread = _MEDIAN_SPREAD / 2 * np.sqrt(1 / (lows[1] - lows[0]) + 1 / (highs[1] - highs[0]))
    departure = np.abs(3 * np.cbrt(sides.mean(axis=0).T / overall) - 3)  # The cube root of a power is near normal.
    coloured = np.any(departure > COLOUR_SIGMAS * spread, axis=1, keepdims=True)
    local = np.log(sides.max(axis=0).T)  # The louder side, or the shoulder of a filter would stand out as a line.
    places = np.log(np.maximum(np.arange(bins), 1))
    curves = np.exp([np.interp(places, np.log(centres), row + CAUTION_SIGMAS * spread) for row in local])
    return overall, np.where(coloured, curves, overall)


def independent_channels(spectrum: Complexes) -> float:
    """Return how many channels of independent noise a whitened ``spectrum`` (channels, bins) is worth."""
    channels, bins = spectrum.shape
    clipped = spectrum / np.maximum(np.sqrt(np.mean(np.abs(spectrum) ** 2, axis=0)) / 2, 1)  # Lines must not count.
    clipped /= np.linalg.norm(clipped, axis=1, keepdims=True) + 1e-30
    shared = float(np.sum(np.abs(clipped @ clipped.conj().T) ** 2)) - channels * (channels - 1) / bins
    return float(channels**2 / np.clip(shared, channels, channels**2))
