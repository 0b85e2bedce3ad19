"""Checks between keys: ids that repeat, limits out of order, and sensors that would read the same samples.

They work on plain data that may be wrong in other ways too, so that one pass over a file reports every mistake.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

from pydantic import ValidationError

from shm_daemon.config.filters import FilterTree
from shm_daemon.config.sources import (
    SensorDefaults,
    Source,
    SourceKeys,
    TemperatureConfig,
    find_flaws,
    inherited,
    resolve,
)
from shm_daemon.config.values import to_number
from shm_daemon.util.text import nearest

PUBLISHED_SUBTOPICS = (
    "status",
    "cables",
    "structures",
    "alerts",
)  # Below shm/<site>/, the daemon publishes under these.

_DEFAULTS = ("sensor_defaults",)
_KINDS = {"cables": "cable", "structures": "structure"}

# The limits that are given must rise along each of these.
_RISING_LIMITS = (
    ("force_low_kn", "force_low_warning_kn", "force_high_warning_kn", "force_high_kn"),
    ("force_change_warning_percent", "force_change_percent"),
    ("force_drift_warning_percent", "force_drift_percent"),
    ("mode_shift_warning_percent", "mode_shift_percent"),
    ("vibration_high_warning_m_s2", "vibration_high_m_s2"),
)

KeyPath = tuple[str | int, ...]  # Such as ("cables", 0, "length_m").
_Keys = TypeVar("_Keys", bound=SensorDefaults)


@dataclass(frozen=True)
class Problem:
    """A mistake in the key at ``path``. ``other`` is the key that it conflicts with."""

    path: KeyPath
    cause: str
    other: KeyPath | None = None


def find_conflicts(config: object) -> Iterator[Problem]:
    """Every conflict in a configuration, given as plain dicts and lists."""
    yield from _check_window(config, ("window",))
    yield from _check_some_member(config)
    members: dict[str, KeyPath] = {}
    sensors: dict[str, KeyPath] = {}
    for key, kind in _KINDS.items():
        for member in _items(config, (key,)):
            yield from _check_unique_id(config, member, kind, seen=members)
            yield from _check_window(config, (*member, "window"), inherits=kind == "cable")
            yield from _check_limits(config, (*member, "alerts"))
            for sensor in _items(config, (*member, "sensors")):
                yield from _check_unique_id(config, sensor, "sensor", seen=sensors)
    claims = _TopicClaims(str(_value_at(config, ("site",))))
    sensor_paths = [id_path[:-1] for id_path in sensors.values()]
    # A mistake in the defaults is found once for each sensor, and reported once.
    yield from dict.fromkeys(_check_sources(config, sensor_paths, claims))
    yield from _check_thermometers(config, claims)


def _check_unique_id(config: object, owner: KeyPath, kind: str, seen: dict[str, KeyPath]) -> Iterator[Problem]:
    path = (*owner, "id")
    value = _value_at(config, path)
    if not isinstance(value, str) or not value:
        return
    if value in seen:
        yield Problem(path, f"the {kind} id {value!r} is already in use", seen[value])
    else:
        seen[value] = path


def _check_some_member(config: object) -> Iterator[Problem]:
    """A whole site needs a cable or a structure. A list that is misspelt, or is no list, is reported elsewhere."""
    if isinstance(config, Mapping) and "site" in config and all(config.get(key, ()) in ((), []) for key in _KINDS):
        meant = (nearest(str(key), _KINDS) for key in config if key not in _KINDS)
        if not any(meant):
            yield Problem(("cables",), "the site must list at least one cable or structure")


def _check_window(config: object, window: KeyPath, inherits: bool = True) -> Iterator[Problem]:
    """The hop must fit in the window. With ``inherits``, a key that is left out has the site's value."""
    own_keys = [(*window, key) for key in ("length_s", "hop_s") if _value_at(config, (*window, key)) is not None]

    def in_force(key: str) -> KeyPath:
        if inherits and (*window, key) not in own_keys:
            return ("window", key)
        return (*window, key)

    length_key, hop_key = in_force("length_s"), in_force("hop_s")
    length, hop = _positive_at(config, length_key), _positive_at(config, hop_key)
    if own_keys and length and hop and hop > length:
        cause = f"the hop of {hop:g} s must not be longer than the window of {length:g} s"
        blamed = own_keys[-1]
        yield Problem(blamed, cause, length_key if blamed == hop_key else hop_key)


def _check_limits(config: object, alerts: KeyPath) -> Iterator[Problem]:
    for keys in _RISING_LIMITS:
        given = [(key, limit) for key in keys if (limit := _positive_at(config, (*alerts, key)))]
        for (low_key, low), (high_key, high) in pairwise(given):
            if low >= high:
                cause = f"{low:g} must be below {high_key}, which is {high:g}"
                yield Problem((*alerts, low_key), cause, (*alerts, high_key))


