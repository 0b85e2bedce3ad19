"""Tells the steady tones of machines and the mains from a resonance, whose amplitude swells and fades."""

import math
from typing import Literal

import numpy as np
from scipy import fft

from shm_daemon.arrays import Floats
from shm_daemon.cable.hum import MAINS_HZ, MAINS_TOLERANCE, near_hum
from shm_daemon.cable.spectrum import TAPER_SHARE
from shm_daemon.structure.resonance import Resonance
from shm_daemon.structure.spectra import BAND, Spectra

STEADY_DAMPING = 3e-4  # A tenth of the least that a deck has. A line this narrow comes from a machine.
SWELL_WIDTHS, SWELL_BINS = 8.0, 8  # A peak's amplitude is read within so many half-widths, or bins.
RAYLEIGH_SPREAD = 0.52  # A resonance's amplitude has this standard deviation over its mean, given time.
SWELL_MEMORIES = 3.0  # Within so many of its decay times, it shows half of that variance.
STEADY_SWELL = 0.2  # With less than this share of that it is a tone, however much gaps have broadened it.
HUM_SWELL = 0.45  # The same where the mains fold to,
HUM_HALF_WIDTH_HZ, HUM_DAMPING = 0.015, 0.002  # and there also if it is narrower than both of these.
FOLDED_HARMONICS = (1, 2, 3)  # These are strong enough to pass a poor anti-alias filter.
LOWEST_FOLD_HZ = 1.0  # Below this the mains' tolerance would cover whole modes.


def kind_of(peak: Resonance, spectra: Spectra, rates_hz: Floats) -> Literal["resonance", "tone", "hum"]:
    """A sensor with a poor anti-alias filter folds the mains down to where modes are. There, only a tone is hum."""
    hz, line = peak.frequency_hz, peak.line
    if near_hum(np.array([hz]), np.array([min(2 * peak.error, line.width) * hz]))[0]:
        return "hum"
    spread = _amplitude_spread(peak, spectra)
    if spread > RAYLEIGH_SPREAD:
        return "resonance"  # However narrow: the levelling flattens a lone ring-down.
    memories = 2 * math.pi * line.damping * hz * spectra.seconds
    swell = spread / (RAYLEIGH_SPREAD * math.sqrt(memories / (memories + SWELL_MEMORIES)))
    narrow = line.damping < min(HUM_HALF_WIDTH_HZ / hz, HUM_DAMPING)
    if (narrow or swell < HUM_SWELL) and _is_fold(hz, rates_hz):
        return "hum"
    return "tone" if line.damping < STEADY_DAMPING or swell < STEADY_SWELL else "resonance"


def _is_fold(hz: float, rates_hz: Floats) -> bool:
    tones = np.outer(MAINS_HZ, FOLDED_HARMONICS).ravel()
    return hz > LOWEST_FOLD_HZ and any(
        abs(abs(math.remainder(tone, rate)) - hz) < MAINS_TOLERANCE * tone for tone in tones for rate in set(rates_hz)
    )


def _amplitude_spread(peak: Resonance, spectra: Spectra) -> float:
    """Return the standard deviation of the peak's amplitude through the window, over its mean."""
    line, bins = peak.line, peak.frequency_hz * spectra.seconds
    reach = int(min(max(SWELL_WIDTHS * line.width * bins, SWELL_BINS), BAND * bins))
    offsets = np.arange(-reach, reach + 1)
    band = peak.weights.conj() @ spectra.values.take(round(bins) + offsets, axis=1, mode="clip")
    # The same filter on the weights that the samples had gives the amplitude of a perfect tone.
    length = round(spectra.seconds / (spectra.times[-1] - spectra.times[0]) * (len(spectra.times) - 1))
    weights = fft.fft(spectra.gain, length).take(offsets, mode="wrap")
    size, even = np.abs(fft.ifft(np.array([band, weights]) * np.hanning(len(offsets)), 4 * reach))
    share = np.arange(len(size)) / len(size) * length / len(spectra.times)
    ratio = (size / (even + 1e-30))[(share > TAPER_SHARE) & (share < 1 - TAPER_SHARE)]
    return float(ratio.std() / ratio.mean())
