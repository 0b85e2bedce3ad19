"""A component's envelopes for a given phase θ: the paper's FFT solver, as in Algorithms 3 and 5.

1. `demodulate` moves the signals to θ coordinates, where a component with the right phase is a steady tone.
2. `choose_band` chooses the envelopes' bandwidth, the paper's λ, from the spectrum around that carrier.
3. `fourier_envelopes` cuts that band out. `cut_envelopes` does so for many carriers in one call.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import fft

from shm_daemon.decomposition.extension import extend
from shm_daemon.decomposition.resampling import Spline
from shm_daemon.util.arrays import Complexes, Flags, Floats, Integers

KEPT_BAND = 1.8  # Frequencies kept, in multiples of the carrier: its widest envelope and the filter's roll-off.
NOISE_BINS = 32  # Cycles per record kept above the carrier in any case, so that the noise can be measured.
SLOWEST_SHARE = 0.25  # The grid resolves frequencies down to this share of the mean, which bounds its size.
MIRRORED_CYCLES = 8  # Carrier cycles reflected at each end, to keep the resampling filter from ringing there.

FLAT_SHARE = 0.7  # The cut-off χ passes this share of its band untouched, so that it does not flatten envelopes.
EXTENSION_STEPS = 20  # Of Algorithm 4. More no longer improve the ends of a record.

WIDEST = 0.3  # Largest λ. Its flat part ends at 21% of the carrier, short of a neighbour at a ratio of 1.3.
WIDEST_BINS = 4.0  # Cycles per record allowed all the same, up to the paper's λ = 1/2, when the record has few cycles.
NARROWEST_BINS = 1.0  # Cycles per record. Anything narrower is a constant envelope.
BAND_GROWTH = 1.12  # Ratio of neighbouring bandwidths tried.
NOISE_FLOOR = 1e-7  # Least noise power relative to the steady part's, which keeps clean signals' weights finite.
LEAKAGE = 1e-3  # And relative to the rest's, whose lines leak to the far side of the carrier.
ONE_SIDED_COST = 0.1  # Share of its power that taking in a line on one side only costs: it is another component.
BAND_TAPER = 0.2  # Of the record. Enough to stop leakage, yet a change near an end still counts.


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


class Envelopes(Protocol):
    """The envelopes of some signals for one phase, at any bandwidth."""

    def __call__(self, band: float, turns: Floats) -> Complexes:
        """Return ``a − ib`` (channels, points) after ``turns`` turns, for a ``band`` in cycles per record (λ·L)."""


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
    return Demodulated(
        steady, rest=values, observed=known, cycles=cycles, period=period, length=length, top=0.9 * band * samples
    )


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
    window = taper(points, BAND_TAPER if points < view.length else 0.0)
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
    common = sides.min(axis=0)
    stronger = sides.max(axis=0)

    best = 0.0
    best_worth = 0.0
    for band in bands.tolist():
        gain = cutoff(bins * spacing, FLAT_SHARE * band, band)
        worth = float(gain @ ((2 - gain) * common - 2 - ONE_SIDED_COST * (stronger - common)))
        if worth > best_worth:
            best = band
            best_worth = worth
    return best


def carrier_noise(view: Demodulated, samples: int) -> Floats:
    """Return the variance per sample (channels,) of white noise as strong as that around the carrier."""
    points = view.rest.shape[1]
    power = periodogram(view.rest, taper(points, 1.0))
    reach = max(view.cycles / 2, NOISE_BINS)
    first = max(int(view.cycles - reach), 1)
    last = max(int(min(view.cycles + reach, view.top)), first + 1)
    variance = np.median(power[:, first : last + 1], axis=1) / math.log(2) * samples / points
    floor = NOISE_FLOOR * np.abs(view.steady) ** 2 / 2 + LEAKAGE * view.rest.var(axis=1)
    noise: Floats = variance / np.maximum(view.observed.mean(axis=1), 0.05) + floor + 1e-24
    return noise


def fourier_envelopes(phase: Floats, view: Demodulated) -> Envelopes:
    """Find envelopes by a cut-off around the carrier in θ coordinates.

    A periodic record with nothing lost needs one FFT (Algorithm 3). Any other is first completed to a whole period
    by the group-sparse extension (Algorithm 5).
    """
    completed = view.rest
    if completed.shape[1] < view.length or not view.observed.all():
        scales = completed.std(axis=1, keepdims=True) + 1e-30
        extension = extend(completed / scales, view.observed, view.length, robust=False, iterations=EXTENSION_STEPS)
        completed = scales * extension.completed
    spectrum = fft.rfft(completed, norm="forward") * np.exp(-1j * phase[0])

    def envelopes(band: float, turns: Floats) -> Complexes:
        steady = np.repeat(view.steady[:, None], len(turns), axis=1)
        if band == 0:
            return steady
        edge = band * view.period / view.cycles
        points = fft.next_fast_len(6 * math.ceil(edge) + 16)  # Dense enough for a spline to be exact to 0.01%.
        grid = cut_envelopes(spectrum, np.array([view.period]), FLAT_SHARE * edge, edge, points)[:, 0]
        real, imaginary = Spline(np.array([grid.real, grid.imag]), periodic=True)(turns * points / view.period)
        values: Complexes = steady + real + 1j * imaginary
        return values

    return envelopes


def cut_envelopes(spectrum: Complexes, centres: Integers, flat: float, edge: float, points: int) -> Complexes:
    """Return the complex envelopes ``a − ib`` (channels, carriers, points) over one period.

    ``spectrum`` (channels, bins) is the real FFT in θ coordinates, with ``norm="forward"``. The carriers' ``centres``
    and the cut-off's ``flat`` and ``edge`` are in bins. An envelope is narrow, so ``points`` need only exceed twice
    ``edge``. The component is the real part of its envelope times its carrier.
    """
    reach = min(int(edge), (points - 1) // 2)
    offsets = np.arange(-reach, reach + 1)
    bins = centres[:, None] + offsets
    gain = 2 * cutoff(offsets.astype(float), flat, edge) * ((bins > 0) & (bins < spectrum.shape[1]))
    bands = np.zeros((len(spectrum), len(centres), points), dtype=spectrum.dtype)
    bands[:, :, offsets] = np.take(spectrum, bins, axis=1, mode="clip") * gain
    envelopes: Complexes = fft.ifft(bands, norm="forward")
    return envelopes


def cutoff(offsets: Floats, flat: float, edge: float) -> Floats:
    """Return the paper's χ: one out to ``±flat``, then a raised cosine that reaches zero at ``±edge``.

    With ``flat = 0`` and ``edge = λ`` this is the paper's own, at the corrected gain of one.
    """
    gain: Floats = 0.5 + 0.5 * np.cos(np.pi * np.clip((np.abs(offsets) - flat) / (edge - flat), 0, 1))
    return gain


def count_cycles(phase: Floats, periodic: bool) -> float:
    """Return the paper's L: the number of turns in the record, which is whole if it is ``periodic``."""
    if periodic:
        return float(max(round(periodic_turn(phase) / math.tau), 1))
    return float(phase[-1] - phase[0]) / math.tau


def periodic_turn(phase: Floats) -> float:
    """Return the change of phase over one period of a periodic record, whose last sample is one step short of that."""
    return float(phase[-1] - phase[0] + (phase[1] - phase[0] + phase[-1] - phase[-2]) / 2)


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


def taper(samples: int, share: float) -> Floats:
    """Return a Tukey window whose two slopes together cover ``share`` of the ``samples``."""
    from_end = np.minimum(np.arange(samples), np.arange(samples)[::-1]) + 0.5
    window: Floats = np.sin(np.pi / 2 * np.minimum(from_end / max(share * samples / 2, 0.5), 1)) ** 2
    return window


def periodogram(signals: Floats, window: Floats) -> Floats:
    """Return the power (channels, bins), scaled so that white noise has its variance in every bin."""
    power: Floats = np.abs(fft.rfft(signals * window)) ** 2 / (window @ window)
    return power
