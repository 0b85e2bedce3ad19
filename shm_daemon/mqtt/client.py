"""The daemon's MQTT client: reconnecting, subscribing, publishing the outbox, and saying whether we are there."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from shm_daemon.config.shards import client_id
from shm_daemon.config.site import Config
from shm_daemon.model.topics import Message, site_alert_topic
from shm_daemon.mqtt.connection import BrokerError, MqttConnection, RefusedError, connect
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import race
from shm_daemon.util.text import listing

log = logging.getLogger(__name__)

# The wait before a new attempt doubles from the first to the longest, which is short since samples are being lost.
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 10.0
# A connection that ends sooner does not reset the wait, so two daemons with one client id do not race.
STABLE_S = 10.0
# Changed counts go out no more often than this.
STATUS_PERIOD_S = 5.0
# Unwanted topics that one connection unsubscribes from. Under a wildcard there is no end of them, and no effect.
MAX_UNSUBSCRIBED = 10_000
# An alert that waits longer is stuck. A stalled disk may hold it for 10 s.
LATE_ALERT_S = 15.0
# After this many connections in a row have ended before a subscription was answered, it is taken for the cause.
LOSSES_TO_BLAME = 3
# A probe that takes longer counts as lost: a full queue drops it, and so does an access list.
PROBE_TIMEOUT_S = 120.0


class BrokerLagProbe:
    """Measures how long a message waits in the broker, the network and our socket before the daemon reads it.

    Subscribing to our own retained status makes the broker queue a copy of it behind the samples that wait for us. Its
    delay involves no sensor's clock, and no other client sees anything. ``lag_s`` is the last delay that was measured.
    A copy that never comes proves nothing.
    """

    def __init__(self, topic: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.topic = topic
        self.lag_s = 0.0
        self.allowed = True
        """False once the broker has refused the subscription, or closed the connection on the first."""
        self._clock = clock
        self._asked_at = self._heard_at = -math.inf
        self._granted = False

    async def ask(self, connection: MqttConnection) -> None:
        """Does nothing while a copy is on its way."""
        now = self._clock()
        if not self.allowed or now - self._asked_at < PROBE_TIMEOUT_S:
            return
        if now - self._heard_at > 3 * PROBE_TIMEOUT_S:
            self.lag_s = 0.0
        self._asked_at = now
        self.allowed = self._granted  # It stays so if the broker closes the connection on us.
        self.allowed = self._granted = not await connection.subscribe([self.topic])
        connection.unsubscribe(self.topic)

    def hear(self) -> None:
        if self._asked_at > -math.inf:
            self._heard_at = self._clock()
            self.lag_s = self._heard_at - self._asked_at
            self._asked_at = -math.inf

    def reset(self) -> None:
        """The connection has ended."""
        self.lag_s = 0.0
        self._asked_at = -math.inf


class StatusSource(Protocol):
    """Makes the retained status message."""

    def online(self, refused_topics: Sequence[str]) -> Message: ...

    def offline(self) -> Message: ...


class MqttClient:
    """Keeps a connection to the broker for as long as the daemon runs.

    ``on_sample`` gets the sensors' messages, and ``on_old_site_alert`` the site's alerts that were retained before.
    ``on_disconnect`` is called after each connection, since messages may be missed until the next.
    ``swap_subscriptions`` is given the present topic filters and returns the last ones, also those before a restart.
    """

    def __init__(
        self,
        config: Config,
        *,
        routes: TopicRoutes,
        outbox: Outbox,
        status: StatusSource,
        on_sample: Callable[[Message], None],
        on_old_site_alert: Callable[[Message], None],
        on_disconnect: Callable[[], None],
        swap_subscriptions: Callable[[Sequence[str]], Sequence[str]],
    ) -> None:
        self.lag_probe = BrokerLagProbe(status.offline().topic)
        self._config = config
        self._routes = routes
        self._swap_subscriptions = swap_subscriptions
        self._site_alerts_prefix = site_alert_topic(config.site, "")
        self._on_sample = on_sample
        self._on_old_site_alert = on_old_site_alert
        self._on_disconnect = on_disconnect
        self._outbox = outbox
        self._status = status
        self._throttle = Throttle(log)
        self._connection: MqttConnection | None = None
        self._asked_for_old_alerts = False
        self._unsubscribed: set[str] = set()
        self._refused: list[str] = []
        self._unanswered_subscribes = 0
        self._has_will = True
        self._reloaded = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._connection is not None

    @property
    def reading_s(self) -> float:
        """The time that the present connection has spent on reading."""
        return self._connection.reading_s if self._connection else 0.0

    @property
    def problems(self) -> list[str]:
        """What keeps samples from coming in or messages from getting out, short of a lost connection."""
        found = []
        if self._refused:
            found.append(f"the broker refuses the subscription to {listing(self._refused)}")
        if self._unanswered_subscribes >= LOSSES_TO_BLAME:
            found.append("the connection to the broker ends whenever the daemon subscribes")
        if not self._has_will:
            found.append(f"the broker refuses our last will on {self._status.offline().topic!r}")
        if topics := self._outbox.refused_topics:
            found.append(f"the broker refuses our messages on {listing(topics)}")
        if (wait_s := self._outbox.alert_wait_s) > LATE_ALERT_S:
            found.append(f"an alert has waited {wait_s:.0f} s for the broker")
        return found

    def send(self, message: Message) -> None:
        """For a message that is of use now or never."""
        if self._connection:
            self._connection.send(message)

    def reconfigure(self, config: Config, routes: TopicRoutes) -> None:
        """The connection stays unless the broker's keys have changed."""
        self._config, self._routes = config, routes
        self._outbox.retry_refused()
        self.lag_probe.allowed = True
        self._reloaded.set()

    async def run(self) -> None:
        """Stay connected until the outbox has been closed and delivered."""
        wait_s = FIRST_RETRY_S
        while True:
            started, config = time.monotonic(), self._config
            try:
                await self._connect_with_or_without_will(config)
                if not self._broker_changed(config):
                    return
                wait_s = FIRST_RETRY_S
            except BrokerError as error:
                # The outbox paces its own search for a denied topic, and alerts may be waiting behind it.
                brief = time.monotonic() - started < STABLE_S and not self._outbox.ended_on_trial
                hint = f" (is another client using the id {client_id(config)}?)" if self.connected and brief else ""
                self._throttle.warning(str(error), f"{error}{hint}; trying again")
                if self.connected and not brief:
                    wait_s = FIRST_RETRY_S
            finally:
                self._connection = None
                self.lag_probe.reset()
                self._on_disconnect()
            # The random part keeps daemons that lost one broker from all coming back in the same instant.
            await asyncio.sleep(wait_s * random.uniform(0.75, 1.0))
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)

    def _broker_changed(self, config: Config) -> bool:
        return config.broker.model_dump() != self._config.broker.model_dump()

    async def _connect_with_or_without_will(self, config: Config) -> None:
        """Some brokers refuse a client whose will is on a denied topic, and that must not keep the alerts in.

        A refusal may also have just passed. So the will is given up only if it is refused again after a login without.
        """
        try:
            return await self._run_connection(config, with_will=True)
        except RefusedError:
            async with connect(config.broker, client_id(config), self._receive, None, config.broker.persistent_session):
                pass
            self._on_disconnect()
        with suppress(RefusedError):
            return await self._run_connection(config, with_will=True)
        topic = self._status.offline().topic
        self._throttle.error("will", f"the broker refuses our last will on {topic}; connecting without one")
        await self._run_connection(config, with_will=False)

    async def _run_connection(self, config: Config, with_will: bool) -> None:
        offline, broker = self._status.offline(), config.broker
        will = offline if with_will else None
        async with connect(broker, client_id(config), self._receive, will, broker.persistent_session) as connection:
            self._connection = connection
            self._unsubscribed = set()
            self._has_will = with_will
            await self._ask_for_old_alerts(connection)
            answered = asyncio.Event()
            await race(
                self._subscribe_and_report(connection, config, answered),
                self._deliver(connection, answered),
                connection.watch(),
            )
            if offline.topic in self._outbox.refused_topics:
                return
            await connection.publish(offline)
            await connection.flush()

    async def _ask_for_old_alerts(self, connection: MqttConnection) -> None:
        """Get the site's retained alerts before we publish over them. A broker may refuse this without harm."""
        if not self._asked_for_old_alerts:
            self._asked_for_old_alerts = True
            topics = site_alert_topic(self._config.site, "+")
            await connection.subscribe([topics])
            connection.unsubscribe(topics)

    async def _deliver(self, connection: MqttConnection, answered: asyncio.Event) -> None:
        """After the subscriptions are ``answered``, so that a closed connection is blamed on the right one."""
        await answered.wait()
        await self._outbox.deliver(connection)

    async def _subscribe_and_report(self, connection: MqttConnection, config: Config, answered: asyncio.Event) -> None:
        """Keep the subscriptions and the status up to date. Returns when the broker's keys change.

        ``online`` promises that a sample published from now on reaches us, so the subscriptions come first.
        """
        granted: set[str] = set()
        published = tidied = None
        if self._unanswered_subscribes >= LOSSES_TO_BLAME:
            self._throttle.error("subscribe", "the connection ends whenever we subscribe; check the access list")
            answered.set()
            await asyncio.sleep(STATUS_PERIOD_S)  # The alerts get out meanwhile.
        while not self._broker_changed(config):
            self._reloaded.clear()
            granted -= self._unsubscribed
            filters = self._routes.filters
            missing = [topic for topic in filters if topic not in granted]
            self._unsubscribed.difference_update(missing)
            self._unanswered_subscribes += 1
            self._refused = refused = await connection.subscribe(missing)
            self._unanswered_subscribes = 0
            answered.set()
            granted |= set(missing) - set(refused)
            if filters is not tidied:
                tidied = filters
                granted -= self._unsubscribe_others(connection, filters)
            if refused:
                self._throttle.error(
                    "refused", f"the broker refuses {len(refused)} subscription(s), such as {refused[0]}"
                )
            elif missing:
                sensors = sum(len(member.sensors) for member in self._config.members)
                log.info("online at %s, listening to %d sensor(s)", connection.address, sensors)
            if published:
                await self.lag_probe.ask(connection)
            status = self._status.online(self._outbox.refused_topics)
            if not refused and status != published:
                self._outbox.put_status(status)
                published = status
            with suppress(TimeoutError):
                async with asyncio.timeout(STATUS_PERIOD_S):
                    await self._reloaded.wait()

    def _unsubscribe_others(self, connection: MqttConnection, filters: tuple[str, ...]) -> set[str]:
        """End our earlier subscriptions. One that overlaps a present filter would deliver its messages twice."""
        others = set(self._swap_subscriptions(filters)).difference(filters)
        for topic in sorted(others):
            connection.unsubscribe(topic)
        return others

    def _receive(self, message: Message) -> None:
        if message.topic.startswith(self._site_alerts_prefix):
            if message.retain:
                self._on_old_site_alert(message)
        elif message.topic == self.lag_probe.topic:
            if message.retain:
                self.lag_probe.hear()
        elif self._routes.wants(message.topic):
            self._on_sample(message)
        elif (
            self._connection and message.topic not in self._unsubscribed and len(self._unsubscribed) < MAX_UNSUBSCRIBED
        ):
            # Without a store, only its messages tell of a subscription that is left from an earlier run.
            self._unsubscribed.add(message.topic)
            self._connection.unsubscribe(message.topic)
