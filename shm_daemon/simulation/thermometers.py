"""Stands in for a site's thermometers: one message a topic, laid out as the cables on that topic read it."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.site import Config
from shm_daemon.config.sources import TemperatureConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.topics import Message
from shm_daemon.readers.payloads.json_paths import Path, to_path
from shm_daemon.readers.payloads.readings import Packet
from shm_daemon.readers.payloads.thermometer import SCALES, TIME_PATH, ThermometerDecoder, thermometers
from shm_daemon.util.arrays import Floats

# Between readings, unless a cable would take that for a silence.
PERIOD_S = 30.0
DECIMALS = 2
# A larger number in a path is a key, such as a serial number, and not a place in a list.
LONGEST_LIST = 100
# A time and a temperature to try a layout with. It is plausible in no other unit.
_TRIAL = 1_780_000_000.0, 31.0


class Thermometers:
    """All read ``celsius``, a function of Unix time. ``notes`` says which of them cannot be simulated, and why."""

    def __init__(self, config: Config, celsius: Callable[[float], Floats]) -> None:
        self.notes: list[str] = []
        self.topics: dict[str, list[TemperatureConfig]] = {}
        self._celsius = celsius
        self._last_t = -math.inf
        ages_s = [cable.temperature.max_age_s for cable in config.cables if cable.temperature]
        self._period_s = min([PERIOD_S, *(age_s / 2 for age_s in ages_s)])
        taken = {config.sensor_topic(sensor) for member in config.members for sensor in member.sensors}
        for topic, readers in thermometers(config).items():
            ways = [reader.config for reader in readers]
            if topic in taken:
                cause = "a sensor has that topic too"
            elif not _reads_back(topic, ways):
                cause = "one message cannot hold every value, time and unit that is asked of it"
            else:
                self.topics[topic] = ways
                continue
            self.notes.append(f"the thermometer on {topic} stays silent, since {cause}; give it a topic of its own")

    def among(self, blocks: Iterable[Block]) -> Iterator[Block | Message]:
        """The blocks, each followed by the readings that are due."""
        for block in blocks:
            yield block
            if self.topics and block.t >= self._last_t + self._period_s:
                self._last_t, celsius = block.t, float(self._celsius(block.t))
                for topic, ways in self.topics.items():
                    yield Message(topic, _payload(ways, block.t, celsius))


def _reads_back(topic: str, ways: Sequence[TemperatureConfig]) -> bool:
    t, celsius = _TRIAL
    packet = Packet(topic, _payload(ways, t, celsius))
    readings = (ThermometerDecoder(way).take(packet, retained=False).reading for way in ways)
    return all(each and round(each.celsius) == celsius and each.t in (None, t) for each in readings)


def _payload(ways: Sequence[TemperatureConfig], t: float, celsius: float) -> bytes:
    """Where two paths clash, the later one wins, and a value wins over a time."""
    root: Any = None
    for way in ways:
        if way.time != NO_TIME:
            root = _put(root, to_path(way.time) if way.time else TIME_PATH, t)
    for way in ways:
        zero, degrees = SCALES[way.unit]
        path = to_path(way.value or ("temperature_c" if way.unit == "C" else "temperature"))
        root = _put(root, path, round(zero + degrees * celsius, DECIMALS))
    return json.dumps(_with_lists(root)).encode()


def _put(node: Any, path: Path, value: float) -> Any:
    if not path:
        return value
    branch = node if isinstance(node, dict) else {}
    return branch | {path[0]: _put(branch.get(path[0]), path[1:], value)}


def _with_lists(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    branch = {key: _with_lists(value) for key, value in node.items()}
    if branch.keys() <= set(map(str, range(LONGEST_LIST))):
        return [branch.get(str(place)) for place in range(1 + max(map(int, branch)))]
    return branch
