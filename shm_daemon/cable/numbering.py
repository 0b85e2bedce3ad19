"""Mode numbering: which peak is which mode, the one decision that can make a force wrong by a factor of four.

The best of the `candidates` is accepted only if its evidence is strong and no other comes near it. Evidence is a log
Bayes factor throughout. Where the engineer knows a frequency, the candidate that agrees with it need only account for
the dominant peaks.
"""

from dataclasses import dataclass

import numpy as np

from shm_daemon.cable.candidates import IMPOSSIBLE, LOOSE, ROUGH, SCALE_MODEL, UNEVEN, Candidates, Scorer, propose
from shm_daemon.cable.power import CLEAR_PEAK, Peaks
from shm_daemon.cable.priors import has_hint
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Flags, Floats, Integers

CONVINCING = 6.5  # The log Bayes factor over unrelated peaks that a candidate needs,
DECISIVE = 4.5  # and that over the next candidate.
DECISIVE_SHARE = 0.4  # Or this share of its own evidence, up to twice as much.
LEAST_MODES = 3  # Any two peaks are some pair of modes.
SAME_FORCE = 0.02  # Candidates whose fundamentals are closer than this share give the same force.
SHORTLIST = 40  # Candidates that are refitted and scored in full.
ROUGH_CHANCE = 0.2  # That a cable has ties or masses, or is a scale model.
TALLEST_BUILDING = -1.3e-4  # The inharmonicity of 40 storeys. A slighter fall is only a cable's noise.
BUILDING_DAMPING = 0.01  # Odd modes alone that are broader than this are a building's, however even.
HIGH_MODE = 13  # Beyond it, half a mode spacing is no more than a damper can shift a mode by.
HIGH_ONLY = 5.0  # Evidence that a candidate of such modes alone pays, since it could be off by one or two.
DOMINANT_SHARE = 0.6  # A peak is dominant if it has this share of the highest one's prominence.
FAR_ABOVE = 4.5  # Peaks of this prominence are no matter of chance,
FIRST_MODES_BONUS = 4.0  # and a candidate whose first modes they are earns this evidence.
CLUTTER_CHANCE = 0.3  # That the unrelated peaks are mainly the small ones; or that they keep to a band of their own.
KNOWN_REACH = 0.06  # In log frequency. Further from the known frequency, a candidate must stand on its own.
KNOWN_STRENGTH = 15.0  # A known mode's peak that stands alone must be this far beyond what noise makes.
LONE_MISS = 0.13  # In mode spacings. A lone peak of another mode than the known one must be this near its place.
KNOWN_MARGIN = 2.0  # The log odds over the next candidate, where the known frequency agrees.
RIVALS = 3  # The best candidates are kept, to be shown where none is accepted.


@dataclass(frozen=True)
class Numbering:
    """The best numbering of a spectrum's peaks.

    Its ``modes`` lie at ``frequency_hz``, near ``string_hz·n·√(1 + inharmonicity·n²)``, and ``peaks`` are their places
    in the list of peaks, which gives their ``prominence``. ``free`` says that the stiffness was fitted. ``doubt`` is
    the reason code for not trusting it, or None. ``candidates`` holds the string frequency and the mode numbers of the
    best few candidates, this one first.
    """

    string_hz: float
    inharmonicity: float
    free: bool
    modes: Integers
    frequency_hz: Floats
    peaks: Integers
    prominence: Floats
    candidates: tuple[tuple[float, tuple[int, ...]], ...]
    evidence: float
    doubt: str | None


def number_modes(peaks: Peaks, cable: Cable, handicap: float = 0.0) -> Numbering | None:
    """Return the best numbering of ``peaks`` as modes of ``cable``, or None if no peak could be one.

    ``handicap`` is taken off the evidence, for any freedom that went into making the peaks.
    """
    candidates = propose(peaks, cable)
    if len(candidates) == 0:
        return None
    scorer = Scorer(peaks, cable)
    candidates = _shortlist(scorer, candidates)
    evidence, numbers = _final_scores(scorer, candidates, peaks, handicap)

    # A shear building's modes are near 1:3:5:7 too, but uneven or falling away.
    inharmonicity = candidates.inharmonicity[:, 0]
    falling = (inharmonicity < 0) & ~np.any((numbers > 0) & (numbers % 2 == 0), axis=1)
    uneven = candidates.tolerance[:, 0] == UNEVEN
    building = uneven | (falling & (inharmonicity < TALLEST_BUILDING))
    ranking = np.argsort(-np.where(uneven | falling, -np.inf, evidence), kind="stable")
    best = int(ranking[0])

    distant = candidates.distances_from(best) > KNOWN_REACH
    if np.all(evidence[best] - evidence[distant] > KNOWN_MARGIN) and _is_known(peaks, numbers[best], cable):
        doubt = None
        evidence[best] = max(evidence[best], CONVINCING)
    else:
        doubt = _weakness(peaks, numbers[best], evidence[best]) or _rivalry(candidates, evidence, building, best)
        # With no hint, the first modes alone cannot be told from the even ones of a quarter of the force.
        if doubt is None and numbers[best].max() <= LEAST_MODES and not has_hint(cable):
            doubt = "ambiguous_modes"

    matched = numbers[best] > 0
    return Numbering(
        string_hz=float(candidates.string_hz[best, 0]),
        inharmonicity=float(inharmonicity[best]),
        free=bool(candidates.free[best, 0]),
        modes=numbers[best, matched],
        frequency_hz=peaks.frequency_hz[matched],
        peaks=np.flatnonzero(matched),
        prominence=peaks.prominence[matched],
        candidates=_best_few(candidates, numbers, ranking),
        evidence=float(evidence[best]),
        doubt=doubt,
    )


