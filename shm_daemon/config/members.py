"""The keys of one cable. Units are in the names.

The key ``frequency_hz``: a cable's modes as once measured, as one number for mode 1 or by mode number.

The keys of a cable's steel and its S-N curve.

The keys of one structure: a group of sensors on a deck or pylon that share modes.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from shm_daemon.config.sources import SourceKeys, TemperatureConfig
from shm_daemon.config.values import NUMBER, Identifier, NonNegative, Number, Percent, Positive, Section, to_number
from shm_daemon.model.mechanics import Cable, Calibration, Ends

HIGHEST_MODE = 40  # The tracker follows none above it.
MAX_DISPROPORTION = 1.5  # Between two modes' frequencies over their numbers. Great sag lifts the first by less.
MAX_INHARMONICITY = 0.03  # Of a very stiff hanger, whose mode n lies at n·√(1 + 0.03·n²) fundamentals.

_FORMS = "the first mode's frequency, such as 1.08, or frequencies by mode number, such as {2: 2.16, 3: 3.25}"


def disproportion(low: tuple[int, float], high: tuple[int, float], inharmonicity: float = 0.0) -> float:
    """The ``high`` mode's frequency over what the ``low`` one predicts. Each is a mode's number and frequency."""
    low_hz, high_hz = (hz / (mode * math.sqrt(1 + inharmonicity * mode**2)) for mode, hz in (low, high))
    return high_hz / low_hz


def by_mode(pairs: Iterable[tuple[object, object]]) -> dict[int, float]:
    """Read pairs of a mode's number and its frequency. Raises ValueError if they cannot be one cable's."""
    modes: dict[int, float] = {}
    for key, value in pairs:
        if (mode := _mode(key)) in modes:
            raise ValueError(f"mode {mode} is given twice")
        if value == "":
            raise ValueError(f"mode {mode} has no frequency; a comma ends a value, so write 2.16 and not 2,16")
        try:
            modes[mode] = _frequency(value)
        except ValueError as error:
            raise ValueError(f"mode {mode} {error}") from None
    if not modes:
        raise ValueError(f"must be {_FORMS}")
    rising = sorted(modes.items())
    for low, high in pairwise(rising):
        both = f"mode {low[0]} is at {low[1]:g} Hz and mode {high[0]} at {high[1]:g} Hz"
        if high[1] <= low[1]:
            raise ValueError(f"must rise with the mode number, but {both}")
        too_close = disproportion(low, high) < 1 / MAX_DISPROPORTION
        if too_close or disproportion(low, high, MAX_INHARMONICITY) > MAX_DISPROPORTION:
            raise ValueError(f"must be roughly in proportion to the mode number, but {both}")
    return dict(rising)


def _mode(key: object) -> int:
    text = str(key).strip()
    if ":" in text:
        raise ValueError(f"put a space after the colon in {text[:40]!r}")
    if not (text.isascii() and text.isdecimal() and len(text) < 9 and 1 <= int(text) <= HIGHEST_MODE):
        raise ValueError(f"a mode number must be a whole number from 1 to {HIGHEST_MODE}, not {text[:40]!r}")
    return int(text)


def _frequency(value: object) -> float:
    number = to_number(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError("must be a number")
    if not 0 < number < math.inf:
        raise ValueError(f"must be a finite number greater than 0, not {number:g}")
    return float(number)


def _known_modes(value: object) -> dict[int, float]:
    if isinstance(value, Mapping):
        return by_mode(value.items())
    if isinstance(value, list | tuple):
        raise ValueError(f"must be {_FORMS}; a list does not say which modes they are")
    if isinstance(value, str) and ":" in value:
        raise ValueError(f"must be {_FORMS}, with the braces and the spaces")
    return {1: _frequency(value)}


_HZ = {"type": ["number", "string"], "exclusiveMinimum": 0, "pattern": f"^{NUMBER.pattern}$"}
_SCHEMA = _HZ | {
    "type": ["number", "string", "object"],
    "minProperties": 1,
    "propertyNames": {"pattern": f"^0*({'|'.join(str(mode + 1) for mode in range(HIGHEST_MODE))})$"},
    "additionalProperties": _HZ,
}

KnownModes = Annotated[dict[int, float], BeforeValidator(_known_modes), WithJsonSchema(_SCHEMA)]

# The limits refuse square metres, pascals, millions of cycles and a slope of −1/m.
Area = Annotated[Number, Field(ge=0.1, le=1e7)]
Stress = Annotated[Number, Field(ge=1, le=1e4)]
Cycles = Annotated[Number, Field(ge=1000, le=1e15)]
Slope = Annotated[Number, Field(ge=1, le=25)]


class FatigueConfig(Section):
    """The curve passes through ``range_mpa`` at ``cycles``. Without ``knee_cycles``, a second slope starts there."""

    steel_area_mm2: Area
    range_mpa: Stress
    cycles: Cycles = 2e6
    slope: Slope
    knee_cycles: Cycles | None = None
    second_slope: Slope | None = None
    cutoff_cycles: Cycles | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.knee_cycles and not self.second_slope:
            raise ValueError("knee_cycles needs a second_slope; for no damage beyond it, give cutoff_cycles instead")
        if self.second_slope and self.second_slope < self.slope:
            raise ValueError(f"second_slope ({self.second_slope:g}) must be at least slope ({self.slope:g})")
        earlier = "cycles"
        for key in ("knee_cycles", "cutoff_cycles"):
            if (value := getattr(self, key)) is not None:
                if value < (least := getattr(self, earlier)):
                    raise ValueError(f"{key} ({value:g}) must be at least {earlier} ({least:g})")
                earlier = key
        return self


class WindowConfig(Section):
    """None leaves the choice to the core, which follows the cable's fundamental."""

    length_s: Positive | None = None
    hop_s: Positive | None = None
    lateness_s: NonNegative | None = None

    def over(self, defaults: "WindowConfig") -> "WindowConfig":
        """This window, with the keys that it leaves open taken from ``defaults``."""
        return defaults.model_copy(update=self.model_dump(exclude_none=True))


