"""Passes each sensor's raw message to the workers that need it, after cheap checks of its size and rate."""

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
class _Target:
    """Where a topic's messages go. Topics of the same sensors share one, so making up topics gains no higher rate."""

    route: Route
    queues: tuple[WorkerQueue, ...]
    rate_limit: RateLimit

    def admits(self, size: int, now: float) -> bool:
        return self.rate_limit.admits(size, now * _senders(self.route))


def _senders(route: Route) -> int:
    """Sensors that share a topic each add their rate to it. A thermometer alone has the rate of one."""
    return len(route.sensors) or 1


class Dispatcher:
    """Routes incoming messages to the workers' queues. ``send`` publishes a request to a Sparkplug node."""

    def __init__(self, faults: FaultCounts, send: Callable[[Message], None] = lambda _: None) -> None:
        self._faults = faults
        self._throttle = Throttle(log)
        self._target_of: Callable[[str], _Target | None] = lambda _: None
        self._descriptions = Descriptions()
        self._nodes = SparkplugNodes(self._announce_death, send)

    def connect(self, routes: TopicRoutes, queues: Mapping[str, WorkerQueue]) -> None:
        """From now on, a message goes once to each queue that has a cable which it concerns."""
        self._nodes.configure(routes.sparkplug_sources)
        targets: dict[Route, _Target] = {}

        @lru_cache(CACHED_TOPICS + len(routes.filters))
        def target_of(topic: str) -> _Target | None:
            if (route := routes.find(topic)) is None:
                return None
            if route not in targets:
                distinct = tuple(dict.fromkeys(queues[cable] for cable in route.cables))
                targets[route] = _Target(route, distinct, RateLimit(time.monotonic() * _senders(route)))
            return targets[route]

        self._target_of = target_of
        for delivery in self._descriptions:  # A sensor that has just been added has not seen them.
            if (target := target_of(delivery.topic)) and target.route.describes:
                for queue in target.queues:
                    queue.put(delivery._replace(arrived=time.monotonic()))

    def close(self) -> None:
        self._target_of = lambda _: None
        self._nodes.configure(())

    def note_lost_connection(self) -> None:
        self._nodes.note_lost_connection()

    def dispatch(self, message: Message) -> None:
        # An empty payload only clears a retained one. But some nodes leave their death empty.
        if not message.payload and "DEATH/" not in message.topic:
            return
        if not self._nodes.follow(message):
            return
        target = self._target_of(message.topic)
        if target is None or (message.retain and not target.route.wants_retained):
            return
        now = time.monotonic()
        if self._admits(target, message, now):
            self._hand_out(
                target,
                Delivery(
                    message.topic, message.payload, now, describes=target.route.describes, retained=message.retain
                ),
            )
        elif target.route.describes:
            self._nodes.note_dropped(message.topic)

    def _admits(self, target: _Target, message: Message, now: float) -> bool:
        try:
            limits.check_size(message.payload)
        except limits.PayloadError as error:
            self._faults["bad_payloads"] += 1
            self._throttle.warning(target.route, f"bad payload on {message.topic}: {error}")
            return False
        if not target.admits(len(message.payload), now):
            self._faults["dropped_payloads"] += 1
            self._throttle.warning(("rate", target.route), f"{message.topic} is over the rate limit; dropping payloads")
            return False
        return True

    def _announce_death(self, topic: str) -> None:
        if target := self._target_of(topic):
            self._hand_out(target, Delivery(topic, b"", time.monotonic(), describes=True))

    def _hand_out(self, target: _Target, delivery: Delivery) -> None:
        if delivery.describes:
            self._descriptions.keep(delivery)
        for queue in target.queues:
            queue.put(delivery)
