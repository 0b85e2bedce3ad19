"""The sections of a site's members: its cables, and its structures (decks and pylons). Units are in the keys' names."""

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
from shm_daemon.model.mechanics import MAX_MODES, Cable, Calibration, Ends

MAX_DISPROPORTION = 1.5  # Between two modes' frequencies over their numbers. Great sag lifts the first by less.
MAX_INHARMONICITY = 0.03  # Of a very stiff hanger, whose mode n lies at n·√(1 + 0.03·n²) fundamentals.
MOST_NAMED_MODES = 16  # In a structure's modes_hz.
LOWEST_NAMED_HZ = 0.05  # The longest window holds 100 cycles of this.

_FORMS = "the first mode's frequency, such as 1.08, or frequencies by mode number, such as {2: 2.16, 3: 3.25}"


def parse_known_modes(pairs: Iterable[tuple[object, object]]) -> dict[int, float]:
    """Read pairs of a mode's number and its frequency. Raises ValueError if they cannot be one cable's."""
    modes: dict[int, float] = {}
    for key, value in pairs:
        mode = _mode_number(key)
        if mode in modes:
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


def disproportion(low: tuple[int, float], high: tuple[int, float], inharmonicity: float = 0.0) -> float:
    """The ``high`` mode's frequency over what the ``low`` one predicts. Each is a mode's number and frequency."""
    low_hz, high_hz = (hz / (mode * math.sqrt(1 + inharmonicity * mode**2)) for mode, hz in (low, high))
    return high_hz / low_hz


def _mode_number(key: object) -> int:
    text = str(key).strip()
    if ":" in text:
        raise ValueError(f"put a space after the colon in {text[:40]!r}")
    is_whole = text.isascii() and text.isdecimal() and len(text) < 9
    if not (is_whole and 1 <= int(text) <= MAX_MODES):
        raise ValueError(f"a mode number must be a whole number from 1 to {MAX_MODES}, not {text[:40]!r}")
    return int(text)


