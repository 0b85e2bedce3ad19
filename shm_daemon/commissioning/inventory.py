"""Lists what a configuration watches, as plain tables to compare with the drawings."""

from collections.abc import Iterable, Sequence

from shm_daemon.config.members import CableConfig, FatigueConfig, StructureConfig
from shm_daemon.config.site import Config, Member
from shm_daemon.readers.payloads.thermometer import ThermometerDecoder, thermometers
from shm_daemon.util.text import counted, listing, printable

LIMIT_WORDS = {
    "force_low_kn": "below {:g} kN",
    "force_high_kn": "above {:g} kN",
    "force_change_percent": "change of {:g}%",
    "force_drift_percent": "drift of {:g}%",
    "mode_shift_percent": "shift of {:g}%",
    "vibration_high_m_s2": "vibration above {:g} m/s²",
    "force_low_warning_kn": "warning below {:g} kN",
    "force_high_warning_kn": "warning above {:g} kN",
    "force_change_warning_percent": "warning at a change of {:g}%",
    "force_drift_warning_percent": "warning at a drift of {:g}%",
    "mode_shift_warning_percent": "warning at a shift of {:g}%",
    "vibration_high_warning_m_s2": "warning at vibration above {:g} m/s²",
}


def counts(config: Config) -> str:
    """The numbers of cables, structures, sensors and thermometers, in words."""
    found = {
        "cable": len(config.cables),
        "structure": len(config.structures),
        "sensor": sum(len(member.sensors) for member in config.members),
        "thermometer": len(_thermometers(config)),
    }
    return ", ".join(counted(count, noun) for noun, count in found.items() if count)


def tables(config: Config) -> list[str]:
    """The tables that have a row."""
    cables = [_cable_row(cable) for cable in config.cables]
    structures = [_structure_row(structure) for structure in config.structures]
    thermometer_rows = [_thermometer_row(thermometer) for thermometer in _thermometers(config)]
    fatigue = [_fatigue_row(cable.id, cable.fatigue) for cable in config.cables if cable.fatigue]
    contents = (
        (("Cable", "Length", "Mass", "Design force", "Sensors", "Limits"), cables),
        (("Structure", "Modes", "Sensors", "Limits"), structures),
        (("Thermometer", "Value", "Time", "Unit", "Cables"), thermometer_rows),
        (("Fatigue of", "Steel area", "S-N curve"), fatigue),
    )
    return [_table(headings, rows) for headings, rows in contents if rows]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cable_row(cable: CableConfig) -> Sequence[str]:
    design = f"{cable.design_force_kn:g} kN" if cable.design_force_kn else "-"
    return cable.id, f"{cable.length_m:g} m", f"{cable.mass_kg_per_m:g} kg/m", design, _sensors(cable), _limits(cable)


def _structure_row(structure: StructureConfig) -> Sequence[str]:
    hints = ", ".join(f"{hz:g}" for hz in structure.modes_hz)
    return structure.id, f"near {hints} Hz" if hints else "as found", _sensors(structure), _limits(structure)


def _thermometer_row(thermometer: ThermometerDecoder) -> Sequence[str]:
    keys = thermometer.config
    return keys.topic, keys.value or "default", keys.time or "default", keys.unit, listing(thermometer.cables)


def _fatigue_row(cable: str, keys: FatigueConfig) -> Sequence[str]:
    curve = [f"{keys.range_mpa:g} MPa at {keys.cycles:,.0f} cycles", f"slope {keys.slope:g}"]
    if keys.second_slope:
        curve.append(f"then {keys.second_slope:g} from {keys.knee_cycles or keys.cycles:,.0f}")
    if keys.cutoff_cycles:
        curve.append(f"cut off at {keys.cutoff_cycles:,.0f}")
    return cable, f"{keys.steel_area_mm2:g} mm²", ", ".join(curve)


def _sensors(member: Member) -> str:
    rates = "/".join(f"{rate:g}" for rate in sorted({sensor.rate_hz for sensor in member.sensors}))
    return f"{len(member.sensors)} at {rates} Hz"


def _limits(member: Member) -> str:
    given = member.alerts.model_dump(exclude_none=True)
    return ", ".join(wording.format(given[key]) for key, wording in LIMIT_WORDS.items() if key in given) or "none"


def _thermometers(config: Config) -> list[ThermometerDecoder]:
    return [each for on_topic in thermometers(config).values() for each in on_topic]
