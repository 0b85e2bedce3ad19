"""Choosing the envelopes' bandwidth, the paper's λ, from the spectrum around the carrier."""

import math

import numpy as np
from scipy import fft

from shm_daemon.decomposition.coordinates import NOISE_BINS, Demodulated
from shm_daemon.decomposition.cutoff import cutoff
from shm_daemon.decomposition.envelopes import FLAT_SHARE
from shm_daemon.decomposition.noise import periodogram, taper
from shm_daemon.util.arrays import Floats

WIDEST = 0.3  # Largest λ. Its flat part ends at 21% of the carrier, short of a neighbour at a ratio of 1.3.
WIDEST_BINS = 4.0  # Cycles per record allowed all the same, up to the paper's λ = 1/2, when the record has few cycles.
NARROWEST_BINS = 1.0  # Cycles per record. Anything narrower is a constant envelope.
BAND_GROWTH = 1.12  # Ratio of neighbouring bandwidths tried.
NOISE_FLOOR = 1e-7  # Least noise power relative to the steady part's, which keeps clean signals' weights finite.
LEAKAGE = 1e-3  # And relative to the rest's, whose lines leak to the far side of the carrier.
ONE_SIDED_COST = 0.1  # Share of its power that taking in a line on one side only costs: it is another component.
TAPERED_SHARE = 0.2  # Of the record. Enough to stop leakage, yet a change near an end still counts.


def carrier_noise(view: Demodulated, samples: int) -> Floats:
    """Return the variance per sample (channels,) of white noise as strong as that around the carrier."""
    points = view.rest.shape[1]
    power = periodogram(view.rest, taper(points, 1.0))
    reach = max(view.cycles / 2, NOISE_BINS)
    first = max(int(view.cycles - reach), 1)
    last = max(int(min(view.cycles + reach, view.top)), first + 1)
    level = np.median(power[:, first : last + 1], axis=1) / math.log(2) * samples / points
    floor = NOISE_FLOOR * np.abs(view.steady) ** 2 / 2 + LEAKAGE * view.rest.var(axis=1)
    noise: Floats = level / np.maximum(view.observed.mean(axis=1), 0.05) + floor + 1e-24
    return noise


def choose_band(view: Demodulated, noise: Floats, samples: int, room: float) -> float:
    """Return the bandwidth in cycles per record, at most ``room``, that leaves the least error; 0 if steady.

    The error is Mallows's estimate: a bin is worth taking in when it holds twice the noise. Modulation puts power on
    both sides of the carrier, so only what the two sides have in common counts.
    """
    widest = min(max(WIDEST * view.cycles, WIDEST_BINS), view.cycles / 2, room)
    if widest < NARROWEST_BINS:
        return 0.0
    count = int(math.log(widest / NARROWEST_BINS, BAND_GROWTH)) + 1
    bands = widest / BAND_GROWTH ** np.arange(count)[::-1]

    points = view.rest.shape[1]
    window = taper(points, TAPERED_SHARE if points < view.length else 0.0)
    carrier = np.exp(-1j * math.tau * view.period / view.length * np.arange(points))
    size = fft.next_fast_len(2 * points)
    spacing = view.cycles * view.length / (view.period * size)
    bins = np.arange(1, int(widest / spacing) + 1)
    spectrum = fft.fft(view.rest * (window * carrier), size)[:, np.array([bins, -bins])]
    power = np.abs(spectrum) ** 2 * (samples / points / (window @ window) / noise)[:, None, None]

    excess = np.maximum(power.mean(axis=(1, 2)) - 1, 0) + np.abs(view.steady) ** 2 * samples / (8 * noise * widest)
    votes = excess / (1 + excess) + 1e-12
    pooled = np.tensordot(votes / votes.sum(), power, 1)
    shells = np.searchsorted(bands, bins * spacing)
    sides = np.array([np.bincount(shells, side, count + 1)[shells] for side in pooled]) / np.bincount(shells)[shells]
    common, stronger = sides.min(axis=0), sides.max(axis=0)

    best, best_worth = 0.0, 0.0
    for band in bands.tolist():
        gain = cutoff(bins * spacing, FLAT_SHARE * band, band)
        worth = float(gain @ ((2 - gain) * common - 2 - ONE_SIDED_COST * (stronger - common)))
        if worth > best_worth:
            best, best_worth = band, worth
    return best
