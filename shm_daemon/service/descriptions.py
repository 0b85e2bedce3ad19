"""The last message on each topic that says how to read a sensor's samples. It may come only once, so it is kept."""

from collections.abc import Iterator

from shm_daemon.service.batches import Delivery

# A few kB for each of thousands of devices. Under a wildcard, a publisher can make up any number of topics.
MAX_BYTES = 16 << 20


class Descriptions:
    """In order of arrival. When full, the oldest goes."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._room = max_bytes
        self._last: dict[str, Delivery] = {}

    def __iter__(self) -> Iterator[Delivery]:
        return iter(list(self._last.values()))

    def keep(self, delivery: Delivery) -> None:
        self._forget(delivery.topic)
        self._last[delivery.topic] = delivery
        self._room -= delivery.size
        while self._room < 0:
            self._forget(next(iter(self._last)))

    def _forget(self, topic: str) -> None:
        if old := self._last.pop(topic, None):
            self._room += old.size
