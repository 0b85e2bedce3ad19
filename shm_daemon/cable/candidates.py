"""Candidate numberings of a spectrum's peaks, and the Bayes factor of each against the peaks being unrelated.

A candidate is a string frequency and an inharmonicity, which together give each peak its nearest mode. It gains for
each peak that it places closely. It pays for each mode that it needs and that is not there, and for the freedom it
has to fit. Half the true fundamental so pays for the missing odd modes, and twice the true fundamental forgoes every
other peak.
"""

from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
from scipy.special import gammaln

from shm_daemon.cable.power import CLEAR_PEAK, Peaks
from shm_daemon.cable.priors import (
    LARGEST_INHARMONICITY,
    inharmonicity_of,
    log_frequency_density,
    log_inharmonicity_density,
    search_range_hz,
)
from shm_daemon.model.mechanics import MAX_MODES, Cable, pinned_ratios
from shm_daemon.util.arrays import Flags, Floats, Integers

LEAST_CYCLES = 14  # Of the fundamental in a window. With fewer, neighbouring modes run together.
ANCHORS = 5  # The strongest peaks, one of which is taken to be a mode.

# Tolerances: how far the modes stray from their places, as a share of their frequency.
TIGHT = 0.0007  # An ideal cable.
LOOSE = 0.004  # A damped or fitted-out cable.
ROUGH = 0.003  # One with ties or masses. This is multiplied by the mode's number, up to six.
SCALE_MODEL = 0.015  # A scale model, or a cable on soft supports.
UNEVEN = 0.025  # A building.

IMPOSSIBLE = -1e6  # The evidence of a candidate that is ruled out.
MIDSPAN_CHANCE = 0.1  # That the sensors see odd modes only.
FIRST_MODE_CHANCE = 0.55  # That the fundamental shows.
_INHARMONICITIES = np.concatenate([[-3e-4, -2e-3, -1e-3, -1e-4, 0.0], np.geomspace(1e-5, LARGEST_INHARMONICITY, 19)])
_LOG_FACTORIALS = gammaln(np.arange(1.0, 1000))
# Each shortlisted candidate is tried as each of these: tolerance, free stiffness, odd modes only.
_KINDS = np.array(
    [(tolerance, free, odd) for tolerance in (TIGHT, LOOSE) for free in (0, 1) for odd in (0, 1)]
    + [(ROUGH, 0, 0), (ROUGH, 1, 0), (SCALE_MODEL, 0, 0), (UNEVEN, 1, 1)]
)

# Which unrelated peaks could lie in a mode's place by chance: all, only the taller ones, as for a hanger that rings far
# above its deck, or only the nearby ones, as for a damped stay whose modes show only above the deck's band.
Clutter = Literal["all", "taller", "nearby"]


@dataclass(frozen=True)
class Candidates:
    """Many candidate numberings at once. Every field has the shape (candidates, 1).

    A ``free`` one has its inharmonicity fitted, and any other has the cable's own. An ``odd`` one has odd modes only.
    """

    string_hz: Floats
    inharmonicity: Floats
    tolerance: Floats
    free: Flags
    odd: Flags

    def __len__(self) -> int:
        return len(self.string_hz)

    def __getitem__(self, rows: Integers) -> "Candidates":
        return Candidates(*(getattr(self, field.name)[rows] for field in fields(self)))

    def in_every_kind(self) -> "Candidates":
        """Return each candidate once for each kind of cable."""
        kinds = np.tile(_KINDS, (len(self), 1))
        repeated = self[np.repeat(np.arange(len(self)), len(_KINDS))]
        return replace(repeated, tolerance=kinds[:, :1], free=kinds[:, 1:2] > 0, odd=kinds[:, 2:] > 0)

    def misses(self, frequency_hz: Floats, modes: Floats) -> Floats:
        """Return the log of each of ``frequency_hz`` over that of its mode (candidates, peaks)."""
        return np.log(frequency_hz / (self.string_hz * pinned_ratios(self.inharmonicity, modes)))

    def distances_from(self, row: int) -> Floats:
        """Return how far each candidate lies from the one in ``row``, in log frequency."""
        distances: Floats = np.abs(np.log(self.string_hz[:, 0] / self.string_hz[row, 0]))
        return distances


@dataclass(frozen=True)
class Scores:
    """Each candidate's ``evidence`` (its log Bayes factor), and the candidates ``refitted`` to their peaks.

    ``numbers`` (candidates, peaks) holds the mode number that each gives each peak, or 0 for none.
    """

    evidence: Floats
    refitted: Candidates
    numbers: Integers


