"""Finds a mode that has moved too far to be followed: a new peak of its shape came as it went, and has lasted.

Until it has lasted, such a peak is a candidate for the mode. A peak that the mode has shown beside or after, for longer
than a window can straddle a change, is never a candidate for it.
"""

import math
from collections.abc import Sequence
from functools import partial

from shm_daemon.structure.matching import (
    LASTING,
    PROVEN,
    SAME_MAC,
    SHAPE_COST,
    Matches,
    assign,
    distance,
    is_forced,
    match,
    patience,
    settling,
)
from shm_daemon.structure.peak import Peak
from shm_daemon.structure.resonance import CLEAR_EVIDENCE
from shm_daemon.structure.state import Entry

# The least and the most of its frequency that a mode may keep: from a fifth of the stiffness to two and a half times.
PLAUSIBLE = 0.45, 1.6
FARTHEST = 1 / 3, 2.0  # The same where the shape confirms it. A window holds too few cycles of anything lower.
SURE_MAC = 0.9  # The MAC, over two sensors or more, at which it does.
SPREAD = 0.35  # In log frequency. Squared costs keep modes of one shape in their order.
LATE_COST = 2.0  # Favours the mode that went as the peak came over one that has long been missing.
CONFIRMING = 2.0  # In windows. A lorry's peak shows for one, and so does a tone that starts before it looks steady.
TOGETHER = 0.015  # In log frequency: how closely modes that have all moved keep their ratios, besides their errors.


def newcomer(frequency_hz: float, entries: Sequence[Entry]) -> Entry:
    """Return the entry of a peak that has not been seen before."""
    modes = {each.number: each for each in entries if each.number and each.shape}
    follows = [number for number, each in modes.items() if _is_recent(each)]
    return Entry(frequency_hz=frequency_hz, baseline_hz=frequency_hz, may_be=list(modes), follows=follows)


def find_moves(entries: Sequence[Entry], matches: Matches) -> Matches:
    """Return the new peak of each mode that has moved, once one of the candidates has lasted."""
    modes = [each for each in entries if each.number and each.shape]
    gone = [each for each in modes if each.absence and (each not in matches or is_forced(each, matches[each]))]
    if not gone:
        return {}
    jumped = [each for each in modes if each.away and each in matches]
    candidates = [
        entry for entry, each in matches.items() if any(_is_candidate(entry, each, mode) for mode in gone + jumped)
    ]
    movers = gone + jumped
    places = candidates + jumped
    costs = [[_pair_cost(entry, matches[entry], mode) for entry in places] for mode in movers]
    pairs = {movers[row]: places[column] for row, column in assign(costs).items()}
    confirmed = any(_has_lasted(entry, matches[entry], mode) for mode, entry in pairs.items())

    # If all modes have moved by one factor, that overrules the single pairs.
    recent = [each for each in modes if each in pairs or _is_recent(each)]
    new = [entry for entry in matches if not entry.number and any(mode.number in entry.follows for mode in movers)]
    theirs = [each for entry, each in matches.items() if entry in new or entry in recent]
    for entry in new:
        lasted = any(mode in recent and _has_lasted(entry, matches[entry], mode) for mode in gone)
        if lasted and (found := _together(recent, theirs, matches[entry])):
            return found
    return {mode: matches[entry] for mode, entry in pairs.items()} if confirmed else {}


def count_window(entries: Sequence[Entry], matches: Matches, share: float) -> None:
    """Count a window, of which ``share`` is new, for and against the peaks that may be candidates."""
    present = {
        mode.number for mode, each in matches.items() if not mode.absence and each.resonance.evidence >= CLEAR_EVIDENCE
    }
    for entry in (each for each in entries if each.may_be):
        if entry.age and entry in matches and matches[entry].resonance.evidence >= CLEAR_EVIDENCE:
            entry.ringing = max(entry.ringing + (-share if matches[entry].steady else share), 0.0)
        if entry.age > PROVEN:
            entry.may_be = [number for number in entry.may_be if number not in present]
            entry.follows = [number for number in entry.follows if number not in present]
        entry.age += share


