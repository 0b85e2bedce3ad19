"""A steel area or an S-N curve that is valid but unlikely, and a window too short to count cycles in."""

from collections.abc import Iterator

from shm_daemon.cable.expectation import nominal_hz
from shm_daemon.cable.mechanics import STEEL_DENSITY_KG_PER_M3
from shm_daemon.config.cables import CableConfig

STEEL_SHARE = (0.3, 1.05)  # Of the mass: from a few strands in a grouted pipe to bare steel, with room for rounding.
RANGE_MPA = (20.0, 600.0)  # At two million cycles: from below a poor weld to above bare wire.
USUAL_CYCLES = 2e6
QUICK_HZ = 4.0  # From this fundamental up, the default window is over sooner than a vehicle.
QUICK_WINDOW = "{length_s: 30, hop_s: 5}"


def fatigue_doubts(cable: CableConfig) -> Iterator[str]:
    """One line for each, starting with its key."""
    if (fatigue := cable.fatigue) is None:
        return
    area, mass = fatigue.steel_area_mm2, cable.mass_kg_per_m
    steel = area * 1e-6 * STEEL_DENSITY_KG_PER_M3
    subject = f"fatigue.steel_area_mm2: {area:g} mm² of steel weighs {steel:.3g} kg/m, and the cable {mass:g} kg/m"
    if steel < STEEL_SHARE[0] * mass:
        yield f"{subject}; is it in cm² or in², or the area of one strand?"
    elif steel > STEEL_SHARE[1] * mass:
        yield f"{subject}; is it the area of the whole pipe?"
    usual_mpa = fatigue.range_mpa * (fatigue.cycles / USUAL_CYCLES) ** (1 / fatigue.slope)
    if not RANGE_MPA[0] <= usual_mpa <= RANGE_MPA[1]:
        meant = "in ksi or kN/cm²" if usual_mpa < RANGE_MPA[0] else "the steel's strength, or in kgf/cm²"
        yield f"fatigue.range_mpa: the curve gives {usual_mpa:.4g} MPa at two million cycles; is it {meant}?"
    if cable.window.length_s is None and (hz := nominal_hz(cable.properties)) > QUICK_HZ:
        yield (
            f"window: with a fundamental near {hz:.2g} Hz the default window is short, and its noise overstates "
            f"fatigue damage; try {QUICK_WINDOW}"
        )
