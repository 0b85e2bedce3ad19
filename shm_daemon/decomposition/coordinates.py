"""Signals in θ coordinates, where a component with the right phase is a steady tone."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from shm_daemon.decomposition.resampling import Spline
from shm_daemon.util.arrays import Complexes, Flags, Floats

KEPT_BAND = 1.8  # Frequencies kept, in multiples of the carrier: its widest envelope and the filter's roll-off.
NOISE_BINS = 32  # Cycles per record kept above the carrier in any case, so that the noise can be measured.
SLOWEST_SHARE = 0.25  # The grid resolves frequencies down to this share of the mean, which bounds its size.
MIRRORED_CYCLES = 8  # Carrier cycles reflected at each end, to keep the resampling filter from ringing there.


@dataclass(frozen=True)
class Demodulated:
    """Signals seen from one carrier: a steady part, and the rest on a grid that is uniform in the phase θ.

    ``steady`` (channels,) holds the constant complex envelopes that fit best. ``rest`` (channels, points) is what
    they leave, and ``observed`` says where that is known. The record holds ``cycles`` turns (the paper's L). The grid
    goes on to a period of ``length`` points and ``period`` whole turns (the paper's N_b and L̄). Above ``top``
    cycles per record the grid holds nothing.
    """

    steady: Complexes
    rest: Floats
    observed: Flags
    cycles: float
    period: int
    length: int
    top: float


def count_cycles(phase: Floats, periodic: bool) -> float:
    """Return the paper's L. A periodic record's last sample is one step short of its whole number of turns."""
    if periodic:
        return float(
            max(round((phase[-1] - phase[0] + (phase[1] - phase[0] + phase[-1] - phase[-2]) / 2) / math.tau), 1)
        )
    return float(phase[-1] - phase[0]) / math.tau


def sample_positions(phase: Floats, turns: Floats, periodic: bool) -> Floats:
    """Return where, in samples, the carrier has made ``turns`` turns since the first sample."""
    made = (phase - phase[0]) / math.tau
    if periodic:
        made = np.append(made, count_cycles(phase, periodic))
    return np.interp(turns, made, np.arange(len(made)))


def observed_counts(observed: Flags, edges: Floats) -> Floats:
    """Return how many samples (channels, cells) were observed between neighbouring ``edges``, given in samples."""
    totals = np.pad(np.cumsum(observed, axis=1), ((0, 0), (1, 0)))
    bounds = np.arange(totals.shape[1]) - 0.5
    return np.diff([np.interp(edges, bounds, total) for total in totals])


def steady_envelopes(signals: Floats, observed: Flags, phase: Floats) -> Complexes:
    """Return the constant complex envelopes (channels,) that fit the observed samples best."""
    waves = np.array([np.cos(phase), -np.sin(phase)])
    gram = (observed @ (waves[:, None] * waves).reshape(4, -1).T).reshape(-1, 2, 2)
    parts = np.linalg.pinv(gram, 1e-3, hermitian=True) @ (np.where(observed, signals, 0) @ waves.T)[:, :, None]
    envelopes: Complexes = parts[:, 0, 0] + 1j * parts[:, 1, 0]
    return envelopes


def demodulate(signals: Floats, observed: Flags, phase: Floats, periodic: bool) -> Demodulated:
    """Move ``signals`` (channels, samples) to the θ grid of ``phase``: step 1 of the paper's FFT solver.

    Where a sample is not ``observed``, ``signals`` should hold the best guess at it, since resampling spreads every
    value over its neighbours.
    """
    samples = len(phase)
    cycles = count_cycles(phase, periodic)
    steady = steady_envelopes(signals, observed, phase)
    rest = signals - (steady[:, None] * np.exp(1j * phase)).real

    frequency = np.diff(phase) / math.tau
    fastest = float(frequency.max())
    slowest = max(float(frequency.min()), SLOWEST_SHARE * cycles / samples)
    band = min(fastest * max(KEPT_BAND, 1.2 * (1 + NOISE_BINS / cycles)), 0.5)
    period = round(cycles) if periodic else math.ceil(2 * cycles)
    per_turn = max(2 * band / slowest, 2 * KEPT_BAND)
    length = fft.next_fast_len(math.ceil(period * per_turn), real=True)
    step = period / length
    turns = step * np.arange(length if periodic else int(cycles / step) + 1)

    margin = 0 if periodic else min(math.ceil(MIRRORED_CYCLES / slowest), samples - 1)
    mirrored = np.pad(rest, ((0, 0), (margin, margin)), "reflect", reflect_type="odd")
    values = Spline(mirrored, band, periodic)(sample_positions(phase, turns, periodic) + margin)
    known = np.ones(values.shape, dtype=bool)
    if not observed.all():
        edges = sample_positions(phase, np.append(turns, turns[-1] + step) - step / 2, periodic)
        known = observed_counts(observed, edges) > 0.5 * np.diff(edges)
    return Demodulated(steady, values, known, cycles, period, length, 0.9 * band * samples)