def _frequency(value: object) -> float:
    number = to_number(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError("must be a number")
    if not 0 < number < math.inf:
        raise ValueError(f"must be a finite number greater than 0, not {number:g}")
    return float(number)


def _known_modes(value: object) -> dict[int, float]:
    """Read a cable's ``frequency_hz``: one number for mode 1, or frequencies by mode number."""
    if isinstance(value, Mapping):
        return parse_known_modes(value.items())
    if isinstance(value, list | tuple):
        raise ValueError(f"must be {_FORMS}; a list does not say which modes they are")
    if isinstance(value, str) and ":" in value:
        raise ValueError(f"must be {_FORMS}, with the braces and the spaces")
    return {1: _frequency(value)}


def _few_and_distinct(modes_hz: tuple[float, ...]) -> tuple[float, ...]:
    if len(modes_hz) > MOST_NAMED_MODES:
        raise ValueError(f"must name at most {MOST_NAMED_MODES} modes, not {len(modes_hz)}")
    if len(set(modes_hz)) < len(modes_hz):
        raise ValueError("must not name a frequency twice")
    if modes_hz and min(modes_hz) < LOWEST_NAMED_HZ:
        raise ValueError(f"must name no mode below {LOWEST_NAMED_HZ:g} Hz")
    return modes_hz


_HZ_SCHEMA = {"type": ["number", "string"], "exclusiveMinimum": 0, "pattern": f"^{NUMBER.pattern}$"}
_MODES_SCHEMA = _HZ_SCHEMA | {
    "type": ["number", "string", "object"],
    "minProperties": 1,
    "propertyNames": {"pattern": f"^0*({'|'.join(str(mode + 1) for mode in range(MAX_MODES))})$"},
    "additionalProperties": _HZ_SCHEMA,
}

KnownModes = Annotated[dict[int, float], BeforeValidator(_known_modes), WithJsonSchema(_MODES_SCHEMA)]
NamedModes = Annotated[tuple[Positive, ...], AfterValidator(_few_and_distinct)]

# The limits refuse square metres, pascals, millions of cycles and a slope of −1/m.
Area = Annotated[Number, Field(ge=0.1, le=1e7)]
Stress = Annotated[Number, Field(ge=1, le=1e4)]
Cycles = Annotated[Number, Field(ge=1000, le=1e15)]
Slope = Annotated[Number, Field(ge=1, le=25)]


class WindowConfig(Section):
    """The analysis window. A key that is None is chosen from the cable's fundamental."""

    length_s: Positive | None = Field(
        default=None, description="The data behind each estimate. Default: about 60 cycles of the fundamental."
    )
    hop_s: Positive | None = Field(
        default=None, description="The time between results, at most length_s. Default: about 5 cycles."
    )
    lateness_s: NonNegative | None = Field(
        default=None, description="How long a window waits for late blocks. Default: 5, or more for long blocks."
    )

    def over(self, defaults: "WindowConfig") -> "WindowConfig":
        """This window, with the keys that it leaves open taken from ``defaults``."""
        return defaults.model_copy(update=self.model_dump(exclude_none=True))


class SensorConfig(SourceKeys):
    """One accelerometer channel: where its samples come from, and how fast."""

    rate_hz: Positive = Field(description="Samples per second. An error of 1% is 2% in force.")
    burst_period_s: Positive | None = Field(
        default=None, description="For a node that sleeps: the time from one burst to the next."
    )


def _some_sensor(sensors: tuple[SensorConfig, ...]) -> tuple[SensorConfig, ...]:
    if not sensors:
        raise ValueError("must list at least one sensor")
    return sensors


Sensors = Annotated[tuple[SensorConfig, ...], AfterValidator(_some_sensor)]


class AlertsConfig(Section):
    """A cable's limits and delays. None turns a limit off, and leaves any other key at the rule's default."""

    force_high_kn: Positive | None = Field(default=None, description="Fires above this force.")
    force_low_kn: Positive | None = Field(default=None, description="Fires below this force.")
    force_change_percent: Percent | None = Field(
        default=None, description="Fires on a lasting change against the cable's own baseline."
    )
    force_drift_percent: Percent | None = Field(
        default=None, description="Fires when the daily mean force has left its fixed reference."
    )
    vibration_high_m_s2: Positive | None = Field(default=None, description="Fires above this RMS acceleration.")
    force_high_warning_kn: Positive | None = Field(default=None, description="A warning short of force_high_kn.")
    force_low_warning_kn: Positive | None = Field(default=None, description="A warning short of force_low_kn.")
    force_change_warning_percent: Percent | None = Field(
        default=None, description="A warning short of force_change_percent."
    )
    force_drift_warning_percent: Percent | None = Field(
        default=None, description="A warning short of force_drift_percent."
    )
    vibration_high_warning_m_s2: Positive | None = Field(
        default=None, description="A warning short of vibration_high_m_s2."
    )
    delay_s: NonNegative | None = Field(
        default=None, description="How long a force must stay past a limit before the alert fires."
    )
    vibration_delay_s: NonNegative | None = Field(default=None, description="The same for vibration.")
    clear_delay_s: NonNegative | None = Field(
        default=None, description="How long a value must stay back before the alert resolves."
    )
    hysteresis_percent: Annotated[Number, Field(ge=0, lt=100)] | None = Field(
        default=None, description="How far back it must come."
    )
    no_data_s: Positive | None = Field(default=None, description="The silence that raises no_data.")
    no_estimate_s: Positive | None = Field(
        default=None, description="The time with data but no force that raises no_estimate."
    )


class CalibrationConfig(Section):
    """A force known from a jack or lift-off test, and the frequency at the time."""

    force_kn: Positive = Field(description="The force in the test.")
    frequency_hz: Positive = Field(description="The frequency_hz that was reported during the test.")


class DamperConfig(Section):
    """An external damper."""

    position_m: Positive = Field(description="The distance along the cable from the nearer anchorage.")


class FatigueConfig(Section):
    """A cable's steel and its S-N curve, which passes through ``range_mpa`` at ``cycles``."""

    steel_area_mm2: Area = Field(description="The cross-section that carries the force.")
    range_mpa: Stress = Field(description="The stress range that the detail survives for the number of cycles.")
    cycles: Cycles = Field(default=2e6, description="The life at range_mpa.")
    slope: Slope = Field(description="The exponent m of the S-N curve.")
    knee_cycles: Cycles | None = Field(
        default=None, description="The life beyond which second_slope holds. Default: cycles."
    )
    second_slope: Slope | None = Field(default=None, description="The exponent of the S-N curve beyond the knee.")
    cutoff_cycles: Cycles | None = Field(default=None, description="Ranges with a longer life than this do no damage.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.knee_cycles and not self.second_slope:
            raise ValueError("knee_cycles needs a second_slope; for no damage beyond it, give cutoff_cycles instead")
        if self.second_slope and self.second_slope < self.slope:
            raise ValueError(f"second_slope ({self.second_slope:g}) must be at least slope ({self.slope:g})")
        lives = {"cycles": self.cycles, "knee_cycles": self.knee_cycles, "cutoff_cycles": self.cutoff_cycles}
        given = [(key, life) for key, life in lives.items() if life is not None]
        for (earlier_key, earlier), (key, life) in pairwise(given):
            if life < earlier:
                raise ValueError(f"{key} ({life:g}) must be at least {earlier_key} ({earlier:g})")
        return self


class CableConfig(Section):
    """One cable: its properties, its sensors and its limits."""

    id: Identifier = Field(description="Unique among the cables.")
    length_m: Positive = Field(description="The free length between the anchorages. An error of 1% is 2% in force.")
    mass_kg_per_m: Positive = Field(description="With sheath and filler.")
    design_force_kn: Positive | None = Field(
        default=None, description="A hint for the search; the truth may be half or double."
    )
    frequency_hz: KnownModes | None = Field(
        default=None, description="The first mode as once measured, or modes by number: {2: 2.16, 3: 3.25}."
    )
    damper: DamperConfig | None = Field(default=None, description="An external damper, which lifts the modes.")
    bending_stiffness_knm2: NonNegative | None = Field(
        default=None, description="EI, which matters most on short cables."
    )
    ends: Ends = Field(default="pinned", description="How the anchorages hold the cable.")
    axial_stiffness_kn: Positive | None = Field(default=None, description="EA, for the sag of a long cable.")
    inclination_deg: Annotated[Number, Field(ge=0, le=90)] = Field(
        default=0.0, description="The slope from the horizontal, for the sag."
    )
    calibration: CalibrationConfig | None = Field(
        default=None, description="A force known from a jack or lift-off test."
    )
    window: WindowConfig = Field(default=WindowConfig(), description="Overrides the site's window, key by key.")
    sensors: Sensors = Field(description="The cable's sensors, which share one estimate.")
    temperature: TemperatureConfig | None = Field(
        default=None, description="A thermometer, to take the temperature's effect out of the force."
    )
    fatigue: FatigueConfig | None = Field(
        default=None, description="The steel and its S-N curve, to count stress cycles."
    )
    alerts: AlertsConfig = Field(
        default=AlertsConfig(), description="Limits and delays. A limit is critical unless its name says warning."
    )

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
        """The cable as the mechanics take it."""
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


class StructureAlertsConfig(Section):
    """A structure's limits and delays. None turns a limit off, and leaves any other key at the rule's default."""

    mode_shift_percent: Percent | None = Field(
        default=None, description="Fires on a lasting shift of a mode's frequency from its reference."
    )
    mode_shift_warning_percent: Percent | None = Field(
        default=None, description="A warning short of mode_shift_percent."
    )
    delay_s: NonNegative | None = Field(
        default=None, description="How long a shift must last. Default: one window, and at least 120."
    )
    no_data_s: Positive | None = Field(default=None, description="The silence that raises no_data.")
    no_estimate_s: Positive | None = Field(
        default=None, description="The time with data but no mode that raises no_estimate."
    )


class StructureConfig(Section):
    """One structure: a group of sensors on a deck or pylon that share modes."""

    id: Identifier = Field(description="Unique among the cables and structures.")
    modes_hz: NamedModes = Field(
        default=(), description="Rough frequencies of the modes to track. Default: those that are found."
    )
    window: WindowConfig = Field(
        default=WindowConfig(), description="The structure's own window. The site's is for cables."
    )
    sensors: Sensors = Field(description="The sensors that share the modes.")
    alerts: StructureAlertsConfig = Field(
        default=StructureAlertsConfig(),
        description="Limits and delays. A limit is critical unless its name says warning.",
    )

    @property
    def has_loss_limit(self) -> bool:
        """Whether any rule is set that would notice a loss of stiffness."""
        return bool(self.alerts.mode_shift_percent or self.alerts.mode_shift_warning_percent)
