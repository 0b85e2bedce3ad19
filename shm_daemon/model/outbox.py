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
    """What has changed in the outbox since the last write: the new entries, and those that have been delivered.

    ``next`` is the serial that the next entry will get. All before ``done_below`` are delivered, and so are those in
    ``done``, which have overtaken others.
    """

    entries: Sequence[OutboxEntry] = ()
    done_below: int = 0
    next: int = 0
    done: frozenset[int] = frozenset()
