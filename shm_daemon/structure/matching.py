"""How well a peak suits a remembered one, and the pairing that suits all of them best."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from shm_daemon.structure.sighting import Sighting
from shm_daemon.structure.state import Entry
from shm_daemon.structure.survey import CLEAR

NAMED_REACH, NAMED_SPREAD = 0.11, 0.04  # In log frequency: how far off a named frequency may be, and usually is.
SHIFT_REACH, SHIFT_SPREAD = 0.14, 0.05  # The same for a mode that has dropped since it was last seen.
RISE_REACH = 0.07  # Damage lowers a mode at once, while frost raises it slowly.
IN_PLACE = 0.01  # A peak this close, plus twice its error, has not jumped.
SAME_SHAPE, SAME_SHAPE_IN_PLACE = 0.7, 0.5  # The least likeness of a peak that has jumped, and of one that has not.
SAME_SIZES = 0.9  # The likeness without signs that also does in place, for sensors whose clocks disagree.
SHAPE_COST = 20.0  # Of a wholly different shape. Costs are in squared spreads.
AWAY_COST = 0.5  # Tips the balance to the peak at a mode's home, should it have followed another.
UNMATCHED_COST = 20.0  # Above that of any match that is allowed.

Matches = dict[Entry, Sighting]


def distance(one_hz: float, other_hz: float) -> float:
    return abs(math.log(one_hz / other_hz))


def is_at(frequency_hz: float, sighting: Sighting) -> bool:
    return distance(frequency_hz, sighting.frequency_hz) < IN_PLACE + 2 * sighting.peak.error


def is_forced(entry: Entry, sighting: Sighting) -> bool:
    """Return whether the peak is a tone where ``entry`` was a resonance, and so says nothing of where that is."""
    return sighting.steady and not entry.steady


def is_in_place(entry: Entry, sighting: Sighting) -> bool:
    """Return whether the peak is where ``entry`` last was, or is a resonance at its home."""
    return is_at(entry.frequency_hz, sighting) or (is_at(entry.home_hz, sighting) and not is_forced(entry, sighting))


def shift_cost(entry: Entry, sighting: Sighting) -> float | None:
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


def crowded_cost(entries: Sequence[Entry], entry: Entry, sighting: Sighting) -> float | None:
    """As `shift_cost`, but the pull of its home does not win a mode the peak of another that has moved there."""
    cost = shift_cost(entry, sighting)
    if cost is None or is_at(entry.frequency_hz, sighting):
        return cost
    held = any(each.number and not each.absence and is_at(each.frequency_hz, sighting) for each in entries)
    return cost + 2 * AWAY_COST * held


def named_cost(entry: Entry, sighting: Sighting) -> float | None:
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


def match(
    entries: Sequence[Entry], sightings: Sequence[Sighting], cost: Callable[[Entry, Sighting], float | None]
) -> Matches:
    pairs = assign([[cost(entry, sighting) for sighting in sightings] for entry in entries])
    return {entries[row]: sightings[column] for row, column in pairs.items()}


def assign(costs: list[list[float | None]]) -> dict[int, int]:
    """Return the column for each row that gets one, at the least cost in all. None forbids a pair."""
    if not costs:
        return {}
    table = np.nan_to_num(np.array(costs, dtype=float), nan=UNMATCHED_COST).clip(max=UNMATCHED_COST)
    pairs = zip(*linear_sum_assignment(table), strict=True)
    return {int(row): int(column) for row, column in pairs if table[row, column] < UNMATCHED_COST}
