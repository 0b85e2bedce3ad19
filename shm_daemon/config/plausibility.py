"""Warnings about values that are valid but unlikely: in another unit, too slow a rate for the modes, or no limit."""

import math
from collections.abc import Iterator
from itertools import pairwise

from shm_daemon.config.members import CableConfig, SensorConfig, StructureConfig, disproportion
from shm_daemon.model.mechanics import (
    STEEL_DENSITY_KG_PER_M3,
    STEEL_MODULUS_KN_PER_M2,
    nominal_hz,
    solid_bar_stiffness_knm2,
    string_frequency_hz,
)

LENGTH_M = (1.0, 1500.0)  # from a short hanger to twice the longest stay
MASS_KG_PER_M = (0.3, 1000.0)  # from one 7 mm wire to three times the heaviest stay
STRESS_MPA = (10.0, 2000.0)  # if all the mass is steel: from nearly slack to the strength of strand
TYPICAL_STRESS_MPA = 300.0  # stands in for a design force
BENDING_RATIO = (0.002, 50.0)  # to a solid bar of the same mass: from loose wires to a grouted pipe
AXIAL_RATIO = (0.05, 20.0)  # to the same bar
FORCE_RATIO = 4.0  # between two forces of one cable; tonnes for kN is ten
KNOWN_FORCE_RATIO = 2.0  # between a known frequency's force and the design's; mode 3 taken for mode 2 is 2.25
PROPORTION = 1.08  # between two known modes, beyond what stiffness explains; sag and a damper seldom do more
DAMPER_SHARE = (0.004, 0.1)  # of the length; dampers sit at 1% to 5%
LEAST_DAMPER_M = 0.2  # less is inside the anchorage, and a usual fraction
LEAST_CHANGE_PERCENT = 0.2  # temperature does more in an hour, so less is a fraction
LEAST_RATE_HZ = 1.0  # less is an interval in seconds
SAMPLES_PER_CYCLE = 7.5  # of the fundamental: puts the third mode at 80% of half the rate
SAMPLES_PER_MODE_CYCLE = 2.5  # puts a structure's mode, or a cable's known one, at 80% of half the rate
SEASONS_PERCENT = 4.0  # about what summer and winter make of a stay's force
STEEL_SHARE = (0.3, 1.05)  # Of the mass: from a few strands in a grouted pipe to bare steel, with room for rounding.
RANGE_MPA = (20.0, 600.0)  # At two million cycles: from below a poor weld to above bare wire.
USUAL_CYCLES = 2e6
SHORT_WINDOW_HZ = 4.0  # From this fundamental up, the default window is over sooner than a vehicle.
QUICK_WINDOW = "{length_s: 30, hop_s: 5}"


def doubts(member: CableConfig | StructureConfig) -> Iterator[str]:
    """One line for each unlikely value, starting with its key."""
    return _cable_doubts(member) if isinstance(member, CableConfig) else _structure_doubts(member)


def missing_limits(member: CableConfig | StructureConfig) -> str | None:
    """A warning if no limit would notice a loss. One on a high force or on vibration would not."""
    if member.has_loss_limit:
        return None
    if isinstance(member, CableConfig):
        return "no limits set that would notice a loss of force; give it alerts.force_change_percent"
    return "no limits set that would notice a loss of stiffness; give it alerts.mode_shift_percent"


def steel_stress_mpa(force_kn: float, mass_kg_per_m: float) -> float:
    """The stress in a cable if all its mass is steel."""
    return force_kn / mass_kg_per_m * STEEL_DENSITY_KG_PER_M3 / 1000


def _cable_doubts(cable: CableConfig) -> Iterator[str]:
    """A doubtful length or mass would make all the rest doubtful too, so nothing else is said then."""
    if basics := list(_length_and_mass(cable)):
        yield from basics
        return
    forces = list(_forces(cable))
    yield from forces
    frequencies = list(_frequencies(cable))
    yield from frequencies
    yield from _damper(cable)
    yield from _stiffness(cable)
    yield from _fractions(cable)
    yield from _drift(cable)
    yield from fatigue_doubts(cable)
    if not forces:
        yield from _intervals(cable)
        if not frequencies:
            yield from _rates_for_known_mode(cable) if cable.frequency_hz else _rates_for_three_modes(cable)


def _structure_doubts(structure: StructureConfig) -> Iterator[str]:
    yield from _fractions(structure)
    yield from _intervals(structure)
    highest_hz = max(structure.modes_hz, default=0.0)
    needed_hz = SAMPLES_PER_MODE_CYCLE * highest_hz
    for sensor in _slower_than(needed_hz, structure):
        yield (
            f"modes_hz: {sensor.id} cannot show {highest_hz:g} Hz at its rate of {sensor.rate_hz:g} Hz; "
            f"use {math.ceil(needed_hz)} Hz or more"
        )


