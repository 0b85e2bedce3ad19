"""Pairs a window's peaks with the remembered ones: the cost of each pair, and the pairing of least cost in all.

It also says how long a peak must show, or a mode be missing, before that means something.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from shm_daemon.structure.peak import Peak
from shm_daemon.structure.resonance import CLEAR_EVIDENCE
from shm_daemon.structure.state import Entry

# In windows' lengths. A passing lorry shows for one, and so does what a mode was before it jumped.
PROVEN = 1.15  # A peak that shows for longer is a thing of its own,
LASTING = 3.0  # and after this long it may get a number.
SETTLING = 0.5  # A mode has jumped when it has shown elsewhere for this long,
ABSENCES = 2.0  # and this many times the longest that it has been missing before,
LONGEST_ABSENCE = 15.0  # of which no more than this counts.

NAMED_REACH, NAMED_SPREAD = 0.11, 0.04  # In log frequency: how far off a named frequency may be, and usually is.
SHIFT_REACH, SHIFT_SPREAD = 0.14, 0.05  # The same for a mode that has dropped since it was last seen.
RISE_REACH = 0.07  # Damage lowers a mode at once, while frost raises it slowly.
IN_PLACE = 0.01  # A peak this close, plus twice its error, has not jumped.
SAME_MAC, SAME_MAC_IN_PLACE = 0.7, 0.5  # The least MAC of a peak that has jumped, and of one that has not.
SAME_UNSIGNED_MAC = 0.9  # The MAC without signs that also does in place, for sensors whose clocks disagree.
SHAPE_COST = 20.0  # Of a wholly different shape. Costs are in squared spreads.
AWAY_COST = 0.5  # Tips the balance to the peak at a mode's baseline, should it have followed another.
UNMATCHED_COST = 20.0  # Above that of any match that is allowed.

Matches = dict[Entry, Peak]


def settling(mode: Entry) -> float:
    """Return how long ``mode`` must be out of its place before another place counts as its own."""
    return SETTLING + ABSENCES * min(mode.longest_absence, LONGEST_ABSENCE)


def patience(mode: Entry) -> float:
    """Return how long ``mode`` may be missing before that is more than one of its pauses."""
    return LASTING + ABSENCES * mode.longest_absence


def distance(one_hz: float, other_hz: float) -> float:
    """Return how far apart two frequencies are, in log frequency."""
    return abs(math.log(one_hz / other_hz))


def is_at(frequency_hz: float, peak: Peak) -> bool:
    return distance(frequency_hz, peak.frequency_hz) < IN_PLACE + 2 * peak.resonance.error


def is_forced(entry: Entry, peak: Peak) -> bool:
    """Return whether the peak is a tone where ``entry`` was a resonance, and so says nothing of where that is."""
    return peak.steady and not entry.steady


def is_in_place(entry: Entry, peak: Peak) -> bool:
    """Return whether the peak is where ``entry`` last was, or is a resonance at its baseline."""
    return is_at(entry.frequency_hz, peak) or (is_at(entry.baseline_hz, peak) and not is_forced(entry, peak))


def shift_cost(entry: Entry, peak: Peak) -> float | None:
    """Return the cost of taking ``peak`` for an entry seen before, or None. Only a numbered mode may jump."""
    moved = math.log(peak.frequency_hz / entry.frequency_hz)
    from_baseline = math.log(peak.frequency_hz / entry.baseline_hz)
    mac = peak.mac(entry.shape)
    if is_in_place(entry, peak):
        allowed = mac.signed > SAME_MAC_IN_PLACE or mac.unsigned > SAME_UNSIGNED_MAC
    else:
        # Neither a faint peak nor a machine's tone may lead a mode away.
        convincing = peak.resonance.evidence >= CLEAR_EVIDENCE and not is_forced(entry, peak)
        near = any(-SHIFT_REACH < each < RISE_REACH for each in (moved, from_baseline))
        allowed = entry.number is not None and convincing and near and mac.signed > SAME_MAC
    if not allowed:
        return None
    cost = min((moved / SHIFT_SPREAD) ** 2 + AWAY_COST, (from_baseline / SHIFT_SPREAD) ** 2)
    cost += SHAPE_COST * (1 - mac.signed)
    return min(cost, UNMATCHED_COST - 2) + (0.0 if entry.number else AWAY_COST)


def crowded_cost(entries: Sequence[Entry], entry: Entry, peak: Peak) -> float | None:
    """As `shift_cost`, but the pull of its baseline does not win a mode the peak of another that has moved there."""
    cost = shift_cost(entry, peak)
    if cost is None or is_at(entry.frequency_hz, peak):
        return cost
    held = any(each.number and not each.absence and is_at(each.frequency_hz, peak) for each in entries)
    return cost + 2 * AWAY_COST if held else cost


def named_cost(entry: Entry, peak: Peak) -> float | None:
    """Return the cost of taking ``peak`` for a mode of which only a rough frequency is known, or None."""
    off = distance(entry.frequency_hz, peak.frequency_hz)
    if off > NAMED_REACH or peak.resonance.evidence < CLEAR_EVIDENCE:
        return None
    doubts = 1.0 if peak.steady else 0.0
    if peak.overlapped:
        doubts += 0.5
    return (off / NAMED_SPREAD) ** 2 - math.log(peak.resonance.evidence) + SHAPE_COST / 2 * doubts


def renamed_cost(named_hz: float, entry: Entry) -> float | None:
    """Return the cost of taking a named frequency for a mode known under another configuration, or None."""
    if named_hz == entry.named_hz:
        return -UNMATCHED_COST
    off = min(distance(named_hz, each) for each in (entry.frequency_hz, entry.baseline_hz))
    return (off / NAMED_SPREAD) ** 2 if off < NAMED_REACH else None


def match(entries: Sequence[Entry], peaks: Sequence[Peak], cost: Callable[[Entry, Peak], float | None]) -> Matches:
    pairs = assign([[cost(entry, peak) for peak in peaks] for entry in entries])
    return {entries[row]: peaks[column] for row, column in pairs.items()}


def assign(costs: list[list[float | None]]) -> dict[int, int]:
    """Return the column for each row that gets one, at the least cost in all. None forbids a pair."""
    if not costs:
        return {}
    table = np.nan_to_num(np.array(costs, dtype=float), nan=UNMATCHED_COST).clip(max=UNMATCHED_COST)
    pairs = zip(*linear_sum_assignment(table), strict=True)
    return {int(row): int(column) for row, column in pairs if table[row, column] < UNMATCHED_COST}
