"""JSON payloads in any layout, whose parts are found by paths such as ``data.0.z``.

A message holds *items*, each of which is a block (``JsonRuns``) or a row (``JsonRows``) of some device. OpenEEW and
ThingsBoard are presets of these two.
"""

from collections.abc import Collection, Sequence

import msgspec
import numpy as np

from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.sources import Source, fill_placeholders
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import (
    EXCERPT_CHARACTERS,
    AbsentError,
    Format,
    Packet,
    Reading,
    Rows,
    Run,
    quoted,
)
from shm_daemon.readers.payloads.times import to_seconds
from shm_daemon.util.arrays import Floats
from shm_daemon.util.text import suggestion

Path = tuple[str, ...]

MISSING = object()
_MAX_INDEX_DIGITS = 7  # no list in a payload is longer
_SAMPLE_TYPES = {int, float, str, type(None)}


class JsonItems(Format):
    """The base of the JSON formats. It finds the items of the sensor's device, and their times."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.timed = self.layout.time != NO_TIME
        self.samples_path = self.path(self.layout.samples)
        self.time_path = self.path(self.layout.time)
        self._items_path = self.path(self.layout.items)
        self._device_path = self.path(self.layout.device)

    def path(self, text: str | None) -> Path:
        return to_path(text, device=self.source.device, channel=self.source.channel)

    def devices(self, packet: Packet) -> Collection[str]:
        return packet.parsed(_items_by_device, self._items_path, self._device_path) if self.layout.device else ()

    def items(self, packet: Packet) -> Sequence[object]:
        """The items of this sensor's device."""
        found = packet.parsed(_items, self._items_path)
        if found is None:
            if "{device}" in (self.layout.items or ""):
                return ()
            raise AbsentError(f"nothing at {spell(self._items_path)}; check payload.items")
        if self.layout.device:
            return packet.parsed(_items_by_device, self._items_path, self._device_path).get(self.source.device, ())
        return found

    def raise_if_ours(self, path: Path) -> None:
        """Report that nothing is at ``path``. But if that holds the device's id, the message is another device's."""
        if "{device}" not in (self.layout.samples or ""):
            raise AbsentError(f"no samples at {spell(path)}; check channel and payload.samples")

    def seconds(self, value: object) -> float:
        if value is MISSING:
            cure = f"name its place with payload.time, or give payload.time: {NO_TIME}"
            raise PayloadError(f"no time at {spell(self.time_path)}; {cure}")
        return to_seconds(value, self.layout)


class JsonRuns(JsonItems):
    """Each item is a list of samples with one time."""

    def read(self, packet: Packet) -> Sequence[Run]:
        # A bare list of lists is one item, such as [[x, y, z], …], if the path starts by going through it.
        whole = self.samples_path[:1] == ("*",) and not self.layout.items
        items = [packet.parsed(load)] if whole and not self.layout.device else self.items(packet)
        runs = []
        for item in items:
            if (values := find(item, self.samples_path)) is MISSING:
                continue
            if not isinstance(values, list):
                raise PayloadError(f"{spell(self.samples_path)} is no list; for rows, set payload.format: json_rows")
            t = self.seconds(_own_or_shared(packet, item, self.time_path)) if self.timed else None
            runs.append(Run(t, to_samples(values), self._rate(packet, item)))
        if items and not runs:
            self.raise_if_ours(self.samples_path)
        return runs

    def _rate(self, packet: Packet, item: object) -> float | None:
        if not self.layout.rate:
            return None
        path = self.path(self.layout.rate)
        if (value := _own_or_shared(packet, item, path)) is MISSING:
            raise PayloadError(f"no rate at {spell(path)}; check payload.rate")
        try:
            return float(to_samples([value])[0])
        except PayloadError:
            raise PayloadError(f"the rate {quoted(value)} is not a number; check payload.rate") from None


class JsonRows(JsonItems):
    """Each item is one sample with its own time."""

    def read(self, packet: Packet) -> Sequence[Reading]:
        return self.rows(self.items(packet), self.samples_path)

    def rows(self, items: Sequence[object], path: Path, unit: str | None = None) -> Sequence[Reading]:
        """The values at ``path``. A row without one is about something else, such as the battery."""
        found = [(item, value) for item in items if (value := find(item, path)) is not MISSING]
        if not found:
            if items:
                self.raise_if_ours(path)
            return ()
        samples = to_samples([value for _, value in found])
        if not self.timed:
            return (Run(None, samples, unit=unit),)
        return (Rows([self.seconds(find(item, self.time_path)) for item, _ in found], samples, unit),)


