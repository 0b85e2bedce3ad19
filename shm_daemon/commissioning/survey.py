"""What a recording shows of each sensor, cable and structure, through the daemon's own decoder and monitors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.commissioning.causes import Causes
from shm_daemon.commissioning.listener import Recording
from shm_daemon.commissioning.thermometers import ThermometerFindings
from shm_daemon.config.members import SensorConfig
from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.site import Config, Member
from shm_daemon.config.sources import Source
from shm_daemon.dsp.sample_stats import SampleStats, measure
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Event, ForceResult, ModalResult
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.readers.payloads.routing import Decoded, Decoder, TopicRoutes
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.clock import BRIDGE_S, SensorClock
from shm_daemon.stream.rate import LEAST_STEPS

FLUSH_S = 0.5  # of the recording between looks for samples that wait, as in the daemon
MAX_STRANGERS = 1000
LEVEL_SAMPLES = 100_000  # the first ones, which tell the level well enough


@dataclass
class SensorFindings:
    """``offset_s`` is the sensor's clock less the host's."""

    config: SensorConfig
    source: Source
    messages: int = 0
    retained: bool = False
    errors: Causes = field(default_factory=Causes)
    samples: list[float] = field(default_factory=list)
    offset_s: float = -math.inf

    def __post_init__(self) -> None:
        self._clock = SensorClock(self.config.rate_hz, self.config.burst_period_s or 0.0)
        self._buffer = SampleBuffer(self.config.id, self.config.rate_hz)

    @property
    def rate_hz(self) -> float | None:
        """As the stream measures it, even where no window is ever cut."""
        return 1 / self._clock.fit.period_s if self._clock.fit.steps >= LEAST_STEPS else None

    @property
    def rate_error(self) -> float:
        return self._clock.fit.error

    @property
    def has_clock(self) -> bool:
        return self.source.layout.time != NO_TIME and self.source.layout.time_origin != "boot"

    @property
    def level(self) -> SampleStats | None:
        return measure(Block(self.config.id, 0.0, 1.0, np.array(self.samples)), 0.0, len(self.samples))

    def note(self, block: Block, arrival: float) -> None:
        # The promptest block has the least of the link's delay in it.
        self.offset_s = max(self.offset_s, block.end - 1 / block.rate_hz - arrival)
        self.samples += block.samples[: LEVEL_SAMPLES - len(self.samples)].tolist()
        for placed in self._clock.place(block, arrival, self._buffer):
            self._buffer.add(placed)
            self._buffer.forget_before(placed.t - BRIDGE_S)


@dataclass
class MemberFindings:
    config: Member
    sensors: list[SensorFindings]
    result: ForceResult | ModalResult | None = None

    def note(self, events: Iterable[Event]) -> None:
        """The last result stands, unless it only says that the recording has ended."""
        for event in events:
            if not isinstance(event, ForceResult | ModalResult):
                continue
            if not (self.result and {"gap", "stale"} & set(event.reasons)):
                self.result = event


@dataclass(frozen=True)
class Survey:
    """``strangers`` are the ids in payloads that no sensor has, each with its topic."""

    recording: Recording
    members: list[MemberFindings]
    thermometers: list[ThermometerFindings]
    strangers: dict[str, str]

    @property
    def sensors(self) -> list[SensorFindings]:
        return [sensor for member in self.members for sensor in member.sensors]

    @property
    def all_heard(self) -> bool:
        return all(each.samples for each in self.sensors) and all(each.heard for each in self.thermometers)


def survey(config: Config, recording: Recording) -> Survey:
    return _Surveyor(config, recording).run()


class _Surveyor:
    def __init__(self, config: Config, recording: Recording) -> None:
        self._routes, self._decoder = TopicRoutes(config), Decoder(config)
        self._members = {
            member.id: MemberFindings(member, [SensorFindings(each, config.source(each)) for each in member.sensors])
            for member in config.members
        }
        self._thermometers = {
            each: ThermometerFindings(each) for on_topic in self._decoder.thermometers.values() for each in on_topic
        }
        self._survey = Survey(recording, list(self._members.values()), list(self._thermometers.values()), {})
        self._sensors = {sensor.config.id: sensor for sensor in self._survey.sensors}
        self._monitors: dict[str, Monitor] = {cable.id: CableMonitor(cable) for cable in config.cables}
        self._monitors |= {structure.id: StructureMonitor(structure) for structure in config.structures}

    def run(self) -> Survey:
        recording, strangers = self._survey.recording, self._survey.strangers
        flushed_at = arrival = 0.0
        for message, arrival in recording.messages:
            if arrival - flushed_at >= FLUSH_S:
                self._take(self._decoder.flush(flushed_at := arrival), arrival, b"")
            decoded = self._decoder.decode(message.topic, message.payload, arrival, message.retain)
            self._take(decoded, arrival, message.payload)
            for each in decoded.measurements:
                self._thermometers[each.thermometer].note(each, message.payload, message.retain, arrival)
            for sensor in self._on(message.topic):
                sensor.messages += not message.retain
            if len(strangers) < MAX_STRANGERS:
                strangers.update(dict.fromkeys(sorted(decoded.strangers)[:MAX_STRANGERS], message.topic))
        self._take(self._decoder.flush(), arrival, b"")
        for topic in recording.retained:
            for sensor in self._on(topic):
                sensor.retained = True
        for sensor in self._sensors.values():
            strangers.pop(sensor.source.device, None)
        for name, member in self._members.items():
            member.note(self._monitors[name].finish())
        return self._survey

    def _on(self, topic: str) -> list[SensorFindings]:
        route = self._routes.find(topic)
        return [self._sensors[name] for name in route.sensors] if route and not route.describes else []

    def _take(self, decoded: Decoded, arrival: float, payload: bytes) -> None:
        for name, error in decoded.errors.items():
            self._sensors[name].errors.note(error, payload)
        for name, block in decoded.blocks:
            self._sensors[block.sensor].note(block, arrival)
            self._members[name].note(self._monitors[name].add(block, arrival))
