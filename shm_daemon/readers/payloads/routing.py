"""The way in for a site's messages: ``TopicRoutes`` says where each one belongs, and ``Decoder`` reads it."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from shm_daemon.config.filters import FilterTree, has_wildcard, without_overlap
from shm_daemon.config.site import Config
from shm_daemon.config.sources import Source
from shm_daemon.model.blocks import Block
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.feed import FORMATS, Feed
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import Packet
from shm_daemon.readers.payloads.sparkplug import SparkplugTopic
from shm_daemon.readers.payloads.thermometer import Measurement, thermometers

CACHED_TOPICS = 4096  # under wildcards; bounded, since a publisher can make up any number of them


@dataclass(frozen=True)
class Route:
    """Where a topic's messages go: to ``sensors``, perhaps a ``thermometer``, and the cables or structures of both.

    A topic that ``describes`` them holds no samples but says how to read those, or that this no longer holds. Its last
    message counts however old it is, so a retained one is wanted, and a new ``Decoder`` should be given it again.
    """

    cables: tuple[str, ...]
    sensors: tuple[str, ...]
    describes: bool
    thermometer: bool = False

    @property
    def wants_retained(self) -> bool:
        """A retained block is of unknown age and would pass for a sign of life. A temperature may tell its age."""
        return self.describes or self.thermometer


class _Subscriber(NamedTuple):
    """A sensor that wants a topic, for its samples or because the topic ``describes`` them."""

    member: str
    sensor: str
    describes: bool


class TopicRoutes:
    """A site's topics: which to subscribe to, and the ``Route`` of each.

    It parses no payload. Raises InputError if a format's library is not installed.
    """

    def __init__(self, config: Config) -> None:
        self._tree: FilterTree[_Subscriber] = FilterTree()
        patterns: dict[str, None] = {}
        self.sparkplug_sources: list[Source] = []
        for member in config.members:
            for sensor in member.sensors:
                source = config.source(sensor)
                FORMATS[source.format].check_installed()
                if source.format == "sparkplug":
                    self.sparkplug_sources.append(source)
                for pattern in _topics_of(source):
                    self._tree.add(pattern, _Subscriber(member.id, sensor.id, describes=pattern != source.topic))
                    patterns[pattern] = None
        self._thermometers: dict[str, list[str]] = {}
        for cable in config.cables:
            if cable.temperature:
                self._thermometers.setdefault(cable.temperature.topic, []).append(cable.id)
        # A retained temperature, too, should arrive before the samples.
        patterns = dict.fromkeys(topic for topic in self._thermometers if topic not in patterns) | patterns
        self._nodes = {SparkplugTopic.of_sensor(each.topic).node_filter: None for each in self.sparkplug_sources}
        self.filters = without_overlap(patterns | self._nodes)
        """To subscribe to. No topic matches two of them."""
        self._exact = {pattern: self._search(pattern) for pattern in patterns if not has_wildcard(pattern)}
        self._cached = lru_cache(CACHED_TOPICS)(self._search)

    def find(self, topic: str) -> Route | None:
        return self._exact.get(topic) or self._cached(topic)

    def wants(self, topic: str) -> bool:
        """Whether it has a route, or counts in the sequence of a Sparkplug node that has one."""
        if self.find(topic):
            return True
        sparkplug = SparkplugTopic.parse(topic)
        return sparkplug is not None and sparkplug.node_filter in self._nodes

    def _search(self, topic: str) -> Route | None:
        found = list(self._tree.overlapping(topic))
        thermometer_cables = self._thermometers.get(topic, [])
        if not (found or thermometer_cables):
            return None
        # A wildcard for samples may take in another sensor's description, which is no message of its own sensor.
        describes = any(each.describes for each in found)
        members = {each.sensor: each.member for each in found if each.describes == describes}
        return Route(
            cables=tuple(dict.fromkeys((*members.values(), *thermometer_cables))),
            sensors=tuple(members),
            describes=describes,
            thermometer=bool(thermometer_cables),
        )


@dataclass(frozen=True, slots=True)
class Decoded:
    """What the decoder made of a message.

    Each block comes with its cable's id. ``errors`` has the cause for each sensor that could not be read, which spares
    the others. ``unknown_devices`` are ids in the payload that no sensor of the decoder has. ``measurements`` has
    one entry for each thermometer on the topic.
    """

    blocks: list[tuple[str, Block]] = field(default_factory=list)
    errors: dict[str, PayloadError] = field(default_factory=dict)
    unknown_devices: set[str] = field(default_factory=set)
    measurements: Sequence[Measurement] = ()


class Decoder:
    """Reads the messages of ``config``'s sensors and thermometers, in their order of arrival.

    Times are on the host's Unix clock. Sensors that are unchanged since the decoder ``before`` keep what they hold.
    """

    def __init__(self, config: Config, before: "Decoder | None" = None) -> None:
        self._routes = TopicRoutes(config)
        self.cables = {sensor.id: member.id for member in config.members for sensor in member.sensors}
        """The id of each sensor's cable or structure."""
        self.thermometers = thermometers(config)
        """By topic."""
        self._feeds: dict[str, Feed] = {}
        for member in config.members:
            for sensor in member.sensors:
                source = config.source(sensor)
                feed = before._feeds.get(sensor.id) if before else None
                if feed is None or (feed.rate_hz, feed.source) != (sensor.rate_hz, source):
                    feed = Feed(sensor.id, sensor.rate_hz, source)
                self._feeds[sensor.id] = feed
        # Topics on which one sensor sends the native payload, and nothing else comes.
        self._shortcuts = {
            feed.source.topic: (self.cables[sensor], feed.native)
            for sensor, feed in self._feeds.items()
            if feed.native
            and (route := self._routes.find(feed.source.topic))
            and route.sensors == (sensor,)
            and not route.thermometer
        }

    def decode(self, topic: str, payload: bytes, arrival: float, retained: bool = False) -> Decoded:
        """Read one message. It raises nothing for a bad payload; see ``Decoded.errors``."""
        if not retained and (shortcut := self._shortcuts.get(topic)):
            cable, read = shortcut
            try:
                return Decoded([(cable, read(payload)[0])], {}, set())
            except PayloadError:
                pass  # The long way finds the same, with the key that settles it.
        return self._decode(Packet(topic, payload), arrival, retained)

    def _decode(self, packet: Packet, arrival: float, retained: bool) -> Decoded:
        decoded = Decoded()
        if not (route := self._routes.find(packet.topic)):
            return decoded

        def take(feed: Feed) -> list[Block]:
            limits.check_size(packet.payload)
            if route.describes:
                # Retained messages come in no order, so of those only the sensor's own description counts.
                if not retained or packet.topic == feed.format.description_topic(feed.source.topic):
                    feed.format.describe(packet)
                return []
            if feed.source.layout.device and not decoded.unknown_devices:
                with suppress(PayloadError):  # reading will meet it again
                    decoded.unknown_devices.update(feed.format.devices(packet))
            return feed.take(packet, arrival)

        if route.describes or not retained:
            self._collect(route.sensors, take, decoded)
        if decoded.unknown_devices:
            decoded.unknown_devices.difference_update(self._feeds[sensor].source.device for sensor in route.sensors)
        if route.thermometer:
            measurements = [each.take(packet, retained) for each in self.thermometers[packet.topic]]
            return replace(decoded, measurements=measurements)
        return decoded

    def flush(self, now: float = math.inf) -> Decoded:
        """The samples that have waited long enough for more to join them; by default, all. Call it every second."""
        decoded = Decoded()
        due = [sensor for sensor, feed in self._feeds.items() if feed.due < now]
        self._collect(due, Feed.flush, decoded)
        return decoded

    def _collect(self, sensors: Iterable[str], step: Callable[[Feed], list[Block]], decoded: Decoded) -> None:
        for sensor in sensors:
            try:
                for block in step(self._feeds[sensor]):
                    decoded.blocks.append((self.cables[sensor], block))
            except PayloadError as error:
                decoded.errors[sensor] = error


def _topics_of(source: Source) -> list[str]:
    """All that concern a sensor. Its description comes first, so that a retained one arrives before the samples."""
    topics = [FORMATS[source.format].description_topic(source.topic), source.topic]
    if source.format == "sparkplug":
        own = SparkplugTopic.of_sensor(source.topic)
        topics += [own.own("DEATH"), own.of_node("BIRTH"), own.of_node("DEATH")]
    return [topic for topic in dict.fromkeys(topics) if topic]
