"""Builds a worker's report: the monitors' events become messages, capture files, and reasons to save a state."""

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
    """Gathers what one order gives. ``batch_end`` is on the payloads' clock."""

    site: str = ""
    captures_wanted: bool = False
    batch_end: float = 0.0
    outgoing: list[Result | Alert] = field(default_factory=list)
    files: list[captures.CaptureFile] = field(default_factory=list)
    unsaved: set[str] = field(default_factory=set)
    """The members whose snapshots must go with the report."""
    unknown_devices: set[str] = field(default_factory=set)
    losses: list[LostState] = field(default_factory=list)
    faults: FaultCounts = field(default_factory=FaultCounts)
    rules: dict[str, tuple[RuleStatus, ...]] = field(default_factory=dict)
    touched: set[str] = field(default_factory=set)
    """The members whose rules' statuses may have changed."""

    def fresh(self) -> "ReportBuilder":
        """An empty one for the next order."""
        return ReportBuilder(self.site, self.captures_wanted, self.batch_end)

    def report(
        self, *, snapshots: tuple[SavedState, ...], answer: Answer | None, load: Load | None, spectrum: bytes | None
    ) -> Report:
        return Report(
            outgoing=tuple(self.outgoing),
            faults=self.faults,
            snapshots=snapshots,
            captures=tuple(self.files),
            answer=answer,
            load=load,
            unknown_devices=frozenset(self.unknown_devices),
            spectrum=spectrum,
            losses=tuple(self.losses),
            rules=self.rules,
        )

    def add(self, event: Event, runner: MonitorRunner) -> None:
        self.touched.add(event.cable)
        if _needs_snapshot(event, runner):
            self.unsaved.add(event.cable)
        if isinstance(event, AlertChange):
            self.outgoing.append(Alert.of(self.site, event))
        elif isinstance(event, Capture):
            if self.captures_wanted:
                self.files += captures.render(event)
        else:
            self.outgoing.append(self._result(event, runner))

    def _result(
        self,
        event: ForceResult | CableSignature | ModalResult | Trend | FatigueTotals | SensorHealth,
        runner: MonitorRunner,
    ) -> Result:
        site, name = self.site, event.cable

        def on(topic: str) -> Message:
            return Message(topic, messages.encode(event), retain=True)

        match event:
            case ForceResult():
                message = on(force_topic(site, name))
                return Result(message, name, record=to_record(event), timing=runner.timing(self.batch_end))
            case ModalResult():
                return Result(on(modes_topic(site, name)), name, event=event, timing=runner.timing(self.batch_end))
            case CableSignature():
                _log_revision(event)
                return Result(on(signature_topic(site, name)), name)
            case Trend():
                return Result(on(trend_topic(site, name)), name, event=event)
            case FatigueTotals():
                return Result(on(fatigue_topic(site, name)), name, event=event)
            case SensorHealth():
                return Result(on(health_topic(site, runner.monitor.config, event.sensor)), name, sensor=event.sensor)


def _needs_snapshot(event: Event, runner: MonitorRunner) -> bool:
    """A restart must go on from the alerts, revisions, trends and totals published. A lock is saved now and then."""
    if isinstance(event, ForceResult | ModalResult):
        return event.quality != "none" and runner.needs_snapshot(event.t)
    if isinstance(event, CableSignature):
        return _new_revision(event) is not None
    return isinstance(event, AlertChange | Trend | FatigueTotals)


def _new_revision(signature: CableSignature) -> ScaleRevision | None:
    """The revision that was made in this very window, if any."""
    return next((each for each in signature.revisions[-1:] if each.t == signature.t), None)


def _log_revision(signature: CableSignature) -> None:
    if revision := _new_revision(signature):
        log.warning(
            "cable %s: a better model revises the force's scale by %+.2f%%; the cable has not changed",
            signature.cable,
            100 * (revision.force_factor - 1),
        )
