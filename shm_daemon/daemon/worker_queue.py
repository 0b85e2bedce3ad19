"""The bounded queue of payloads that wait for one worker."""

import logging
from collections import deque
from collections.abc import Iterator

from shm_daemon.model.work import FaultCounts
from shm_daemon.util.logs import Throttle
from shm_daemon.worker.protocol import Batch, Delivery

log = logging.getLogger(__name__)

# Two minutes of 1,000 sensors that send a block a second. Their cold start takes less than half of it.
MAX_BYTES = 128 << 20
# A backlog is worked off in steps of this size, so that results and a request to stop do not wait for all of it.
BATCH_BYTES = 128 << 10
# A few kB for each of thousands of devices. Under a wildcard, a publisher can make up any number of topics.
DESCRIPTIONS_MAX_BYTES = 16 << 20


class Descriptions:
    """The last message on each topic that says how to read a sensor's samples, such as a Sparkplug birth.

    It may come only once, so it is kept. They are in order of arrival, and when full, the oldest goes.
    """

    def __init__(self, max_bytes: int = DESCRIPTIONS_MAX_BYTES) -> None:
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


class WorkerQueue:
    """Raw payloads in order of arrival. When full, it drops the oldest: the present force matters more than the past.

    The times that it hands out leave out the spans whose payloads were dropped. We were not listening then, so they
    must not count as a sensor's silence. A description that is dropped is handed out all the same.
    """

    def __init__(self, faults: FaultCounts, max_bytes: int = MAX_BYTES) -> None:
        self.dropped = 0
        self._faults = faults
        self._max_bytes = max_bytes
        self._throttle = Throttle(log)
        self._waiting: deque[Delivery] = deque()
        self._bytes = 0
        self._handed_up_to: float | None = None
        self._dropped_s = 0.0
        self._described = Descriptions()
        self._describe_again = False

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def fill(self) -> float:
        """The share of its room that is in use."""
        return self._bytes / self._max_bytes

    def lag_s(self, now: float) -> float:
        """How long the oldest payload has waited."""
        return now - self._waiting[0].arrived if self._waiting else 0.0

    def put(self, delivery: Delivery) -> None:
        self._waiting.append(delivery)
        self._bytes += delivery.size
        while self._bytes > self._max_bytes:
            dropped = self._pop()
            self._describe_again |= dropped.describes
            if self._handed_up_to is not None:
                self._dropped_s += dropped.arrived - self._handed_up_to
                self._handed_up_to = dropped.arrived
            self.dropped += 1
            self._faults["dropped_payloads"] += 1
            self._throttle.warning("full", "a worker cannot keep up; dropping its oldest payloads")

    def describe_again(self) -> None:
        """For a new worker: begin the next batch with the descriptions that were in force for its payloads."""
        self._describe_again = True

    def take(self, now: float, wall_time: float) -> Batch:
        """The next batch. Its clock reaches ``now`` only if nothing is left waiting."""
        taken = []
        if self._describe_again:
            self._describe_again = False
            first = self._waiting[0].arrived if self._waiting else now
            taken = [delivery._replace(arrived=first) for delivery in self._described]
        floor = self._bytes - BATCH_BYTES
        while self._waiting and self._bytes > floor:
            taken.append(self._pop())
        self._handed_up_to = taken[-1].arrived if self._waiting else now
        if self._dropped_s:
            taken = [delivery._replace(arrived=delivery.arrived - self._dropped_s) for delivery in taken]
        return Batch(
            tuple(taken), now=self._handed_up_to - self._dropped_s, wall_time=wall_time - (now - self._handed_up_to)
        )

    def _pop(self) -> Delivery:
        delivery = self._waiting.popleft()
        self._bytes -= delivery.size
        if delivery.describes:
            self._described.keep(delivery)
        return delivery