def _shortlist(scorer: Scorer, candidates: Candidates) -> Candidates:
    """Return the most promising ``candidates``, each fitted to its peaks as every kind of cable."""
    # Keep the best stiffness for each fundamental, so that rivals stay on the list.
    order = np.argsort(-scorer.score(candidates).evidence)
    _, first = np.unique(np.rint(np.log(candidates.string_hz[order, 0]) / (SAME_FORCE / 2)), return_index=True)
    candidates = candidates[order[np.sort(first)[:SHORTLIST]]]
    for _ in range(3):
        candidates = scorer.score(candidates).refitted
    candidates = candidates.in_every_kind()
    for _ in range(2):
        candidates = scorer.score(candidates).refitted
    return candidates


def _final_scores(scorer: Scorer, candidates: Candidates, peaks: Peaks, handicap: float) -> tuple[Floats, Integers]:
    """Return the evidence and the numbers of `Scores` under the clutter that suits each candidate best.

    The evidence includes what a candidate gains or pays for its kind, and for the modes that it rests on.
    """
    scores = scorer.score(candidates)
    evidence = scores.evidence
    numbers = scores.numbers
    for other in (scorer.score(candidates, "taller"), scorer.score(candidates, "nearby")):
        other_evidence = other.evidence + np.log(CLUTTER_CHANCE)
        numbers = np.where((other_evidence > evidence)[:, None], other.numbers, numbers)
        evidence = np.maximum(evidence, other_evidence)
    rough = np.isin(candidates.tolerance[:, 0], (ROUGH, SCALE_MODEL))
    evidence += np.where(rough, np.log(ROUGH_CHANCE), 0.0) - handicap
    low_modes = np.sum((numbers > 0) & (numbers <= HIGH_MODE), axis=1)
    evidence[(low_modes < 2) & (numbers.max(axis=1) > HIGH_MODE)] -= HIGH_ONLY
    evidence[_lacks_low_modes(peaks, candidates, numbers)] = IMPOSSIBLE
    evidence[_first_modes_dominate(peaks, candidates, numbers)] += FIRST_MODES_BONUS
    return evidence, numbers


def _weakness(peaks: Peaks, numbers: Integers, evidence: float) -> str | None:
    """Return the reason code, if any, for which a candidate fails whatever its rivals are."""
    clear_peaks = np.count_nonzero(peaks.strength >= CLEAR_PEAK)
    if evidence < CONVINCING:
        if clear_peaks == 0:
            return "no_modes"
        return "too_few_modes" if clear_peaks < LEAST_MODES else "not_a_cable"
    matched = numbers > 0
    if matched.sum() < LEAST_MODES:
        return "not_a_cable"
    dampings = (peaks.half_width_hz / peaks.frequency_hz)[matched]
    if np.all(numbers[matched] % 2 == 1) and np.median(dampings) > BUILDING_DAMPING:
        return "not_a_cable"
    return None


def _rivalry(candidates: Candidates, evidence: Floats, building: Flags, best: int) -> str | None:
    """Return a reason code if a ``building``, or a candidate at another force, comes too near the ``best``."""
    rivals = np.where(building | (candidates.distances_from(best) > SAME_FORCE), evidence, -np.inf)
    strongest = int(np.argmax(rivals))
    if building[strongest] and evidence[strongest] > evidence[best]:
        return "not_a_cable"
    # A building, or a whole fraction of the fundamental, places the same peaks. Against any other rival, one shifted
    # mode can sway the balance, and the more so the sharper the peaks are.
    fraction = candidates.string_hz[best, 0] / candidates.string_hz[:, 0]
    placed_alike = (np.abs(fraction / np.maximum(np.rint(fraction), 2) - 1) < SAME_FORCE) | building
    needed = np.where(placed_alike, DECISIVE, np.clip(DECISIVE_SHARE * evidence[best], DECISIVE, 2 * DECISIVE))
    return "ambiguous_modes" if np.any(evidence[best] - rivals < needed) else None