class SensorConfig(SourceKeys):
    rate_hz: Positive
    burst_period_s: Positive | None = None


def _some_sensor(sensors: tuple[SensorConfig, ...]) -> tuple[SensorConfig, ...]:
    if not sensors:
        raise ValueError("must list at least one sensor")
    return sensors


Sensors = Annotated[tuple[SensorConfig, ...], AfterValidator(_some_sensor)]


class AlertsConfig(Section):
    """None turns a limit off, and leaves any other key at the core's default. A limit is critical unless it says so."""

    force_high_kn: Positive | None = None
    force_low_kn: Positive | None = None
    force_change_percent: Percent | None = None
    force_drift_percent: Percent | None = None
    vibration_high_m_s2: Positive | None = None
    force_high_warning_kn: Positive | None = None
    force_low_warning_kn: Positive | None = None
    force_change_warning_percent: Percent | None = None
    force_drift_warning_percent: Percent | None = None
    vibration_high_warning_m_s2: Positive | None = None
    delay_s: NonNegative | None = None
    vibration_delay_s: NonNegative | None = None
    clear_delay_s: NonNegative | None = None
    hysteresis_percent: Annotated[Number, Field(ge=0, lt=100)] | None = None
    no_data_s: Positive | None = None
    no_estimate_s: Positive | None = None


class CalibrationConfig(Section):
    force_kn: Positive
    frequency_hz: Positive


class DamperConfig(Section):
    position_m: Positive


