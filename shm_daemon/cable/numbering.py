"""Which peak is which mode: the one decision that can make a force wrong by a factor of four.

Every way of laying a cable's modes over the peaks is weighed against the peaks being unrelated, by its Bayes factor.
A reading gains for each peak that it places closely. It pays for each mode that it needs and that is not there, and
for the freedom it has to fit. Half the true fundamental so pays for the missing odd modes, and twice the true
fundamental forgoes every other peak. A reading is accepted only if it is strong and no other comes near it.
Where the engineer knows a frequency, the reading that agrees with it need only account for the peaks that tower.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import gammaln

from shm_daemon.cable import fitting
from shm_daemon.cable.fitting import MAX_MODES
from shm_daemon.cable.power import CLEAR, Peaks
from shm_daemon.model.mechanics import Cable, pinned_ratios
from shm_daemon.util.arrays import Flags, Floats, Integers

CONVINCING = 6.5  # The log Bayes factor over unrelated peaks that a reading needs,
DECISIVE = 4.5  # and that over the next reading.
DECISIVE_SHARE = 0.4  # Or this share of its own evidence, up to twice as much.
LEAST_MODES = 3  # Any two peaks are some pair of modes.
LEAST_CYCLES = 14  # Of the fundamental in a window. With fewer, neighbouring modes run together.
SAME_READING = 0.02  # Readings whose fundamentals are closer than this share give the same force.
ANCHORS = 5  # The strongest peaks, one of which is taken to be a mode.
SHORTLIST = 40
TIGHT, LOOSE = 0.0007, 0.004  # How far the modes of an ideal and of a damped or fitted-out cable stray, as shares.
ROUGH, ROUGH_CHANCE = 0.003, 0.2  # The same, times the mode's number up to six, with ties or masses; and their chance.
MODEL = 0.015  # The same for all modes of a scale model, or of a cable on soft supports.
UNEVEN = 0.025  # And how far those of a building do.
TALLEST_BUILDING = -1.3e-4  # The inharmonicity of 40 storeys. A slighter fall is only a cable's noise.
BUILDING_DAMPING = 0.01  # Odd modes alone that are broader than this are a building's, however even.
MIDSPAN_CHANCE = 0.1  # That the sensors see odd modes only.
HIGH_MODE = 13  # Beyond it, half a mode spacing is no more than a damper can shift a mode by.
HIGH_ONLY = 5.0  # Evidence that a reading of such modes alone pays, since it could be off by one or two.
FIRST_MODE_CHANCE = 0.55  # That the fundamental shows.
TOWERING = 0.6  # A peak towers if it has this share of the highest one's prominence.
FAR_ABOVE, FIRST_MODES_TOWER = 4.5, 4.0  # Peaks of this prominence are no matter of chance, and earn this evidence.
RIVALRY_CHANCE = 0.3  # That the unrelated peaks are mainly the small ones; or that they keep to a band of their own.
KNOWN_REACH = 0.06  # In log frequency. Further from the known frequency, a reading must stand on its own.
KNOWN_STRENGTH = 15.0  # A known mode's peak that stands alone must be this far beyond what noise makes.
LONE_MISS = 0.13  # In mode spacings. A lone peak of another mode than the known one must be this near its place.
KNOWN_MARGIN = 2.0  # The log odds over the next reading, where the known frequency agrees.
RIVALS = 3  # The best readings are kept, to be shown where none is accepted.
_STRETCHES = np.concatenate([[-3e-4, -2e-3, -1e-3, -1e-4, 0.0], np.geomspace(1e-5, fitting.LARGEST_INHARMONICITY, 19)])
_LOG_FACTORIALS = gammaln(np.arange(1.0, 1000))
# Each shortlisted reading is tried as each of these: tolerance, free stiffness, odd modes only.
_KINDS = np.array(
    [(tolerance, free, odd) for tolerance in (TIGHT, LOOSE) for free in (0, 1) for odd in (0, 1)]
    + [(ROUGH, 0, 0), (ROUGH, 1, 0), (MODEL, 0, 0), (UNEVEN, 1, 1)]
)


@dataclass(frozen=True)
class Numbering:
    """The best reading: its ``modes`` lie at ``frequency_hz``, near ``string_hz·n·√(1 + stretch·n²)``.

    ``doubt`` is the reason code for not trusting it, or None. ``free`` says that the stiffness was fitted.
    ``peaks`` are the modes' places in the list of peaks. ``readings`` holds the string frequency and the mode numbers
    of the best few readings, this one first.
    """

    string_hz: float
    stretch: float
    free: bool
    modes: Integers
    frequency_hz: Floats
    peaks: Integers
    readings: tuple[tuple[float, tuple[int, ...]], ...]
    evidence: float
    doubt: str | None


@dataclass(frozen=True)
class _Readings:
    """Many readings at once; every field is (readings, 1)."""

    string_hz: Floats
    stretch: Floats
    tolerance: Floats
    free: Flags
    odd: Flags

    def __getitem__(self, rows: Integers) -> "_Readings":
        return _Readings(*(getattr(self, field.name)[rows] for field in fields(self)))


def number_modes(peaks: Peaks, cable: Cable, handicap: float = 0.0) -> Numbering | None:
    """Return the best reading of ``peaks`` as modes of ``cable``, or None if no peak could be one.

    ``handicap`` is taken off the evidence, for any freedom that went into making the peaks.
    """
    readings = _candidates(peaks, cable)
    if not len(readings.string_hz):
        return None
    judge = _Judge(peaks, cable)
    # Keep the best stiffness for each fundamental, so that rivals stay on the list.
    order = np.argsort(-judge.weigh(readings)[0])
    _, first = np.unique(np.rint(np.log(readings.string_hz[order, 0]) / (SAME_READING / 2)), return_index=True)
    readings = readings[order[np.sort(first)[:SHORTLIST]]]
    for _ in range(3):
        readings = judge.weigh(readings)[1]

    kinds = np.tile(_KINDS, (len(readings.string_hz), 1))
    readings = readings[np.repeat(np.arange(len(readings.string_hz)), len(_KINDS))]
    readings = replace(readings, tolerance=kinds[:, :1], free=kinds[:, 1:2] > 0, odd=kinds[:, 2:] > 0)
    for _ in range(2):
        readings = judge.weigh(readings)[1]
    evidence, _, numbers = judge.weigh(readings)
    for rivalry in ("taller", "nearby"):
        other_evidence, _, other_numbers = judge.weigh(readings, rivalry)
        other_evidence += np.log(RIVALRY_CHANCE)
        numbers = np.where((other_evidence > evidence)[:, None], other_numbers, numbers)
        evidence = np.maximum(evidence, other_evidence)
    evidence += np.log(ROUGH_CHANCE) * np.isin(readings.tolerance[:, 0], (ROUGH, MODEL)) - handicap
    evidence -= (
        HIGH_ONLY * (np.sum((numbers > 0) & (numbers <= HIGH_MODE), axis=1) < 2) * (numbers.max(axis=1) > HIGH_MODE)
    )
    evidence[_lacks_low_modes(peaks, readings, numbers)] = -1e6
    evidence += FIRST_MODES_TOWER * _first_modes_tower(peaks, readings, numbers)

    # A shear building's modes are near 1:3:5:7 too, but uneven or falling away.
    falling = (readings.stretch[:, 0] < 0) & ~np.any((numbers > 0) & (numbers % 2 == 0), axis=1)
    uneven = readings.tolerance[:, 0] == UNEVEN
    building = uneven | (falling & (readings.stretch[:, 0] < TALLEST_BUILDING))
    ranking = np.argsort(-np.where(uneven | falling, -np.inf, evidence), kind="stable")
    best = int(ranking[0])
    other = np.abs(np.log(readings.string_hz[:, 0] / readings.string_hz[best, 0])) > SAME_READING
    rivals = np.where(building | other, evidence, -np.inf)
    rival = int(np.argmax(rivals))
    matched = numbers[best] > 0
    margin = float(evidence[best] - evidence[rival])
    # A building, or a whole fraction of the fundamental, places the same peaks. Against any other rival, one shifted
    # mode can sway the balance, and the more so the sharper the peaks are.
    fraction = readings.string_hz[best, 0] / readings.string_hz[:, 0]
    placed_alike = (np.abs(fraction / np.maximum(np.rint(fraction), 2) - 1) < SAME_READING) | building
    needed = np.where(placed_alike, DECISIVE, np.clip(DECISIVE_SHARE * evidence[best], DECISIVE, 2 * DECISIVE))
    dampings = (peaks.half_width_hz / peaks.frequency_hz)[matched]
    if matched.any() and np.all(numbers[best, matched] % 2) and np.median(dampings) > BUILDING_DAMPING:
        building[best], rival, margin = True, best, -1.0
    apart = np.abs(np.log(readings.string_hz[:, 0] / readings.string_hz[best, 0])) > KNOWN_REACH
    if np.all(evidence[best] - evidence[apart] > KNOWN_MARGIN) and _is_known(peaks, numbers[best], cable):
        doubt = None
        evidence[best] = max(evidence[best], CONVINCING)
    elif np.count_nonzero(peaks.strength >= CLEAR) < LEAST_MODES and evidence[best] < CONVINCING:
        doubt = "too_few_modes" if np.any(peaks.strength >= CLEAR) else "no_modes"
    elif evidence[best] < CONVINCING or matched.sum() < LEAST_MODES or (building[rival] and margin < 0):
        doubt = "not_a_cable"
    elif np.any(evidence[best] - rivals < needed) or _is_unguided(cable, numbers[best]):
        doubt = "ambiguous_modes"
    else:
        doubt = None
    shown: list[int] = []
    for row in ranking[numbers[ranking].any(axis=1)].tolist():
        if np.all(np.abs(np.log(readings.string_hz[shown, 0] / readings.string_hz[row, 0])) > SAME_READING):
            shown.append(row)
        if len(shown) == RIVALS:
            break
    return Numbering(
        string_hz=float(readings.string_hz[best, 0]),
        stretch=float(readings.stretch[best, 0]),
        free=bool(readings.free[best, 0]),
        modes=numbers[best, matched],
        frequency_hz=peaks.frequency_hz[matched],
        peaks=np.flatnonzero(matched),
        readings=tuple(
            (float(readings.string_hz[row, 0]), tuple(numbers[row, numbers[row] > 0].tolist())) for row in shown
        ),
        evidence=float(evidence[best]),
        doubt=doubt,
    )


def _lacks_low_modes(peaks: Peaks, readings: _Readings, numbers: Integers) -> Flags:
    """Mark the readings of a kind that only low modes can prove, and that rest on high ones.

    A damper and stiffness can make high modes look just like the odd ones of half the fundamental, or like others
    whose ratios fall. A sensor at midspan would see the low modes best, and in their exact places.
    """
    matched = numbers > 0
    count = np.maximum(matched.sum(axis=1), 1)
    odd = np.sum(numbers % 2, axis=1) >= 0.8 * count
    low = matched & (numbers <= HIGH_MODE)
    misses = np.log(
        peaks.frequency_hz / (readings.string_hz * pinned_ratios(readings.stretch, np.maximum(numbers, 1.0)))
    )
    close = np.sum(low & (np.abs(misses) < LOOSE + peaks.std_hz / peaks.frequency_hz), axis=1)
    midspan = odd & ((np.isin(numbers, (1, 3, 5)).sum(axis=1) < 2) | (close < 0.75 * low.sum(axis=1)))
    falling = (readings.stretch[:, 0] < 0) & (np.isin(numbers, (1, 2, 3, 4)).sum(axis=1) < 3)
    marked: Flags = (midspan | falling) & (numbers.max(axis=1) > HIGH_MODE)
    return marked


def _is_unguided(cable: Cable, numbers: Integers) -> bool:
    """Say whether only the first modes show, with no hint to tell them from the even ones of a quarter of the force."""
    return int(numbers.max()) <= LEAST_MODES and not (cable.design_force_kn or cable.known_modes)


def _towering(peaks: Peaks) -> Flags:
    clear = peaks.strength >= CLEAR
    towering: Flags = clear & (peaks.prominence >= TOWERING * peaks.prominence.max(initial=0, where=clear))
    return towering


def _first_modes_tower(peaks: Peaks, readings: _Readings, numbers: Integers) -> Flags:
    """Mark the readings whose lowest modes, two or more, are the very peaks that tower far above all else."""
    towering = np.flatnonzero(_towering(peaks))
    if len(towering) < 2 or peaks.prominence[towering].min() < FAR_ABOVE:
        return np.zeros(len(numbers), dtype=bool)
    modes = np.arange(1.0, len(towering) + 1)
    misses = np.log(peaks.frequency_hz[towering] / (readings.string_hz * pinned_ratios(readings.stretch, modes)))
    placed: Flags = np.all((numbers[:, towering] == modes) & (np.abs(misses) < 2 * LOOSE), axis=1)
    placed &= np.count_nonzero(numbers[:, peaks.strength >= CLEAR], axis=1) >= LEAST_MODES
    return placed


def _is_known(peaks: Peaks, numbers: Integers, cable: Cable) -> bool:
    """Say whether ``numbers`` agree with the cable's known frequencies, and leave no towering peak unexplained.

    After a large loss, one of the new modes may lie where a known one did. Its neighbours then give it away.
    """
    strong = (numbers > 0) & (peaks.strength >= CLEAR)
    if not cable.known_modes or peaks.strength[strong].sum() < KNOWN_STRENGTH:
        return False
    known_modes, known_hz = np.array(cable.known_modes).T
    nearest = np.abs(numbers[strong, None] - known_modes).argmin(axis=0)
    modes, frequency_hz = numbers[strong][nearest], peaks.frequency_hz[strong][nearest]
    miss = np.abs(np.log(frequency_hz / modes * known_modes / known_hz)).max()
    # High modes are so close, in relative terms, that a lone peak is near one of them whatever the force.
    told_apart = strong.sum() > 1 or modes[0] in known_modes or modes[0] * max(miss, KNOWN_REACH / 2) < LONE_MISS
    return bool(miss < KNOWN_REACH and strong[_towering(peaks)].all() and told_apart)


def _candidates(peaks: Peaks, cable: Cable) -> _Readings:
    """Return the readings that put some mode, at some stiffness, exactly on one of the strongest or lowest peaks."""
    clear = np.flatnonzero(peaks.strength >= CLEAR)
    upper = len(peaks.strength) // 2  # The strongest peaks may all be the deck's, which lie low.
    strongest = np.argsort(-peaks.strength)[:ANCHORS], upper + np.argsort(-peaks.strength[upper:])[:2]
    anchors = np.unique(np.concatenate([*strongest, clear[1:5:3]]))
    modes = np.arange(1.0, MAX_MODES + 1)
    anchor_hz, mode, stretch = (each.ravel() for each in np.meshgrid(peaks.frequency_hz[anchors], modes, _STRETCHES))
    if cable.bending_stiffness_knm2:
        # The given stiffness's own reading: f² = n²·(string² + B·string²·n²), where B·string² is a constant.
        bending = fitting.inharmonicity_of(cable, np.ones(1), cable.bending_stiffness_knm2)
        exact = bending / np.maximum((anchor_hz / mode) ** 2 - bending * mode**2, 1e-12)
        stretch = np.where(stretch == _STRETCHES[0], exact, stretch)
    string_hz = anchor_hz / pinned_ratios(stretch, mode)
    lowest, highest = fitting.range_hz(cable)
    # Readings too low to be resolved stay in as rivals; a window that holds few cycles cannot confirm them.
    keep = (string_hz > max(lowest, LEAST_CYCLES / 2 * peaks.resolution_hz)) & (string_hz < highest)
    keep &= fitting.log_inharmonicity_density(cable, string_hz, stretch) > -20
    keep &= (stretch == 0) | (np.abs(stretch) * (peaks.frequency_hz.max(initial=0) / string_hz) ** 2 > LOOSE)
    yes = np.ones((np.count_nonzero(keep), 1), dtype=bool)
    return _Readings(string_hz[keep, None], stretch[keep, None], LOOSE * yes, yes, ~yes)


class _Judge:
    """Weighs readings against one set of peaks."""

    def __init__(self, peaks: Peaks, cable: Cable) -> None:
        self._cable, self._hz = cable, peaks.frequency_hz
        self._variance = (peaks.std_hz / peaks.frequency_hz) ** 2
        # Where an unrelated peak would fall, per unit of log frequency: anywhere, or near the others.
        self._real = 1 / (1 + np.exp(np.minimum(CLEAR - 1 - peaks.strength, 50)))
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

    def weigh(self, readings: _Readings, rivalry: str = "all") -> tuple[Floats, _Readings, Integers]:
        """Return each reading's log Bayes factor, the reading refitted, and its number for each peak or else 0.

        A peak could be in its place by chance, the more easily the more unrelated peaks there are. The ``rivalry``
        says which of those count: ``all``, the ``taller`` ones, as for a hanger that rings far above its deck, or
        the ``nearby`` ones, as for a damped stay whose modes show only above the deck's band.
        """
        given = fitting.inharmonicity_of(self._cable, readings.string_hz, self._cable.bending_stiffness_knm2 or 0.0)
        stretch = np.where(readings.free, readings.stretch, given)
        numbers = _nearest_modes(self._hz / readings.string_hz, stretch, readings.odd)
        miss = np.log(self._hz / (readings.string_hz * pinned_ratios(stretch, numbers)))
        tolerance = readings.tolerance * np.where(readings.tolerance == ROUGH, np.minimum(numbers, 6), 1)
        variance = self._variance + tolerance**2
        surprise = 1 + miss**2 / (4 * variance)  # Student's t with four degrees of freedom, for the odd damped mode.
        closeness = 0.375 / (np.sqrt(variance * surprise) * surprise**2)

        unrelated = self._real * (1 - 0.6 * (closeness > self._clutter * (self._real.sum() / 2 + 1)))
        if rivalry == "nearby":
            clutter = unrelated @ self._neighbours + self._clutter
        else:
            tallness = self._tallness if rivalry == "taller" else np.ones(len(self._hz))
            clutter = np.maximum((unrelated @ tallness)[:, None] / tallness, 1) * self._clutter
        gain = np.log(closeness / (clutter + self._noise))
        matched = _one_per_mode(gain, numbers)
        last = readings.string_hz * pinned_ratios(stretch, numbers + 1 + readings.odd) > self._top_hz
        totals = np.cumsum(gain * matched, axis=1) + _log_pattern_chance(numbers, matched, readings.odd, last)
        totals[~matched] = -1e6
        # The modes end somewhere, and a chance hit beyond is better left unexplained.
        matched &= np.arange(len(self._hz)) <= np.argmax(totals, axis=1)[:, None]

        weights = 1.25 * matched / (variance * surprise)
        bending = numbers**2 / (2 + 2 * np.abs(stretch) * numbers**2)
        total = weights.sum(axis=1, keepdims=True) + 1.0
        mean_bending = np.sum(weights * bending, axis=1, keepdims=True) / total
        leverage = np.sum(weights * (bending - mean_bending) ** 2, axis=1, keepdims=True) + 1e3
        bend = readings.free * np.sum(weights * (bending - mean_bending) * miss, axis=1, keepdims=True) / leverage
        shift = np.sum(weights * miss, axis=1, keepdims=True) / total - bend * mean_bending
        refitted = replace(
            readings, string_hz=readings.string_hz * np.exp(np.clip(shift, -1, 1)), stretch=stretch + bend
        )

        freedom = fitting.log_frequency_density(self._cable, readings.string_hz) + np.log(2 * np.pi / total) / 2
        stiffness = fitting.log_inharmonicity_density(self._cable, readings.string_hz, stretch)
        freedom += readings.free * np.minimum(stiffness + np.log(2 * np.pi / leverage) / 2, 0)
        return totals.max(axis=1) + freedom[:, 0], refitted, (numbers * matched).astype(np.intp)


def _nearest_modes(ratios: Floats, stretch: Floats, odd: Flags) -> Floats:
    """Invert `pinned_ratios`, and round to a mode or to an odd mode."""
    term = stretch * ratios**2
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
    shown, absent = shown + 1, np.minimum(absent, len(_LOG_FACTORIALS) // 2).astype(np.intp)
    chance: Floats = ends + _LOG_FACTORIALS[shown] + _LOG_FACTORIALS[absent] - _LOG_FACTORIALS[shown + absent + 1]
    return chance
