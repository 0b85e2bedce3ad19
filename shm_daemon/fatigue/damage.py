"""Cycles by stress range, and the damage that they do by an S-N curve and Miner's rule."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from shm_daemon.config.members import FatigueConfig
from shm_daemon.model.events import StressBin

_LARGEST_RATIO = 1e6  # To the curve's own range. Only a wrong unit gets there, and its power must stay finite.

KEPT_PER_DECADE = 40  # Bins 6% wide, whose spread moves the damage by about 0.1% at slope 5.
SHOWN_PER_DECADE = 10  # Divides the above, so that a published bin is made of whole kept ones.


def damage_per_cycle(curve: FatigueConfig, range_mpa: float) -> float:
    """Return 1/N for one cycle of ``range_mpa``, or zero below the cut-off.

    >>> damage_per_cycle(FatigueConfig(steel_area_mm2=6000, range_mpa=160, slope=3), 80)
    6.25e-08
    """
    damage: float = min(range_mpa / curve.range_mpa, _LARGEST_RATIO) ** curve.slope / curve.cycles
    knee_cycles = curve.knee_cycles or curve.cycles
    if curve.second_slope and damage * knee_cycles < 1:
        damage = (damage * knee_cycles) ** (curve.second_slope / curve.slope) / knee_cycles
    return 0.0 if curve.cutoff_cycles and damage * curve.cutoff_cycles < 1 else damage


class Histogram:
    """Cycles by stress range, in bins fine enough for any S-N curve.

    Each bin keeps its cycles and the mean of their cubed ranges, so that the damage is exact at slope 3.
    """

    def __init__(self, rows: Iterable[tuple[float, float]] = ()) -> None:
        self._bins: dict[int, tuple[float, float]] = {}
        for range_mpa, cycles in rows:
            self.add(range_mpa, cycles)

    def add(self, range_mpa: float, cycles: float) -> None:
        number = _bin_of(range_mpa)
        if number in self._bins:
            mean_mpa, before = self._bins[number]
            mixed = math.cbrt((before * mean_mpa**3 + cycles * range_mpa**3) / (before + cycles))
            # Rounding must not carry the mean over the bin's edge.
            low, high = sorted((mean_mpa, range_mpa))
            range_mpa, cycles = min(max(mixed, low), high), before + cycles
        self._bins[number] = range_mpa, cycles

    def __iter__(self) -> Iterator[tuple[float, float]]:
        """Each bin's mean range in MPa and its cycles, from the smallest up."""
        return iter(sorted(self._bins.values()))

    @property
    def cycles(self) -> float:
        return math.fsum(cycles for _, cycles in self)

    def damage(self, curve: FatigueConfig) -> float:
        """Return Miner's sum."""
        return math.fsum(cycles * damage_per_cycle(curve, range_mpa) for range_mpa, cycles in self)

    def shown(self) -> tuple[StressBin, ...]:
        """The published bins that hold any cycles."""
        counts: defaultdict[int, float] = defaultdict(float)
        for range_mpa, cycles in self:
            counts[_bin_of(range_mpa) * SHOWN_PER_DECADE // KEPT_PER_DECADE] += cycles
        return tuple(StressBin(_edge(number), _edge(number + 1), cycles) for number, cycles in counts.items())


def _bin_of(range_mpa: float) -> int:
    return math.floor(KEPT_PER_DECADE * math.log10(range_mpa))


def _edge(number: int) -> float:
    return math.pow(10, number / SHOWN_PER_DECADE)
