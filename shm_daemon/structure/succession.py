"""Finds a mode that has moved too far to be followed: a new peak of its shape came as it went, and has lasted.

Such a peak is the mode's heir. A peak that the mode has shown beside or after, for longer than a window can straddle a
change, is never its heir.
"""

import math
from collections.abc import Sequence

from shm_daemon.structure.matching import SAME_SHAPE, SHAPE_COST, Matches, assign, distance, is_forced, match
from shm_daemon.structure.sighting import Sighting
from shm_daemon.structure.state import Entry
from shm_daemon.structure.survey import CLEAR
from shm_daemon.structure.waits import LASTING, PROVEN, patience, settling

# The least and the most of its frequency that a mode may keep: from a fifth of the stiffness to two and a half times.
PLAUSIBLE = 0.45, 1.6
FARTHEST = 1 / 3, 2.0  # The same where the shape vouches for it. A window holds too few cycles of anything lower.
VOUCHING = 0.9  # The likeness, over two sensors or more, at which it does.
SPREAD = 0.35  # In log frequency. Squared costs keep modes of one shape in their order.
LATE_COST = 2.0  # Favours the mode that went as the peak came over one that has long been missing.
RIPE = 2.0  # In windows. A lorry's peak shows for one, and so does a tone that starts before it looks steady.
TOGETHER = 0.015  # In log frequency: how closely modes that have all moved keep their ratios, besides their errors.


def newcomer(frequency_hz: float, entries: Sequence[Entry]) -> Entry:
    """Return the entry of a peak that has not been seen before."""
    modes = {each.number: each for each in entries if each.number and each.shape}
    follows = [number for number, each in modes.items() if _is_recent(each)]
    return Entry(frequency_hz, frequency_hz, may_be=list(modes), follows=follows)


def note(entries: Sequence[Entry], matches: Matches, share: float) -> None:
    """Count a window, of which ``share`` is new, for and against the peaks that may be heirs."""
    present = {mode.number for mode, each in matches.items() if not mode.absence and each.peak.evidence >= CLEAR}
    for entry in (each for each in entries if each.may_be):
        if entry.age and entry in matches and matches[entry].peak.evidence >= CLEAR:
            entry.ringing = max(entry.ringing + (-share if matches[entry].steady else share), 0.0)
        if entry.age > PROVEN:
            entry.may_be = [number for number in entry.may_be if number not in present]
            entry.follows = [number for number in entry.follows if number not in present]
        entry.age += share


def _is_heir(entry: Entry, sighting: Sighting, mode: Entry) -> bool:
    """Return whether the peak of ``entry`` will be taken for ``mode``, should that stay away."""
    return not entry.number and _pair_cost(entry, sighting, mode) is not None


def is_reserved(entry: Entry, sighting: Sighting, modes: Sequence[Entry]) -> bool:
    """Return whether a peak may yet go to one of ``modes``, and so must get no number of its own."""
    if entry.age < RIPE + PROVEN and any(mode.absence and mode.number in entry.follows for mode in modes):
        return True
    return any(_is_heir(entry, sighting, mode) for mode in modes)


def is_awaited(entries: Sequence[Entry], matches: Matches) -> bool:
    """Return whether a peak may yet prove to be an heir. A mode that has jumped may then have taken the wrong one."""
    return any(
        _is_heir(entry, sighting, mode) and (entry.age < RIPE + PROVEN or mode not in matches)
        for entry, sighting in matches.items()
        for mode in entries
    )


