"""Plays a record to a monitor as if it were arriving live. Times count from the first sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig, SensorConfig, StructureConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Event
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.look_ahead import look_ahead
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.readers.files import Record
from shm_daemon.util.arrays import Floats

BLOCK_S = 1.0  # What sensors usually send, so that windows close as they would in the daemon.


@dataclass(frozen=True)
class Progress:
    """A mark among the events: the record has been played up to ``t``.

    ``samples`` (channels, samples) are those played since the last mark.
    """

    t: float
    samples: Floats


def cable_events(record: Record, cable: CableConfig, tracker: CableTracker | None = None) -> Iterator[Event | Progress]:
    """The events of ``cable`` with the record's channels in the place of its sensors, and with no thermometer."""
    recorded = cable.model_copy(update={"sensors": _sensors(record), "temperature": None})
    tracker = tracker or CableTracker(cable.properties)
    look_ahead(tracker, recorded, partial(_play, record))
    return _play(record, CableMonitor(recorded, tracker))


def structure_events(record: Record, structure: StructureConfig) -> Iterator[Event | Progress]:
    """The events of ``structure`` with the record's channels in the place of its sensors."""
    recorded = structure.model_copy(update={"sensors": _sensors(record)})
    return _play(record, StructureMonitor(recorded))


def sensor_ids(record: Record) -> list[str]:
    """The channels' labels, numbered if any two are the same."""
    if len(set(record.channels)) == len(record.channels):
        return list(record.channels)
    return [f"{label} #{number}" for number, label in enumerate(record.channels, start=1)]


def _sensors(record: Record) -> tuple[SensorConfig, ...]:
    # These ids never become topics, so they need not pass as such.
    return tuple(SensorConfig.model_construct(id=name, rate_hz=record.rate_hz) for name in sensor_ids(record))


def _play(record: Record, monitor: Monitor) -> Iterator[Event | Progress]:
    """The events of a ``monitor`` whose sensors are the record's channels."""
    sensors = sensor_ids(record)
    block_size = max(1, round(BLOCK_S * record.rate_hz))
    played = 0
    for chunk in record.chunks():
        for first in range(0, chunk.shape[1], block_size):
            piece = chunk[:, first : first + block_size]
            start = played / record.rate_hz
            played += piece.shape[1]
            for sensor, samples in zip(sensors, piece, strict=True):
                yield from monitor.add(Block(sensor, start, record.rate_hz, samples), played / record.rate_hz)
        yield Progress(played / record.rate_hz, chunk)
    yield from monitor.finish()
