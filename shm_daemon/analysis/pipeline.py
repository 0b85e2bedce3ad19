"""Feeds a record to a cable's monitor as if it were arriving live. Times count from the first sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig, SensorConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Event
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.look_ahead import look_ahead
from shm_daemon.readers.files import Record
from shm_daemon.util.arrays import Floats

BLOCK_S = 1.0  # What sensors usually send, so that windows close as they would in the daemon.


@dataclass(frozen=True)
class Progress:
    """The record has been fed up to ``t``, last of all these (channels, samples)."""

    t: float
    samples: Floats


def sensor_ids(record: Record) -> list[str]:
    """The channels' labels, numbered if any two are the same."""
    if len(set(record.channels)) == len(record.channels):
        return list(record.channels)
    return [f"{label} #{number}" for number, label in enumerate(record.channels, start=1)]


def sensors_of(record: Record) -> tuple[SensorConfig, ...]:
    # These ids never become topics, so they need not pass as such.
    return tuple(SensorConfig.model_construct(id=name, rate_hz=record.rate_hz) for name in sensor_ids(record))


def analyse(record: Record, cable: CableConfig, tracker: CableTracker | None = None) -> Iterator[Event | Progress]:
    """The events of ``cable`` with the record's channels in the place of its sensors, and with no thermometer."""
    recorded = cable.model_copy(update={"sensors": sensors_of(record), "temperature": None})
    tracker = tracker or CableTracker(cable.properties)
    look_ahead(tracker, recorded, partial(feed, record))
    return feed(record, CableMonitor(recorded, tracker))


def feed(record: Record, monitor: Monitor) -> Iterator[Event | Progress]:
    """The events of a ``monitor`` whose sensors are ``sensors_of(record)``."""
    sensors = sensor_ids(record)
    size = max(1, round(BLOCK_S * record.rate_hz))
    fed = 0
    for chunk in record.chunks():
        for begin in range(0, chunk.shape[1], size):
            piece = chunk[:, begin : begin + size]
            start, fed = fed / record.rate_hz, fed + piece.shape[1]
            for sensor, samples in zip(sensors, piece, strict=True):
                yield from monitor.add(Block(sensor, start, record.rate_hz, samples), fed / record.rate_hz)
        yield Progress(fed / record.rate_hz, chunk)
    yield from monitor.finish()
