"""Matching pursuit, the paper's Algorithm 1: take components out one at a time until only noise is left."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from shm_daemon.decomposition.envelopes import FLAT_SHARE
from shm_daemon.decomposition.extension import find_impulses
from shm_daemon.decomposition.first_guess import (
    HINT_ERROR,
    FrequencyGuess,
    find_frequency,
    integrate,
    refine_frequency,
)
from shm_daemon.decomposition.gauss_newton import ComponentFit, fit_component
from shm_daemon.util.arrays import Flags, Floats

MOST_COMPONENTS = 32  # Ends a pursuit in signals that are not sparse at all.
SWEEPS = 5  # Times at most that the components are fitted again, each against the others.
SETTLED = 1e-8  # A change in a component under this share of the signals' energy ends the sweeps,
SETTLED_IN_NOISE = 1e-3  # and so does one under this share of the residual's.
NEIGHBOUR_DISTANCE = 0.5  # Relative distance in frequency within which components disturb each other's fit.
ROOM_SHARE = 0.6  # Of the distance to its nearest neighbour, that an envelope's band may span.
CAUTIONS = (1.0, 3e-2, 1e-3, 1e-5)  # Neighbours are fitted stiffly first, or each would keep the other's errors.
CROSSING_SPAN = 0.1  # Relative change in the gap between two frequencies that meet, from which they count as crossing.
CROSSING_SEGMENTS = 8  # A path with more segments is too rough to be told from a component's own modulation.
PAIR_SHARE = 0.8  # Of what one flexible component explains, that two stiff crossing ones must.
EXTRA_NEIGHBOURS = 2  # Fitted beyond the number asked for, one for each side, so that they do not bias the rest.
MUCH_BETTER = 0.25  # A more complex fit from a finer guess must leave at most this share of the power left before.
LASTING = 0.6  # Share of the record that a crossing component must fill.
BRIEF = 0.25  # Share of the record under which a faint find is a misfit at an end or a jump.
KEPT_PROMISE = 0.3  # Share of its own power by which a component must lower the residual's.
LEFTOVER = 3e-3  # Share of a component's energy under which something may be only its error.


class Pursuit:
    """The components found so far in ``signals`` (channels, samples), and what they leave.

    Every channel must vary over its ``observed`` samples. With ``robust``, impulses are left out of the fits.
    """

    def __init__(self, signals: Floats, observed: Flags, periodic: bool, robust: bool) -> None:
        self.fits: list[ComponentFit] = []
        self.impulses = np.zeros_like(observed)
        self._observed = observed
        self._periodic = periodic
        self._robust = robust
        self._left = np.where(observed, signals, 0)  # The signals less all components.
        self._scales = np.array([_scale(row[known]) for row, known in zip(signals, observed, strict=True)])
        self._find_impulses()
        self._powers = np.mean(self.residual**2, axis=1) + 1e-24

    @property
    def trend(self) -> Floats:
        """Each channel's offset and, unless it is periodic, its linear drift (channels, samples)."""
        time = np.linspace(-1, 1, self._left.shape[1])
        basis = np.vander(time, 1 if self._periodic else 2)
        gram = np.einsum("cs,si,sj->cij", self._valid, basis, basis, optimize=True)
        sums = np.where(self._valid, self._left, 0) @ basis
        trend: Floats = (np.linalg.pinv(gram) @ sums[:, :, None])[:, :, 0] @ basis.T
        return trend

    @property
    def residual(self) -> Floats:
        """What neither the components nor the trend explain, and zero at lost samples and impulses."""
        return np.where(self._valid, self._left - self.trend, 0)

    @property
    def _valid(self) -> Flags:
        return self._observed & ~self.impulses

    def run(self, count: int | None, hints: Sequence[Floats]) -> None:
        """Find a component near each of ``hints``, in cycles per sample, then more: ``count`` in all, or all there are.

        Close neighbours of the first ``count`` may follow them in ``fits``.
        """
        for index, hint in enumerate(hints):
            others = [*hints[:index], *hints[index + 1 :]]
            spread = min(HINT_ERROR, _distance(hint, others) / float(hint.mean()) / 4)
            self._add(self._fit_new(refine_frequency(self.residual, self._powers, hint, spread), others))
        while len(self.fits) < (MOST_COMPONENTS if count is None else count):
            guess = find_frequency(self.residual, self._powers)
            if count is None and not guess.significant:
                break
            fit = self._fit_new(guess, [])
            if count is not None:
                self._add(fit)
            elif self._is_leftover(fit, guess) or not self._add_if_useful(fit):
                break
        if count is not None:
            self._add_neighbours()
        self._settle()

    def _add_neighbours(self) -> None:
        """Go on for as long as the next component lies close to one already found, but outside its band."""
        wanted = len(self.fits)
        for _ in range(EXTRA_NEIGHBOURS):
            guess = find_frequency(self.residual, self._powers)
            close = any(_is_neighbour(guess.frequency, fit) for fit in self.fits[:wanted])
            if not (guess.significant and close and guess.duration > LASTING):
                break
            fit = self._fit_new(guess, [])
            if self._is_leftover(fit, guess) or not self._add_if_useful(fit):
                break

    def _fit_new(self, guess: FrequencyGuess, expected: list[Floats]) -> ComponentFit:
        """Fit a new component.

        Envelopes that are not constant may be covering for something else. If that is a component which crosses this
        one, they stay constant until it has been found. If it is a poor guess, a finer one gives a simpler or a far
        better fit.
        """
        residual = self.residual
        valid = self._valid
        solve = partial(fit_component, residual, valid, periodic=self._periodic)
        room = self._room(guess.frequency, [*expected, *map(_frequency, self.fits)])
        fit = solve(integrate(guess.frequency), room=room)
        if fit.band == 0 and guess.segments == 1:
            return fit
        whole = self._share(residual)
        left = self._share((residual - fit.signals) * valid)
        stiffly = partial(fit_component, observed=valid, periodic=self._periodic, room=0, caution=CAUTIONS[0])
        stiff = stiffly(residual, phase=integrate(guess.smoothest))
        rest = (residual - stiff.signals) * valid
        rival = find_frequency(rest, self._powers)
        if _crosses(rival, _frequency(stiff)):
            rest -= stiffly(rest, phase=integrate(rival.frequency)).signals * valid
            if whole - self._share(rest) > PAIR_SHARE * (whole - left):
                return stiff
        if fit.band > 0 and guess.finer is not None:
            other = solve(integrate(guess.finer), room=room)
            other_left = self._share((residual - other.signals) * valid)
            saved = fit.freedom - other.freedom
            simpler = saved > 0 and other_left < left * (1 + saved / valid.sum())
            if simpler or (guess.segments > 1 and other_left < MUCH_BETTER * left):
                return other
        return fit

    def _add_if_useful(self, fit: ComponentFit) -> bool:
        """Add ``fit``, unless it only takes over what its neighbours had explained. Say whether it stays."""
        before = (list(self.fits), self._left.copy(), self.impulses)
        unexplained = self._share(self.residual)
        self._add(fit)
        if unexplained - self._share(self.residual) > KEPT_PROMISE * self._share(fit.signals * self._valid):
            return True
        self.fits, self._left, self.impulses = before
        return False

    def _add(self, fit: ComponentFit) -> None:
        """Take ``fit`` out of the signals, and mend the fits that were made while it was still in them."""
        self.fits.append(fit)
        self._left -= fit.signals
        frequency = _frequency(fit)
        near = NEIGHBOUR_DISTANCE * float(frequency.mean())
        neighbours = [k for k, other in enumerate(self.fits) if _distance(frequency, [_frequency(other)]) < near]
        if len(neighbours) > 1:
            for caution in CAUTIONS:
                for index in neighbours:
                    self._refit(index, caution)
        if self._find_impulses() or len(neighbours) > 1 or not self._valid.all():
            self._settle(2)

    def _settle(self, sweeps: int = SWEEPS) -> None:
        """Fit every component again, each with the others and the trend taken out, until they stop changing."""
        for _ in range(sweeps):
            change = max((self._refit(index) for index in range(len(self.fits))), default=0)
            self._find_impulses()
            if change < SETTLED + SETTLED_IN_NOISE * self._share(self.residual):
                break

    def _refit(self, index: int, caution: float = 0.0) -> float:
        """Fit one component again, and return by what share of the signals' energy it changed."""
        old = self.fits[index]
        before = old.signals
        room = self._room(_frequency(old), [_frequency(fit) for fit in self.fits if fit is not old])
        self.fits[index] = fit_component(
            self.residual + before,
            self._valid,
            old.phase,
            periodic=self._periodic,
            continuation=False,
            room=room,
            caution=caution,
        )
        change = self.fits[index].signals - before
        self._left -= change
        return self._share(change)

    def _find_impulses(self) -> bool:
        """Look for impulses afresh, and say whether the answer changed."""
        if not self._robust:
            return False
        before = self.impulses
        deviation = self._left - self.trend if self.fits else self._left
        scales = np.maximum(self._scales[:, None], sum(np.abs(fit.envelopes) for fit in self.fits))
        self.impulses = find_impulses(np.where(self._observed, deviation, 0), self._observed, scales)
        return not np.array_equal(before, self.impulses)

    def _room(self, frequency: Floats, others: list[Floats]) -> float:
        """Return the widest band, in cycles per record, that keeps the ``others`` out of an envelope."""
        return ROOM_SHARE * _distance(frequency, others) * len(frequency)

    def _is_leftover(self, fit: ComponentFit, guess: FrequencyGuess) -> bool:
        """Say whether ``fit`` is nothing but the error of an earlier component: faint, and in its band or brief."""
        frequency = _frequency(fit)
        return any(
            self._share(fit.signals) < LEFTOVER * self._share(other.signals)
            and (guess.duration < BRIEF or _distance(frequency, [_frequency(other)]) * len(frequency) < other.band + 1)
            for other in self.fits
        )

    def _share(self, signals: Floats) -> float:
        """Return the power of ``signals`` as a share of the input's, with every channel counting alike."""
        return float(np.mean(signals**2 / self._powers[:, None]))


