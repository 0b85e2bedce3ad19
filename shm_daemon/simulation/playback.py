"""A recorded file as the blocks that the sensors of a cable or structure would have sent."""

import math
from collections.abc import Iterator

import numpy as np

from shm_daemon.config.site import Member, kind_of
from shm_daemon.model.blocks import Block
from shm_daemon.readers.files import Record
from shm_daemon.simulation.publisher import BLOCK_S
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

# A fraction. The daemon measures the rate from the blocks' times, and below this it finds no fault with the sensor.
RATE_TOLERANCE = 0.004
# A burst may be taken at the configured rate, and the force is off by twice as much as that rate is.
BURST_RATE_TOLERANCE = 0.0005


def check_fit(record: Record, member: Member) -> None:
    """Raise InputError unless the record's channels can stand in for the member's sensors, in order."""
    sensors = [sensor.id for sensor in member.sensors]
    if len(record.channels) != len(sensors):
        remedy = "pick one for each with --columns" if len(record.channels) > len(sensors) else "each needs its own"
        raise InputError(
            f"{len(record.channels)} column(s) ({listing(record.channels)}) for the {len(sensors)} sensor(s) "
            f"of {kind_of(member)} {member.id!r} ({listing(sensors)}); {remedy}"
        )
    for sensor in member.sensors:
        tolerance = BURST_RATE_TOLERANCE if sensor.burst_period_s else RATE_TOLERANCE
        if not math.isclose(record.rate_hz, sensor.rate_hz, rel_tol=tolerance):
            raise InputError(
                f"sampled at {record.rate_hz:.6g} Hz, but sensor {sensor.id!r} has rate_hz: {sensor.rate_hz:g}; "
                f"if the file is that sensor's, set rate_hz: {record.rate_hz:.6g}"
            )


def play(record: Record, member: Member, start: float) -> Iterator[Block]:
    """The record in blocks of a second, with its first sample at the Unix time ``start``."""
    first = 0
    for part in _regroup(record, max(1, round(BLOCK_S * record.rate_hz))):
        for sensor, samples in zip(member.sensors, part, strict=True):
            yield Block(sensor.id, start + first / record.rate_hz, record.rate_hz, samples)
        first += part.shape[1]


def _regroup(record: Record, size: int) -> Iterator[Floats]:
    rest: Floats = np.empty((len(record.channels), 0))
    for chunk in record.chunks():
        rest = np.concatenate([rest, chunk], axis=1)
        while rest.shape[1] >= size:
            yield rest[:, :size]
            rest = rest[:, size:]
    if rest.size:
        yield rest
