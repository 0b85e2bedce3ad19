"""The strongest smooth path through time and frequency, as a chain of linear chirps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from shm_daemon.util.arrays import Complexes, Flags, Floats, Integers

SWEEP_STEP = 2  # Bins per segment between the chirp rates tried. The worst mismatch loses 5% of the power.
FEWEST_SWEEPS = 4  # Chirp rates tried on each side of zero, however long the record.
WORK = 1_500_000  # Time-frequency cells for each segment length, within which more chirp rates are tried.
SHORTEST_SEGMENT = 8  # Bins, which is 16 samples or more.
FEWEST_CYCLES = 3  # Per segment. With fewer, a chirplet is no longer an oscillation.
BEND_COST = 0.7  # Nats for each step of chirp rate by which a path bends.
JOINT_COST = 2.0  # Nats at each joint: the log of the summed odds of all bends and of three frequencies.
POWER_PER_NAT = 2.0  # Exchange rate during the search, right for a signal as strong as the noise in a segment.
BEND_SHARE = 0.15  # Least cost of one step of bend, as a share of a typical segment's power.
KNEE = 0.1  # Share of a typical segment's power from which more counts only by its logarithm.
STEEPEST = 0.25  # Share of its frequency that a segment may sweep, so that a leap to another component takes long.
LONG_RECORD = 8192  # Bins beyond which only every other segment length is tried.


@dataclass(frozen=True)
class ChirpPath:
    """A chain of equally long chirps.

    ``centres`` (segments,) are their frequencies in half-bins of one segment, and ``sweeps`` how many bins each one
    rises. ``cost`` is the length of the path's description in nats: the log of how many like it noise could offer.
    """

    centres: Integers
    sweeps: Integers
    cost: float

    def frequency(self, samples: int, audible: Flags) -> Floats:
        """Return the frequency (samples,) in cycles per sample, going straight on through segments not ``audible``."""
        segments = len(self.centres)
        places = np.flatnonzero(audible)
        starts = (self.centres - self.sweeps)[audible] / 2
        ends = (self.centres + self.sweeps)[audible] / 2
        joints, joint = np.unique(np.concatenate([places, places + 1]), return_inverse=True)
        values = np.bincount(joint, np.concatenate([starts, ends])) / np.bincount(joint)
        frequency: Floats = np.interp(np.arange(samples) * segments / samples, joints, values)
        return frequency * segments / samples

    def power(self, analytic: Complexes, parts: int = 1) -> Floats:
        """Return the power along the path in an ``analytic_signal``, summed over its channels.

        There is one value for each of the ``parts`` of each segment.
        """
        pieces = analytic.reshape(len(analytic), len(self.centres), -1)
        time = _segment_time(pieces.shape[2])
        atoms = np.exp(-1j * np.pi * (self.centres[:, None] * time + self.sweeps[:, None] * time**2))
        sums = np.add.reduceat(pieces * atoms, np.arange(parts) * len(time) // parts, axis=2)
        power: Floats = (np.abs(sums) ** 2).sum(axis=0).ravel() * parts / len(time)
        return power


def analytic_signal(spectrum: Complexes) -> Complexes:
    """Return a real FFT (channels, bins) as a complex signal whose length halves evenly, at the same power a bin."""
    unit = 2 ** max(spectrum.shape[1].bit_length() - 4, 0)
    length = unit * math.ceil((spectrum.shape[1] - 1) / unit)
    analytic: Complexes = fft.ifft(spectrum, length, norm="ortho").astype(np.complex64)
    return analytic


def strongest_paths(analytic: Complexes, bins: int) -> Iterator[ChirpPath]:
    """Yield the best path for each segment length, from one chirp over the whole record down to the shortest.

    ``analytic`` comes from a spectrum of ``bins`` bins in which the noise has unit power. Channels add by power, so
    their phases and signs do not matter.
    """
    length = analytic.shape[1]
    segments = 1
    while length % segments == 0 and length // segments >= SHORTEST_SEGMENT:
        pieces = analytic.reshape(len(analytic), segments, -1)
        highest = min(2 * (bins - 1) // segments, 2 * pieces.shape[2]) - 1
        if highest > 2 * FEWEST_CYCLES:
            yield _best_path(pieces, highest)
        segments *= 4 if length > LONG_RECORD and segments * 2 * SHORTEST_SEGMENT < length // 2 else 2


def _segment_time(width: int) -> Floats:
    return np.arange(width) / width - 0.5


def _best_path(pieces: Complexes, highest: int) -> ChirpPath:
    """Find the path by dynamic programming over (chirp rate, frequency at the joint), up to half-bin ``highest``."""
    _, segments, width = pieces.shape
    lowest = 2 * FEWEST_CYCLES
    cells = highest - lowest + 1
    most = min(max(WORK // (4 * pieces.size), FEWEST_SWEEPS), (cells - 1) // (2 * SWEEP_STEP))
    sweeps = SWEEP_STEP * np.arange(-most, most + 1)

    # scores[segment, rate, cell] is the best total of a path whose segment starts in that cell at that rate.
    scores = np.full((segments, len(sweeps), cells), -np.inf)
    chirps = np.exp(-1j * np.pi * sweeps[:, None] * _segment_time(width) ** 2).astype(np.complex64)
    for rate, sweep in enumerate(sweeps.tolist()):
        spectrum = fft.fft(pieces * chirps[rate], 2 * width)[:, :, lowest + abs(sweep) : highest + 1 - abs(sweep)]
        first = max(-2 * sweep, 0)
        scores[:, rate, first : first + spectrum.shape[2]] = (spectrum.real**2 + spectrum.imag**2).sum(axis=0) / width

    # No steep segments, except at rates that a chirp could keep up for half the record.
    steepest = STEEPEST * (lowest + np.arange(cells) + sweeps[:, None]) / 2
    scores[:, np.abs(sweeps)[:, None] > np.maximum(steepest, max(SWEEP_STEP, highest / segments))] = -np.inf

    # Far above the noise, nats are cheap, and a path would leave a fading component for whichever is loudest.
    typical = float(np.median(scores.max(axis=(1, 2)))) + 1e-30
    scores = np.where(scores < 0, -np.inf, (1 + KNEE) * typical * np.log1p(np.maximum(scores, 0) / (KNEE * typical)))
    rates = np.arange(len(sweeps))[:, None]
    bends = max(POWER_PER_NAT * BEND_COST, BEND_SHARE * typical) * rates
    origins = np.arange(-1, cells + 1) - 2 * sweeps[:, None]
    barred = np.where((origins < 0) | (origins >= cells), -np.inf, 0)
    sources = rates * cells + np.clip(origins, 0, cells - 1)
    for segment in range(1, segments):
        arrivals = scores[segment - 1].take(sources) + barred
        arrivals = np.maximum(np.maximum(arrivals[:, :-2], arrivals[:, 2:]), arrivals[:, 1:-1])
        rising = np.maximum.accumulate(arrivals + bends) - bends
        falling = np.maximum.accumulate((arrivals - bends)[::-1])[::-1] + bends
        scores[segment] += np.maximum(rising, falling)

    rate, cell = divmod(int(scores[-1].argmax()), cells)
    chosen = [(rate, cell)]
    for segment in range(segments - 2, -1, -1):
        near = slice(cell, cell + 3)
        options = scores[segment].take(sources[:, near]) + barred[:, near] - np.abs(bends - bends[rate])
        rate, jump = divmod(int(options.argmax()), 3)
        cell = int(origins[rate, cell + jump])
        chosen.append((rate, cell))
    path_rates, starts = np.array(chosen[::-1]).T
    bent = float(np.abs(np.diff(path_rates)).sum())
    cost = math.log(cells * len(sweeps)) + JOINT_COST * (segments - 1) + BEND_COST * bent
    return ChirpPath(lowest + starts + sweeps[path_rates], sweeps[path_rates], cost)
