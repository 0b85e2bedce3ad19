"""Which sensor reads what on which topic, so that no two take the same samples for their own."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from shm_daemon.config.filters import FilterTree
from shm_daemon.config.sources import Source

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
