"""The Gauss-Newton iteration for one component: the loop that the paper's Algorithms 2, 3 and 5 share."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from shm_daemon.decomposition.envelopes import (
    FLAT_SHARE,
    Envelopes,
    carrier_noise,
    choose_band,
    count_cycles,
    demodulate,
    fourier_envelopes,
    observed_counts,
    periodic_turn,
    sample_positions,
)
from shm_daemon.decomposition.projection import PhaseSpace, phase_spaces
from shm_daemon.util.arrays import Complexes, Flags, Floats

ITERATIONS = 12  # After the continuation. A fit that is in lock needs two to five.
TOLERANCE = 1e-5  # Radians, root mean square: the paper's ε₀. In noise, a step within the standard error also ends it.
CONTINUATION_GROWTH = 3  # η grows by this factor from step to step.
WIDE_BAND = 0.45  # λ of the envelopes in which a phase error is looked for, just inside the paper's limit of 1/2.
LARGEST_SPACE = 0.8  # Phase coefficients per carrier cycle at most, which is η = 0.4.
COEFFICIENT_COST = 4.0  # Fall in χ² that a phase coefficient must earn: two standard errors.
NULL_DEPTH = 0.03  # Share of the nearby power under which an envelope is passing through zero, and tells no phase.
MODEL_ERROR = 0.02  # Share of the unsteady power that counts as noise, for the error of extending it past the ends.
FADED = 3.0  # The phase is read only where the envelopes exceed their noise power by this many times one channel's.
SLOWDOWN = 0.5  # One step takes at most this share off the frequency, so that θ can always be inverted.


@dataclass(frozen=True)
class ComponentFit:
    """One component: ``phase`` θ (samples,) in radians, and complex ``envelopes`` a − ib (channels, samples).

    ``band`` is the envelopes' bandwidth in cycles per record (λ·L), and ``size`` the number of coefficients in the
    phase (2η·L).
    """

    phase: Floats
    envelopes: Complexes
    band: float
    size: int

    @property
    def freedom(self) -> float:
        """The number of real parameters that were fitted."""
        return self.size + 2 * len(self.envelopes) * _independent_values(self.band)

    @property
    def signals(self) -> Floats:
        """The component itself (channels, samples)."""
        signals: Floats = self.envelopes.real * np.cos(self.phase) - self.envelopes.imag * np.sin(self.phase)
        return signals


@dataclass(frozen=True)
class _PhaseError:
    """The error of the phase, as the envelopes show it at ``positions`` (points,), counted in samples.

    ``error`` is the phase that θ lacks (the paper's −Δθ), with inverse variances ``weights``. ``control`` is the like
    measure of the amplitude. Noise and other components disturb both alike, while a phase error shows in one only.
    """

    positions: Floats
    error: Floats
    control: Floats
    weights: Floats


def fit_component(
    signals: Floats,
    observed: Flags,
    phase: Floats,
    *,
    periodic: bool = False,
    continuation: bool = True,
    room: float = math.inf,
    caution: float = 0.0,
) -> ComponentFit:
    """Fit one component to ``signals`` (channels, samples), starting from the increasing ``phase`` (samples,).

    Where ``observed`` is false, ``signals`` holds a guess, or zero. Channels should have no offset, and count by their
    ratio of signal to noise. A warm start needs no ``continuation`` in η. ``room`` bounds the envelopes' bandwidth, in
    cycles per record, to keep a neighbour out; at zero they are constant. ``caution`` makes the fit as stiff as if
    there were white noise with that share of the component's power.

    >>> time = np.arange(1000)
    >>> tone = np.cos(0.5 * time)[None]
    >>> fit = fit_component(tone, np.isfinite(tone), 0.501 * time, continuation=False)
    >>> round(float(np.diff(fit.phase).mean()), 6)
    0.5
    """
    samples = len(phase)
    if periodic:
        if continuation:  # A rough guess may miscount the whole turns, which no periodic step can mend.
            phase = fit_component(signals, observed, phase, room=room, caution=caution).phase
        phase = _close(phase)
    reach = 2.0 if continuation else math.inf
    steps_left = ITERATIONS
    while True:
        view = demodulate(signals, observed, phase, periodic)
        noise = carrier_noise(view, samples) + caution * np.abs(view.steady) ** 2 / 2
        band = choose_band(view, noise, samples, room)
        envelopes = fourier_envelopes(phase, view)
        disturbance = noise + MODEL_ERROR * view.rest.var(axis=1)
        measurement = _measure_phase(envelopes, band, disturbance, observed, phase, periodic)
        spaces = phase_spaces(max(LARGEST_SPACE * view.cycles, 4), periodic)
        space, step = _smoothest_step(phase, measurement, spaces)
        continuing = reach < space.size
        if continuing:
            step = _projected_step(phase, measurement, [space for space in spaces if space.size <= reach][-1])
            reach *= CONTINUATION_GROWTH
        else:
            steps_left -= 1
        finished = not continuing and (steps_left < 0 or _is_small(step, measurement, space))
        if finished or not observed.all():
            fit = ComponentFit(phase, envelopes(band, (phase - phase[0]) / math.tau), band, space.size)
            if finished and steps_left < ITERATIONS - 1:
                return fit
            signals = np.where(observed, signals, fit.signals)
        phase = phase + monotone_share(phase, step) * step


def monotone_share(phase: Floats, step: Floats) -> float:
    """Return the paper's β: the largest share of ``step``, up to one, that keeps ``phase`` safely increasing.

    The frequency stays below the Nyquist frequency as well.
    """
    rate = np.diff(phase)
    change = np.diff(step)
    allowed = SLOWDOWN * np.where(change < 0, rate, np.maximum(math.pi - rate, 0))
    beyond = np.abs(change) > allowed
    return float(np.min(allowed[beyond] / np.abs(change[beyond]), initial=1.0))


def _independent_values(band: float) -> float:
    """Return how many independent values an envelope holds: one for each bin that the cut-off passes."""
    return 1 + (1 + FLAT_SHARE) * band


def _close(phase: Floats) -> Floats:
    """Stretch ``phase`` to a whole number of turns."""
    closed: Floats = phase[0] + (phase - phase[0]) * (
        math.tau * count_cycles(phase, periodic=True) / periodic_turn(phase)
    )
    return closed


def _measure_phase(
    envelopes: Envelopes, band: float, noise: Floats, observed: Flags, phase: Floats, periodic: bool
) -> _PhaseError:
    """Measure the phase error: the paper's averaged Δω within ``band``, and to first order outside it."""
    cycles = count_cycles(phase, periodic)
    points = max(math.ceil(1.5 * cycles), 32)
    grid = np.linspace(0, cycles, 2 * points + 1)
    turns = grid[1::2]
    places = sample_positions(phase, grid, periodic)
    counts = observed_counts(observed, places[::2])
    narrow = envelopes(band, turns)
    beyond = envelopes(max(WIDE_BAND * cycles, band), turns) - narrow

    # A channel's weight is the share of its envelope that is not noise, over its noise.
    noise_power = 4 * noise * _independent_values(band) / np.maximum(counts.sum(axis=1), 1)
    power = np.abs(narrow) ** 2
    channel_weights = np.maximum(1 - noise_power / (power.mean(axis=1) + 1e-30), 0.02) / noise
    total = channel_weights @ power + 1e-30  # The paper's ΣΓ.

    products = channel_weights @ (narrow[:, 1:] * narrow[:, :-1].conj())
    nearby = ndimage.maximum_filter1d(total, min(int(points / max(band, 1)) + 1, points))[1:]
    drift = np.arctan2(products.imag, np.abs(products.real) + NULL_DEPTH * nearby)
    drift *= 1 + NULL_DEPTH
    shares = channel_weights[:, None] * counts
    information = (shares * power).sum(axis=0) + 1e-30
    linear = (shares * beyond * narrow.conj()).sum(axis=0) / information
    error = np.concatenate([[0], np.cumsum(drift)])
    faded = channel_weights @ noise_power + FADED * float(np.max(channel_weights * noise_power))
    information *= np.maximum(1 - (faded / total) ** 2, 1e-3)
    error -= np.average(error, weights=information)
    return _PhaseError(places[1::2], error + linear.imag, linear.real, information / 2)


def _smoothest_step(phase: Floats, measurement: _PhaseError, spaces: list[PhaseSpace]) -> tuple[PhaseSpace, Floats]:
    """Choose η: return the space that best explains the measured phase for its size, and the step into it."""
    samples = len(phase)
    periodic = spaces[0].periodic
    index = np.arange(samples)
    turn = math.tau * count_cycles(phase, periodic)
    wander = phase - phase[0] - turn / (samples if periodic else samples - 1) * index
    measured = _between(wander, measurement.positions, periodic) + measurement.error
    values = np.array([measured, measurement.control])

    best_cost = math.inf
    best = (spaces[0], np.zeros(spaces[0].size))
    for space in spaces:
        if COEFFICIENT_COST * space.size > best_cost:
            break
        coefficients, (fitted, disturbance) = space.fit(
            measurement.positions / samples, values, measurement.weights, turn
        )
        by_chance = float(measurement.weights @ (disturbance * (2 * measurement.control - disturbance)))
        price = max(COEFFICIENT_COST * space.size, 2 * by_chance)
        cost = float(measurement.weights @ (measured - fitted) ** 2) + price
        if cost < best_cost:
            best_cost = cost
            best = (space, coefficients[0])
    space, chosen = best
    return space, space.evaluate(chosen, index / samples) - wander


def _projected_step(phase: Floats, measurement: _PhaseError, space: PhaseSpace) -> Floats:
    """Return the paper's step at a fixed η: the phase error alone, projected onto ``space``."""
    samples = len(phase)
    turn = float(phase[-1] - phase[0])
    coefficients, _ = space.fit(measurement.positions / samples, measurement.error[None], measurement.weights, turn)
    return space.evaluate(coefficients[0], np.arange(samples) / samples)


def _between(values: Floats, positions: Floats, periodic: bool) -> Floats:
    """Read ``values`` between samples as ``sample_positions`` reads the phase, so that the two errors cancel."""
    if periodic:
        values = np.append(values, values[0])
    return np.interp(positions, np.arange(len(values)), values)


def _is_small(step: Floats, measurement: _PhaseError, space: PhaseSpace) -> bool:
    """Say whether ``step`` lies within the standard error of the phase, or within the paper's ε₀."""
    moved = _between(step, measurement.positions, periodic=False)
    moved -= np.average(moved, weights=measurement.weights)  # The envelopes take up a constant.
    return bool(measurement.weights @ moved**2 < 0.1 * space.size + TOLERANCE**2 * measurement.weights.sum())
