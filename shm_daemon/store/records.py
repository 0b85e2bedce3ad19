"""The records that go into the store and come out of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from shm_daemon.model.alert import Alert
from shm_daemon.model.events import Compensation, FatigueTotals, ModalResult, Trend
from shm_daemon.model.outbox import OutboxChanges, OutboxEntry
from shm_daemon.model.topics import Message
from shm_daemon.model.work import ResultTiming

# History gathers for this long before it is written. That spares the disk, and is what a power cut can take.
WRITE_PERIOD_S = 30.0
# A series can end this long before its result: three windows of a slow cable whose modes were not yet found.
SERIES_LAG_S = 900.0

LongTermEvent = Trend | FatigueTotals | ModalResult


@dataclass(frozen=True, slots=True)
class Rollup:
    """The force in the minute, hour or day from ``start``, over the ``known_s`` seconds that had one.

    ``degraded_s`` of those were not good. ``std_kn`` is the mean of the error bars.
    """

    start: int
    known_s: float
    degraded_s: float
    min_kn: float
    mean_kn: float
    max_kn: float
    std_kn: float


@dataclass(frozen=True, slots=True)
class ForceRecord:
    """A force result as it is stored. ``series_kn`` holds little-endian 32-bit floats, and ``minutes`` sums them up.

    ``minutes`` and ``compensation`` are stored apart, so a record that comes out of the store has neither.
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

    @property
    def series_length(self) -> int:
        return len(self.series_kn) // 4


@dataclass(frozen=True, slots=True)
class RetainedTopic:
    """A topic with a retained message: which cable and sensor it is about, and its last message if that is an alert."""

    cable: str | None
    sensor: str | None = None
    alert: Alert | None = None


@dataclass(frozen=True)
class CommandRecord:
    """An operator's command, whether it was ``done``, and the daemon's ``answer``."""

    t: float
    user: str
    cable: str
    action: str
    rule: str | None
    seconds: float | None
    done: bool
    answer: str


@dataclass(frozen=True)
class Changes:
    """All that one transaction writes.

    In a mapping, None removes an entry. With ``whole``, the mappings and the outbox replace what is stored.
    """

    site: Mapping[str, str | None] = field(default_factory=dict)
    snapshots: Mapping[str, str | None] = field(default_factory=dict)
    retained: Mapping[str, RetainedTopic | None] = field(default_factory=dict)
    forces: Sequence[ForceRecord] = ()
    events: Sequence[LongTermEvent] = ()
    alerts: Sequence[Alert] = ()
    commands: Sequence[CommandRecord] = ()
    outbox_changes: OutboxChanges = field(default_factory=OutboxChanges)
    whole: bool = False


@dataclass(frozen=True)
class StoredState:
    """The state that a start needs. Of the outbox, only the urgent entries are here; ``serials`` spans all of them."""

    site: Mapping[str, str] = field(default_factory=dict)
    snapshots: Mapping[str, str] = field(default_factory=dict)
    retained: Mapping[str, RetainedTopic] = field(default_factory=dict)
    urgent: Sequence[OutboxEntry] = ()
    serials: range = range(0)


@dataclass(frozen=True)
class Result:
    """A retained message about a cable or structure.

    A force has its ``record`` for the history, and a health message its ``sensor``. A signature has no history.
    Any other has its ``event``.
    """

    message: Message
    cable: str
    sensor: str | None = None
    record: ForceRecord | None = None
    timing: ResultTiming | None = field(default=None, compare=False)
    event: LongTermEvent | None = None
