"""The shell that the monitors of cables and structures share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from msgspec import UNSET, structs

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model import snapshot
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange, Event, RuleStatus
from shm_daemon.model.snapshot import Snapshot, to_data
from shm_daemon.monitor.alerting import Alerting
from shm_daemon.monitor.old_samples import OldSamples
from shm_daemon.monitor.silence import SilenceTimer
from shm_daemon.monitor.windows import Step, WindowSchedule
from shm_daemon.stream.plan import BURST_PERIODS, Cadence, WindowPlan, longest_factor
from shm_daemon.stream.windows import Cut, Windower

# A result is overdue after this many hops and the wait for a late block, with a margin for a busy computer.
OVERDUE_HOPS = 2
OVERDUE_MARGIN_S = 5.0

_ANALYSIS = "the analysis"  # as the alert part_failed names it


class Monitor(ABC):
    """Turns the sample blocks of one cable or structure into events. It does no I/O and reads no clock.

    ``now`` is the host's monotonic clock in seconds. It decides how long to wait for what has not come, and helps to
    tell a step of a sensor's clock from a loss; every time in the events is the sensors'.

    A subclass brings the tracker and the rules. It must be able to ``_plan`` before it calls this constructor.
    """

    def __init__(self, config: CableConfig | StructureConfig) -> None:
        self.config = config
        self.cadence = Cadence(config.id)
        """A change to it takes effect after the next window."""
        rates_hz = {sensor.id: sensor.rate_hz for sensor in config.sensors}
        periods_s = {sensor.id: sensor.burst_period_s or 0.0 for sensor in config.sensors}
        self._windower = Windower(rates_hz, self._plan(None), config.window.lateness_s, periods_s)
        self._schedule = WindowSchedule(self._windower, longest_sleep_s=BURST_PERIODS * max(periods_s.values()))
        self._alerting = Alerting(config, self._windower.clocks, self._own_alarms)
        self._episodes = self._alerting.episodes
        self._sensors = self._alerting.sensors
        self._guard = self._alerting.guard
        self._silence = SilenceTimer(self._windower, self._alerting.no_data, self._episodes)
        self._old_samples = OldSamples(self._episodes)
        self._just_restored = False

    @property
    def hop(self) -> tuple[float, int]:
        """The usual hop in seconds, and the most that ``cadence`` can lengthen it by."""
        return self._schedule.usual_plan.hop_s, longest_factor(self._schedule.usual_plan)

    @property
    def heard_at(self) -> float:
        """The host's time of the last new samples."""
        heard_at = self._silence.heard_at
        return self._silence.now if heard_at is None else heard_at

    @property
    def overdue_s(self) -> float:
        """If a live stream gives no result for this long after the last one's samples, something is amiss."""
        hop_s = max(self._windower.plan.hop_s, self._schedule.usual_plan.hop_s)
        asleep_s = self._schedule.longest_sleep_s
        return asleep_s + OVERDUE_HOPS * hop_s + self._windower.timeline.patience_s + OVERDUE_MARGIN_S

    def report_errors_to(self, on_error: Callable[[], None]) -> None:
        """Have it called, in place of the log, while an exception in a part of the monitor is being handled."""
        self._guard.on_error = on_error

    def rule_statuses(self) -> tuple[RuleStatus, ...]:
        """The status of each rule that a limit can set, and of any other that is shelved."""
        return self._alerting.statuses(self._limit_rules())

    def open_alerts(self) -> list[AlertChange]:
        """The alerts that have been handed out and have not resolved, each under the revision of its last change."""
        return self._episodes.published(self._silence.sensor_time())

    def add(self, block: Block, now: float) -> list[Event]:
        """Take a block from one of the sensors."""
        self._windower.add(block, now)
        return self._drain(now)

    def note_unread(self, cause: str, now: float) -> None:
        """A payload of one of the sensors could not be read. If no others come, ``no_data`` gives the ``cause``."""
        self._silence.note_unread(cause, now)

    def tick(self, now: float, wall_time: float | None = None) -> list[Event]:
        """Let time pass; call this about once a second. Only this gives ``SensorHealth``.

        ``wall_time``, the host's Unix time, ends shelves and dates the alerts of sensors that have never been heard.
        """
        if wall_time is None:
            wall_time = now
        self._silence.now = now
        self._silence.wall_time = wall_time
        patience_s = self._windower.timeline.patience_s
        # Whatever is pending must come out before no_data does, or it would replace the withdrawn result.
        events = self._drain(now, final=self._silence.is_overdue(patience_s))
        t = self._silence.sensor_time()
        no_data = self._silence.judge(patience_s)
        if no_data:
            events.append(self._withdrawn(t, "no_data"))
        events += self._episodes.take(no_data)
        events += self._episodes.take(self._guard.on_tick(now, t))
        events += self._episodes.expire(t, wall_time)
        events += self._guard.run("the sensors' health", partial(self._check_sensors, now, t))
        return events

    def finish(self) -> list[Event]:
        """End a record: analyse what is left, however short."""
        return self._drain(self._silence.now, final=True)

    def acknowledge(self, rule: str) -> list[Event]:
        """Mark the open alert of ``rule`` as seen, until it gets worse. Raises ValueError if there is none."""
        return [*self._alerting.acknowledge(rule, self._silence.sensor_time())]

    def shelve(self, rule: str, seconds: float) -> list[Event]:
        """Announce no new alert of ``rule`` for ``seconds``, and mark an open one as shelved. Zero ends the shelf."""
        return [*self._alerting.shelve(rule, seconds, self._silence.sensor_time(), self._silence.wall_time)]

    def rebaseline(self) -> list[Event]:
        """Accept the state from now on: resolve the alerts that compare with the past, and learn anew."""
        self._forget_baseline()
        return [*self._alerting.after_rebaseline(self._silence.sensor_time())]

    def snapshot(self) -> dict[str, Any]:
        """What ``restore`` needs, as JSON data in the format of ``model.snapshot``. It holds no samples."""
        common = Snapshot(
            version=snapshot.VERSION,
            cable=self.config.id,
            rates=self._windower.clocks.snapshot(),
            rules=UNSET if self._silence.heard_at is None else self.rule_statuses(),
            **self._alerting.save(),
        )
        return to_data(structs.replace(common, **self._save()))

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a ``snapshot`` before the first block, even one made under another configuration with this id.

        Alerts whose rule or sensor is gone resolve in the next ``add`` or ``tick``. Raises ValueError, and changes
        nothing, if the state cannot be read.
        """
        saved = snapshot.load(state)
        if saved.cable != self.config.id:
            raise ValueError(f"the saved state is of cable {saved.cable!r}, not {self.config.id!r}")
        self._resume(saved)
        self._windower.plan = self._schedule.usual_plan = self._plan(None)
        self._windower.clocks.restore(saved.rates)
        self._alerting.restore(saved)
        self._just_restored = True

    def _drain(self, now: float, final: bool = False) -> list[Event]:
        """Analyse every window that is ready; with ``final``, also what is left after them."""
        self._silence.now = now
        self._episodes.journal.clear()
        resolved: list[Event] = []
        if self._just_restored:
            self._just_restored = False
            resolved += self._alerting.after_restore(self._silence.sensor_time())
        events: list[Event] = []
        self._guard.run("the windows", partial(self._take_windows, events, now, final))
        if self._guard.tripped:
            events += self._alerting.after_exception(self._silence.sensor_time())
        resolved += self._silence.end_if_heard()
        return resolved + events

    def _take_windows(self, events: list[Event], now: float, final: bool) -> None:
        """Adds to ``events``, so that an exception leaves those of the windows before it."""
        for cut in self._windower.cuts(now, final):
            if isinstance(cut, Cut):
                events += self._take_window(cut)
            else:
                self._clock_rewound()
                self._schedule.rewind()

    def _take_window(self, cut: Cut) -> list[Event]:
        step = self._schedule.begin(cut)
        if step.clock_step_s:
            self._clock_stepped(step.clock_step_s)
        self._old_samples.hold(self._own_alarms(), step, self._silence.now, self.overdue_s)
        events: list[Event] = self._guard.run(_ANALYSIS, partial(self._analyse, step))
        self._old_samples.note_judged(self._own_alarms(), step)
        if _ANALYSIS in self._guard.failing:
            self._windower.keep_from = math.inf
            events.append(self._withdrawn(step.window.end, "internal_error"))
        if step.new_s:
            self._schedule.mark_seen(step)
            events += self._alerting.judge_blindness(step, self._readiness())
        return events

    def _replan(self, step: Step) -> WindowPlan:
        """Plan the next window by what the tracker knows now."""
        return self._schedule.replan(step.cut, self._plan(self._windower.plan), self.cadence)

    def _check_sensors(self, now: float, t: float) -> list[Event]:
        timeline = self._windower.timeline
        changes = self._episodes.take(self._sensors.on_tick(now, t, timeline.head, timeline.patience_s))
        return [*changes, *self._sensors.health(now, t)]

    @abstractmethod
    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        """The usual plan, which keeps the sizes of ``last`` while they suit."""

    @abstractmethod
    def _analyse(self, step: Step) -> list[Event]:
        """Turn a window into its result and alerts. This must call ``_replan``."""

    @abstractmethod
    def _withdrawn(self, t: float, reason: str) -> Event:
        """The result that replaces the retained one when there is no new one: that must not go on looking good."""

    @abstractmethod
    def _limit_rules(self) -> list[str]:
        """The rules that a limit can set, whether or not it has."""

    @abstractmethod
    def _readiness(self) -> Iterable[Readiness]:
        """Whether each of those that are set could judge, after ``_analyse`` or ``_withdrawn``."""

    @abstractmethod
    def _own_alarms(self) -> list[Alarm]:
        """The alarms of the subclass's rules. Their changes must go through ``_episodes``."""

    @abstractmethod
    def _clock_stepped(self, seconds: float) -> None:
        """The sensors' clock stepped by ``seconds`` while their samples went on."""

    @abstractmethod
    def _clock_rewound(self) -> None:
        """The sensors' clock began anew: the windows that follow have nothing to do with those before."""

    @abstractmethod
    def _forget_baseline(self) -> None:
        """Forget the baseline, and reset the alarms that rest on it. Raises ValueError if there is none."""

    @abstractmethod
    def _save(self) -> dict[str, Any]:
        """The subclass's fields of ``Snapshot``."""

    @abstractmethod
    def _resume(self, saved: Snapshot) -> None:
        """Take those up again, or raise ValueError and change nothing."""
