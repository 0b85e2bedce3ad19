"""Stands in for a site's sensors and thermometers, and publishes what they would send, at any speed.

The blocks come from a ``SimulatedBridge``, or from a recorded file through ``record_blocks``. ``Thermometers`` puts
readings among them.
"""

import asyncio
import json
import math
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from shm_daemon.config.filters import has_wildcard
from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.secrets import load_credentials
from shm_daemon.config.site import Config, Member, kind_of
from shm_daemon.config.sources import TemperatureConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.connection import connect
from shm_daemon.readers.files import Record
from shm_daemon.readers.payloads import json_block
from shm_daemon.readers.payloads.json_formats import Path, to_path
from shm_daemon.readers.payloads.readings import Packet
from shm_daemon.readers.payloads.thermometer import SCALES, TIME_PATH, ThermometerDecoder, thermometers
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.tasks import race
from shm_daemon.util.text import listing

# What sensors usually send in one message.
BLOCK_S = 1.0

# How far a record's rate may be from a sensor's, as a fraction. The daemon measures the rate from the blocks' times,
# and below this it finds no fault with the sensor.
RATE_TOLERANCE = 0.004
# A burst may be taken at the configured rate, and the force is off by twice as much as that rate is.
BURST_RATE_TOLERANCE = 0.0005

# Between readings, unless a cable would take that for a silence.
READING_PERIOD_S = 30.0
READING_DECIMALS = 2
# A larger number in a path is a key, such as a serial number, and not a place in a list.
LONGEST_LIST = 100
# A time and a temperature to try a layout with. It is plausible in no other unit.
_TEST_READING = 1_780_000_000.0, 31.0


def check_publishable(config: Config, members: Iterable[Member]) -> None:
    """Raise InputError unless the daemon would read our payloads as those of these members' sensors."""
    for sensor in (sensor for member in members for sensor in member.sensors):
        source = config.source(sensor)
        if not source.native or has_wildcard(source.topic):
            cause = "a wildcard in its topic" if source.native else f"a payload of its own ({source.format})"
            raise InputError(
                f"sensor {sensor.id!r} has {cause}, and this command publishes only the default JSON blocks; "
                "use a copy of the configuration with no sensor_defaults, topic, device, channel or payload"
            )


async def publish_blocks(config: Config, blocks: Iterable[Block | Message], speed: float) -> int:
    """Publish each block once its last sample is due, and return their count when the broker has them all.

    A message among them follows the block before it at once.
    """
    topics = {sensor.id: config.sensor_topic(sensor) for member in config.members for sensor in member.sensors}
    load_credentials(config.broker)  # A missing secret is a wrong configuration, not an absent broker.
    count = 0
    # Under the daemon's client id, or another publisher's, the broker would throw that one out.
    async with connect(config.broker, f"shm-sensors-{secrets.token_hex(4)}") as connection:
        started = time.monotonic()
        first_t = None
        for block in blocks:
            if isinstance(block, Message):
                await connection.publish(block)
                continue
            if first_t is None:
                first_t = block.t
            wait_s = started + (block.end - first_t) / speed - time.monotonic()
            if wait_s > 0:
                await race(asyncio.sleep(wait_s), connection.watch())
            else:
                await asyncio.sleep(0)  # Lets other tasks run.
            for part in _split(block):
                await connection.publish(Message(topics[block.sensor], json_block.encode(part)))
                count += 1
        await connection.flush()
    return count


def check_replayable(record: Record, member: Member) -> None:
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


def record_blocks(record: Record, member: Member, start: float) -> Iterator[Block]:
    """The record in blocks of a second, with its first sample at the Unix time ``start``."""
    first = 0
    for part in _regroup(record, max(1, round(BLOCK_S * record.rate_hz))):
        for sensor, samples in zip(member.sensors, part, strict=True):
            yield Block(sensor.id, start + first / record.rate_hz, record.rate_hz, samples)
        first += part.shape[1]