def _length_and_mass(cable: CableConfig) -> Iterator[str]:
    if unit := _outside(cable.length_m, LENGTH_M, "km", "mm or cm"):
        yield f"length_m: {cable.length_m:g} m is unlikely; is it in {unit}?"
    if unit := _outside(cable.mass_kg_per_m, MASS_KG_PER_M, "t/m or kN/m", "g/m, or the whole cable's mass"):
        yield f"mass_kg_per_m: {cable.mass_kg_per_m:g} kg/m is unlikely; is it in {unit}?"


def _forces(cable: CableConfig) -> Iterator[str]:
    """Forces in another unit, by their stress or against the design force."""
    design, mass, known = cable.design_force_kn, cable.mass_kg_per_m, cable.calibration
    forces = {"design_force_kn": design, "calibration.force_kn": known.force_kn if known else None}
    forces |= {f"alerts.{key}": limit for key, limit in cable.alerts if key.endswith("_kn")}
    for key, force in forces.items():
        if not force:
            continue
        stress = steel_stress_mpa(force, mass)
        if unit := _outside(stress, STRESS_MPA, "MN or tonnes", "N"):
            yield f"{key}: {force:g} kN on {mass:g} kg/m is a stress of {stress:.3g} MPa; is it in {unit}?"
            if key == "design_force_kn":
                design = None  # It is no measure for the others.
        elif design and not 1 / FORCE_RATIO < force / design < FORCE_RATIO:
            yield f"{key}: {force:g} kN is far from the design force of {design:g} kN; is one of them in tonnes?"
    if known:
        implied = 4e-3 * mass * (cable.length_m * known.frequency_hz) ** 2
        if not 1 / FORCE_RATIO < implied / known.force_kn < FORCE_RATIO:
            yield f"calibration.frequency_hz: as a fundamental in Hz, it means about {implied:.3g} kN"


def _frequencies(cable: CableConfig) -> Iterator[str]:
    """Known modes that give an unlikely force, or that do not fit their numbers."""
    force = cable.frequency_force_kn
    if force is None:
        return
    modes = cable.properties.known_modes
    subject = f"frequency_hz: {modes[0][1]:g} Hz as mode {modes[0][0]} means about {force:.0f} kN"
    higher, lower = "is it a higher mode, or in rad/s?", "is it a lower mode, a mode of the deck, or a period?"
    stress = steel_stress_mpa(force, cable.mass_kg_per_m)
    design = cable.design_force_kn
    if design and (question := _outside(force / design, (1 / KNOWN_FORCE_RATIO, KNOWN_FORCE_RATIO), lower, higher)):
        yield f"{subject}, far from the design force of {design:g} kN; {question}"
    elif question := _outside(stress, STRESS_MPA, lower, higher):
        yield f"{subject}, a stress of {stress:.0f} MPa; {question}"
    else:
        stiffness = cable.bending_stiffness_knm2 or solid_bar_stiffness_knm2(cable.properties)
        inharmonicity = math.pi**2 * stiffness / (force * cable.length_m**2)
        for low, high in pairwise(modes):
            if disproportion(low, high) < 1 / PROPORTION or disproportion(low, high, inharmonicity) > PROPORTION:
                yield (
                    f"frequency_hz: mode {low[0]} at {low[1]:g} Hz puts mode {high[0]} near "
                    f"{low[1] * high[0] / low[0]:.3g} Hz, not {high[1]:g} Hz; are the mode numbers right?"
                )


def _damper(cable: CableConfig) -> Iterator[str]:
    if cable.damper is None:
        return
    position_m, length_m = cable.damper.position_m, cable.length_m
    subject = f"damper.position_m: {position_m:g} m is {100 * position_m / length_m:.2g}% of the length"
    if position_m < max(LEAST_DAMPER_M, DAMPER_SHARE[0] * length_m):
        meant = f"a fraction, for {position_m * length_m:.3g} m"
        if position_m > DAMPER_SHARE[1]:
            meant = f"in percent, for {position_m * length_m / 100:.3g} m"
        yield f"{subject}, too near the anchorage to damp; is it {meant}?"
    elif position_m > DAMPER_SHARE[1] * length_m:
        yield f"{subject}, and the model holds up to about {DAMPER_SHARE[1]:.0%}; is it in percent or feet?"


