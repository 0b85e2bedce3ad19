"""The daemon's standing link to the broker: reconnecting, subscribing, and saying whether we are there."""

import asyncio
import logging
import random
import time
from collections.abc import Callable, Sequence

from shm_daemon.config.model import Config
from shm_daemon.service import status
from shm_daemon.service.logs import Throttle
from shm_daemon.service.outbox import Outbox
from shm_daemon.service.session import BrokerError, Message, Session, connect
from shm_daemon.service.tasks import race

log = logging.getLogger(__name__)

# The wait before a new attempt doubles from the first to the longest, which is short since samples are being lost.
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 10.0
# A connection that ends sooner does not reset the wait, so two daemons with one client id do not race.
STABLE_S = 10.0
# Changed counts go out no more often than this.
STATUS_PERIOD_S = 5.0


class Link:
    def __init__(
        self,
        config: Config,
        topics: Sequence[str],
        on_message: Callable[[Message], None],
        outbox: Outbox,
        faults: status.Faults,
    ) -> None:
        self.connected = False
        self._site = config.site
        self._broker = config.broker
        self._client_id = config.broker.client_id or f"shm-daemon-{config.site}"
        self._topics = topics
        self._on_message = on_message
        self._outbox = outbox
        self._faults = faults
        self._throttle = Throttle(log)

    async def run(self) -> None:
        """Stay connected until the outbox has been closed and delivered."""
        wait_s = FIRST_RETRY_S
        while True:
            started = time.monotonic()
            try:
                return await self._converse()
            except BrokerError as error:
                brief = time.monotonic() - started < STABLE_S
                hint = f" (is another client using the id {self._client_id}?)" if self.connected and brief else ""
                self._throttle.warning(str(error), f"{error}{hint}; trying again")
                if self.connected and not brief:
                    wait_s = FIRST_RETRY_S
            self.connected = False
            # The random part keeps daemons that lost one broker from all coming back in the same instant.
            await asyncio.sleep(wait_s * random.uniform(0.75, 1.0))
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)

    async def _converse(self) -> None:
        offline = status.offline(self._site)
        async with connect(self._broker, self._client_id, self._on_message, will=offline) as session:
            self.connected = True
            await race(self._announce(session), self._outbox.deliver(session), session.watch())
            await session.publish(offline)
            await session.flush()

    async def _announce(self, session: Session) -> None:
        """``online`` promises that a sample published from now on reaches us, so the subscriptions come first."""
        missing = self._topics
        while missing := await session.subscribe(missing):
            self._throttle.error("refused", f"the broker refuses {len(missing)} subscription(s), such as {missing[0]}")
            await asyncio.sleep(LONGEST_RETRY_S)
        log.info("online at %s, listening to %d sensor(s)", session.address, len(self._topics))
        published = None
        while True:
            if (current := status.online(self._site, self._faults)) != published:
                await session.publish(published := current)
            await asyncio.sleep(STATUS_PERIOD_S)