def _check_sources(config: object, sensors: Iterable[KeyPath], claims: "_TopicClaims") -> Iterator[Problem]:
    """Each sensor's topic and payload keys must go together, and pick samples that no other sensor reads."""
    site = str(_value_at(config, ("site",)))
    given_defaults = _value_at(config, _DEFAULTS)
    defaults = _source_keys(SensorDefaults, given_defaults)
    if defaults is None:
        return
    for sensor in sensors:
        keys = _source_keys(SourceKeys, _value_at(config, sensor))
        if keys is None:
            continue
        flaws = list(find_flaws(site, defaults, keys))
        takes_defaults = bool(given_defaults) and inherited(defaults, keys) is defaults
        for key, cause in flaws:
            # What the sensor leaves to the defaults is mended there, once for all.
            if takes_defaults and _value_at(config, (*sensor, *key)) is None:
                yield Problem((*_DEFAULTS, *key), cause)
            else:
                yield Problem((*sensor, *key), cause)
        if not flaws:
            path = (*sensor, "topic" if keys.topic else "id")
            yield from claims.claim(resolve(site, defaults, keys), path)


def _check_thermometers(config: object, claims: "_TopicClaims") -> Iterator[Problem]:
    """A thermometer's topic must suit the sensors on it. A mistake is reported once for all its cables."""
    seen = set()
    for cable in _items(config, ("cables",)):
        keys = _value_at(config, (*cable, "temperature"))
        if keys is None:
            continue
        try:
            topic = TemperatureConfig.model_validate(_value_at(keys, ("topic",)) or keys).topic
        except ValidationError:
            continue
        if topic not in seen:
            seen.add(topic)
            yield from claims.check_thermometer(topic, (*cable, "temperature", "topic"))


@dataclass
class _ClaimedTopic:
    """A topic filter that sensors read. ``source`` and ``first_key`` are those of the first of them.

    ``signals`` gives, for each ``Source.signal``, the key that claims it by device, under None where none is named.
    """

    source: Source
    first_key: KeyPath
    signals: dict[object, dict[str | None, KeyPath]] = field(default_factory=dict)

    def rival(self, signal: object, device: str | None) -> KeyPath | None:
        """A key that already claims these samples. A claim with no device takes those of every device."""
        by_device = self.signals.get(signal, {})
        if device:
            return by_device.get(device) or by_device.get(None)
        return next(iter(by_device.values()), None)


class _TopicClaims:
    """Which sensor reads what on which topic, so that no two take the same samples for their own."""

    def __init__(self, site: str) -> None:
        self._topics: dict[str, _ClaimedTopic] = {}
        self._tree: FilterTree[_ClaimedTopic] = FilterTree()
        self._published: FilterTree[str] = FilterTree()
        for level in PUBLISHED_SUBTOPICS:
            self._published.add(f"shm/{site}/{level}/#", level)

    def claim(self, source: Source, path: KeyPath) -> Iterator[Problem]:
        """Note that the key at ``path`` reads ``source``, and yield its conflicts with earlier claims."""
        yield from self._check_not_published(source.topic, path)
        device = source.device if source.names_device else None
        in_use = f"the topic {source.topic!r} is already in use"
        for other in self._tree.overlapping(source.topic):
            rival = other.rival(source.signal, device)
            if other.source.format != source.format:
                yield Problem(path, f"{in_use}, for the format {other.source.format}", other.first_key)
            elif rival:
                yield Problem(path, f"{in_use}, with the same device and channel", rival)
        if source.topic not in self._topics:
            self._topics[source.topic] = _ClaimedTopic(source, path)
            self._tree.add(source.topic, self._topics[source.topic])
        self._topics[source.topic].signals.setdefault(source.signal, {}).setdefault(device, path)

    def check_thermometer(self, topic: str, path: KeyPath) -> Iterator[Problem]:
        """A thermometer may share a topic only with the JSON of one device's samples. Ask after all the claims."""
        yield from self._check_not_published(topic, path)
        for other in self._tree.overlapping(topic):
            source = other.source
            devices = {device for by_device in other.signals.values() for device in by_device}
            if not source.layout.samples:
                cause = f"{topic!r} carries samples as {source.format}, but a temperature must be in JSON"
                yield Problem(path, cause, other.first_key)
            elif source.layout.device and source.topic == topic and len(devices) > 1:
                cause = f"{topic!r} carries several devices' messages, whose temperatures would be mixed"
                yield Problem(path, cause, other.first_key)

    def _check_not_published(self, topic: str, path: KeyPath) -> Iterator[Problem]:
        if any(self._published.overlapping(topic)):
            yield Problem(path, f"{topic!r} is among the topics that the daemon publishes to")


def _source_keys(model: type[_Keys], data: object) -> _Keys | None:
    """The keys of ``model`` among ``data``, or None if they are wrong in themselves, which is reported elsewhere."""
    keys = {key: data[key] for key in model.model_fields if key in data} if isinstance(data, Mapping) else {}
    try:
        return model.model_validate(keys)
    except ValidationError:
        return None


def _value_at(data: object, path: KeyPath) -> object:
    """The value at ``path``, or None where there is none."""
    for key in path:
        if isinstance(data, Mapping):
            data = data.get(key)
        elif isinstance(data, list | tuple) and isinstance(key, int) and key < len(data):
            data = data[key]
        else:
            return None
    return data


def _items(config: object, path: KeyPath) -> list[KeyPath]:
    """The paths of the entries of the list at ``path``."""
    items = _value_at(config, path)
    return [(*path, index) for index in range(len(items))] if isinstance(items, list | tuple) else []


def _positive_at(config: object, path: KeyPath) -> float | None:
    try:
        number = to_number(_value_at(config, path))
    except ValueError:
        return None
    return number if isinstance(number, int | float) and number > 0 else None
