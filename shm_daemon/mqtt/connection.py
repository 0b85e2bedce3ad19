"""One MQTT connection, from CONNECT to its end, driven by the asyncio loop.

Each connection has a paho client of its own and no network thread. So paho never replays an old message, such as
``online``, into a new connection, and no exception can leave a dead thread that still claims to be connected.
"""

import asyncio
import concurrent.futures
import logging
import socket
import ssl
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from paho.mqtt.client import MQTT_LOG_ERR, Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.secrets import load_credentials
from shm_daemon.model.topics import Message
from shm_daemon.util.logs import Throttle

log = logging.getLogger(__name__)

# From the name look-up to the broker's CONNACK; enough for a slow mobile link.
CONNECT_TIMEOUT_S = 10.0
# The longest wait for an acknowledgement before the connection counts as dead.
ACK_TIMEOUT_S = 60.0
# Messages sent but not yet acknowledged: 200 a second over a link with a round trip of half a second.
MAX_IN_FLIGHT = 100
# Keeps a SUBSCRIBE packet within the size that small brokers accept.
TOPICS_PER_SUBSCRIBE = 100
# Messages read in one go before the loop's other work gets a turn.
READ_BURST = 100
# How often paho gets to check its keep-alive timers.
KEEPALIVE_CHECK_S = 0.5
# How long an MQTT 5 broker keeps a persistent session for us: a power cut over a long weekend.
SESSION_EXPIRY_S = 4 * 86400


class BrokerError(ConnectionError):
    """The broker cannot be reached, refused us, or went away. The message names its address and the cause."""


class RefusedError(BrokerError):
    """The broker has answered our CONNECT with a refusal."""


@asynccontextmanager
async def connect(
    broker: BrokerConfig,
    client_id: str,
    on_message: Callable[[Message], None] | None = None,
    will: Message | None = None,
    persistent: bool = False,
) -> AsyncIterator["MqttConnection"]:
    """Open a connection. Leaving it by an exception drops the connection, so that the broker publishes the will.

    The broker keeps the subscriptions of a ``persistent`` session, and collects their messages while we are away.
    """
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if broker.protocol == "5" else not persistent,
        protocol=MQTTv5 if broker.protocol == "5" else MQTTv311,
        reconnect_on_failure=False,
    )
    client.max_inflight_messages = client.max_queued_messages = MAX_IN_FLIGHT
    if will:
        client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
    connection = MqttConnection(client, broker, on_message)
    try:
        await connection._open(persistent)
        yield connection
        connection._disconnect()
    finally:
        connection._end("closed")