class Thermometers:
    """A site's simulated thermometers: one message for each topic, laid out as the cables on that topic read it.

    All read ``celsius``, a function of Unix time. ``notes`` says which of them cannot be simulated, and why.
    """

    def __init__(self, config: Config, celsius: Callable[[float], Floats]) -> None:
        self.notes: list[str] = []
        self.topics: dict[str, list[TemperatureConfig]] = {}
        self._celsius = celsius
        self._last_t = -math.inf
        ages_s = [cable.temperature.max_age_s for cable in config.cables if cable.temperature]
        self._period_s = min([READING_PERIOD_S, *(age_s / 2 for age_s in ages_s)])
        taken = {config.sensor_topic(sensor) for member in config.members for sensor in member.sensors}
        for topic, readers in thermometers(config).items():
            layouts = [reader.config for reader in readers]
            if topic in taken:
                cause = "a sensor has that topic too"
            elif not _reads_back(topic, layouts):
                cause = "one message cannot hold every value, time and unit that is asked of it"
            else:
                self.topics[topic] = layouts
                continue
            self.notes.append(f"the thermometer on {topic} stays silent, since {cause}; give it a topic of its own")

    def add_readings(self, blocks: Iterable[Block]) -> Iterator[Block | Message]:
        """The blocks, each followed by the readings that are due."""
        for block in blocks:
            yield block
            if self.topics and block.t >= self._last_t + self._period_s:
                self._last_t = block.t
                celsius = float(self._celsius(block.t))
                for topic, layouts in self.topics.items():
                    yield Message(topic, _thermometer_payload(layouts, block.t, celsius))


def _split(block: Block) -> Iterable[Block]:
    """The block in parts that each fit a payload."""
    for first in range(0, len(block.samples), json_block.SAFE_SAMPLES):
        samples = block.samples[first : first + json_block.SAFE_SAMPLES]
        yield Block(block.sensor, block.t + first / block.rate_hz, block.rate_hz, samples)


def _regroup(record: Record, size: int) -> Iterator[Floats]:
    """The record in pieces of ``size`` samples, and then the rest."""
    rest: Floats = np.empty((len(record.channels), 0))
    for chunk in record.chunks():
        rest = np.concatenate([rest, chunk], axis=1)
        while rest.shape[1] >= size:
            yield rest[:, :size]
            rest = rest[:, size:]
    if rest.size:
        yield rest


def _reads_back(topic: str, layouts: Sequence[TemperatureConfig]) -> bool:
    """Whether the daemon would get the right reading from one message in each of these layouts."""
    t, celsius = _TEST_READING
    packet = Packet(topic, _thermometer_payload(layouts, t, celsius))
    readings = (ThermometerDecoder(layout).take(packet, retained=False).reading for layout in layouts)
    return all(each and round(each.celsius) == celsius and each.t in (None, t) for each in readings)


def _thermometer_payload(layouts: Sequence[TemperatureConfig], t: float, celsius: float) -> bytes:
    """One reading in all the layouts. Where two paths clash, the later one wins, and a value wins over a time."""
    root: Any = None
    for layout in layouts:
        if layout.time != NO_TIME:
            root = _put(root, to_path(layout.time) if layout.time else TIME_PATH, t)
    for layout in layouts:
        zero, degrees = SCALES[layout.unit]
        path = to_path(layout.value or ("temperature_c" if layout.unit == "C" else "temperature"))
        root = _put(root, path, round(zero + degrees * celsius, READING_DECIMALS))
    return json.dumps(_with_lists(root)).encode()


def _put(node: Any, path: Path, value: float) -> Any:
    """A copy of the tree ``node`` with ``value`` at ``path``."""
    if not path:
        return value
    branch = node if isinstance(node, dict) else {}
    return branch | {path[0]: _put(branch.get(path[0]), path[1:], value)}


def _with_lists(node: Any) -> Any:
    """The tree with each mapping whose keys are small numbers turned into a list."""
    if not isinstance(node, dict):
        return node
    branch = {key: _with_lists(value) for key, value in node.items()}
    if branch.keys() <= set(map(str, range(LONGEST_LIST))):
        return [branch.get(str(place)) for place in range(1 + max(map(int, branch)))]
    return branch
