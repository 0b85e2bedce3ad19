"""Turns a window's resonances into peaks that can be compared across windows, without hum and with tones marked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft

from shm_daemon.dsp.recording import Recording
from shm_daemon.dsp.spectrum import MAINS_HZ, MAINS_TOLERANCE, TAPER_SHARE, near_hum
from shm_daemon.model.blocks import Window
from shm_daemon.structure.resonance import Resonance
from shm_daemon.structure.spectra import BAND, Spectra
from shm_daemon.util.arrays import Complexes, Floats

STEADY_DAMPING = 3e-4  # A tenth of the least that a deck has. A line this narrow comes from a machine.
SWELL_WIDTHS, SWELL_BINS = 8.0, 8  # A peak's amplitude is read within so many half-widths, or bins.
RAYLEIGH_SPREAD = 0.52  # A resonance's amplitude has this standard deviation over its mean, given time.
SWELL_MEMORIES = 3.0  # Within so many of its decay times, it shows half of that variance.
STEADY_SWELL = 0.2  # With less than this share of that it is a tone, however much gaps have broadened it.
HUM_SWELL = 0.45  # The same where the mains fold to,
HUM_HALF_WIDTH_HZ, HUM_DAMPING = 0.015, 0.002  # and there also if it is narrower than both of these.
FOLDED_HARMONICS = (1, 2, 3)  # These are strong enough to pass a poor anti-alias filter.
LOWEST_FOLD_HZ = 1.0  # Below this the mains' tolerance would cover whole modes.

SMALLEST_SCALE = 1e-30  # Keeps the fourth powers of a shape within the range of a float.
NOISY_SHARE = 0.25  # A sensor whose floor exceeds this share of the peak counts for less in comparing shapes.


class Mac(NamedTuple):
    """The modal assurance criterion of two shapes, from 0 to 1: with their signs, and by their sizes alone."""

    signed: float
    unsigned: float


@dataclass(frozen=True)
class Peak:
    """A resonance in the terms that outlast its window: sensors by name, and in their own units.

    ``shape`` is by the ``sensors`` that hear the peak, and ``trust`` is the weight of each in comparing shapes. An
    ``overlapped`` peak has a doubtful shape. A ``steady`` one is a tone, and not a resonance that is driven at random.
    """

    resonance: Resonance
    sensors: tuple[str, ...]
    shape: Complexes
    trust: Floats
    overlapped: bool
    steady: bool

    @property
    def frequency_hz(self) -> float:
        return self.resonance.frequency_hz

    def signed_shape(self) -> dict[str, float]:
        reference = int(np.abs(self.shape * self.trust).argmax())
        return dict(zip(self.sensors, signed(self.shape, reference), strict=True))

    def mac(self, shape: Mapping[str, float]) -> Mac:
        """Compare the peak's shape with ``shape``. Fewer than two sensors in common cannot tell them apart."""
        shared = [index for index, sensor in enumerate(self.sensors) if sensor in shape]
        if len(shared) < 2:
            return Mac(1.0, 1.0)
        own = (self.shape * self.trust)[shared]
        known = np.array([shape[self.sensors[index]] for index in shared]) * self.trust[shared]
        norm = float(np.vdot(own, own).real * (known @ known)) + 1e-300
        return Mac(signed=abs(own @ known) ** 2 / norm, unsigned=float(np.abs(own) @ np.abs(known)) ** 2 / norm)


def signed(shape: Complexes, reference: int) -> list[float]:
    """Return each entry's size over that at ``reference``, negative where it moves against it."""
    ratios = shape / shape[reference]
    values: list[float] = np.copysign(np.abs(ratios), ratios.real).tolist()
    return values


def channel_scales(window: Window, recording: Recording) -> Floats:
    """Return the factors that take each channel back to its sensor's unit, over the largest of them."""
    blocks = {block.sensor: block for block in window.blocks}
    scales = []
    for channel in recording.channels:
        index = np.flatnonzero(channel.observed)
        terms = np.column_stack([channel.samples[index], np.ones(len(index)), index / index[-1]])
        raw = blocks[channel.sensor].samples[index].astype(float).clip(-1e100, 1e100)
        scales.append(abs(np.linalg.lstsq(terms.T @ terms, terms.T @ raw, rcond=None)[0][0]))
    relative: Floats = np.maximum(np.array(scales) / (max(scales) or 1.0), SMALLEST_SCALE)
    return relative


def to_peaks(resonances: Sequence[Resonance], recording: Recording, spectra: Spectra, scales: Floats) -> list[Peak]:
    """Return a peak for each of ``resonances`` that is neither mains hum nor the foot that gaps give a loud tone."""
    kinds = [kind_of(resonance, spectra, 2 * recording.nyquist_hz[resonance.heard]) for resonance in resonances]
    tones = [resonance for resonance, kind in zip(resonances, kinds, strict=True) if kind != "resonance"]
    found = []
    for resonance, kind in zip(resonances, kinds, strict=True):
        if kind == "hum" or any(resonance.overlaps(tone) and _power(tone) > _power(resonance) for tone in tones):
            continue
        floor = (resonance.floor * scales**2)[resonance.heard]
        best = int(resonance.snr[resonance.heard].argmax())
        trust = 1 / np.sqrt(1 + floor / (NOISY_SHARE * floor[best] * max(resonance.snr.max(), 1)))
        names = tuple(each.sensor for each, heard in zip(recording.channels, resonance.heard, strict=True) if heard)
        overlapped = any(resonance.overlaps(other) for other in resonances if other is not resonance)
        shape = (resonance.shape * scales)[resonance.heard]
        found.append(Peak(resonance, names, shape, trust, overlapped=overlapped, steady=kind == "tone"))
    return found


def _power(resonance: Resonance) -> float:
    return resonance.line.power * float(np.linalg.norm(resonance.shape)) ** 2


def kind_of(resonance: Resonance, spectra: Spectra, rates_hz: Floats) -> Literal["resonance", "tone", "hum"]:
    """A sensor with a poor anti-alias filter folds the mains down to where modes are. There, only a tone is hum."""
    hz, line = resonance.frequency_hz, resonance.line
    if near_hum(np.array([hz]), np.array([min(2 * resonance.error, line.width) * hz]))[0]:
        return "hum"
    spread = _amplitude_spread(resonance, spectra)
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


def _amplitude_spread(resonance: Resonance, spectra: Spectra) -> float:
    """Return the standard deviation of the peak's amplitude through the window, over its mean."""
    line, bins = resonance.line, resonance.frequency_hz * spectra.seconds
    reach = int(min(max(SWELL_WIDTHS * line.width * bins, SWELL_BINS), BAND * bins))
    offsets = np.arange(-reach, reach + 1)
    band = resonance.weights.conj() @ spectra.values.take(round(bins) + offsets, axis=1, mode="clip")
    # The same filter on the weights that the samples had gives the amplitude of a perfect tone.
    length = round(spectra.seconds / (spectra.times[-1] - spectra.times[0]) * (len(spectra.times) - 1))
    weights = fft.fft(spectra.gain, length).take(offsets, mode="wrap")
    size, even = np.abs(fft.ifft(np.array([band, weights]) * np.hanning(len(offsets)), 4 * reach))
    share = np.arange(len(size)) / len(size) * length / len(spectra.times)
    ratio = (size / (even + 1e-30))[(share > TAPER_SHARE) & (share < 1 - TAPER_SHARE)]
    return float(ratio.std() / ratio.mean())
