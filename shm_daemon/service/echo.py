"""Measures how long a message waits in the broker, the network and our socket before the daemon reads it.

Subscribing to our own retained status makes the broker queue a copy of it behind the samples that wait for us. Its
delay involves no sensor's clock, and no other client sees anything.
"""

import math
import time
from collections.abc import Callable

from shm_daemon.service.session import Session

# A copy that takes longer counts as lost: a full queue drops it, and so does an access list.
PATIENCE_S = 120.0


class Echo:
    """``lag_s`` is the last delay that was measured. A copy that never comes proves nothing."""

    def __init__(self, topic: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.topic = topic
        self.lag_s = 0.0
        self.allowed = True
        """False once the broker has refused the subscription, or closed the connection on the first."""
        self._clock = clock
        self._asked_at = self._heard_at = -math.inf
        self._granted = False

    async def ask(self, session: Session) -> None:
        """Does nothing while a copy is on its way."""
        now = self._clock()
        if not self.allowed or now - self._asked_at < PATIENCE_S:
            return
        if now - self._heard_at > 3 * PATIENCE_S:
            self.lag_s = 0.0
        self._asked_at, self.allowed = now, self._granted
        self.allowed = self._granted = not await session.subscribe([self.topic])
        session.unsubscribe(self.topic)

    def hear(self) -> None:
        if self._asked_at > -math.inf:
            self._heard_at = self._clock()
            self.lag_s, self._asked_at = self._heard_at - self._asked_at, -math.inf

    def reset(self) -> None:
        """The connection has ended."""
        self.lag_s, self._asked_at = 0.0, -math.inf
