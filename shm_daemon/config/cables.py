"""The keys of one cable. Units are in the names."""

from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from shm_daemon.cable.properties import Cable, Calibration, Ends
from shm_daemon.config.fatigue import FatigueConfig
from shm_daemon.config.frequencies import KnownModes
from shm_daemon.config.section import Section
from shm_daemon.config.sources import SourceKeys
from shm_daemon.config.temperature import TemperatureConfig
from shm_daemon.config.values import Identifier, NonNegative, Number, Percent, Positive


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
