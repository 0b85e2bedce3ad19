"""The first look at a sensor's message, which must be cheap: its size, its sender's rate, and its workers."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from shm_daemon.daemon.worker_queue import Descriptions, WorkerQueue
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.sparkplug_nodes import SparkplugNodes
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.limits import RateLimit
from shm_daemon.readers.payloads.routing import CACHED_TOPICS, Route, TopicRoutes
from shm_daemon.util.logs import Throttle
from shm_daemon.worker.protocol import Delivery

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Lane:
    """For all the topics that concern the same sensors, so that making up topics gains a publisher nothing."""

    route: Route
    inboxes: tuple[WorkerQueue, ...]
    allowance: RateLimit

    def admits(self, size: int, now: float) -> bool:
        return self.allowance.admits(size, now * _senders(self.route))


def _senders(route: Route) -> int:
    """Sensors that share a topic each add their rate to it. A thermometer alone has the rate of one."""
    return len(route.sensors) or 1


class Dispatcher:
    """``send`` publishes a request to a Sparkplug node."""

    def __init__(self, faults: FaultCounts, send: Callable[[Message], None] = lambda _: None) -> None:
        self._faults = faults
        self._throttle = Throttle(log)
        self._lane: Callable[[str], _Lane | None] = lambda _: None
        self._descriptions = Descriptions()
        self._nodes = SparkplugNodes(self._announce_death, send)

    def connect(self, routes: TopicRoutes, inboxes: Mapping[str, WorkerQueue]) -> None:
        """From now on, a message goes once to each inbox that has a cable which it concerns."""
        self._nodes.configure(routes.sparkplug_sources)
        lanes: dict[Route, _Lane] = {}

        @lru_cache(CACHED_TOPICS + len(routes.filters))
        def lane(topic: str) -> _Lane | None:
            if (route := routes.find(topic)) is None:
                return None
            if route not in lanes:
                distinct = tuple(dict.fromkeys(inboxes[cable] for cable in route.cables))
                lanes[route] = _Lane(route, distinct, RateLimit(time.monotonic() * _senders(route)))
            return lanes[route]

        self._lane = lane
        for delivery in self._descriptions:  # A sensor that has just been added has not seen them.
            if (found := lane(delivery.topic)) and found.route.describes:
                for inbox in found.inboxes:
                    inbox.put(delivery._replace(arrived=time.monotonic()))

    def close(self) -> None:
        self._lane = lambda _: None
        self._nodes.configure(())

    def note_lost_connection(self) -> None:
        self._nodes.note_lost_connection()

    def take(self, message: Message) -> None:
        # An empty payload only clears a retained one. But some nodes leave their death empty.
        if not (message.payload or "DEATH/" in message.topic) or not self._nodes.follow(message):
            return
        lane = self._lane(message.topic)
        if lane is None or (message.retain and not lane.route.wants_retained):
            return
        now = time.monotonic()
        if self._admits(lane, message, now):
            self._hand_out(lane, Delivery(message.topic, message.payload, now, lane.route.describes, message.retain))
        elif lane.route.describes:
            self._nodes.note_dropped(message.topic)

    def _admits(self, lane: _Lane, message: Message, now: float) -> bool:
        try:
            limits.check_size(message.payload)
        except limits.PayloadError as error:
            self._faults["bad_payloads"] += 1
            self._throttle.warning(lane.route, f"bad payload on {message.topic}: {error}")
            return False
        if not lane.admits(len(message.payload), now):
            self._faults["dropped_payloads"] += 1
            self._throttle.warning(("rate", lane.route), f"{message.topic} is over the rate limit; dropping payloads")
            return False
        return True

    def _announce_death(self, topic: str) -> None:
        if lane := self._lane(topic):
            self._hand_out(lane, Delivery(topic, b"", time.monotonic(), describes=True))

    def _hand_out(self, lane: _Lane, delivery: Delivery) -> None:
        if delivery.describes:
            self._descriptions.keep(delivery)
        for inbox in lane.inboxes:
            inbox.put(delivery)