def moves(entries: Sequence[Entry], matches: Matches) -> Matches:
    """Return the new peak of each mode that has moved, once one of the heirs has lasted."""
    modes = [each for each in entries if each.number and each.shape]
    gone = [each for each in modes if each.absence and (each not in matches or is_forced(each, matches[each]))]
    if not gone:
        return {}
    jumped = [each for each in modes if each.away and each in matches]
    heirs = [entry for entry, each in matches.items() if any(_is_heir(entry, each, mode) for mode in gone + jumped)]
    movers, peaks = gone + jumped, heirs + jumped
    costs = [[_pair_cost(entry, matches[entry], mode) for entry in peaks] for mode in movers]
    pairs = {movers[row]: peaks[column] for row, column in assign(costs).items()}
    ripe = any(_is_ripe(entry, matches[entry], mode) for mode, entry in pairs.items())
    recent = [each for each in modes if each in pairs or _is_recent(each)]
    new = [entry for entry in matches if not entry.number and any(mode.number in entry.follows for mode in movers)]
    theirs = [each for entry, each in matches.items() if entry in new or entry in recent]
    for entry in new:
        lasted = any(mode in recent and _is_ripe(entry, matches[entry], mode) for mode in gone)
        if lasted and (found := _together(recent, theirs, matches[entry])):
            return found
    return {mode: matches[entry] for mode, entry in pairs.items()} if ripe else {}


def is_unaccounted(mode: Entry, matches: Matches) -> bool:
    """Return whether ``mode`` may have moved: it has an heir, or has left its place for longer than it is known to.

    It may lie on a neighbour, beyond the sensors' band, or in a peak that came too late or too far off to be sure.
    """
    if mode.shape and mode.absence > patience(mode):
        return True
    return mode not in matches and any(_is_heir(entry, sighting, mode) for entry, sighting in matches.items())


def _together(modes: Sequence[Entry], sightings: Sequence[Sighting], heir: Sighting) -> Matches:
    """Return the peaks of ``modes`` if all have moved by one factor, which may put one just where another was."""
    for factor in (heir.frequency_hz / each.frequency_hz for each in modes):

        def cost(mode: Entry, sighting: Sighting, factor: float = factor) -> float | None:
            off = distance(factor * mode.frequency_hz, sighting.frequency_hz)
            return (
                _cost(mode, sighting) if off < TOGETHER + 2 * math.hypot(sighting.peak.error, heir.peak.error) else None
            )

        if len(found := match(modes, sightings, cost)) == len(modes) > 1:
            return found
    return {}


def _is_recent(mode: Entry) -> bool:
    """Return whether ``mode`` was in its place until about now."""
    return mode.absence <= LASTING + settling(mode)


def _is_ripe(heir: Entry, sighting: Sighting, mode: Entry) -> bool:
    """Where no shape vouches for the heir, the mode must also have outstayed any pause that it is known for."""
    wait = settling(mode) if _is_vouched(mode, sighting) else patience(mode) - LASTING
    return not heir.number and heir.ringing >= RIPE and mode.absence >= PROVEN + wait


def _is_vouched(mode: Entry, sighting: Sighting) -> bool:
    return len(mode.shape.keys() & sighting.sensors) > 1 and sighting.likeness(mode.shape)[0] > VOUCHING


def _pair_cost(entry: Entry, sighting: Sighting, mode: Entry) -> float | None:
    """For ``mode`` and the peak of ``entry``, which is new or is a mode that has jumped."""
    if entry.number:
        return _cost(mode, sighting, late=not _is_recent(mode))
    return _cost(mode, sighting, late=mode.number not in entry.follows) if mode.number in entry.may_be else None


def _cost(mode: Entry, sighting: Sighting, late: bool = False) -> float | None:
    """A peak that came ``late``, long after the mode went, counts only if its shape vouches for it."""
    likeness, factor = sighting.likeness(mode.shape)[0], sighting.frequency_hz / mode.frequency_hz
    vouched = _is_vouched(mode, sighting)
    least, most = FARTHEST if vouched else PLAUSIBLE
    if sighting.peak.evidence < CLEAR or is_forced(mode, sighting) or (late and not vouched):
        return None
    if likeness <= SAME_SHAPE or not least < factor < most:
        return None
    return (math.log(factor) / SPREAD) ** 2 + SHAPE_COST * (1 - likeness) + LATE_COST * late