class CsiJson(JsonRows):
    """Campbell Scientific's CSIJSON: rows whose columns and units are named in the message's head."""

    def read(self, packet: Packet) -> Sequence[Reading]:
        fields = find(packet.parsed(load), ("head", "fields"))
        if not isinstance(fields, list) or not all(isinstance(field, dict) for field in fields):
            raise PayloadError("no list at 'head.fields', so the columns are unknown")
        if not (items := self.items(packet)):
            return ()
        names, channel = [field.get("name") for field in fields], self.source.channel
        if channel not in names:
            choices = [str(name)[:EXCERPT_CHARACTERS] for name in names]
            raise AbsentError(f"the channel {channel!r} is not among the fields; {suggestion(channel, choices)}")
        for item in items:
            if not isinstance(values := find(item, ("vals",)), list) or len(values) != len(fields):
                raise PayloadError(f"a row does not have one value for each of the {len(fields)} fields")
        column = names.index(channel)
        unit = fields[column].get("units")
        return self.rows(items, ("vals", str(column)), unit if isinstance(unit, str) else None)


def load(packet: Packet) -> object:
    """The payload as JSON, less any byte order mark and trailing zero bytes. For ``Packet.parsed``."""
    limits.check_json_nesting(packet.payload)
    try:
        return msgspec.json.decode(packet.payload.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0"))
    except (msgspec.DecodeError, ValueError) as error:
        raise PayloadError(str(error)) from None


def to_path(text: str | None, **values: str) -> Path:
    """The steps of a path; ``.`` is the whole message. Placeholders are filled in last, so an id may hold a dot."""
    return tuple(fill_placeholders(step, **values) for step in (text or "").split(".") if step)


def find(node: object, path: Path) -> object:
    """The value at ``path``, or MISSING. At a list, a number picks an entry; ``*`` or a name goes through all."""
    for depth, step in enumerate(path):
        if isinstance(node, dict):
            node = node.get(step, MISSING)
        elif not isinstance(node, list):
            return MISSING
        elif step.isdecimal() and len(step) <= _MAX_INDEX_DIGITS:
            node = node[int(step)] if int(step) < len(node) else MISSING
        else:
            return _gather(node, path[depth + 1 :] if step == "*" else path[depth:])
    return node


def _gather(entries: list[object], path: Path) -> object:
    """The value at ``path`` in each entry. Lists are joined, and None stands for what an entry lacks."""
    found = [find(entry, path) for entry in entries]
    if all(each is MISSING for each in found):
        return MISSING
    if all(isinstance(each, list) for each in found):
        return [value for each in found if isinstance(each, list) for value in each]
    return [None if each is MISSING else each for each in found]


def _own_or_shared(packet: Packet, item: object, path: Path) -> object:
    """The item's value, or else the one that the message gives for all of its items."""
    value = find(item, path)
    if value is MISSING and isinstance(root := packet.parsed(load), dict):
        return find(root, path)
    return value


def _items(packet: Packet, path: Path) -> Sequence[object] | None:
    """The rows or blocks at ``path``. A lone one needs no list around it."""
    found = find(packet.parsed(load), path)
    if found is MISSING:
        return None
    if isinstance(found, list) and all(isinstance(each, dict | list) for each in found):
        return found
    return [found]


def _items_by_device(packet: Packet, items_path: Path, device_path: Path) -> dict[str, list[object]]:
    """The items under their ids. An item with no id has the message's."""
    root = packet.parsed(load)
    common = find(root, device_path) if isinstance(root, dict) else MISSING
    groups: dict[str, list[object]] = {}
    for item in packet.parsed(_items, items_path) or ():
        device = find(item, device_path)
        if device is MISSING:
            device = common
        if isinstance(device, bool) or not isinstance(device, str | int):
            raise PayloadError(f"no id at {spell(device_path)}; check payload.device")
        groups.setdefault(str(device), []).append(item)
    return groups


def to_samples(values: Sequence[object]) -> Floats:
    """Numbers, or numbers as text. ``null``, ``"NAN"`` and ``"INF"`` are lost samples."""
    try:
        if set(map(type, values)) <= _SAMPLE_TYPES:
            return np.array(values, dtype=np.float64)
    except (ValueError, OverflowError):
        pass
    odd = next(value for value in values if not _is_sample(value))
    raise PayloadError(f"the sample {quoted(odd)} is not a number; check channel and payload.samples")


def _is_sample(value: object) -> bool:
    try:
        return type(value) in _SAMPLE_TYPES and np.array([value], dtype=np.float64).size == 1
    except (ValueError, OverflowError):
        return False


def spell(path: Path) -> str:
    """A path as an error message gives it."""
    return repr(".".join(path) or ".")
