"""One cable or structure in a worker: its monitor, its saved state, and an operator's commands to it."""

import json
import math
from collections.abc import Callable
from functools import partial

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Member
from shm_daemon.model import snapshot
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import Event, RuleStatus
from shm_daemon.model.work import Command, ResultTiming
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.worker.protocol import SavedState
from shm_daemon.worker.tracker_guard import GuardedCableTracker, GuardedStructureTracker, TrackerGuard

# A new baseline and lock are saved soon. A settled one moves 0.25% in the longest period, so it spares the disk.
FIRST_SNAPSHOT_PERIOD_S = 10.0
LONGEST_SNAPSHOT_PERIOD_S = 600.0
# The period as a share of the time since the first estimate.
SNAPSHOT_SHARE = 0.25


class MonitorRunner:
    """A monitor with its guarded tracker, and the knowledge of when its state must be saved.

    ``on_error`` is called while an exception is being handled, and ``on_progress`` as the computation gets on.
    """

    def __init__(self, member: Member, on_error: Callable[[], None], on_progress: Callable[[], None]) -> None:
        self.monitor: Monitor
        self.cable_tracker: GuardedCableTracker | None = None
        self._guard = TrackerGuard(on_error, on_progress)
        if isinstance(member, CableConfig):
            self.cable_tracker = GuardedCableTracker(partial(CableTracker, member.properties), self._guard)
            self.monitor = CableMonitor(member, self.cable_tracker)
        else:
            self.monitor = StructureMonitor(member, GuardedStructureTracker(member, self._guard))
        self.monitor.report_errors_to(on_error)
        self.rules: tuple[RuleStatus, ...] = ()
        """The statuses that were last reported."""
        self.owes_snapshot = False
        """Whether the last snapshot has failed."""
        self.state: str | None = None
        """The last snapshot that was taken or restored."""
        self._first_t: float | None = None  # the sensors' time of the first estimate
        self._saved_t = -math.inf  # and of the last routine snapshot

    @property
    def is_shelved(self) -> bool:
        """A shelf may end without any event."""
        return any(each.state == "shelved" for each in self.rules)

    def restore(self, state: str) -> None:
        """After an exception, the runner must not be used."""
        self.monitor.restore(json.loads(state))
        self.state = state

    def snapshot(self, site: str) -> SavedState:
        self.owes_snapshot = True
        state = self.monitor.snapshot()
        episodes = frozenset(episode.id for episode in snapshot.load(state).episodes.values())
        self.state = json.dumps(state, separators=(",", ":"), sort_keys=True)
        alerts = tuple(Alert.of(site, change) for change in self.monitor.open_alerts())
        self.owes_snapshot = False
        return SavedState(self.monitor.config.id, self.state, episodes, alerts)

    def needs_snapshot(self, t: float) -> bool:
        """Whether a routine snapshot is due. Ask with the time of each estimate."""
        if self._first_t is None:
            self._first_t = t
        age_s = abs(t - self._first_t)
        period_s = min(max(SNAPSHOT_SHARE * age_s, FIRST_SNAPSHOT_PERIOD_S), LONGEST_SNAPSHOT_PERIOD_S)
        due = abs(t - self._saved_t) >= period_s
        if due:
            self._saved_t = t
        return due

    def timing(self, batch_end: float) -> ResultTiming:
        """Of the result that has just come."""
        return ResultTiming(batch_end - self.monitor.heard_at, self.monitor.overdue_s, self._guard.take_effort())

    def obey(self, command: Command) -> tuple[list[Event], str]:
        """What follows from it, and what to answer. Raises ValueError if it makes no sense."""
        rule, seconds = command.rule or "", command.seconds or 0.0
        if command.action == "acknowledge":
            return self.monitor.acknowledge(rule), f"{rule} is acknowledged"
        if command.action == "shelve":
            done = f"{rule} is shelved for {seconds:.0f} s" if seconds else f"{rule} is not shelved"
            return self.monitor.shelve(rule, seconds), done
        events = self.monitor.rebaseline()
        self._first_t = None
        return events, _relearnt(self.monitor.config)


def _relearnt(member: Member) -> str:
    if not isinstance(member, CableConfig):
        return "the reference of each mode is being learnt anew"
    if member.has_trend:
        return "the baseline and the reference of force_drift are being learnt anew; any loss so far is accepted"
    return "the baseline is being learnt anew"
