"""Records what passes through the broker for a while. It publishes nothing, and does not disturb a running daemon."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.conflicts import PUBLISHED_SUBTOPICS
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.connection import BrokerError, connect
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.util.tasks import race

EVERYTHING = "#"
MAX_BYTES = 256 << 20  # held until the end, since computing meanwhile would falsify the times of arrival
MESSAGE_OVERHEAD_BYTES = 300  # what Python needs to hold one
MAX_OTHER_TOPICS = 10_000
EXCERPT_BYTES = 60  # enough of a payload to recognise its format by


@dataclass
class OtherTopic:
    """A topic that is not configured: the ``start`` of its first payload, and a count of its messages."""

    start: bytes
    messages: int = 0


@dataclass
class Recording:
    """What was heard in ``seconds`` of listening.

    ``messages`` are those that the daemon would take, each with its Unix time of arrival. ``retained`` are the
    configured topics that held an old message. ``notes`` say what went wrong.
    """

    seconds: float = 0.0
    messages: list[tuple[Message, float]] = field(default_factory=list)
    retained: set[str] = field(default_factory=set)
    others: dict[str, OtherTopic] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Listener:
    """Makes one ``Recording``. It calls ``on_listening`` once the broker has granted a subscription."""

    def __init__(self, site: str, broker: BrokerConfig, routes: TopicRoutes, on_listening: Callable[[], None]) -> None:
        self._broker = broker
        self._routes = routes
        self._on_listening = on_listening
        self._daemon_prefixes = tuple(f"shm/{site}/{part}/" for part in PUBLISHED_SUBTOPICS)
        self._recording = Recording()
        self._bytes = 0
        self._full = asyncio.Event()
        self._connected = False

    async def record(self, seconds: float, stop: asyncio.Event) -> Recording:
        """Listen for ``seconds``, or until ``stop``. Raises BrokerError if the broker cannot be reached."""
        try:
            if await self._listen((EVERYTHING,), seconds, stop):
                return self._recording
        except BrokerError:
            if not self._connected:  # Otherwise it threw us out for asking, as some brokers do.
                raise
        self._recording.notes.append(f"the broker refuses {EVERYTHING}, so topics that are not configured stay unseen")
        await self._listen(self._routes.filters, seconds, stop)
        return self._recording

    async def _listen(self, filters: tuple[str, ...], seconds: float, stop: asyncio.Event) -> bool:
        """Record from these topic filters. Returns False if the broker grants none of them."""
        notes = self._recording.notes
        # Under the daemon's client id, the broker would throw the daemon out and give us its waiting samples.
        async with connect(self._broker, f"shm-check-{secrets.token_hex(4)}", self._on_message) as connection:
            self._connected = True
            refused = await connection.subscribe(filters)
            if refused and refused != [EVERYTHING]:
                notes.append(f"the broker refuses {len(refused)} subscription(s), such as {refused[0]}")
            if len(refused) == len(filters):
                return False
            self._on_listening()
            started = time.monotonic()
            try:
                await race(asyncio.sleep(seconds), stop.wait(), self._full.wait(), connection.watch())
            except BrokerError as error:
                notes.append(str(error))
            self._recording.seconds = time.monotonic() - started
        if self._full.is_set():
            notes.append(f"stopped early, after {MAX_BYTES >> 20} MiB of payloads")
        return True

    def _on_message(self, message: Message) -> None:
        recording = self._recording
        topic = message.topic
        if not message.payload or self._full.is_set():
            return
        route = self._routes.find(topic)
        if not route:
            has_room = topic in recording.others or len(recording.others) < MAX_OTHER_TOPICS
            if has_room and not f"{topic}/".startswith(self._daemon_prefixes):
                recording.others.setdefault(topic, OtherTopic(message.payload[:EXCERPT_BYTES])).messages += 1
            return
        if message.retain and not route.describes:
            recording.retained.add(topic)
        if route.wants_retained or not message.retain:
            recording.messages.append((message, time.time()))
            self._bytes += len(message.payload) + len(topic) + MESSAGE_OVERHEAD_BYTES
            if self._bytes > MAX_BYTES:
                self._full.set()