def _stiffness(cable: CableConfig) -> Iterator[str]:
    """EI and EA against those of a solid steel bar of the same mass."""
    bar_bending = solid_bar_stiffness_knm2(cable.properties)
    bar_axial = STEEL_MODULUS_KN_PER_M2 * cable.mass_kg_per_m / STEEL_DENSITY_KG_PER_M3
    for key, value, bar, ratios, if_low, if_high in (
        ("bending_stiffness_knm2", cable.bending_stiffness_knm2, bar_bending, BENDING_RATIO, "MN·m²", "N·m²"),
        ("axial_stiffness_kn", cable.axial_stiffness_kn, bar_axial, AXIAL_RATIO, "MN", "N"),
    ):
        if value and (unit := _outside(value / bar, ratios, if_low, if_high)):
            yield f"{key}: {value:g} is {value / bar:.3g} times that of a steel bar of this mass; is it in {unit}?"


def _fractions(member: CableConfig | StructureConfig) -> Iterator[str]:
    """Percentages that look like fractions."""
    for key, percent in member.alerts:
        if key.endswith("_percent") and key != "hysteresis_percent" and percent and percent < LEAST_CHANGE_PERCENT:
            yield f"alerts.{key}: {percent:g}% is less than temperature does; is it a fraction, for {100 * percent:g}%?"


def _drift(cable: CableConfig) -> Iterator[str]:
    """Drift limits that the seasons would pass, with no thermometer to take their effect out."""
    if cable.temperature:
        return
    for key in ("force_drift_percent", "force_drift_warning_percent"):
        percent = getattr(cable.alerts, key)
        if percent and LEAST_CHANGE_PERCENT <= percent < SEASONS_PERCENT:
            yield (
                f"alerts.{key}: the seasons alone may move the force by {percent:g}%; "
                f"give the cable a temperature, or use {SEASONS_PERCENT:g}% or more"
            )


def fatigue_doubts(cable: CableConfig) -> Iterator[str]:
    """An unlikely steel area or S-N curve, and a window too short to count cycles in."""
    fatigue = cable.fatigue
    if fatigue is None:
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
    if cable.window.length_s is None and (hz := nominal_hz(cable.properties)) > SHORT_WINDOW_HZ:
        yield (
            f"window: with a fundamental near {hz:.2g} Hz the default window is short, and its noise overstates "
            f"fatigue damage; try {QUICK_WINDOW}"
        )


def _intervals(member: CableConfig | StructureConfig) -> Iterator[str]:
    """Sample rates that look like intervals."""
    for sensor in member.sensors:
        if sensor.rate_hz < LEAST_RATE_HZ:
            subject = f"rate_hz of {sensor.id}: {sensor.rate_hz:g} Hz"
            yield f"{subject} is unlikely; is it the interval in seconds, for {1 / sensor.rate_hz:g} Hz?"


def _rates_for_three_modes(cable: CableConfig) -> Iterator[str]:
    """Sample rates too low for the three modes that settle the numbering."""
    force_kn = cable.design_force_kn or 1000 * TYPICAL_STRESS_MPA * cable.mass_kg_per_m / STEEL_DENSITY_KG_PER_M3
    fundamental_hz = string_frequency_hz(cable.properties, force_kn)
    needed_hz = SAMPLES_PER_CYCLE * fundamental_hz
    for sensor in _slower_than(needed_hz, cable):
        yield (
            f"rate_hz of {sensor.id}: {sensor.rate_hz:g} Hz is too low for three modes of a fundamental near "
            f"{fundamental_hz:.3g} Hz; use {math.ceil(needed_hz)} Hz or more"
        )


def _rates_for_known_mode(cable: CableConfig) -> Iterator[str]:
    """Sample rates too low for the lowest known mode. With the numbering settled, one mode is enough."""
    mode, frequency_hz = cable.properties.known_modes[0]
    needed_hz = SAMPLES_PER_MODE_CYCLE * frequency_hz
    for sensor in _slower_than(needed_hz, cable):
        yield (
            f"rate_hz of {sensor.id}: {sensor.rate_hz:g} Hz is too low for mode {mode} at {frequency_hz:g} Hz; "
            f"use {math.ceil(needed_hz)} Hz or more"
        )


def _slower_than(needed_hz: float, member: CableConfig | StructureConfig) -> list[SensorConfig]:
    """The sensors below ``needed_hz``, less those whose rate is doubted as an interval."""
    return [sensor for sensor in member.sensors if LEAST_RATE_HZ <= sensor.rate_hz < needed_hz]


def _outside(value: float, limits: tuple[float, float], if_low: str, if_high: str) -> str | None:
    if value < limits[0]:
        return if_low
    if value > limits[1]:
        return if_high
    return None