def _frequency(fit: ComponentFit) -> Floats:
    frequency: Floats = np.gradient(fit.phase) / math.tau
    return frequency


def _distance(frequency: Floats, others: list[Floats]) -> float:
    """Return the distance to the nearest of ``others`` that holds for three quarters of the time."""
    return min((float(np.quantile(np.abs(frequency - other), 0.25)) for other in others), default=math.inf)


def _is_neighbour(frequency: Floats, fit: ComponentFit) -> bool:
    own = _frequency(fit)
    return FLAT_SHARE * fit.band / len(fit.phase) < _distance(frequency, [own]) < NEIGHBOUR_DISTANCE * float(own.mean())


def _crosses(rival: FrequencyGuess, frequency: Floats) -> bool:
    """Say whether ``rival`` is a lasting, smooth component that passes through ``frequency``."""
    offset = rival.frequency / frequency - 1
    real = rival.significant and rival.segments <= CROSSING_SEGMENTS and rival.duration > LASTING
    return bool(real and offset.min() < 0 < offset.max() and np.ptp(offset) > CROSSING_SPAN)


def _scale(values: Floats) -> float:
    """Return a size of ``values`` that impulses in a fifth of them cannot move."""
    return float(np.quantile(np.abs(values), 0.75)) or float(np.mean(np.abs(values)))
