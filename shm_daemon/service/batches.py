"""What travels between the network process and a worker: one batch out, one report back."""

import pickle
import struct
from dataclasses import dataclass

from shm_daemon.config.model import Config
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults

# Each pickle on a worker's pipes follows its length.
LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Assignment:
    """The first thing that a worker reads. ``config`` lists that worker's cables alone."""

    config: Config
    log_level: int


@dataclass(frozen=True, slots=True)
class Delivery:
    """A raw payload and the monotonic time of its arrival."""

    topic: str
    payload: bytes
    arrived: float


@dataclass(frozen=True)
class Batch:
    """With the batches before it, everything that arrived up to ``now``, which was the Unix time ``wall_time``.

    The ``last`` batch ends the cables' records.
    """

    deliveries: tuple[Delivery, ...]
    now: float
    wall_time: float
    last: bool = False


@dataclass(frozen=True)
class Outgoing:
    """A message to publish. ``alert`` is the line to log for an alert, and None for a force result."""

    message: Message
    alert: str | None = None


@dataclass(frozen=True)
class Report:
    outgoing: tuple[Outgoing, ...]
    faults: Faults


def frame(item: Assignment | Batch | Report) -> bytes:
    body = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body
