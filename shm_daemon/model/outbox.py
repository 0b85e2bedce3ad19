"""The messages that wait for the broker, as the outbox and the store exchange them."""

from collections.abc import Sequence
from dataclasses import dataclass

from shm_daemon.model.topics import Message


@dataclass(frozen=True, slots=True)
class OutboxEntry:
    """A retained message in the outbox. An ``urgent`` one is stored before it is sent, and no result displaces it."""

    serial: int
    message: Message
    urgent: bool


@dataclass(frozen=True)
class OutboxChanges:
    """Letters that are new since the last write, after which ``next`` comes next.

    All before ``done_below`` are delivered, and so are those in ``done``, which have overtaken others.
    """

    letters: Sequence[OutboxEntry] = ()
    done_below: int = 0
    next: int = 0
    done: frozenset[int] = frozenset()