def is_reserved(entry: Entry, peak: Peak, modes: Sequence[Entry]) -> bool:
    """Return whether a peak may yet go to one of ``modes``, and so must get no number of its own."""
    if entry.age < CONFIRMING + PROVEN and any(mode.absence and mode.number in entry.follows for mode in modes):
        return True
    return any(_is_candidate(entry, peak, mode) for mode in modes)


def is_awaited(entries: Sequence[Entry], matches: Matches) -> bool:
    """Return whether a peak may yet prove to be a moved mode. One that has jumped may then have the wrong peak."""
    return any(
        _is_candidate(entry, peak, mode) and (entry.age < CONFIRMING + PROVEN or mode not in matches)
        for entry, peak in matches.items()
        for mode in entries
    )


def is_unaccounted(mode: Entry, matches: Matches) -> bool:
    """Return whether ``mode`` may have moved: it has a candidate, or has left its place for longer than it is known to.

    It may lie on a neighbour, beyond the sensors' band, or in a peak that came too late or too far off to be sure.
    """
    if mode.shape and mode.absence > patience(mode):
        return True
    return mode not in matches and any(_is_candidate(entry, peak, mode) for entry, peak in matches.items())


def _is_candidate(entry: Entry, peak: Peak, mode: Entry) -> bool:
    """Return whether the peak of ``entry`` will be taken for ``mode``, should that stay away."""
    return not entry.number and _pair_cost(entry, peak, mode) is not None


def _together(modes: Sequence[Entry], peaks: Sequence[Peak], candidate: Peak) -> Matches:
    """Return the peaks of ``modes`` if all have moved by one factor, which may put one just where another was."""
    for mode in modes:
        factor = candidate.frequency_hz / mode.frequency_hz
        found = match(modes, peaks, partial(_scaled_cost, factor, candidate.resonance.error))
        if len(found) == len(modes) > 1:
            return found
    return {}


def _scaled_cost(factor: float, factor_error: float, mode: Entry, peak: Peak) -> float | None:
    """As `_cost`, for a peak that must lie at ``factor`` times the mode's frequency."""
    off = distance(factor * mode.frequency_hz, peak.frequency_hz)
    if off < TOGETHER + 2 * math.hypot(peak.resonance.error, factor_error):
        return _cost(mode, peak)
    return None


def _is_recent(mode: Entry) -> bool:
    """Return whether ``mode`` was in its place until about now."""
    return mode.absence <= LASTING + settling(mode)


def _has_lasted(candidate: Entry, peak: Peak, mode: Entry) -> bool:
    """Return whether the candidate has shown for long enough to be taken for ``mode``.

    Where no shape confirms it, the mode must also have outstayed any pause that it is known for.
    """
    wait = settling(mode) if _shape_confirms(mode, peak) else patience(mode) - LASTING
    return not candidate.number and candidate.ringing >= CONFIRMING and mode.absence >= PROVEN + wait


def _shape_confirms(mode: Entry, peak: Peak) -> bool:
    return len(mode.shape.keys() & peak.sensors) > 1 and peak.mac(mode.shape).signed > SURE_MAC


def _pair_cost(entry: Entry, peak: Peak, mode: Entry) -> float | None:
    """Return the cost of moving ``mode`` to the peak of ``entry``, which is new or is a mode that has jumped."""
    if entry.number:
        return _cost(mode, peak, late=not _is_recent(mode))
    return _cost(mode, peak, late=mode.number not in entry.follows) if mode.number in entry.may_be else None


def _cost(mode: Entry, peak: Peak, late: bool = False) -> float | None:
    """Return the cost of moving ``mode`` to ``peak``, or None if it cannot have moved there.

    A peak that came ``late``, long after the mode went, counts only if its shape confirms it.
    """
    mac = peak.mac(mode.shape).signed
    factor = peak.frequency_hz / mode.frequency_hz
    sure = _shape_confirms(mode, peak)
    least, most = FARTHEST if sure else PLAUSIBLE
    if peak.resonance.evidence < CLEAR_EVIDENCE or is_forced(mode, peak) or (late and not sure):
        return None
    if mac <= SAME_MAC or not least < factor < most:
        return None
    cost = (math.log(factor) / SPREAD) ** 2 + SHAPE_COST * (1 - mac)
    return cost + LATE_COST if late else cost
