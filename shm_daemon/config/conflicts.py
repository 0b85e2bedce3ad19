"""Checks between keys.

They work on plain data that may be wrong in other ways too, so that one pass over a file reports every mistake.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

from shm_daemon.config.values import to_number

KeyPath = tuple[str | int, ...]

# The limits that are given must rise along each of these.
_RISING_LIMITS = (
    ("force_low_kn", "force_low_warning_kn", "force_high_warning_kn", "force_high_kn"),
    ("force_change_warning_percent", "force_change_percent"),
    ("vibration_high_warning_m_s2", "vibration_high_m_s2"),
)


@dataclass(frozen=True)
class Problem:
    """What is wrong with the key at ``path``. ``other`` is the key that it conflicts with."""

    path: KeyPath
    cause: str
    other: KeyPath | None = None


def default_topic(site: str, sensor: str) -> str:
    return f"shm/{site}/sensors/{sensor}"


def find_conflicts(config: object) -> Iterator[Problem]:
    yield from _window(config, ("window",))
    cables: dict[str, KeyPath] = {}
    sensors: dict[str, KeyPath] = {}
    topics: dict[str, KeyPath] = {}
    for cable in _items(config, ("cables",)):
        yield from _unique(cables, "cable id", value_at(config, (*cable, "id")), (*cable, "id"))
        yield from _window(config, (*cable, "window"))
        yield from _limits(config, (*cable, "alerts"))
        for sensor in _items(config, (*cable, "sensors")):
            repeated = list(_unique(sensors, "sensor id", value_at(config, (*sensor, "id")), (*sensor, "id")))
            yield from repeated or _topic(config, sensor, topics)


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


def _window(config: object, window: KeyPath) -> Iterator[Problem]:
    own = [(*window, key) for key in ("length_s", "hop_s") if value_at(config, (*window, key)) is not None]
    length_key, hop_key = (
        (*window, key) if (*window, key) in own else ("window", key) for key in ("length_s", "hop_s")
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


def _topic(config: object, sensor: KeyPath, seen: dict[str, KeyPath]) -> Iterator[Problem]:
    site, name, topic = (value_at(config, path) for path in (("site",), (*sensor, "id"), (*sensor, "topic")))
    if isinstance(topic, str):
        yield from _unique(seen, "topic", topic, (*sensor, "topic"))
        if topic == f"shm/{site}/status" or topic.startswith((f"shm/{site}/cables/", f"shm/{site}/alerts/")):
            yield Problem((*sensor, "topic"), f"{topic!r} is among the topics that the daemon publishes to")
    elif isinstance(name, str) and name:
        yield from _unique(seen, "topic", default_topic(str(site), name), (*sensor, "id"))