def _best_few(
    candidates: Candidates, numbers: Integers, ranking: Integers
) -> tuple[tuple[float, tuple[int, ...]], ...]:
    """Return the string frequency and the modes of the best candidates that give different forces."""
    string_hz = candidates.string_hz[:, 0]
    rows: list[int] = []
    for row in ranking[numbers[ranking].any(axis=1)].tolist():
        if np.all(np.abs(np.log(string_hz[rows] / string_hz[row])) > SAME_FORCE):
            rows.append(row)
        if len(rows) == RIVALS:
            break
    return tuple((float(string_hz[row]), tuple(numbers[row, numbers[row] > 0].tolist())) for row in rows)


def _lacks_low_modes(peaks: Peaks, candidates: Candidates, numbers: Integers) -> Flags:
    """Mark the candidates of a kind that only low modes can prove, and that rest on high ones.

    A damper and stiffness can make high modes look just like the odd ones of half the fundamental, or like others
    whose ratios fall. A sensor at midspan would see the low modes best, and in their exact places.
    """
    matched = numbers > 0
    count = np.maximum(matched.sum(axis=1), 1)
    odd = np.sum(numbers % 2, axis=1) >= 0.8 * count
    low = matched & (numbers <= HIGH_MODE)
    misses = candidates.misses(peaks.frequency_hz, np.maximum(numbers, 1.0))
    close = np.sum(low & (np.abs(misses) < LOOSE + peaks.std_hz / peaks.frequency_hz), axis=1)
    midspan = odd & ((np.isin(numbers, (1, 3, 5)).sum(axis=1) < 2) | (close < 0.75 * low.sum(axis=1)))
    falling = (candidates.inharmonicity[:, 0] < 0) & (np.isin(numbers, (1, 2, 3, 4)).sum(axis=1) < 3)
    marked: Flags = (midspan | falling) & (numbers.max(axis=1) > HIGH_MODE)
    return marked


def _dominant(peaks: Peaks) -> Flags:
    clear = peaks.strength >= CLEAR_PEAK
    dominant: Flags = clear & (peaks.prominence >= DOMINANT_SHARE * peaks.prominence.max(initial=0, where=clear))
    return dominant


def _first_modes_dominate(peaks: Peaks, candidates: Candidates, numbers: Integers) -> Flags:
    """Mark the candidates whose lowest modes, two or more, are the very peaks that stand far above all else."""
    dominant = np.flatnonzero(_dominant(peaks))
    if len(dominant) < 2 or peaks.prominence[dominant].min() < FAR_ABOVE:
        return np.zeros(len(numbers), dtype=bool)
    modes = np.arange(1.0, len(dominant) + 1)
    misses = candidates.misses(peaks.frequency_hz[dominant], modes)
    placed: Flags = np.all((numbers[:, dominant] == modes) & (np.abs(misses) < 2 * LOOSE), axis=1)
    placed &= np.count_nonzero(numbers[:, peaks.strength >= CLEAR_PEAK], axis=1) >= LEAST_MODES
    return placed


def _is_known(peaks: Peaks, numbers: Integers, cable: Cable) -> bool:
    """Say whether ``numbers`` agree with the cable's known frequencies, and leave no dominant peak unexplained.

    After a large loss, one of the new modes may lie where a known one did. Its neighbours then give it away.
    """
    strong = (numbers > 0) & (peaks.strength >= CLEAR_PEAK)
    if not cable.known_modes or peaks.strength[strong].sum() < KNOWN_STRENGTH:
        return False
    known_modes, known_hz = np.array(cable.known_modes).T
    nearest = np.abs(numbers[strong, None] - known_modes).argmin(axis=0)
    modes = numbers[strong][nearest]
    frequency_hz = peaks.frequency_hz[strong][nearest]
    miss = np.abs(np.log(frequency_hz / modes * known_modes / known_hz)).max()
    # High modes are so close, in relative terms, that a lone peak is near one of them whatever the force.
    told_apart = strong.sum() > 1 or modes[0] in known_modes or modes[0] * max(miss, KNOWN_REACH / 2) < LONE_MISS
    return bool(miss < KNOWN_REACH and strong[_dominant(peaks)].all() and told_apart)
