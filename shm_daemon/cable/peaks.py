"""The peaks of a spectrum, found with no idea of what made them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import digamma

from shm_daemon.arrays import Floats
from shm_daemon.cable.hum import near_hum
from shm_daemon.cable.power import Power

WIDTHS = (1, 3, 5, 9, 17, 33)  # In bins. A peak is tested at each against the flanks beside it.
FAINTEST = 5.0  # Log likelihood ratio of the faintest peak kept. Noise makes such peaks; their users allow for it.
CLEAR = 10.0  # And that from which noise rarely does.
MOST_CLEAR = 48  # The search stops at this many clear peaks, since the low modes settle the numbering.
MOST_FAINT = 24
RIPPLE = 0.1  # Of the background. However long the average, a deck leaves about this much unevenness in it.
SMOOTH_SEGMENTS = 2.0  # A spectrum accumulated over more than this many is smooth.
LOWEST_BIN = 8  # Fewer cycles in the window make no line.


@dataclass(frozen=True)
class Peaks:
    """Peaks by rising ``frequency_hz``, each with its standard error and its log likelihood ratio ``strength``.

    ``prominence`` is the log of a peak's height over the background, and ``half_width_hz`` is roughly that of a
    resonance like it. The spectrum ends at ``top_hz``.
    """

    frequency_hz: Floats
    std_hz: Floats
    strength: Floats
    prominence: Floats
    half_width_hz: Floats
    resolution_hz: float
    top_hz: float


def find_peaks(spectrum: Power, handicap: float = 0.0) -> Peaks:
    """Return the peaks of ``spectrum``, apart from mains hum.

    ``handicap`` is taken off every peak's strength, for the freedom that went into choosing θ.
    """
    power, looks = spectrum.values, spectrum.looks * spectrum.independence
    level = np.log(power * spectrum.looks) - digamma(spectrum.looks)
    bins = np.arange(len(power))
    candidates = []
    for width in WIDTHS:
        flank, gap = max(4 * width, 16) | 1, 3 * width // 2 + 2
        if spectrum.seconds * spectrum.resolution_hz > SMOOTH_SEGMENTS:
            # Long flanks reach the next of a damped cable's broad modes, and a smooth spectrum does not need them.
            flank, gap = min(flank, max(width, 25)), min(gap, max(width, 12))
        distance = gap + flank // 2
        around = uniform_filter1d(level, flank, mode="mirror")
        background = np.exp(np.maximum(*around.take([np.abs(bins - distance), bins + distance], mode="clip")))
        height = np.maximum(uniform_filter1d(power, width) / background, 1)
        inside, outside = np.maximum(width * looks, spectrum.looks), 2 * flank * looks
        inside = np.minimum(inside, RIPPLE**-2)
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
        prominence = np.log(max(power[span].max() / floor, 1.0))
        found.append((bins[span] @ excess / excess.sum(), np.sqrt(variance), breadth, strength_here, prominence))

    table = np.array(sorted(found)).reshape(-1, 5).T
    (frequency, std, widths), (strengths, prominences) = table[:3] * spectrum.bin_hz, table[3:]
    keep = ~near_hum(frequency, np.minimum(2 * std, spectrum.bin_hz))
    keep &= np.cumsum(keep & (strengths >= CLEAR)) <= MOST_CLEAR
    faint = np.flatnonzero(keep & (strengths < CLEAR))
    keep[faint[np.argsort(-strengths[faint])[MOST_FAINT:]]] = False
    return Peaks(
        frequency_hz=frequency[keep],
        std_hz=std[keep],
        strength=strengths[keep],
        prominence=prominences[keep],
        half_width_hz=np.sqrt(np.maximum(widths[keep] ** 2 - (2 * spectrum.resolution_hz) ** 2, 0)) / 4,
        resolution_hz=spectrum.resolution_hz,
        top_hz=len(power) * spectrum.bin_hz,
    )
