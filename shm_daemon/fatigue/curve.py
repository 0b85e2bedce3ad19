"""The S-N curve: how many cycles of a stress range a detail survives."""

from shm_daemon.config.fatigue import FatigueConfig

_LARGEST_RATIO = 1e6  # To the curve's own range. Only a wrong unit gets there, and its power must stay finite.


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