class CableConfig(Section):
    id: Identifier
    length_m: Positive
    mass_kg_per_m: Positive
    design_force_kn: Positive | None = None
    frequency_hz: KnownModes | None = None
    damper: DamperConfig | None = None
    bending_stiffness_knm2: NonNegative | None = None
    ends: Ends = "pinned"
    axial_stiffness_kn: Positive | None = None
    inclination_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    calibration: CalibrationConfig | None = None
    window: WindowConfig = WindowConfig()
    sensors: Sensors
    temperature: TemperatureConfig | None = None
    fatigue: FatigueConfig | None = None
    alerts: AlertsConfig = AlertsConfig()

    @field_validator("damper")
    @classmethod
    def _in_the_nearer_half(cls, damper: DamperConfig | None, info: ValidationInfo) -> DamperConfig | None:
        length_m = info.data.get("length_m")
        if damper and length_m and damper.position_m >= length_m / 2:
            raise ValueError(
                f"the position of {damper.position_m:g} m must be less than half the length of {length_m:g} m; "
                "measure it in metres from the nearer anchorage"
            )
        return damper

    @property
    def frequency_force_kn(self) -> float | None:
        """The force of a taut string with the lowest mode of ``frequency_hz``."""
        if not self.frequency_hz:
            return None
        mode, frequency_hz = min(self.frequency_hz.items())
        wave_m_per_s = 2 * self.length_m * frequency_hz / mode
        return 1e-3 * self.mass_kg_per_m * wave_m_per_s * wave_m_per_s

    @property
    def has_loss_limit(self) -> bool:
        """Whether any rule is set that would notice a loss of force."""
        limits = self.alerts
        change = limits.force_change_percent or limits.force_change_warning_percent
        drift = limits.force_drift_percent or limits.force_drift_warning_percent
        return bool(change or drift or limits.force_low_kn or limits.force_low_warning_kn)

    @property
    def has_trend(self) -> bool:
        """Whether its force is followed over days."""
        return bool(self.temperature or self.alerts.force_drift_percent or self.alerts.force_drift_warning_percent)

    @property
    def properties(self) -> Cable:
        known = self.calibration
        return Cable(
            length_m=self.length_m,
            mass_kg_per_m=self.mass_kg_per_m,
            design_force_kn=self.design_force_kn,
            bending_stiffness_knm2=self.bending_stiffness_knm2,
            ends=self.ends,
            axial_stiffness_kn=self.axial_stiffness_kn,
            inclination_deg=self.inclination_deg,
            calibration=Calibration(known.force_kn, known.frequency_hz) if known else None,
            known_modes=tuple(sorted((self.frequency_hz or {}).items())),
            damper_position_m=self.damper.position_m if self.damper else None,
        )


MOST_NAMED_MODES = 16
LOWEST_NAMED_HZ = 0.05  # The longest window holds 100 cycles of this.


def _few_and_distinct(modes_hz: tuple[float, ...]) -> tuple[float, ...]:
    if len(modes_hz) > MOST_NAMED_MODES:
        raise ValueError(f"must name at most {MOST_NAMED_MODES} modes, not {len(modes_hz)}")
    if len(set(modes_hz)) < len(modes_hz):
        raise ValueError("must not name a frequency twice")
    if modes_hz and min(modes_hz) < LOWEST_NAMED_HZ:
        raise ValueError(f"must name no mode below {LOWEST_NAMED_HZ:g} Hz")
    return modes_hz


class StructureAlertsConfig(Section):
    """None turns a limit off, and leaves any other key at the core's default."""

    mode_shift_percent: Percent | None = None
    mode_shift_warning_percent: Percent | None = None
    delay_s: NonNegative | None = None
    no_data_s: Positive | None = None
    no_estimate_s: Positive | None = None


class StructureConfig(Section):
    id: Identifier
    modes_hz: Annotated[tuple[Positive, ...], AfterValidator(_few_and_distinct)] = ()
    window: WindowConfig = WindowConfig()
    sensors: Sensors
    alerts: StructureAlertsConfig = StructureAlertsConfig()

    @property
    def has_loss_limit(self) -> bool:
        """Whether any rule is set that would notice a loss of stiffness."""
        return bool(self.alerts.mode_shift_percent or self.alerts.mode_shift_warning_percent)
