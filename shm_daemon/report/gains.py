"""What a period added to a cable's fatigue.

The store has running totals, so the gain is their difference. But a *count* of cycles can start again from zero, and
its damage is worked out anew when the S-N curve or the steel area is changed. Neither must pass for the period's doing.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue.damage import damage_per_cycle
from shm_daemon.report.period import YEAR_S
from shm_daemon.store.measures import FatigueMeasure
from shm_daemon.util.units import DAY_S

Bins = Mapping[tuple[float, float], float]
"""Cycles by lower and upper stress range in MPa."""

# Totals come this often, so the edge of a period or of a count is known no better.
SLACK_S = 600.0
# The open half cycles can leave their bins between two totals. If more cycles than this do, the steel area has changed.
MAX_MOVED_CYCLES = 10.0
# Ranges within a bin at which its damage is taken, so that a knee or cut-off inside it counts in part.
RANGES_PER_BIN = 8
# A life is drawn from no less than this, since traffic follows the week.
LEAST_LIFE_BASIS_S = 6.5 * DAY_S


@dataclass(frozen=True)
class FatigueGain:
    """The ``damage``, ``cycles``, ``counted_s`` and ``histogram`` that a period added.

    ``last`` holds the totals at the period's end, and ``total_damage`` their damage on the configured curve. With
    ``damage_is_estimated``, the stored sums do not all fit that curve and area, so the damage is from the histogram.
    If ``partial``, the totals at the period's start are no longer stored. If ``restarted``, a count ended within it.
    """

    last: FatigueMeasure
    total_damage: float
    damage: float
    cycles: float
    counted_s: float
    histogram: Bins
    damage_is_estimated: bool
    partial: bool
    restarted: bool

    @property
    def too_short_for_a_life(self) -> bool:
        return self.life_years is None

    @property
    def life_years(self) -> float | None:
        """The years until Miner's sum reaches 1, if all time to come is like that counted in the period."""
        if self.total_damage >= 1:
            return 0.0
        if self.counted_s < LEAST_LIFE_BASIS_S:
            return None
        return (1 - self.total_damage) * self.counted_s / self.damage / YEAR_S if self.damage else math.inf


def fatigue_gain(totals: Sequence[FatigueMeasure], start: float, curve: FatigueConfig) -> FatigueGain | None:
    """The gain from ``start`` on. ``totals`` are in order: the last before ``start``, if any, and the period's."""
    bins: Counter[tuple[float, float]] = Counter()
    damage = counted_s = 0.0
    damage_is_estimated = partial = restarted = False
    last_of_count: dict[int, FatigueMeasure] = {}
    last = None
    for current in totals:
        before = last_of_count.get(current.part)
        last_of_count[current.part] = current
        if last:
            overlaps = before.t < last.t if before else current.since < last.t - SLACK_S
            if overlaps:
                continue  # A second count of time that has been counted, as from a replay.
            if last.part != current.part:
                restarted = True
        last = current
        if current.t < start:
            continue
        if not before and (current.since < start - SLACK_S or current.counted_s > current.t - current.since + SLACK_S):
            partial = True
            continue
        added, are_comparable = _added(current, before)
        added_damage = current.damage - (before.damage if before else 0.0)
        if not (are_comparable and _fits(added_damage, added, curve)):
            damage_is_estimated = True
        bins.update(added)
        damage += added_damage
        counted_s += current.counted_s - (before.counted_s if before else 0.0)
    if last is None:
        return None
    histogram = {edges: cycles for edges, cycles in sorted(bins.items()) if cycles > 0}
    total_is_estimated = not _fits(last.damage, _bins(last), curve)
    if total_is_estimated:
        damage_is_estimated = True
    return FatigueGain(
        last=last,
        total_damage=_estimated_damage(_bins(last), curve) if total_is_estimated else last.damage,
        damage=_estimated_damage(histogram, curve) if damage_is_estimated else max(damage, 0.0),
        cycles=max(sum(bins.values()), 0.0),
        counted_s=max(counted_s, 0.0),
        histogram=histogram,
        damage_is_estimated=damage_is_estimated,
        partial=partial,
        restarted=restarted,
    )


def _bins(totals: FatigueMeasure) -> Bins:
    return {(low, high): cycles for low, high, cycles in totals.histogram}


def _added(current: FatigueMeasure, before: FatigueMeasure | None) -> tuple[Bins, bool]:
    """The cycles that were added, and whether the two totals can be compared bin by bin.

    If they cannot, the new cycles are taken to be like all the others.
    """
    new = _bins(current)
    old = _bins(before) if before else {}
    added = {edges: new.get(edges, 0.0) - old.get(edges, 0.0) for edges in sorted({*new, *old})}
    cycles = sum(added.values())
    moved = min(cycles, 0.0) - sum(each for each in added.values() if each < 0)
    if moved <= MAX_MOVED_CYCLES:
        return added, True
    return {edges: each * cycles / sum(new.values()) for edges, each in new.items()}, False


def _fits(damage: float, bins: Bins, curve: FatigueConfig) -> bool:
    """Whether the cycles could do that damage on this curve, wherever in their bins they lie."""
    middle = leeway = 0.0
    for (low, high), cycles in bins.items():
        least = damage_per_cycle(curve, low)
        most = damage_per_cycle(curve, high)
        middle += cycles * (least + most) / 2
        leeway += (abs(cycles) + 1) / 2 * (most - least)  # An open half cycle can grow within its bin.
    return abs(damage - middle) <= leeway


def _estimated_damage(bins: Bins, curve: FatigueConfig) -> float:
    """The damage of the cycles, if their ranges are spread evenly over each bin on a log scale."""
    places = [(index + 0.5) / RANGES_PER_BIN for index in range(RANGES_PER_BIN)]
    return math.fsum(
        cycles / RANGES_PER_BIN * damage_per_cycle(curve, low * (high / low) ** place)
        for (low, high), cycles in bins.items()
        for place in places
    )
