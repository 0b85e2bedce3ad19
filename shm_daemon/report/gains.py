"""What a period added to a cable's fatigue, from totals that are cumulative, can be priced anew and can start again."""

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
# Ranges within a bin at which it is priced, so that a knee or cut-off inside it counts in part.
RANGES_PER_BIN = 8
# A life is drawn from no less than this, since traffic follows the week.
LEAST_LIFE_BASIS_S = 6.5 * DAY_S


@dataclass(frozen=True)
class Gain:
    """``last`` holds the totals at the period's end, and ``total`` their damage on the configured curve.

    If ``repriced``, the stored sums do not all fit that curve and area, and the damage is estimated from the histogram.
    If ``partial``, the totals at the period's start are no longer stored. If ``restarted``, a count ended within it.
    """

    last: FatigueMeasure
    total: float
    damage: float
    cycles: float
    counted_s: float
    histogram: Bins
    repriced: bool
    partial: bool
    restarted: bool

    @property
    def life_years(self) -> float | None:
        """Until Miner's sum reaches 1, if all time to come is like the time that was counted in the period."""
        if self.total >= 1:
            return 0.0
        if self.counted_s < LEAST_LIFE_BASIS_S:
            return None
        return (1 - self.total) * self.counted_s / self.damage / YEAR_S if self.damage else math.inf


def gain(totals: Sequence[FatigueMeasure], start: float, curve: FatigueConfig) -> Gain | None:
    """``totals`` are in order: the last before ``start``, if there are any, and those of the period."""
    bins: Counter[tuple[float, float]] = Counter()
    damage = counted_s = 0.0
    repriced = partial = restarted = False
    counts: dict[int, FatigueMeasure] = {}
    last = None
    for now in totals:
        before, counts[now.part] = counts.get(now.part), now
        begin = before.t if before else now.since
        if last and begin < last.t - (0 if before else SLACK_S):
            continue  # A second count of time that has been counted, as from a replay.
        restarted |= last is not None and last.part != now.part
        last = now
        if now.t < start:
            continue
        if not before and (now.since < start - SLACK_S or now.counted_s > now.t - now.since + SLACK_S):
            partial = True
            continue
        added, sound = _added(now, before)
        added_damage = now.damage - (before.damage if before else 0.0)
        repriced |= not (sound and _fits(added_damage, added, curve))
        bins.update(added)
        damage += added_damage
        counted_s += now.counted_s - (before.counted_s if before else 0.0)
    if last is None:
        return None
    histogram = {edges: cycles for edges, cycles in sorted(bins.items()) if cycles > 0}
    stale = not _fits(last.damage, _bins(last), curve)
    return Gain(
        last=last,
        total=_price(_bins(last), curve) if stale else last.damage,
        damage=_price(histogram, curve) if repriced or stale else max(damage, 0.0),
        cycles=max(sum(bins.values()), 0.0),
        counted_s=max(counted_s, 0.0),
        histogram=histogram,
        repriced=repriced or stale,
        partial=partial,
        restarted=restarted,
    )


def _bins(totals: FatigueMeasure) -> Bins:
    return {(low, high): cycles for low, high, cycles in totals.histogram}


def _added(now: FatigueMeasure, before: FatigueMeasure | None) -> tuple[Bins, bool]:
    """And whether the two can be compared bin by bin. If not, the new cycles are taken to be like all the others."""
    new, old = _bins(now), _bins(before) if before else {}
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
        least, most = damage_per_cycle(curve, low), damage_per_cycle(curve, high)
        middle += cycles * (least + most) / 2
        leeway += (abs(cycles) + 1) / 2 * (most - least)  # An open half cycle can grow within its bin.
    return abs(damage - middle) <= leeway


def _price(bins: Bins, curve: FatigueConfig) -> float:
    places = [(index + 0.5) / RANGES_PER_BIN for index in range(RANGES_PER_BIN)]
    return math.fsum(
        cycles / RANGES_PER_BIN * damage_per_cycle(curve, low * (high / low) ** place)
        for (low, high), cycles in bins.items()
        for place in places
    )
