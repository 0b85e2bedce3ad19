"""Which sensor reads what on which topic, so that no two take the same samples for their own."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from shm_daemon.config.filters import FilterTree
from shm_daemon.config.sources import Source

_Owner = TypeVar("_Owner")

# Below shm/<site>/.
_OWN_TOPICS = ("status/#", "cables/#", "alerts/#")


@dataclass
class _Topic(Generic[_Owner]):
    """``signals`` holds the owner for each device, under None where the payload names no device."""

    format: str
    first: _Owner
    signals: dict[object, dict[str | None, _Owner]] = field(default_factory=dict)


class Claims(Generic[_Owner]):
    def __init__(self, site: str) -> None:
        self._topics: dict[str, _Topic[_Owner]] = {}
        self._tree: FilterTree[_Topic[_Owner]] = FilterTree()
        self._own: FilterTree[str] = FilterTree()
        for topic in _OWN_TOPICS:
            self._own.add(f"shm/{site}/{topic}", topic)

    def claim(self, source: Source, owner: _Owner) -> Iterator[tuple[str, _Owner | None]]:
        """What stands against ``owner`` reading ``source``, with the earlier owner concerned."""
        if any(self._own.overlapping(source.topic)):
            yield f"{source.topic!r} is among the topics that the daemon publishes to", None
        device = source.device if source.names_device else None
        for other in self._tree.overlapping(source.topic):
            owners = other.signals.get(source.signal, {})
            rival = (owners.get(device) or owners.get(None)) if device else next(iter(owners.values()), None)
            if other.format != source.format:
                yield f"the topic {source.topic!r} is already in use, for the format {other.format}", other.first
            elif rival:
                yield f"the topic {source.topic!r} is already in use, with the same device and channel", rival
        if source.topic not in self._topics:
            self._topics[source.topic] = _Topic(source.format, owner)
            self._tree.add(source.topic, self._topics[source.topic])
        self._topics[source.topic].signals.setdefault(source.signal, {}).setdefault(device, owner)
