"""Finds all the resonances in a window by matching pursuit: each is fitted beside those found, and then all again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shm_daemon.structure.resonance import APART, FAINT_EVIDENCE, Resonance, fit_resonance
from shm_daemon.structure.spectra import BAND, PeakFinder, Spectra
from shm_daemon.util.arrays import Complexes

ROUNDS = 3
MOST_RESONANCES = 24
RESIDUAL_FLOOR = 0.7  # Of the floor that peaks are looked for over. Turned down further, a mode would hide others.
WIDER = 3.0  # A peak on the flank of one that is over this many times as wide is a thing of its own.
ALIKE_MAC = 0.8  # Shapes with a MAC this high cannot tell two peaks apart,
UNLIKE_MAC = 0.4  # and those below this can, even at one frequency.


def survey(spectra: Spectra, lowest_hz: float, highest_hz: float, on_progress: Callable[[], None]) -> list[Resonance]:
    """Return the resonances from ``lowest_hz`` to ``highest_hz``, by rising frequency."""
    finder = PeakFinder(spectra, lowest_hz, highest_hz)
    found: list[Resonance] = []
    tried: list[tuple[float, float]] = []  # the frequency and half-width of each place that gave nothing
    for _ in range(ROUNDS):
        fresh: list[Resonance] = []
        for hz, width in finder.peaks(_residual(spectra, found)):
            if len(found) + len(fresh) >= MOST_RESONANCES or any(abs(hz / at - 1) < reach for at, reach in tried):
                continue
            on_progress()
            resonance = fit_resonance(spectra, hz, width, found + fresh)
            if (
                resonance
                and resonance.evidence > FAINT_EVIDENCE / 2
                and not any(_repeats(resonance, each) for each in found + fresh)
            ):
                fresh += [replace(resonance, line=half) for half in resonance.halves] or [resonance]
            else:
                tried.append((hz, width))
        before = len(found)
        found = _settle(spectra, found, fresh)
        if len(found) <= before:
            break
    return sorted((each for each in found if each.distinct), key=lambda each: each.frequency_hz)


def _settle(spectra: Spectra, old: list[Resonance], fresh: list[Resonance]) -> list[Resonance]:
    """Fit the fresh peaks and their neighbours again, and drop those that turn out to be noise or part of another."""
    resonances: list[Resonance | None] = [*old, *fresh]
    changed = fresh

    def evidence(index: int) -> float:
        resonance = resonances[index]
        return resonance.evidence if resonance else 0

    for sweep in range(3):
        moved = []
        for index in sorted(range(len(resonances)), key=evidence):
            resonance = resonances[index]
            if resonance is None:
                continue
            if all(resonance.distance(each) > BAND for each in changed if not sweep or each is not resonance):
                continue
            others = [each for at, each in enumerate(resonances) if each and at != index]
            again = fit_resonance(spectra, resonance.frequency_hz, resonance.line.width, others, resonance)
            stronger = [
                each
                for each in others
                if each.evidence >= resonance.evidence and (each.distinct or not resonance.distinct)
            ]
            if (
                again is None
                or again.evidence < FAINT_EVIDENCE
                or (sweep and any(_are_one(again, each) for each in stronger))
            ):
                resonances[index] = None
                moved.append(resonance)
            else:
                resonances[index] = again
                if not sweep or again.distance(resonance) > again.error / 2:
                    moved.append(again)
        changed = moved
    return [each for each in resonances if each]


def _repeats(one: Resonance, other: Resonance) -> bool:
    return one.distance(other) < min(one.line.width, other.line.width) and _mac(one, other) > ALIKE_MAC


def _are_one(one: Resonance, other: Resonance) -> bool:
    """Return whether two peaks are too close to be told from one that is not quite the shape of a resonance."""
    mac = _mac(one, other)
    narrow, wide = sorted((one.line.width, other.line.width))
    if mac > ALIKE_MAC and one.distance(other) < APART * (narrow + min(wide, WIDER * narrow)):
        return True
    return mac > UNLIKE_MAC and one.overlaps(other)


def _mac(one: Resonance, other: Resonance) -> float:
    first, second = (each.shape / np.sqrt(one.floor + other.floor + 1e-30) for each in (one, other))
    return float(abs(np.vdot(first, second)) ** 2 / (np.vdot(first, first) * np.vdot(second, second)).real)


def _residual(spectra: Spectra, found: list[Resonance]) -> Complexes:
    """Return the spectra with each resonance turned down to what lies under it."""
    values = spectra.values.copy()
    for each in found:
        first = round(each.hz[0] * spectra.seconds)
        band = values[:, first : first + len(each.hz)]
        kept = np.sqrt(np.minimum(np.maximum(each.rest, RESIDUAL_FLOOR) / (each.rest + each.line.signal(each.hz)), 1))
        band -= each.shape[:, None] * ((1 - kept) * (each.weights.conj() @ band))
    return values
