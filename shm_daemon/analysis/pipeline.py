"""Feeds a record to a cable's monitor as if it were arriving live. Times count from the first sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.config.cables import CableConfig, SensorConfig
from shm_daemon.events import Event
from shm_daemon.formats.files import Record
from shm_daemon.monitor import CableMonitor, Tracker
from shm_daemon.stream.blocks import Block

BLOCK_S = 1.0  # What sensors usually send, so that windows close as they would in the daemon.


@dataclass(frozen=True)
class Progress:
    """The record has been fed up to ``t``. ``lost`` of the ``samples`` just fed were missing."""

    t: float
    samples: int
    lost: int


def analyse(record: Record, cable: CableConfig, tracker: Tracker | None = None) -> Iterator[Event | Progress]:
    """The events of ``cable`` with the record's channels in the place of its sensors."""
    sensors = tuple(SensorConfig(id=str(index), rate_hz=record.rate_hz) for index in range(len(record.channels)))
    monitor = CableMonitor(cable.model_copy(update={"sensors": sensors}), tracker)
    size = max(1, round(BLOCK_S * record.rate_hz))
    fed = 0
    for chunk in record.chunks():
        for begin in range(0, chunk.shape[1], size):
            piece = chunk[:, begin : begin + size]
            start, fed = fed / record.rate_hz, fed + piece.shape[1]
            now = fed / record.rate_hz
            for sensor, samples in zip(sensors, piece, strict=True):
                yield from monitor.add(Block(sensor.id, start, record.rate_hz, samples), now)
            yield Progress(now, piece.size, int(np.isnan(piece).sum()))
    yield from monitor.finish()
