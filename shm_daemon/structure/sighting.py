"""A resonance in the terms that outlast its window: sensors by name and in their own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Complexes, Floats
from shm_daemon.cable.recording import Recording
from shm_daemon.stream.blocks import Window
from shm_daemon.structure.resonance import Resonance
from shm_daemon.structure.spectra import Spectra
from shm_daemon.structure.tones import kind_of

SMALLEST_SCALE = 1e-30  # Keeps the fourth powers of a shape within the range of a float.
NOISY_SHARE = 0.25  # A sensor whose floor exceeds this share of the peak has less say in comparing shapes.


@dataclass(frozen=True)
class Sighting:
    """``shape`` and ``say`` are by the ``sensors`` that hear the peak. An ``overlapped`` one has a doubtful shape.

    A ``steady`` one is a tone, and not a resonance that is driven at random.
    """

    peak: Resonance
    sensors: tuple[str, ...]
    shape: Complexes
    say: Floats
    overlapped: bool
    steady: bool

    @property
    def frequency_hz(self) -> float:
        return self.peak.frequency_hz

    def signed_shape(self) -> dict[str, float]:
        return dict(zip(self.sensors, signed(self.shape, int(np.abs(self.shape * self.say).argmax())), strict=True))

    def likeness(self, shape: Mapping[str, float]) -> tuple[float, float]:
        """Return how well this correlates with ``shape``, from 0 to 1: with the signs, and without them."""
        shared = [index for index, sensor in enumerate(self.sensors) if sensor in shape]
        if len(shared) < 2:
            return 1.0, 1.0
        own = (self.shape * self.say)[shared]
        known = np.array([shape[self.sensors[index]] for index in shared]) * self.say[shared]
        norm = float(np.vdot(own, own).real * (known @ known)) + 1e-300
        return abs(own @ known) ** 2 / norm, float(np.abs(own) @ np.abs(known)) ** 2 / norm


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


def sightings(peaks: Sequence[Resonance], recording: Recording, spectra: Spectra, scales: Floats) -> list[Sighting]:
    """Return the ``peaks`` that are neither mains hum nor the foot that gaps give to a loud tone."""
    kinds = [kind_of(peak, spectra, 2 * recording.nyquist_hz[peak.heard]) for peak in peaks]
    tones = [peak for peak, kind in zip(peaks, kinds, strict=True) if kind != "resonance"]
    found = []
    for peak, kind in zip(peaks, kinds, strict=True):
        if kind == "hum" or any(peak.overlaps(tone) and _power(tone) > _power(peak) for tone in tones):
            continue
        floor = (peak.floor * scales**2)[peak.heard]
        best = int(peak.snr[peak.heard].argmax())
        say = 1 / np.sqrt(1 + floor / (NOISY_SHARE * floor[best] * max(peak.snr.max(), 1)))
        names = tuple(each.sensor for each, heard in zip(recording.channels, peak.heard, strict=True) if heard)
        overlapped = any(peak.overlaps(other) for other in peaks if other is not peak)
        found.append(Sighting(peak, names, (peak.shape * scales)[peak.heard], say, overlapped, kind == "tone"))
    return found


def _power(peak: Resonance) -> float:
    return peak.line.power * float(np.linalg.norm(peak.shape)) ** 2
