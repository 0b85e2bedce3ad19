"""A resonance in the terms that outlast its window: sensors by name and in their own units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Complexes, Floats
from shm_daemon.cable.hum import MAINS_HZ, MAINS_TOLERANCE, near_hum
from shm_daemon.cable.recording import Recording
from shm_daemon.stream.blocks import Window
from shm_daemon.structure.resonance import Resonance

STEADY_DAMPING = 3e-4  # A tenth of the least that a deck has. A line this narrow comes from a machine.
HUM_HALF_WIDTH_HZ = 0.015  # The mains wander by about this much.
FOLDED_HARMONICS = (1, 2, 3)  # These are strong enough to pass a poor anti-alias filter.
LOWEST_FOLD_HZ = 1.0  # Below this the mains' tolerance would cover whole modes.
NOISY_SHARE = 0.25  # A sensor whose floor exceeds this share of the peak has less say in comparing shapes.


@dataclass(frozen=True)
class Sighting:
    """``shape`` and ``say`` are by the ``sensors`` that hear the peak. An ``overlapped`` one has a doubtful shape."""

    peak: Resonance
    sensors: tuple[str, ...]
    shape: Complexes
    say: Floats
    overlapped: bool

    @property
    def frequency_hz(self) -> float:
        return self.peak.frequency_hz

    @property
    def steady(self) -> bool:
        return self.peak.line.damping < STEADY_DAMPING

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
    """Return the factors that take each channel back to its sensor's unit."""
    blocks = {block.sensor: block for block in window.blocks}
    scales = []
    for channel in recording.channels:
        index = np.flatnonzero(channel.observed)
        terms = np.column_stack([channel.samples[index], np.ones(len(index)), index / index[-1]])
        raw = blocks[channel.sensor].samples[index].astype(float).clip(-1e100, 1e100)
        scales.append(abs(np.linalg.solve(terms.T @ terms, terms.T @ raw)[0]))
    return np.array(scales)


def sightings(peaks: Sequence[Resonance], recording: Recording, scales: Floats) -> list[Sighting]:
    """Return the ``peaks`` that are not mains hum."""
    found = []
    for peak in peaks:
        if not _is_hum(peak, 2 * recording.nyquist_hz[peak.heard]):
            floor = (peak.floor * scales**2)[peak.heard]
            best = int(peak.snr[peak.heard].argmax())
            say = 1 / np.sqrt(1 + floor / (NOISY_SHARE * floor[best] * max(peak.snr.max(), 1)))
            names = tuple(each.sensor for each, heard in zip(recording.channels, peak.heard, strict=True) if heard)
            overlapped = any(peak.overlaps(other) for other in peaks if other is not peak)
            found.append(Sighting(peak, names, (peak.shape * scales)[peak.heard], say, overlapped))
    return found


def _is_hum(peak: Resonance, rates_hz: Floats) -> bool:
    hz, line = peak.frequency_hz, peak.line
    margin_hz = min(2 * peak.error, line.width) * hz
    if near_hum(np.array([hz]), np.array([margin_hz]))[0]:
        return True
    if hz < LOWEST_FOLD_HZ or line.damping > max(HUM_HALF_WIDTH_HZ / hz, line.width - line.damping):
        return False
    tones = np.outer(MAINS_HZ, FOLDED_HARMONICS).ravel()
    return any(
        abs(abs(math.remainder(tone, rate)) - hz) < MAINS_TOLERANCE * tone for tone in tones for rate in set(rates_hz)
    )
