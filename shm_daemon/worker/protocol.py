"""What travels between the network process and a worker: one order out, one report back."""

import pickle
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from shm_daemon.config.site import Config
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import RuleStatus
from shm_daemon.model.work import Answer, Command, FaultCounts
from shm_daemon.store.captures import CaptureFile
from shm_daemon.store.records import Result
from shm_daemon.worker.load import Load

# Each pickle on a worker's pipes follows its length.
LENGTH = struct.Struct("<Q")
# A frame with nothing in it: the worker is getting on with a long order.
HEARTBEAT = LENGTH.pack(0)
# What Python needs to hold a delivery, beyond its topic and payload.
DELIVERY_OVERHEAD_BYTES = 200


@dataclass(frozen=True)
class Assignment:
    """A worker's first order, and one for each reload. ``config`` lists that worker's members alone.

    ``snapshots`` are for the cables that the worker does not have yet. With ``spread``, the cables' windows end at
    different points of the hop.
    """

    config: Config
    snapshots: Mapping[str, str] = field(default_factory=dict)
    spread: bool = False


class Delivery(NamedTuple):
    """A raw payload and the monotonic time of its arrival. A tuple is several times cheaper to pickle."""

    topic: str
    payload: bytes
    arrived: float
    describes: bool = False
    """Whether it says how to read the samples that follow."""
    retained: bool = False
    """Whether the broker had kept it, for an unknown time."""

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + DELIVERY_OVERHEAD_BYTES


@dataclass(frozen=True)
class Batch:
    """Payloads to process: with the batches before it, all that arrived up to ``now``, the Unix time ``wall_time``.

    The ``last`` batch ends the cables' records. One of a ``backlog`` follows the one before it without a rest.
    """

    deliveries: tuple[Delivery, ...]
    now: float
    wall_time: float
    last: bool = False
    backlog: bool = False
    hop_factor: int = 1


@dataclass(frozen=True)
class SpectrumRequest:
    """Asks for a cable's spectrum."""

    cable: str


Order = Assignment | Batch | Command | SpectrumRequest


@dataclass(frozen=True)
class SavedState:
    """A cable's state as JSON, the ids of the episodes that are open in it, and the ``alerts`` told of those."""

    cable: str
    state: str
    episodes: frozenset[str]
    alerts: tuple[Alert, ...] = ()


@dataclass(frozen=True)
class LostState:
    """A cable has started afresh, since its saved ``state`` could not be read."""

    cable: str
    state: str
    cause: str


@dataclass(frozen=True, kw_only=True)
class Report:
    """A worker's answer to one order.

    Every cable with an alert, a trend or fatigue totals among ``outgoing`` has a snapshot too, taken after it.
    ``unknown_devices`` are named in payloads, but by none of this worker's sensors. ``rules`` has the members whose
    rules' statuses have changed.
    """

    outgoing: tuple[Result | Alert, ...]
    faults: FaultCounts
    snapshots: tuple[SavedState, ...] = ()
    captures: tuple[CaptureFile, ...] = ()
    answer: Answer | None = None
    load: Load | None = None
    unknown_devices: frozenset[str] = frozenset()
    spectrum: bytes | None = None
    losses: tuple[LostState, ...] = ()
    rules: Mapping[str, tuple[RuleStatus, ...]] = field(default_factory=dict)


def frame(item: Order | Report) -> bytes:
    """As it goes down a pipe."""
    body = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body
