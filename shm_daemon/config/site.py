"""The top level of a configuration: one site, with its sections and its members."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticCustomError

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.conflicts import find_conflicts
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.members import CableConfig, SensorConfig, StructureConfig, WindowConfig
from shm_daemon.config.plausibility import doubts
from shm_daemon.config.sources import SensorDefaults, Source, resolve
from shm_daemon.config.values import Identifier, Location, NonNegative, Number, Section
from shm_daemon.util.text import counted, printable

Member = CableConfig | StructureConfig


class StoreConfig(Section):
    """How much of the disk the contents of ``state_dir`` may take."""

    max_mb: Annotated[Number, Field(ge=1)] = Field(
        default=2000.0, description="The most that the store may take, in millions of bytes."
    )
    captures_mb: NonNegative = Field(default=200.0, description="The same for the samples around alerts. 0 saves none.")


class Config(Section):
    """A site. Each cable's ``window`` already holds the site's values for the keys that the cable left open."""

    site: Identifier = Field(description="The id in every topic: shm/<site>/…")
    broker: BrokerConfig = Field(default=BrokerConfig(), description="The MQTT broker.")
    state_dir: Location | None = Field(
        default=None, description="The folder of the store. Without it, a restart forgets everything."
    )
    store: StoreConfig = Field(default=StoreConfig(), description="How much of the disk state_dir may take.")
    window: WindowConfig = Field(default=WindowConfig(), description="Window keys for all cables.")
    sensor_defaults: SensorDefaults = Field(
        default=SensorDefaults(), description="Keys for all sensors, except those that name another payload.format."
    )
    http: HttpConfig | None = Field(default=None, description="The web listener. Without this section there is none.")
    cables: tuple[CableConfig, ...] = Field(
        default=(), description="The site's cables. A site needs at least one cable or structure."
    )
    structures: tuple[StructureConfig, ...] = Field(
        default=(), description="Groups of deck or pylon sensors whose modes are tracked."
    )

    @field_validator("cables")
    @classmethod
    def _inherit_window(cls, cables: tuple[CableConfig, ...], info: ValidationInfo) -> tuple[CableConfig, ...]:
        site_window = info.data.get("window", WindowConfig())
        return tuple(cable.model_copy(update={"window": cable.window.over(site_window)}) for cable in cables)

    @model_validator(mode="after")
    def _no_conflicts(self) -> Self:
        causes = [problem.cause for problem in find_conflicts(self.model_dump())]
        if causes:
            raise PydanticCustomError("conflict", "{causes}", {"causes": "; ".join(causes)})
        return self

    @property
    def members(self) -> tuple[Member, ...]:
        """The cables and the structures. No two share an id."""
        return *self.cables, *self.structures

    @property
    def warnings(self) -> list[str]:
        """One line for each setting that is valid but will not do what it seems to."""
        return [printable(f"{kind_of(each)} {each.id}: {doubt}") for each in self.members for doubt in doubts(each)]

    def with_members(self, members: Collection[Member]) -> Self:
        """The same site with only these, which may be none."""
        cables = tuple(each for each in members if isinstance(each, CableConfig))
        structures = tuple(each for each in members if isinstance(each, StructureConfig))
        return self.model_copy(update={"cables": cables, "structures": structures})

    def source(self, sensor: SensorConfig) -> Source:
        """Where the sensor's samples come from, with all defaults filled in."""
        return resolve(self.site, self.sensor_defaults, sensor)

    def sensor_topic(self, sensor: SensorConfig) -> str:
        return self.source(sensor).topic


def kind_of(member: Member) -> str:
    return "cable" if isinstance(member, CableConfig) else "structure"


def count_members(members: Iterable[Member]) -> str:
    """The members counted in words, such as ``12 cables and 1 structure``."""
    counts = Counter(map(kind_of, members))
    return " and ".join(counted(count, kind) for kind, count in sorted(counts.items())) or "no cable"
