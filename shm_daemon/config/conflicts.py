"""Checks between keys.

They work on plain data that may be wrong in other ways too, so that one pass over a file reports every mistake.

Which sensor reads what on which topic, so that no two take the same samples for their own.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Generic, TypeVar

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

_Owner = TypeVar("_Owner")

# Below shm/<site>/.
OWN_LEVELS = ("status", "cables", "structures", "alerts")


@dataclass
class _Topic(Generic[_Owner]):
    """``source`` is the ``first`` owner's. ``signals`` holds each device's owner, under None where none is named."""

    source: Source
    first: _Owner
    signals: dict[object, dict[str | None, _Owner]] = field(default_factory=dict)


class Claims(Generic[_Owner]):
    def __init__(self, site: str) -> None:
        self._topics: dict[str, _Topic[_Owner]] = {}
        self._tree: FilterTree[_Topic[_Owner]] = FilterTree()
        self._own: FilterTree[str] = FilterTree()
        for level in OWN_LEVELS:
            self._own.add(f"shm/{site}/{level}/#", level)

    def claim(self, source: Source, owner: _Owner) -> Iterator[tuple[str, _Owner | None]]:
        """What stands against ``owner`` reading ``source``, with the earlier owner concerned."""
        yield from self._against_own(source.topic)
        device = source.device if source.names_device else None
        for other in self._tree.overlapping(source.topic):
            owners = other.signals.get(source.signal, {})
            rival = (owners.get(device) or owners.get(None)) if device else next(iter(owners.values()), None)
            if other.source.format != source.format:
                yield f"the topic {source.topic!r} is already in use, for the format {other.source.format}", other.first
            elif rival:
                yield f"the topic {source.topic!r} is already in use, with the same device and channel", rival
        if source.topic not in self._topics:
            self._topics[source.topic] = _Topic(source, owner)
            self._tree.add(source.topic, self._topics[source.topic])
        self._topics[source.topic].signals.setdefault(source.signal, {}).setdefault(device, owner)

    def against_thermometer(self, topic: str) -> Iterator[tuple[str, _Owner | None]]:
        """A thermometer may have its reading in the JSON of one device's samples. Ask after all the claims."""
        yield from self._against_own(topic)
        for other in self._tree.overlapping(topic):
            source, devices = other.source, {device for owners in other.signals.values() for device in owners}
            if not source.layout.samples:
                yield f"{topic!r} carries samples as {source.format}, but a temperature must be in JSON", other.first
            elif source.layout.device and source.topic == topic and len(devices) > 1:
                yield f"{topic!r} carries several devices' messages, whose temperatures would be mixed", other.first

    def _against_own(self, topic: str) -> Iterator[tuple[str, None]]:
        if any(self._own.overlapping(topic)):
            yield f"{topic!r} is among the topics that the daemon publishes to", None


KeyPath = tuple[str | int, ...]
_Keys = TypeVar("_Keys", bound=SensorDefaults)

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


@dataclass(frozen=True)
class Problem:
    """What is wrong with the key at ``path``. ``other`` is the key that it conflicts with."""

    path: KeyPath
    cause: str
    other: KeyPath | None = None


def find_conflicts(config: object) -> Iterator[Problem]:
    yield from _window(config, ("window",))
    yield from _some_member(config)
    members: dict[str, KeyPath] = {}
    sensors: dict[str, KeyPath] = {}
    for key, kind in _KINDS.items():
        for member in _items(config, (key,)):
            yield from _unique(members, f"{kind} id", value_at(config, (*member, "id")), (*member, "id"))
            yield from _window(config, (*member, "window"), inherits=kind == "cable")
            yield from _limits(config, (*member, "alerts"))
            for sensor in _items(config, (*member, "sensors")):
                yield from _unique(sensors, "sensor id", value_at(config, (*sensor, "id")), (*sensor, "id"))
    claims: Claims[KeyPath] = Claims(str(value_at(config, ("site",))))
    yield from dict.fromkeys(_sources(config, (path[:-1] for path in sensors.values()), claims))
    yield from _thermometers(config, claims)


