"""The peaks of a spectrum, found with no idea of what made them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import digamma

from shm_daemon.arrays import Flags, Floats
from shm_daemon.cable.hum import near_hum
from shm_daemon.cable.spectrum import Spectrum

WIDTHS = (1, 3, 5, 9, 17, 33)  # In bins. A peak is tested at each against the flanks beside it.
FAINTEST = 5.0  # Log likelihood ratio of the faintest peak kept. Noise makes such peaks; their users allow for it.
CLEAR = 10.0  # And that from which noise rarely does.
MOST_CLEAR = 48  # The search stops at this many clear peaks, since the low modes settle the numbering.
MOST_FAINT = 24
DYNAMIC_RANGE = 1e-9  # Power below this share of the highest is rounding and resampling error.
BACKGROUND_BINS = 161
LOWEST_BIN = 8  # Fewer cycles in the window make no line.


@dataclass(frozen=True)
class Peaks:
    """Peaks by rising ``frequency_hz``, each with its standard error and its log likelihood ratio ``strength``."""

    frequency_hz: Floats
    std_hz: Floats
    strength: Floats
    resolution_hz: float


def find_peaks(spectrum: Spectrum, heard: Flags, unit_hz: float, handicap: float = 0.0) -> Peaks:
    """Return the peaks in the bins that the channels have ``heard`` (channels, bins), apart from mains hum.

    ``unit_hz`` is the frequency of one cycle of the spectrum's θ. ``handicap`` is taken off every peak's
    strength, for the freedom that went into choosing θ.
    """
    power, looks = _combined(spectrum.values[:, : heard.shape[1]], heard)
    looks = looks * spectrum.independence
    level = np.log(power) + np.log(looks / spectrum.independence) - digamma(looks / spectrum.independence)
    bins = np.arange(len(power))
    candidates = []
    for width in WIDTHS:
        flank = max(4 * width, 16) | 1
        distance = 3 * width // 2 + 2 + flank // 2
        around = uniform_filter1d(level, flank, mode="mirror")
        background = np.exp(np.maximum(*around.take([np.abs(bins - distance), bins + distance], mode="clip")))
        height = np.maximum(uniform_filter1d(power, width) / background, 1)
        inside, outside = np.maximum(width * looks, looks / spectrum.independence), 2 * flank * looks
        strength = (inside + outside) * np.log((inside * height + outside) / (inside + outside))
        strength -= inside * np.log(height) + handicap
        tops = np.flatnonzero((strength > FAINTEST) & (strength == maximum_filter1d(strength, 2 * width + 3)))
        candidates += [(strength[top], top, width, background[top]) for top in tops if top >= LOWEST_BIN + width]

    taken = np.zeros(len(power), dtype=bool)
    found = []
    for strength_here, top, width, floor in sorted(candidates, reverse=True):
        span = slice(max(top - width - 1, 0), top + width + 2)
        if taken[max(top - width // 2 - 1, 0) : top + width // 2 + 2].any():
            continue
        taken[span] = True
        excess = np.maximum(power[span] - floor, 1e-30)
        breadth = excess.sum() ** 2 / (excess @ excess)
        variance = max(breadth - 1.2, 0.3) / 16 + breadth**2 / (8 * (strength_here + handicap))
        found.append((bins[span] @ excess / excess.sum(), np.sqrt(variance), strength_here))

    resolution_hz = unit_hz / spectrum.cycles
    frequency, std, strengths = np.array(sorted(found)).reshape(-1, 3).T
    frequency, std = frequency * resolution_hz, std * resolution_hz
    keep = ~near_hum(frequency, np.minimum(2 * std, resolution_hz))
    keep &= np.cumsum(keep & (strengths >= CLEAR)) <= MOST_CLEAR
    faint = np.flatnonzero(keep & (strengths < CLEAR))
    keep[faint[np.argsort(-strengths[faint])[MOST_FAINT:]]] = False
    return Peaks(frequency[keep], std[keep], strengths[keep], resolution_hz)


def _combined(values: np.ndarray, heard: Flags) -> tuple[Floats, Floats]:
    """Return the channels' summed power, each over its own background, and how many independent looks that is."""
    power = (values.real**2 + values.imag**2).astype(float)
    power += DYNAMIC_RANGE * power.max(axis=1, keepdims=True) + 1e-30
    share = np.maximum(uniform_filter1d(heard.astype(float), BACKGROUND_BINS), 1e-9)
    background = np.exp(np.where(heard, uniform_filter1d(np.log(power) * heard, BACKGROUND_BINS) / share, 0))
    total = np.sum(heard * power / background, axis=0) / heard.sum(axis=0)
    # Channels that move together point the same way in unrelated bins, and then count as one.
    directions = heard * values / np.sqrt(background)
    directions /= np.linalg.norm(directions, axis=0) + 1e-30
    likeness = np.abs(np.sum(directions * np.roll(directions, 3, axis=1).conj(), axis=0)) ** 2
    looks = 1 / np.clip(uniform_filter1d(likeness, BACKGROUND_BINS), 1 / heard.sum(axis=0), 1)
    return total, looks
