"""Finds what a recording shows of each sensor, thermometer, cable and structure.

It uses the daemon's own decoder and monitors, so that it finds what the daemon would.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.commissioning.listener import EXCERPT_BYTES, Recording
from shm_daemon.config.members import SensorConfig
from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.site import Config, Member
from shm_daemon.config.sources import Source
from shm_daemon.dsp.sample_stats import SampleStats, measure
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Event, ForceResult, ModalResult
from shm_daemon.model.topics import Message
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.routing import Decoded, Decoder, TopicRoutes
from shm_daemon.readers.payloads.thermometer import Measurement, ThermometerDecoder
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.rate import LEAST_STAMP_INTERVALS
from shm_daemon.stream.sensor_clock import LONGEST_COUNTED_GAP_S, SensorClock

MAX_CAUSES = 3  # kept for each sender; the rest are only counted

_NO_NUMBERS = str.maketrans("", "", "0123456789.:+-")

FLUSH_S = 0.5  # of the recording between looks for samples that wait, as in the daemon
MAX_UNKNOWN_DEVICES = 1000
KEPT_SAMPLES = 100_000  # the first ones, which tell the RMS well enough


@dataclass
class PayloadErrors:
    """A count of one sender's payloads that could not be read, with the first few causes.

    ``starts`` holds the start of the first payload with each cause. Causes that differ only in numbers are one.
    """

    count: int = 0
    starts: dict[str, bytes] = field(default_factory=dict)

    def add(self, error: PayloadError, payload: bytes) -> None:
        self.count += 1
        known = (cause.translate(_NO_NUMBERS) for cause in self.starts)
        if len(self.starts) < MAX_CAUSES and str(error).translate(_NO_NUMBERS) not in known:
            self.starts[str(error)] = payload[:EXCERPT_BYTES]


@dataclass
class SensorFindings:
    """What a recording shows of one sensor.

    ``messages`` counts those on its topic that were not retained. ``samples`` are its first ones, and ``offset_s`` is
    its clock less the host's.
    """

    config: SensorConfig
    source: Source
    messages: int = 0
    retained: bool = False
    errors: PayloadErrors = field(default_factory=PayloadErrors)
    samples: list[float] = field(default_factory=list)
    offset_s: float = -math.inf

    def __post_init__(self) -> None:
        self._clock = SensorClock(self.config.rate_hz, self.config.burst_period_s or 0.0)
        self._buffer = SampleBuffer(self.config.id, self.config.rate_hz)

    @property
    def rate_hz(self) -> float | None:
        """The sample rate as the stream measures it, even where no window is ever cut."""
        return 1 / self._clock.fit.period_s if self._clock.fit.steps >= LEAST_STAMP_INTERVALS else None

    @property
    def rate_error(self) -> float:
        return self._clock.fit.error

    @property
    def has_clock(self) -> bool:
        """Whether its times are dates, which can be compared with the host's."""
        return self.source.layout.time != NO_TIME and self.source.layout.time_origin != "boot"

    @property
    def stats(self) -> SampleStats | None:
        return measure(Block(self.config.id, 0.0, 1.0, np.array(self.samples)), 0.0, len(self.samples))

    def add(self, block: Block, arrival: float) -> None:
        # The promptest block has the least of the link's delay in it.
        self.offset_s = max(self.offset_s, block.end - 1 / block.rate_hz - arrival)
        self.samples += block.samples[: KEPT_SAMPLES - len(self.samples)].tolist()
        for placed in self._clock.place(block, arrival, self._buffer):
            self._buffer.add(placed)
            self._buffer.forget_before(placed.t - LONGEST_COUNTED_GAP_S)


@dataclass
class ThermometerFindings:
    """What a recording shows of one thermometer.

    ``celsius`` is the last reading that the daemon would take, and ``offset_s`` is its time less that of its arrival.
    ``messages`` counts those that were not retained.
    """

    thermometer: ThermometerDecoder
    messages: int = 0
    retained: bool = False
    errors: PayloadErrors = field(default_factory=PayloadErrors)
    celsius: float | None = None
    offset_s: float | None = None

    @property
    def topic(self) -> str:
        return self.thermometer.config.topic

    @property
    def heard(self) -> bool:
        """Whether it gave a usable reading. A retained one counts only while it is young enough to be used."""
        if self.celsius is None:
            return False
        return self.messages > 0 or abs(self.offset_s or 0.0) <= self.thermometer.config.max_age_s

    def add(self, measurement: Measurement, payload: bytes, retained: bool, arrival: float) -> None:
        if retained:
            self.retained = True
        else:
            self.messages += 1
        if measurement.error:
            self.errors.add(measurement.error, payload)
        elif reading := measurement.reading:
            self.celsius = reading.celsius
            self.offset_s = None if reading.t is None else reading.t - arrival


