"""What goes into the store and comes out of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from shm_daemon.events import Compensation, FatigueTotals, ModalResult, Trend
from shm_daemon.service.alert import Alert
from shm_daemon.service.session import Message

LongTermEvent = Trend | FatigueTotals | ModalResult


@dataclass(frozen=True, slots=True)
class Rollup:
    """The force over the ``known_s`` seconds that had one, in a span from ``start``. ``std_kn`` is the mean error."""

    start: int
    known_s: float
    degraded_s: float
    min_kn: float
    mean_kn: float
    max_kn: float
    std_kn: float


@dataclass(frozen=True, slots=True)
class Reading:
    """A force result. ``series_kn`` holds little-endian 32-bit floats, and ``minutes`` sums them up.

    ``minutes`` and ``compensation`` are stored apart, so a reading that comes out of the store has neither.
    """

    cable: str
    t: float
    series_t0: float
    series_dt: float
    force_kn: float | None
    force_std_kn: float | None
    frequency_hz: float | None
    quality: str
    reasons: str
    modes: str
    missing_fraction: float | None
    series_kn: bytes
    minutes: tuple[Rollup, ...] = ()
    compensation: Compensation | None = None


@dataclass(frozen=True, slots=True)
class Retained:
    """Whose a retained topic is, and its last message if that is an alert."""

    cable: str | None
    sensor: str | None = None
    alert: Alert | None = None


@dataclass(frozen=True)
class CommandRecord:
    t: float
    user: str
    cable: str
    action: str
    rule: str | None
    seconds: float | None
    done: bool
    answer: str


@dataclass(frozen=True, slots=True)
class Letter:
    """A retained message in the outbox. An ``urgent`` one is stored before it is sent, and no result displaces it."""

    serial: int
    message: Message
    urgent: bool


@dataclass(frozen=True)
class Mail:
    """Letters that are new since the last write, after which ``next`` comes next.

    All before ``done_below`` are delivered, and so are those in ``done``, which have overtaken others.
    """

    letters: Sequence[Letter] = ()
    done_below: int = 0
    next: int = 0
    done: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Changes:
    """One transaction. None removes an entry. With ``whole``, the mappings and the mail replace what is stored."""

    site: Mapping[str, str | None] = field(default_factory=dict)
    snapshots: Mapping[str, str | None] = field(default_factory=dict)
    retained: Mapping[str, Retained | None] = field(default_factory=dict)
    readings: Sequence[Reading] = ()
    events: Sequence[LongTermEvent] = ()
    alerts: Sequence[Alert] = ()
    commands: Sequence[CommandRecord] = ()
    mail: Mail = Mail()
    whole: bool = False


@dataclass(frozen=True)
class Recalled:
    """What a start needs. Of the outbox, only the urgent letters are here; ``serials`` spans all of them."""

    site: Mapping[str, str] = field(default_factory=dict)
    snapshots: Mapping[str, str] = field(default_factory=dict)
    retained: Mapping[str, Retained] = field(default_factory=dict)
    urgent: Sequence[Letter] = ()
    serials: range = range(0)
