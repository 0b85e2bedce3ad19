"""Records what passes through the broker for a while, as a guest who changes nothing there."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.conflicts import OWN_LEVELS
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
    start: bytes
    messages: int = 0


@dataclass
class Recording:
    """``messages`` are for the daemon, each with its Unix time of arrival. ``retained`` topics held an old one."""

    seconds: float = 0.0
    messages: list[tuple[Message, float]] = field(default_factory=list)
    retained: set[str] = field(default_factory=set)
    others: dict[str, OtherTopic] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Listener:
    def __init__(self, site: str, broker: BrokerConfig, routes: TopicRoutes, on_listening: Callable[[], None]) -> None:
        self._broker, self._routes, self._on_listening = broker, routes, on_listening
        self._own = tuple(f"shm/{site}/{level}/" for level in OWN_LEVELS)
        self._recording = Recording()
        self._bytes = 0
        self._full = asyncio.Event()
        self._connected = False

    async def record(self, seconds: float, stop: asyncio.Event) -> Recording:
        """Raises BrokerError if the broker cannot be reached."""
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
        """False if the broker grants none of the filters."""
        notes = self._recording.notes
        # Under the daemon's client id, the broker would throw the daemon out and give us its waiting samples.
        async with connect(self._broker, f"shm-check-{secrets.token_hex(4)}", self._take) as session:
            self._connected = True
            refused = await session.subscribe(filters)
            if refused and refused != [EVERYTHING]:
                notes.append(f"the broker refuses {len(refused)} subscription(s), such as {refused[0]}")
            if len(refused) == len(filters):
                return False
            self._on_listening()
            started = time.monotonic()
            try:
                await race(asyncio.sleep(seconds), stop.wait(), self._full.wait(), session.watch())
            except BrokerError as error:
                notes.append(str(error))
            self._recording.seconds = time.monotonic() - started
        if self._full.is_set():
            notes.append(f"stopped early, after {MAX_BYTES >> 20} MiB of payloads")
        return True

    def _take(self, message: Message) -> None:
        recording, topic = self._recording, message.topic
        if not message.payload or self._full.is_set():
            return
        if not (route := self._routes.find(topic)):
            room = topic in recording.others or len(recording.others) < MAX_OTHER_TOPICS
            if room and not f"{topic}/".startswith(self._own):
                recording.others.setdefault(topic, OtherTopic(message.payload[:EXCERPT_BYTES])).messages += 1
            return
        if message.retain and not route.describes:
            recording.retained.add(topic)
        if route.wants_retained or not message.retain:
            recording.messages.append((message, time.time()))
            self._bytes += len(message.payload) + len(topic) + MESSAGE_OVERHEAD_BYTES
            if self._bytes > MAX_BYTES:
                self._full.set()