def propose(peaks: Peaks, cable: Cable) -> Candidates:
    """Return the candidates that put some mode, at some stiffness, exactly on one of the strongest or lowest peaks."""
    clear = np.flatnonzero(peaks.strength >= CLEAR_PEAK)
    upper = len(peaks.strength) // 2  # The strongest peaks may all be the deck's, which lie low.
    strongest = np.argsort(-peaks.strength)[:ANCHORS], upper + np.argsort(-peaks.strength[upper:])[:2]
    anchors = np.unique(np.concatenate([*strongest, clear[1:5:3]]))
    modes = np.arange(1.0, MAX_MODES + 1)
    anchor_hz, mode, inharmonicity = (
        each.ravel() for each in np.meshgrid(peaks.frequency_hz[anchors], modes, _INHARMONICITIES)
    )
    if cable.bending_stiffness_knm2:
        # The given stiffness's own candidate: f² = n²·(string² + B·string²·n²), where B·string² is a constant.
        bending = inharmonicity_of(cable, np.ones(1), cable.bending_stiffness_knm2)
        exact = bending / np.maximum((anchor_hz / mode) ** 2 - bending * mode**2, 1e-12)
        inharmonicity = np.where(inharmonicity == _INHARMONICITIES[0], exact, inharmonicity)
    string_hz = anchor_hz / pinned_ratios(inharmonicity, mode)
    lowest, highest = search_range_hz(cable)
    # Candidates too low to be resolved stay in as rivals; a window that holds few cycles cannot confirm them.
    keep = (string_hz > max(lowest, LEAST_CYCLES / 2 * peaks.resolution_hz)) & (string_hz < highest)
    keep &= log_inharmonicity_density(cable, string_hz, inharmonicity) > -20
    keep &= (inharmonicity == 0) | (
        np.abs(inharmonicity) * (peaks.frequency_hz.max(initial=0) / string_hz) ** 2 > LOOSE
    )
    yes = np.ones((np.count_nonzero(keep), 1), dtype=bool)
    return Candidates(string_hz[keep, None], inharmonicity[keep, None], tolerance=LOOSE * yes, free=yes, odd=~yes)


class Scorer:
    """Scores candidates against one set of peaks."""

    def __init__(self, peaks: Peaks, cable: Cable) -> None:
        self._cable = cable
        self._hz = peaks.frequency_hz
        self._variance = (peaks.std_hz / peaks.frequency_hz) ** 2
        self._real = 1 / (1 + np.exp(np.minimum(CLEAR_PEAK - 1 - peaks.strength, 50)))  # The chance of not being noise.
        # Where an unrelated peak would fall, per unit of log frequency: anywhere, or near the others.
        clear_hz = self._hz[self._real >= min(0.5, self._real.max())]
        anywhere = np.minimum(self._hz / (1.3 * clear_hz.max()), 1) / 2 + 0.5 / np.log(8 * clear_hz[-1] / clear_hz[0])
        closeness = np.exp(-0.5 * (np.log(self._hz[:, None] / self._hz) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))
        np.fill_diagonal(closeness, 0)
        self._clutter = (anywhere + closeness @ self._real / max(self._real.sum() - 1, 1)) / 2
        # Noise makes a peak of a given strength in about exp(-strength) of the bins, against a few percent of modes.
        self._noise = 20 * np.exp(-peaks.strength) * self._hz / np.maximum(2 * peaks.half_width_hz, peaks.resolution_hz)
        self._neighbours = closeness
        self._tallness = np.maximum(peaks.prominence, 0.5) ** 2
        self._top_hz = peaks.top_hz

    def score(self, candidates: Candidates, clutter: Clutter = "all") -> Scores:
        """Match each candidate's modes to the peaks, weigh the match, and refit the candidate to it."""
        cable = self._cable
        given = inharmonicity_of(cable, candidates.string_hz, cable.bending_stiffness_knm2 or 0.0)
        candidates = replace(candidates, inharmonicity=np.where(candidates.free, candidates.inharmonicity, given))
        string_hz = candidates.string_hz
        inharmonicity = candidates.inharmonicity

        # How likely each peak's place is, if it is its nearest mode.
        numbers = _nearest_modes(self._hz / string_hz, inharmonicity, candidates.odd)
        miss = candidates.misses(self._hz, numbers)
        tolerance = candidates.tolerance * np.where(candidates.tolerance == ROUGH, np.minimum(numbers, 6), 1)
        variance = self._variance + tolerance**2
        surprise = 1 + miss**2 / (4 * variance)  # Student's t with four degrees of freedom, for the odd damped mode.
        as_mode = 0.375 / (np.sqrt(variance * surprise) * surprise**2)

        # Which peaks gain by being modes, and how likely it is that just those modes show.
        gain = np.log(as_mode / self._by_chance(as_mode, clutter))
        matched = _one_per_mode(gain, numbers)
        last = string_hz * pinned_ratios(inharmonicity, numbers + 1 + candidates.odd) > self._top_hz
        totals = np.cumsum(gain * matched, axis=1) + _log_pattern_chance(numbers, matched, candidates.odd, last)
        totals[~matched] = IMPOSSIBLE
        # The modes end somewhere, and a chance hit beyond is better left unexplained.
        matched &= np.arange(len(self._hz)) <= np.argmax(totals, axis=1)[:, None]

        # One step of weighted least squares, in the string frequency and the inharmonicity.
        weights = 1.25 * matched / (variance * surprise)
        bending = numbers**2 / (2 + 2 * np.abs(inharmonicity) * numbers**2)
        total = weights.sum(axis=1, keepdims=True) + 1.0
        mean_bending = np.sum(weights * bending, axis=1, keepdims=True) / total
        leverage = np.sum(weights * (bending - mean_bending) ** 2, axis=1, keepdims=True) + 1e3
        bend = candidates.free * np.sum(weights * (bending - mean_bending) * miss, axis=1, keepdims=True) / leverage
        shift = np.sum(weights * miss, axis=1, keepdims=True) / total - bend * mean_bending
        refitted = replace(
            candidates, string_hz=string_hz * np.exp(np.clip(shift, -1, 1)), inharmonicity=inharmonicity + bend
        )

        # The Occam factor: what the freedom to fit those two costs.
        occam = log_frequency_density(cable, string_hz) + np.log(2 * np.pi / total) / 2
        stiffness_prior = log_inharmonicity_density(cable, string_hz, inharmonicity)
        occam += candidates.free * np.minimum(stiffness_prior + np.log(2 * np.pi / leverage) / 2, 0)
        return Scores(totals.max(axis=1) + occam[:, 0], refitted, (numbers * matched).astype(np.intp))

    def _by_chance(self, as_mode: Floats, clutter: Clutter) -> Floats:
        """Return the density of other peaks at each peak's place, which grows with the number left unexplained."""
        unrelated = self._real * (1 - 0.6 * (as_mode > self._clutter * (self._real.sum() / 2 + 1)))
        if clutter == "nearby":
            density = unrelated @ self._neighbours + self._clutter
        else:
            tallness = self._tallness if clutter == "taller" else np.ones(len(self._hz))
            density = np.maximum((unrelated @ tallness)[:, None] / tallness, 1) * self._clutter
        by_chance: Floats = density + self._noise
        return by_chance


