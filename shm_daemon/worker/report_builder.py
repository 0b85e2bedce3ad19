"""A worker's report in the making: the monitors' events become messages, files, and reasons to save a state."""

import logging
from dataclasses import dataclass, field

from shm_daemon.config.topics import health_topic
from shm_daemon.model import messages
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import (
    AlertChange,
    CableSignature,
    Capture,
    Event,
    FatigueTotals,
    ForceResult,
    ModalResult,
    RuleStatus,
    ScaleRevision,
    SensorHealth,
    Trend,
)
from shm_daemon.model.topics import Message, fatigue_topic, force_topic, modes_topic, signature_topic, trend_topic
from shm_daemon.model.work import Answer, FaultCounts
from shm_daemon.store import captures
from shm_daemon.store.history import to_record
from shm_daemon.store.records import Result
from shm_daemon.worker.load import Load
from shm_daemon.worker.protocol import LostState, Report, SavedState
from shm_daemon.worker.runner import MonitorRunner

log = logging.getLogger(__name__)


@dataclass
class ReportBuilder:
    """``unsaved`` are the members whose snapshots must go with it. ``batch_end`` is on the payloads' clock."""

    site: str = ""
    captures_wanted: bool = False
    batch_end: float = 0.0
    outgoing: list[Result | Alert] = field(default_factory=list)
    files: list[captures.CaptureFile] = field(default_factory=list)
    unsaved: set[str] = field(default_factory=set)
    strangers: set[str] = field(default_factory=set)
    losses: list[LostState] = field(default_factory=list)
    faults: FaultCounts = field(default_factory=FaultCounts)
    rules: dict[str, tuple[RuleStatus, ...]] = field(default_factory=dict)
    touched: set[str] = field(default_factory=set)
    """The members whose rules' statuses may have changed."""

    def fresh(self) -> "ReportBuilder":
        """An empty one for the next order."""
        return ReportBuilder(self.site, self.captures_wanted, self.batch_end)

    def report(
        self, snapshots: tuple[SavedState, ...], answer: Answer | None, load: Load | None, spectrum: bytes | None
    ) -> Report:
        outgoing, files, strangers = tuple(self.outgoing), tuple(self.files), frozenset(self.strangers)
        losses = tuple(self.losses)
        return Report(outgoing, self.faults, snapshots, files, answer, load, strangers, spectrum, losses, self.rules)

    def add(self, event: Event, watch: MonitorRunner) -> None:
        self.touched.add(event.cable)
        if _needs_snapshot(event, watch):
            self.unsaved.add(event.cable)
        if isinstance(event, AlertChange):
            self.outgoing.append(Alert.of(self.site, event))
        elif isinstance(event, Capture):
            self.files += captures.render(event) if self.captures_wanted else []
        else:
            self.outgoing.append(self._result(event, watch))

    def _result(
        self,
        event: ForceResult | CableSignature | ModalResult | Trend | FatigueTotals | SensorHealth,
        watch: MonitorRunner,
    ) -> Result:
        site, name = self.site, event.cable
        match event:
            case ForceResult():
                message = _retained(force_topic(site, name), messages.encode(event))
                return Result(message, name, reading=to_record(event), making=watch.making(self.batch_end))
            case CableSignature():
                if revision := _new_revision(event):
                    log.warning(
                        "cable %s: a better model revises the force's scale by %+.2f%%; the cable has not changed",
                        name,
                        100 * (revision.force_factor - 1),
                    )
                return Result(_retained(signature_topic(site, name), messages.encode(event)), name)
            case ModalResult():
                message = _retained(modes_topic(site, name), messages.encode(event))
                return Result(message, name, making=watch.making(self.batch_end), event=event)
            case Trend():
                message = _retained(trend_topic(site, name), messages.encode(event))
                return Result(message, name, event=event)
            case FatigueTotals():
                message = _retained(fatigue_topic(site, name), messages.encode(event))
                return Result(message, name, event=event)
            case SensorHealth():
                topic = health_topic(site, watch.monitor.config, event.sensor)
                return Result(_retained(topic, messages.encode(event)), name, event.sensor)


def _needs_snapshot(event: Event, watch: MonitorRunner) -> bool:
    """A restart must go on from the alerts, revisions, trends and totals published. A lock is saved now and then."""
    if isinstance(event, ForceResult | ModalResult):
        return event.quality != "none" and watch.needs_snapshot(event.t)
    if isinstance(event, CableSignature):
        return _new_revision(event) is not None
    return isinstance(event, AlertChange | Trend | FatigueTotals)


def _new_revision(signature: CableSignature) -> ScaleRevision | None:
    """The revision that was made in this very window, if any."""
    return next((each for each in signature.revisions[-1:] if each.t == signature.t), None)


def _retained(topic: str, payload: bytes) -> Message:
    return Message(topic, payload, retain=True)
