"""Every key of the configuration. Units are in the names."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticCustomError

from shm_daemon.cable.properties import Cable, Calibration, Ends
from shm_daemon.config.conflicts import default_topic, find_conflicts
from shm_daemon.config.values import Host, Identifier, Integer, NonNegative, Number, Positive, Text, Topic

Port = Annotated[Integer, Field(ge=1, le=65535)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, data: object) -> object:
        """A heading whose keys are all commented out is a section with no keys."""
        return {} if data == "" else data


class BrokerConfig(Section):
    host: Host = "127.0.0.1"
    port: Port = 1883
    client_id: Text | None = None
    keepalive_s: Annotated[Integer, Field(ge=1, le=65535)] = 30


class HttpConfig(Section):
    host: Host = "127.0.0.1"
    port: Port = 8080


class WindowConfig(Section):
    """None leaves the choice to the core, which follows the cable's fundamental."""

    length_s: Positive | None = None
    hop_s: Positive | None = None
    lateness_s: NonNegative | None = None

    def over(self, defaults: "WindowConfig") -> "WindowConfig":
        """This window, with the keys that it leaves open taken from ``defaults``."""
        return defaults.model_copy(update=self.model_dump(exclude_none=True))


class SensorConfig(Section):
    id: Identifier
    rate_hz: Positive
    topic: Topic | None = None


class AlertsConfig(Section):
    """None turns each of the three limits off, and leaves each of the other keys at the core's default."""

    force_high_kn: Positive | None = None
    force_low_kn: Positive | None = None
    force_change_percent: Annotated[Number, Field(gt=0, lt=100)] | None = None
    delay_s: NonNegative | None = None
    clear_delay_s: NonNegative | None = None
    hysteresis_percent: Annotated[Number, Field(ge=0, lt=100)] | None = None
    no_data_s: Positive | None = None
    no_estimate_s: Positive | None = None


class CalibrationConfig(Section):
    force_kn: Positive
    frequency_hz: Positive


class CableConfig(Section):
    id: Identifier
    length_m: Positive
    mass_kg_per_m: Positive
    design_force_kn: Positive | None = None
    bending_stiffness_knm2: NonNegative | None = None
    ends: Ends = "pinned"
    axial_stiffness_kn: Positive | None = None
    inclination_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    calibration: CalibrationConfig | None = None
    window: WindowConfig = WindowConfig()
    sensors: tuple[SensorConfig, ...]
    alerts: AlertsConfig = AlertsConfig()

    @field_validator("sensors")
    @classmethod
    def _some_sensor(cls, sensors: tuple[SensorConfig, ...]) -> tuple[SensorConfig, ...]:
        if not sensors:
            raise ValueError("must list at least one sensor")
        return sensors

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
        )


class Config(Section):
    """A site. Each cable's ``window`` already holds the site's values for the keys that the cable left open."""

    site: Identifier
    broker: BrokerConfig = BrokerConfig()
    state_dir: Path | None = None
    window: WindowConfig = WindowConfig()
    http: HttpConfig | None = None
    cables: tuple[CableConfig, ...]

    @field_validator("state_dir", mode="before")
    @classmethod
    def _some_folder(cls, folder: object) -> object:
        if isinstance(folder, str) and (not folder.strip() or "\0" in folder):
            raise ValueError("must be the path of a folder")
        return folder

    @field_validator("cables")
    @classmethod
    def _inherit_window(cls, cables: tuple[CableConfig, ...], info: ValidationInfo) -> tuple[CableConfig, ...]:
        if not cables:
            raise ValueError("must list at least one cable")
        site_window = info.data.get("window", WindowConfig())
        return tuple(cable.model_copy(update={"window": cable.window.over(site_window)}) for cable in cables)

    @model_validator(mode="after")
    def _no_conflicts(self) -> Self:
        causes = [problem.cause for problem in find_conflicts(self.model_dump())]
        if causes:
            raise PydanticCustomError("conflict", "{causes}", {"causes": "; ".join(causes)})
        return self

    @property
    def warnings(self) -> list[str]:
        """One line for each setting that is valid but will not do what it seems to."""
        return ["http is configured, but this version has no HTTP listener"] if self.http else []

    def sensor_topic(self, sensor: SensorConfig) -> str:
        return sensor.topic or default_topic(self.site, sensor.id)