def _nearest_modes(ratios: Floats, inharmonicity: Floats, odd: Flags) -> Floats:
    """Invert `pinned_ratios`, and round to a mode or to an odd mode."""
    term = inharmonicity * ratios**2
    exact = ratios / np.sqrt(np.where(term > 0, 0.5 + np.sqrt(0.25 + np.abs(term)), np.maximum(1 + term, 0.05)))
    return np.where(odd, 2 * np.floor(exact / 2) + 1, np.maximum(np.rint(exact), 1))


def _one_per_mode(gain: Floats, numbers: Floats) -> Flags:
    """Mark the peaks that gain by being a mode, and gain more than their neighbours would by being the same one."""
    matched = gain > 0
    for lag in (1, 2, 3):
        same = numbers[:, lag:] == numbers[:, :-lag]
        later_wins = gain[:, lag:] > gain[:, :-lag]
        matched[:, :-lag] &= ~(same & later_wins)
        matched[:, lag:] &= ~(same & ~later_wins)
    return matched


def _log_pattern_chance(numbers: Floats, matched: Flags, odd: Flags, last: Flags) -> Floats:
    """Return how likely it is that just the matched modes show, if they end at each peak in turn.

    They need no reason to end at the ``last`` that the sample rate can show.
    """
    places = np.where(odd, (numbers + 1) / 2, numbers)
    first = np.take_along_axis(places, np.argmax(matched, axis=1)[:, None], axis=1)
    span = np.maximum(places - first, 0)
    shown = np.maximum(np.cumsum(matched, axis=1) - 2, 0)
    absent = np.maximum(span - 1 - shown, 0)
    start = np.where(first == 1, FIRST_MODE_CHANCE, (1 - FIRST_MODE_CHANCE) * 3 / ((first + 1) * (first + 2)))
    # Between the ends, modes show with an unknown chance that is more likely high than low.
    ends = np.log(2 * start * np.where(odd, MIDSPAN_CHANCE, 1) / (3 * np.where(last, 1.5, span + 3)))
    shown = shown + 1
    absent = np.minimum(absent, len(_LOG_FACTORIALS) // 2).astype(np.intp)
    chance: Floats = ends + _LOG_FACTORIALS[shown] + _LOG_FACTORIALS[absent] - _LOG_FACTORIALS[shown + absent + 1]
    return chance
