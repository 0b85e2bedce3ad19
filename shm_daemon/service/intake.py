"""The first look at a sensor's message, which must be cheap: its size, its sender's rate, and its worker."""

import logging
import time
from collections.abc import Mapping

from shm_daemon.formats.payloads import limits
from shm_daemon.formats.payloads.rate import Allowance
from shm_daemon.service.batches import Delivery
from shm_daemon.service.inbox import Inbox
from shm_daemon.service.logs import Throttle
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults

log = logging.getLogger(__name__)


class Intake:
    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._throttle = Throttle(log)
        self._routes: dict[str, tuple[Inbox, Allowance]] = {}

    def connect(self, inboxes: Mapping[str, Inbox]) -> None:
        """From now on, each of these topics goes to its inbox, and no other goes anywhere."""
        self._routes = {topic: (inbox, Allowance(time.monotonic())) for topic, inbox in inboxes.items()}

    def take(self, message: Message) -> None:
        route = self._routes.get(message.topic)
        # A retained block is of unknown age and would pass for a sign of life. An empty payload only clears one.
        if route is None or message.retain or not message.payload:
            return
        (inbox, allowance), now = route, time.monotonic()
        try:
            limits.check_size(message.payload)
        except limits.PayloadError as error:
            self._faults["bad_payloads"] += 1
            self._throttle.warning(message.topic, f"bad payload on {message.topic}: {error}")
            return
        if allowance.admits(len(message.payload), now):
            inbox.put(Delivery(message.topic, message.payload, now))
        else:
            self._faults["dropped_payloads"] += 1
            self._throttle.warning(
                ("rate", message.topic), f"{message.topic} is over the rate limit; dropping payloads"
            )
