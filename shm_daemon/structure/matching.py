"""How well a peak suits a remembered one, and the pairing that suits all of them best.

How long a peak must show, or a mode be missing, before that means something. All are in windows' lengths.

Finds a mode that has moved too far to be followed: a new peak of its shape came as it went, and has lasted.

Such a peak is the mode's heir. A peak that the mode has shown beside or after, for longer than a window can straddle a
change, is never its heir.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from shm_daemon.structure.peak import Peak
from shm_daemon.structure.resonance import CLEAR
from shm_daemon.structure.state import Entry

# A passing lorry shows for one, and so does what a mode was before it jumped.
PROVEN = 1.15  # A peak that shows for longer is a thing of its own,
LASTING = 3.0  # and after this long it may get a number.
SETTLING = 0.5  # A mode has jumped when it has shown elsewhere for this long,
ABSENCES = 2.0  # and this many times the longest that it has been missing before,
LONGEST_ABSENCE = 15.0  # of which no more than this counts.


def settling(mode: Entry) -> float:
    """Return how long ``mode`` must be out of its place before another place counts as its own."""
    return SETTLING + ABSENCES * min(mode.longest_absence, LONGEST_ABSENCE)


def patience(mode: Entry) -> float:
    """Return how long ``mode`` may be missing before that is more than one of its pauses."""
    return LASTING + ABSENCES * mode.longest_absence


NAMED_REACH, NAMED_SPREAD = 0.11, 0.04  # In log frequency: how far off a named frequency may be, and usually is.
SHIFT_REACH, SHIFT_SPREAD = 0.14, 0.05  # The same for a mode that has dropped since it was last seen.
RISE_REACH = 0.07  # Damage lowers a mode at once, while frost raises it slowly.
IN_PLACE = 0.01  # A peak this close, plus twice its error, has not jumped.
SAME_SHAPE, SAME_SHAPE_IN_PLACE = 0.7, 0.5  # The least likeness of a peak that has jumped, and of one that has not.
SAME_SIZES = 0.9  # The likeness without signs that also does in place, for sensors whose clocks disagree.
SHAPE_COST = 20.0  # Of a wholly different shape. Costs are in squared spreads.
AWAY_COST = 0.5  # Tips the balance to the peak at a mode's home, should it have followed another.
UNMATCHED_COST = 20.0  # Above that of any match that is allowed.

Matches = dict[Entry, Peak]


def distance(one_hz: float, other_hz: float) -> float:
    return abs(math.log(one_hz / other_hz))


def is_at(frequency_hz: float, sighting: Peak) -> bool:
    return distance(frequency_hz, sighting.frequency_hz) < IN_PLACE + 2 * sighting.peak.error


def is_forced(entry: Entry, sighting: Peak) -> bool:
    """Return whether the peak is a tone where ``entry`` was a resonance, and so says nothing of where that is."""
    return sighting.steady and not entry.steady


def is_in_place(entry: Entry, sighting: Peak) -> bool:
    """Return whether the peak is where ``entry`` last was, or is a resonance at its home."""
    return is_at(entry.frequency_hz, sighting) or (is_at(entry.home_hz, sighting) and not is_forced(entry, sighting))


def shift_cost(entry: Entry, sighting: Peak) -> float | None:
    """For a peak that has been seen before. Only a mode with a number may jump."""
    moved, from_home = (math.log(sighting.frequency_hz / each) for each in (entry.frequency_hz, entry.home_hz))
    likeness, unsigned = sighting.likeness(entry.shape)
    if is_in_place(entry, sighting):
        allowed = likeness > SAME_SHAPE_IN_PLACE or unsigned > SAME_SIZES
    else:
        # Neither a faint peak nor a machine's tone may lead a mode away.
        convincing = sighting.peak.evidence >= CLEAR and not is_forced(entry, sighting)
        near = any(-SHIFT_REACH < each < RISE_REACH for each in (moved, from_home))
        allowed = entry.number is not None and convincing and near and likeness > SAME_SHAPE
    if not allowed:
        return None
    cost = min((moved / SHIFT_SPREAD) ** 2 + AWAY_COST, (from_home / SHIFT_SPREAD) ** 2) + SHAPE_COST * (1 - likeness)
    return min(cost, UNMATCHED_COST - 2) + (0.0 if entry.number else AWAY_COST)


def crowded_cost(entries: Sequence[Entry], entry: Entry, sighting: Peak) -> float | None:
    """As `shift_cost`, but the pull of its home does not win a mode the peak of another that has moved there."""
    cost = shift_cost(entry, sighting)
    if cost is None or is_at(entry.frequency_hz, sighting):
        return cost
    held = any(each.number and not each.absence and is_at(each.frequency_hz, sighting) for each in entries)
    return cost + 2 * AWAY_COST * held


def named_cost(entry: Entry, sighting: Peak) -> float | None:
    """For a mode of which only a rough frequency is known."""
    off = distance(entry.frequency_hz, sighting.frequency_hz)
    if off > NAMED_REACH or sighting.peak.evidence < CLEAR:
        return None
    doubts = sighting.steady + sighting.overlapped / 2
    return (off / NAMED_SPREAD) ** 2 - math.log(sighting.peak.evidence) + SHAPE_COST / 2 * doubts


def renamed_cost(named_hz: float, entry: Entry) -> float | None:
    """For a named frequency and a mode that was known under another configuration."""
    if named_hz == entry.named_hz:
        return -UNMATCHED_COST
    off = min(distance(named_hz, each) for each in (entry.frequency_hz, entry.home_hz))
    return (off / NAMED_SPREAD) ** 2 if off < NAMED_REACH else None


def match(entries: Sequence[Entry], sightings: Sequence[Peak], cost: Callable[[Entry, Peak], float | None]) -> Matches:
    pairs = assign([[cost(entry, sighting) for sighting in sightings] for entry in entries])
    return {entries[row]: sightings[column] for row, column in pairs.items()}


def assign(costs: list[list[float | None]]) -> dict[int, int]:
    """Return the column for each row that gets one, at the least cost in all. None forbids a pair."""
    if not costs:
        return {}
    table = np.nan_to_num(np.array(costs, dtype=float), nan=UNMATCHED_COST).clip(max=UNMATCHED_COST)
    pairs = zip(*linear_sum_assignment(table), strict=True)
    return {int(row): int(column) for row, column in pairs if table[row, column] < UNMATCHED_COST}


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


def _is_heir(entry: Entry, sighting: Peak, mode: Entry) -> bool:
    """Return whether the peak of ``entry`` will be taken for ``mode``, should that stay away."""
    return not entry.number and _pair_cost(entry, sighting, mode) is not None


def is_reserved(entry: Entry, sighting: Peak, modes: Sequence[Entry]) -> bool:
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


def _together(modes: Sequence[Entry], sightings: Sequence[Peak], heir: Peak) -> Matches:
    """Return the peaks of ``modes`` if all have moved by one factor, which may put one just where another was."""
    for factor in (heir.frequency_hz / each.frequency_hz for each in modes):

        def cost(mode: Entry, sighting: Peak, factor: float = factor) -> float | None:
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


def _is_ripe(heir: Entry, sighting: Peak, mode: Entry) -> bool:
    """Where no shape vouches for the heir, the mode must also have outstayed any pause that it is known for."""
    wait = settling(mode) if _is_vouched(mode, sighting) else patience(mode) - LASTING
    return not heir.number and heir.ringing >= RIPE and mode.absence >= PROVEN + wait


def _is_vouched(mode: Entry, sighting: Peak) -> bool:
    return len(mode.shape.keys() & sighting.sensors) > 1 and sighting.likeness(mode.shape)[0] > VOUCHING


def _pair_cost(entry: Entry, sighting: Peak, mode: Entry) -> float | None:
    """For ``mode`` and the peak of ``entry``, which is new or is a mode that has jumped."""
    if entry.number:
        return _cost(mode, sighting, late=not _is_recent(mode))
    return _cost(mode, sighting, late=mode.number not in entry.follows) if mode.number in entry.may_be else None


def _cost(mode: Entry, sighting: Peak, late: bool = False) -> float | None:
    """A peak that came ``late``, long after the mode went, counts only if its shape vouches for it."""
    likeness, factor = sighting.likeness(mode.shape)[0], sighting.frequency_hz / mode.frequency_hz
    vouched = _is_vouched(mode, sighting)
    least, most = FARTHEST if vouched else PLAUSIBLE
    if sighting.peak.evidence < CLEAR or is_forced(mode, sighting) or (late and not vouched):
        return None
    if likeness <= SAME_SHAPE or not least < factor < most:
        return None
    return (math.log(factor) / SPREAD) ** 2 + SHAPE_COST * (1 - likeness) + LATE_COST * late
