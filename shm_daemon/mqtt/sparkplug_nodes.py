"""Follows each Sparkplug node's messages for signs of a missed birth, and asks for a new one where that is allowed.

A birth may give a cable's alias to another cable, so after any such sign the node counts as dead until it is born
again. The workers learn that from a made-up death message, which travels in order with the samples.
"""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from shm_daemon.config.sources import Source
from shm_daemon.model.topics import Message
from shm_daemon.readers.payloads import sparkplug
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import Packet
from shm_daemon.readers.payloads.sparkplug import SparkplugTopic
from shm_daemon.util.logs import Throttle

log = logging.getLogger(__name__)

# Sequence numbers run from 0 to 255 and round again.
SEQUENCE_SPAN = 256
# The time between requests for a birth, which goes to all of the node's hosts. It doubles while none comes.
FIRST_REBIRTH_WAIT_S = 10.0
LONGEST_REBIRTH_WAIT_S = 300.0

_NUMBERED = ("NBIRTH", "NDATA", "DBIRTH", "DDATA", "DDEATH")


@dataclass
class _Node:
    """What is known of one node. Each set holds configured devices, with None for the node itself.

    ``session`` is its birth's ``bdSeq``.
    """

    topic: SparkplugTopic
    devices: set[str | None] = field(default_factory=set)
    may_ask: set[str | None] = field(default_factory=set)
    aliased: set[str | None] = field(default_factory=set)
    ever_born: set[str | None] = field(default_factory=set)
    sequence: int | None = None
    session: int | None = None
    asked_at: float | None = None
    wait_s: float = FIRST_REBIRTH_WAIT_S


class SparkplugNodes:
    """The configured nodes. ``on_death`` gets the topic of each made-up death, and ``send`` each birth request."""

    def __init__(
        self,
        on_death: Callable[[str], None],
        send: Callable[[Message], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._on_death = on_death
        self._send = send
        self._clock = clock
        self._throttle = Throttle(log)
        self._nodes: dict[tuple[str, str], _Node] = {}

    def configure(self, sources: Iterable[Source]) -> None:
        """A device that leaves is taken for dead, since it may come back after births that we did not keep."""
        before, self._nodes = self._nodes, {}
        for node in before.values():
            node.devices, node.may_ask = set(), set()
        for source in sources:
            topic = SparkplugTopic.of_sensor(source.topic)
            key = topic.group, topic.node
            node = self._nodes.setdefault(key, before.get(key) or _Node(topic))
            node.devices.add(topic.device)
            if source.layout.rebirth:
                node.may_ask.add(topic.device)
        for node in before.values():
            for device in node.aliased - node.devices:
                self._on_death(node.topic._replace(device=device).own("DEATH"))
                node.aliased = set() if device is None else node.aliased - {device}

    def follow(self, message: Message) -> bool:
        """Take note of a message before it is passed on. False if it is out of date, and must not be."""
        topic = SparkplugTopic.parse(message.topic) if self._nodes else None
        node = self._nodes.get((topic.group, topic.node)) if topic else None
        if not (topic and node):
            return True
        if message.retain and not topic.kind.endswith("BIRTH"):
            return not topic.kind.endswith("DEATH")
        try:
            payload = sparkplug.parse(Packet(message.topic, message.payload))
        except PayloadError:
            payload = sparkplug.parse(Packet(message.topic, b""))  # The worker names the fault.
        if topic.kind == "NDEATH":
            return self._note_death(node, payload)
        if topic.kind in _NUMBERED and not message.retain:
            self._check_sequence(node, topic.kind, payload)
        if topic.kind.endswith("BIRTH"):
            self._note_birth(node, topic.device, payload)
        elif topic.kind == "DDEATH":
            node.aliased.discard(topic.device)
        elif topic.kind.endswith("DATA") and topic.device in node.may_ask - node.aliased:
            self._ask_if_needed(node, topic.device, payload)
        return True

    def note_dropped(self, dropped: str) -> None:
        """We have dropped a birth or death on this topic ourselves."""
        if (topic := SparkplugTopic.parse(dropped)) and (node := self._nodes.get((topic.group, topic.node))):
            self._forget(node, f"a message on {dropped} was dropped", always=True)

    def note_lost_connection(self) -> None:
        """Births travel at QoS 0, so the broker keeps none for us."""
        for node in self._nodes.values():
            node.sequence = node.session = None
            self._forget(node, "the connection to the broker was lost")

    def _check_sequence(self, node: _Node, kind: str, payload: Any) -> None:
        """The same number again is a repeat, or comes from a node that does not count."""
        last = node.sequence
        if payload.HasField("seq"):
            node.sequence = payload.seq
        if kind == "NBIRTH":
            node.aliased.clear()
        elif last is not None and payload.HasField("seq") and (payload.seq - last) % SEQUENCE_SPAN > 1:
            cause = f"its sequence number went from {last} to {node.sequence}"
            self._forget(node, f"{cause} (may the daemon read all of {node.topic.node_filter}?)")

    def _note_birth(self, node: _Node, device: str | None, payload: Any) -> None:
        if device is None:
            node.session = sparkplug.session_number(payload)
        if device in node.devices:
            node.ever_born.add(device)
            node.aliased.discard(device)
            if any(metric.HasField("alias") for metric in payload.metrics):
                node.aliased.add(device)
                if node.may_ask <= node.aliased:
                    node.wait_s = FIRST_REBIRTH_WAIT_S

    def _note_death(self, node: _Node, payload: Any) -> bool:
        """The will of a node's last connection may come after the birth of its next."""
        session = sparkplug.session_number(payload)
        if None not in (session, node.session) and session != node.session:
            return False
        node.sequence = None
        self._forget(node, "the node has announced its death")
        return True

    def _forget(self, node: _Node, cause: str, always: bool = False) -> None:
        if node.aliased or always:
            name = f"{node.topic.group}/{node.topic.node}"
            self._throttle.warning(name, f"Sparkplug node {name}: {cause}, so aliases are unread until its next birth")
            node.aliased.clear()
            self._on_death(node.topic.of_node("DEATH"))

    def _ask_if_needed(self, node: _Node, device: str | None, payload: Any) -> None:
        now = self._clock()
        if node.asked_at is not None and now - node.asked_at < node.wait_s:
            return
        typed = device in node.ever_born
        if all(metric.name and (typed or metric.datatype) for metric in payload.metrics):
            return
        if node.asked_at is not None:
            node.wait_s = min(2 * node.wait_s, LONGEST_REBIRTH_WAIT_S)
        node.asked_at = now
        topic = node.topic.of_node("CMD")
        self._throttle.log(logging.INFO, topic, f"asking for a birth on {topic}")
        self._send(Message(topic, sparkplug.rebirth_request(time.time())))