@dataclass
class MemberFindings:
    """What a recording shows of one cable or structure."""

    config: Member
    sensors: list[SensorFindings]
    result: ForceResult | ModalResult | None = None

    def add(self, events: Iterable[Event]) -> None:
        """The last result stands, unless it only says that the recording has ended."""
        for event in events:
            if not isinstance(event, ForceResult | ModalResult):
                continue
            has_ended = "gap" in event.reasons or "stale" in event.reasons
            if not (self.result and has_ended):
                self.result = event


@dataclass(frozen=True)
class Survey:
    """All that a recording shows. ``unknown_devices`` are the ids in payloads that no sensor has, with their topics."""

    recording: Recording
    members: list[MemberFindings]
    thermometers: list[ThermometerFindings]
    unknown_devices: dict[str, str]

    @property
    def sensors(self) -> list[SensorFindings]:
        return [sensor for member in self.members for sensor in member.sensors]

    @property
    def all_heard(self) -> bool:
        return all(each.samples for each in self.sensors) and all(each.heard for each in self.thermometers)


def survey(config: Config, recording: Recording) -> Survey:
    """Play the recording to the monitors of this configuration."""
    return _Surveyor(config, recording).run()


class _Surveyor:
    """Fills a ``Survey`` from the messages of a recording, in their order."""

    def __init__(self, config: Config, recording: Recording) -> None:
        self._routes = TopicRoutes(config)
        self._decoder = Decoder(config)
        self._members = {
            member.id: MemberFindings(member, [SensorFindings(each, config.source(each)) for each in member.sensors])
            for member in config.members
        }
        self._thermometers = {
            each: ThermometerFindings(each) for on_topic in self._decoder.thermometers.values() for each in on_topic
        }
        self._survey = Survey(
            recording,
            members=list(self._members.values()),
            thermometers=list(self._thermometers.values()),
            unknown_devices={},
        )
        self._sensors = {sensor.config.id: sensor for sensor in self._survey.sensors}
        self._monitors: dict[str, Monitor] = {cable.id: CableMonitor(cable) for cable in config.cables}
        self._monitors |= {structure.id: StructureMonitor(structure) for structure in config.structures}

    def run(self) -> Survey:
        recording = self._survey.recording
        flushed_at = arrival = 0.0
        for message, arrival in recording.messages:
            if arrival - flushed_at >= FLUSH_S:
                flushed_at = arrival
                self._add_decoded(self._decoder.flush(arrival), arrival, payload=b"")
            self._add_message(message, arrival)
        self._add_decoded(self._decoder.flush(), arrival, payload=b"")
        for topic in recording.retained:
            for sensor in self._sensors_on(topic):
                sensor.retained = True
        for sensor in self._sensors.values():
            self._survey.unknown_devices.pop(sensor.source.device, None)
        for name, member in self._members.items():
            member.add(self._monitors[name].finish())
        return self._survey

    def _add_message(self, message: Message, arrival: float) -> None:
        decoded = self._decoder.decode(message.topic, message.payload, arrival, message.retain)
        self._add_decoded(decoded, arrival, message.payload)
        for measurement in decoded.measurements:
            self._thermometers[measurement.thermometer].add(measurement, message.payload, message.retain, arrival)
        if not message.retain:
            for sensor in self._sensors_on(message.topic):
                sensor.messages += 1
        unknown = self._survey.unknown_devices
        if len(unknown) < MAX_UNKNOWN_DEVICES:
            unknown.update(dict.fromkeys(sorted(decoded.unknown_devices)[:MAX_UNKNOWN_DEVICES], message.topic))

    def _sensors_on(self, topic: str) -> list[SensorFindings]:
        route = self._routes.find(topic)
        return [self._sensors[name] for name in route.sensors] if route and not route.describes else []

    def _add_decoded(self, decoded: Decoded, arrival: float, payload: bytes) -> None:
        for name, error in decoded.errors.items():
            self._sensors[name].errors.add(error, payload)
        for name, block in decoded.blocks:
            self._sensors[block.sensor].add(block, arrival)
            self._members[name].add(self._monitors[name].add(block, arrival))