class MqttConnection:
    """A connection that publishes and subscribes at QoS 1. Once it has ended, waiting raises ``BrokerError``."""

    def __init__(self, client: Client, broker: BrokerConfig, on_message: Callable[[Message], None] | None) -> None:
        self.address = f"{broker.host}:{broker.port}"
        self.reading_s = 0.0
        """The time on the clock that has gone into reading and handing on messages."""
        self._client = client
        self._broker = broker
        self._deliver = on_message
        self._loop = asyncio.get_running_loop()
        self._throttle = Throttle(log)
        self._socket: Any = None
        self._accepted = self._refused = False
        self._failure: str | None = None
        self._changed = asyncio.Event()
        self._received = 0
        self._max_in_flight = MAX_IN_FLIGHT
        self._unacknowledged: dict[int, tuple[str, Callable[[bool], object] | None]] = {}
        self._granted: dict[int, list[ReasonCode]] = {}

    async def subscribe(self, topics: Sequence[str]) -> list[str]:
        """Wait for the broker's answer, and return the topics that it refused."""
        refused = []
        for first in range(0, len(topics), TOPICS_PER_SUBSCRIBE):
            part = topics[first : first + TOPICS_PER_SUBSCRIBE]
            answers = await self._subscribe(part)
            refused += [topic for topic, answer in zip(part, answers, strict=False) if answer.is_failure]
        return refused

    def unsubscribe(self, topic: str) -> None:
        self._drive(lambda: self._client.unsubscribe(topic))

    async def publish(self, message: Message, on_answer: Callable[[bool], object] | None = None) -> None:
        """Send ``message``, after waiting for room among the unacknowledged ones.

        ``on_answer`` is told whether the broker took it. Only MQTT 5 can say no.
        """
        await self._until(lambda: len(self._unacknowledged) < self._max_in_flight, ACK_TIMEOUT_S)
        sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        self._unacknowledged[sent.mid] = (message.topic, on_answer)

    def send(self, message: Message) -> None:
        """Publish at QoS 0, which nothing confirms."""
        self._drive(lambda: self._client.publish(message.topic, message.payload, qos=0, retain=message.retain))

    async def flush(self) -> None:
        """Wait until the broker has acknowledged everything published."""
        if self._unacknowledged:
            await self._until(lambda: not self._unacknowledged, ACK_TIMEOUT_S)

    async def watch(self) -> None:
        """Wait for as long as the connection lasts."""
        await self._until(lambda: False, None)

    async def _subscribe(self, topics: Sequence[str]) -> list[ReasonCode]:
        _, request = self._client.subscribe([(topic, 1) for topic in topics])
        await self._until(lambda: request in self._granted, ACK_TIMEOUT_S)
        assert request is not None
        return self._granted.pop(request)

    async def _until(self, condition: Callable[[], bool], timeout_s: float | None) -> None:
        while self._failure is None and not condition():
            self._changed.clear()
            try:
                async with asyncio.timeout(timeout_s):
                    await self._changed.wait()
            except TimeoutError:
                self._end(f"no answer in {timeout_s:g} s")
        if self._failure is not None:
            what = "lost the connection to" if self._accepted else "cannot connect to"
            kind = RefusedError if self._refused else BrokerError
            raise kind(f"{what} the broker at {self.address}: {self._failure}")

    async def _open(self, persistent: bool) -> None:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await asyncio.wrap_future(self._connect_in_thread(persistent))
            self._attach()
        except ssl.SSLCertVerificationError as error:
            self._end(f"its certificate is not accepted: {error.verify_message}")
        except (OSError, ValueError) as error:
            self._end(getattr(error, "strerror", None) or str(error) or f"no answer in {CONNECT_TIMEOUT_S:g} s")
        await self._until(lambda: self._accepted, CONNECT_TIMEOUT_S)

    def _connect_in_thread(self, persistent: bool) -> "concurrent.futures.Future[object]":
        """Look the name up and connect in a thread which, unlike an executor's, does not hold up the exit."""
        outcome: concurrent.futures.Future[object] = concurrent.futures.Future()
        outcome.set_running_or_notify_cancel()

        def attempt() -> None:
            try:
                outcome.set_result(self._connect(persistent))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, name="mqtt-connect", daemon=True).start()
        return outcome

    def _connect(self, persistent: bool) -> object:
        """The secrets are read for each connection, so a renewed certificate or password needs no restart."""
        client, broker = self._client, self._broker
        credentials = load_credentials(broker)
        if broker.username:
            client.username_pw_set(broker.username, credentials.password)
        if credentials.tls:
            client.tls_set_context(credentials.tls)
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_log = self._on_log
        if broker.protocol != "5":
            return client.connect(broker.host, broker.port, broker.keepalive_s)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = SESSION_EXPIRY_S if persistent else 0
        return client.connect(
            broker.host, broker.port, broker.keepalive_s, clean_start=not persistent, properties=properties
        )

    def _attach(self) -> None:
        client = self._client
        self._socket = client.socket()
        if self._socket is None:
            raise ConnectionError("closed by the other side")
        # Acknowledgements are tiny, and the broker sends only a few messages ahead of them.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        client.on_disconnect = self._on_disconnect
        client.on_socket_close = lambda *_: self._detach()
        client.on_socket_register_write = lambda *_: self._want_write()
        client.on_socket_unregister_write = lambda *_: self._done_writing()
        self._loop.add_reader(self._socket, self._read)
        self._want_write()
        self._keep_alive()

    def _detach(self) -> None:
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None

    def _disconnect(self) -> None:
        self._client.disconnect()
        self._drive(self._client.loop_write)

    def _end(self, cause: str) -> None:
        self._failure = self._failure or cause
        self._changed.set()
        if (sock := self._socket) is not None:
            self._detach()
            with suppress(OSError):
                sock.close()

    def _drive(self, step: Callable[[], object]) -> None:
        """Call paho. Any exception from it ends the connection."""
        if self._socket is None:
            return
        try:
            step()
        except Exception as error:
            self._end(f"{type(error).__name__}: {error}")

    def _read(self) -> None:
        started = time.monotonic()
        for _ in range(READ_BURST):
            before = self._received
            self._drive(self._client.loop_read)
            if self._received == before:
                break
        self.reading_s += time.monotonic() - started
        # What TLS has already decrypted does not make the socket readable again.
        if isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._loop.call_soon(self._read)

    def _want_write(self) -> None:
        if self._socket is not None:
            self._loop.add_writer(self._socket, self._drive, self._client.loop_write)

    def _done_writing(self) -> None:
        if self._socket is not None:
            self._loop.remove_writer(self._socket)

    def _keep_alive(self) -> None:
        self._drive(self._client.loop_misc)
        if self._socket is not None:
            self._loop.call_later(KEEPALIVE_CHECK_S, self._keep_alive)

    def _on_log(self, _client: Client, _userdata: object, level: int, text: str) -> None:
        """TLS 1.3 refuses our certificate after the handshake, and paho tells of that nowhere else."""
        if level == MQTT_LOG_ERR:
            hint = "; does it accept our certificate?" if self._broker.tls else "; does it expect TLS?"
            self._failure = self._failure or text + hint

    def _on_connect(self, client: Client, _userdata: object, _flags: object, reason: ReasonCode, offer: object) -> None:
        client.on_log = None
        self._max_in_flight = min(MAX_IN_FLIGHT, getattr(offer, "ReceiveMaximum", MAX_IN_FLIGHT))
        if reason.is_failure:
            self._failure, self._refused = f"it refused us: {reason}", True
        else:
            self._accepted = True
        self._changed.set()

    def _on_disconnect(self, _client: Client, _userdata: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason == "Keep alive timeout":
            self._end("no answer to a keep-alive")
        else:
            told = reason.is_failure and reason != "Unspecified error"
            self._end(f"closed by the other side: {reason}" if told else "closed by the other side")

    def _on_subscribe(self, _client: Client, _userdata: object, mid: int, answers: list[ReasonCode], _: object) -> None:
        self._granted[mid] = answers
        self._changed.set()

    def _on_publish(self, _client: Client, _userdata: object, mid: int, reason: ReasonCode, _: object) -> None:
        topic, on_answer = self._unacknowledged.pop(mid, ("", None))
        if reason.is_failure:
            self._throttle.error("denied", f"the broker refuses our message on {topic}: {reason}")
        if on_answer:
            on_answer(not reason.is_failure)
        self._changed.set()

    def _on_message(self, _client: Client, _userdata: object, message: MQTTMessage) -> None:
        self._received += 1
        try:
            if self._deliver:
                self._deliver(Message(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception:
            self._throttle.error("message", "could not handle a message", exc_info=True)
