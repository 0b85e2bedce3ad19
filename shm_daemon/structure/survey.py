"""All the resonances in a window, by matching pursuit: each is fitted beside those found, and then all again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shm_daemon.arrays import Complexes
from shm_daemon.structure.resonance import APART, Resonance, fit_resonance
from shm_daemon.structure.spectra import BAND, PeakFinder, Spectra

FAINT = 9.0  # The evidence below which a peak is dropped. Noise gives this much in about one window in a hundred,
CLEAR = 16.0  # and this much in none that were tried.
ROUNDS = 3
MOST_RESONANCES = 24
RESIDUAL_FLOOR = 0.7  # Of the floor that peaks are looked for over. Turned down further, a mode would hide others.
WIDER = 3.0  # A peak on the flank of one that is over this many times as wide is a thing of its own.
ALIKE = 0.8  # Shapes that correlate this well cannot tell two peaks apart,
UNLIKE = 0.4  # and those below this can, even at one frequency.


def survey(spectra: Spectra, lowest_hz: float, highest_hz: float, on_progress: Callable[[], None]) -> list[Resonance]:
    """Return the resonances from ``lowest_hz`` to ``highest_hz``, by rising frequency."""
    finder = PeakFinder(spectra, lowest_hz, highest_hz)
    found: list[Resonance] = []
    tried: list[tuple[float, float]] = []
    for _ in range(ROUNDS):
        fresh: list[Resonance] = []
        for hz, width in finder.peaks(_residual(spectra, found)):
            if len(found) + len(fresh) >= MOST_RESONANCES or any(abs(hz / at - 1) < reach for at, reach in tried):
                continue
            on_progress()
            peak = fit_resonance(spectra, hz, width, found + fresh)
            if peak and peak.evidence > FAINT / 2 and not any(_repeats(peak, each) for each in found + fresh):
                fresh += [replace(peak, line=half) for half in peak.halves] or [peak]
            else:
                tried.append((hz, width))
        before, found = len(found), _settle(spectra, found, fresh)
        if len(found) <= before:
            break
    return sorted((each for each in found if each.distinct), key=lambda each: each.frequency_hz)


def _settle(spectra: Spectra, old: list[Resonance], fresh: list[Resonance]) -> list[Resonance]:
    """Fit the fresh peaks and their neighbours again, and drop those that turn out to be noise or part of another."""
    peaks: list[Resonance | None] = [*old, *fresh]
    changed = fresh
    for sweep in range(3):
        moved = []
        for index in sorted(range(len(peaks)), key=lambda index: each.evidence if (each := peaks[index]) else 0):
            peak, others = peaks[index], [each for at, each in enumerate(peaks) if each and at != index]
            if peak is None or all(peak.distance(each) > BAND for each in changed if not sweep or each is not peak):
                continue
            again = fit_resonance(spectra, peak.frequency_hz, peak.line.width, others, peak)
            stronger = [
                each for each in others if each.evidence >= peak.evidence and (each.distinct or not peak.distinct)
            ]
            if again is None or again.evidence < FAINT or (sweep and any(_merge(again, each) for each in stronger)):
                peaks[index] = None
                moved.append(peak)
            else:
                peaks[index] = again
                if not sweep or again.distance(peak) > again.error / 2:
                    moved.append(again)
        changed = moved
    return [each for each in peaks if each]


def _repeats(one: Resonance, other: Resonance) -> bool:
    return one.distance(other) < min(one.line.width, other.line.width) and _likeness(one, other) > ALIKE


def _merge(one: Resonance, other: Resonance) -> bool:
    """Return whether two peaks are too close to be told from one that is not quite the shape of a resonance."""
    likeness = _likeness(one, other)
    narrow, wide = sorted((one.line.width, other.line.width))
    if likeness > ALIKE and one.distance(other) < APART * (narrow + min(wide, WIDER * narrow)):
        return True
    return likeness > UNLIKE and one.overlaps(other)


def _likeness(one: Resonance, other: Resonance) -> float:
    first, second = (each.shape / np.sqrt(one.floor + other.floor + 1e-30) for each in (one, other))
    return float(abs(np.vdot(first, second)) ** 2 / (np.vdot(first, first) * np.vdot(second, second)).real)


def _residual(spectra: Spectra, found: list[Resonance]) -> Complexes:
    """Return the spectra with each resonance turned down to the level of what lies under it."""
    values = spectra.values.copy()
    for each in found:
        first = round(each.hz[0] * spectra.seconds)
        band = values[:, first : first + len(each.hz)]
        kept = np.sqrt(np.minimum(np.maximum(each.rest, RESIDUAL_FLOOR) / (each.rest + each.line.signal(each.hz)), 1))
        band -= each.shape[:, None] * ((1 - kept) * (each.weights.conj() @ band))
    return values