def value_at(data: object, path: KeyPath) -> object:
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
    items = value_at(config, path)
    return [(*path, index) for index in range(len(items))] if isinstance(items, list | tuple) else []


def _positive(config: object, path: KeyPath) -> float | None:
    try:
        number = to_number(value_at(config, path))
    except ValueError:
        return None
    return number if isinstance(number, int | float) and number > 0 else None


def _unique(seen: dict[str, KeyPath], what: str, value: object, path: KeyPath) -> Iterator[Problem]:
    if isinstance(value, str) and value and seen.setdefault(value, path) != path:
        yield Problem(path, f"the {what} {value!r} is already in use", seen[value])


def _some_member(config: object) -> Iterator[Problem]:
    """Only of a whole site. A list that is misspelt, or is no list, is reported elsewhere."""
    if isinstance(config, Mapping) and "site" in config and all(config.get(key, ()) in ((), []) for key in _KINDS):
        meant = (nearest(str(key), _KINDS) for key in config if key not in _KINDS)
        if not any(meant):
            yield Problem(("cables",), "the site must list at least one cable or structure")


def _window(config: object, window: KeyPath, inherits: bool = True) -> Iterator[Problem]:
    own = [(*window, key) for key in ("length_s", "hop_s") if value_at(config, (*window, key)) is not None]
    length_key, hop_key = (
        (*window, key) if (*window, key) in own or not inherits else ("window", key) for key in ("length_s", "hop_s")
    )
    length, hop = _positive(config, length_key), _positive(config, hop_key)
    if own and length and hop and hop > length:
        cause = f"the hop of {hop:g} s must not be longer than the window of {length:g} s"
        yield Problem(own[-1], cause, length_key if own[-1] == hop_key else hop_key)


def _limits(config: object, alerts: KeyPath) -> Iterator[Problem]:
    for keys in _RISING_LIMITS:
        given = [(key, limit) for key in keys if (limit := _positive(config, (*alerts, key)))]
        for (low_key, low), (high_key, high) in pairwise(given):
            if low >= high:
                cause = f"{low:g} must be below {high_key}, which is {high:g}"
                yield Problem((*alerts, low_key), cause, (*alerts, high_key))


def _source_keys(model: type[_Keys], data: object) -> _Keys | None:
    """None if they are wrong in themselves, which is reported elsewhere."""
    keys = {key: data[key] for key in model.model_fields if key in data} if isinstance(data, Mapping) else {}
    try:
        return model.model_validate(keys)
    except ValidationError:
        return None


def _sources(config: object, sensors: Iterable[KeyPath], claims: Claims[KeyPath]) -> Iterator[Problem]:
    site, shared = str(value_at(config, ("site",))), value_at(config, _DEFAULTS)
    if (defaults := _source_keys(SensorDefaults, shared)) is None:
        return
    for sensor in sensors:
        if (keys := _source_keys(SourceKeys, value_at(config, sensor))) is None:
            continue
        flaws = list(find_flaws(site, defaults, keys))
        for key, cause in flaws:
            # What the sensor leaves to the defaults is mended there, once for all.
            theirs = shared and inherited(defaults, keys) is defaults and value_at(config, (*sensor, *key)) is None
            yield Problem((*_DEFAULTS, *key) if theirs else (*sensor, *key), cause)
        if not flaws:
            place = (*sensor, "topic" if keys.topic else "id")
            for cause, other in claims.claim(resolve(site, defaults, keys), place):
                yield Problem(place, cause, other)


def _thermometers(config: object, claims: Claims[KeyPath]) -> Iterator[Problem]:
    """A topic is mended once for all the cables that share it."""
    seen = set()
    for cable in _items(config, ("cables",)):
        if (keys := value_at(config, (*cable, "temperature"))) is None:
            continue
        try:
            topic = TemperatureConfig.model_validate(value_at(keys, ("topic",)) or keys).topic
        except ValidationError:
            continue
        if topic not in seen:
            seen.add(topic)
            for cause, other in claims.against_thermometer(topic):
                yield Problem((*cable, "temperature", "topic"), cause, other)
