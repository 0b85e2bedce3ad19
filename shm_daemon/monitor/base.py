"""What the monitors of cables and structures share: windows, sensors, silence and the operator's commands."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from msgspec import UNSET, structs

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.availability import SilenceRule
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.failures import Guard
from shm_daemon.alerts.sensors import SensorRules
from shm_daemon.alerts.statuses import BlindRule, Readiness, statuses
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.dsp.sample_stats import SampleStats, stretches
from shm_daemon.model import snapshot
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.events import AlertChange, Event, RuleStatus
from shm_daemon.model.snapshot import Snapshot, to_data
from shm_daemon.stream.plan import BURST_PERIODS, Cadence, WindowPlan, longest_factor
from shm_daemon.stream.windows import Cut, Windower

# A result is overdue after this many hops and the wait for a late block, with a margin for a busy computer.
OVERDUE_HOPS = 2
OVERDUE_MARGIN_S = 5.0

# A start, a number of seconds, and each sensor's level in that time.
Stretch = tuple[float, float, dict[str, SampleStats | None]]


class Monitor(ABC):
    """Blocks in, events out. It does no I/O and reads no clock.

    ``now`` is the host's monotonic clock in seconds. It decides how long to wait for what has not come, and helps to
    tell a step of a sensor's clock from a loss; every time in the events is the sensors'.
    A subclass must be able to ``_plan`` before it calls this constructor.
    """

    def __init__(self, config: CableConfig | StructureConfig) -> None:
        self.config = config
        self.cadence = Cadence(config.id)
        """A change to it takes effect after the next window."""
        rates_hz = {sensor.id: sensor.rate_hz for sensor in config.sensors}
        periods_s = {sensor.id: sensor.burst_period_s or 0.0 for sensor in config.sensors}
        self._usual_plan = self._plan(None)
        self._windower = Windower(rates_hz, self._usual_plan, config.window.lateness_s, periods_s)
        self._clocks = self._windower.clocks
        self._offset_s = 0.0  # of the sensors' time from stream time, as the last window had it
        self._episodes = Episodes(config.id)
        self._silence = SilenceRule(config.id, config.alerts.no_data_s, max(periods_s.values()))
        self._sensors = SensorRules(config, self._clocks)
        self._blind = BlindRule(config.id, config.alerts.no_estimate_s)
        self._guard = Guard(config.id, self._episodes)
        self._asleep_s = BURST_PERIODS * max(periods_s.values())
        self._heard_at: float | None = None  # host time of the last new samples, or of the first call
        self._unread = -math.inf, ""
        self._now = 0.0
        self._wall_time: float | None = None
        self._restored = False  # and not yet checked for alerts whose rules are gone
        self._last_end = -math.inf

    @property
    def hop(self) -> tuple[float, int]:
        """The usual hop in seconds, and the most that ``cadence`` can lengthen it by."""
        return self._usual_plan.hop_s, longest_factor(self._usual_plan)

    @property
    def heard_at(self) -> float:
        """The host's time of the last new samples."""
        return self._now if self._heard_at is None else self._heard_at

    @property
    def overdue_s(self) -> float:
        """If a live stream gives no result for this long after the last one's samples, something is amiss."""
        hop_s = max(self._windower.plan.hop_s, self._usual_plan.hop_s)
        return self._asleep_s + OVERDUE_HOPS * hop_s + self._windower.timeline.patience_s + OVERDUE_MARGIN_S

    def report_errors_to(self, on_error: Callable[[], None]) -> None:
        """Have it called, in place of the log, while an exception in a part of the monitor is being handled."""
        self._guard.on_error = on_error

    def rule_statuses(self) -> tuple[RuleStatus, ...]:
        """Each rule that a limit can set, and any other that is shelved."""
        silent = self._silence.alarm.firing
        return statuses(self._limit_rules(), self._alarms(), self._blind.statuses, self._episodes, silent)

    def open_alerts(self) -> list[AlertChange]:
        """Those that have been handed out and have not resolved, each under the revision of its last change."""
        return self._episodes.published(self._present())

    def add(self, block: Block, now: float) -> list[Event]:
        """Take a block from one of the sensors."""
        self._windower.add(block, now)
        return self._drain(now)

    def note_unread(self, cause: str, now: float) -> None:
        """A payload of one of the sensors could not be read. If no others come, ``no_data`` gives the ``cause``."""
        self._unread = now, cause

    def tick(self, now: float, wall_time: float | None = None) -> list[Event]:
        """Let time pass; call this about once a second. Only this gives ``SensorHealth``.

        ``wall_time``, the host's Unix time, ends shelves and dates the alerts of sensors that have never been heard.
        """
        self._wall_time = now if wall_time is None else wall_time
        patience_s = self._windower.timeline.patience_s
        overdue = self._silence_s(now) >= self._silence.limit_s(patience_s)
        # Whatever is pending must come out before no_data does, or it would replace the withdrawn result.
        events = self._drain(now, final=overdue)
        silence, t = self._silence_s(now), self._present()
        if fired := self._silence.on_silence(t - silence, silence, patience_s, self._silence_cause(now)):
            events.append(self._withdrawn(t, "no_data"))
        changes = self._episodes.take(fired)
        changes += self._episodes.take(self._guard.on_tick(now, t))
        changes += self._episodes.expire(t, self._wall_time)
        return [*events, *changes, *self._guard.run("the sensors' health", partial(self._watch_sensors, now, t))]

    def finish(self) -> list[Event]:
        """End a record: analyse what is left, however short."""
        return self._drain(self._now, final=True)

    def acknowledge(self, rule: str) -> list[Event]:
        """Mark the open alert of ``rule`` as seen, until it gets worse. Raises ValueError if there is none."""
        return [*self._episodes.acknowledge(self._known(rule), self._present())]

    def shelve(self, rule: str, seconds: float) -> list[Event]:
        """Announce no new alert of ``rule`` for ``seconds``, and mark an open one as shelved. Zero ends the shelf."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"a shelf must last a number of seconds from 0 up, not {seconds!r}")
        return [*self._episodes.shelve(self._known(rule), seconds, self._present(), self._wall_time)]

    def rebaseline(self) -> list[Event]:
        """Accept the state from now on: resolve the alerts that compare with the past, and learn anew."""
        self._forget_baseline()
        self._blind.statuses.clear()
        return [*self._episodes.keep_only(self._alarms(), self._present(), "the baseline is being learnt anew")]

    def snapshot(self) -> dict[str, Any]:
        """What ``restore`` needs, as JSON data in the format of ``shm_daemon.snapshot``. It holds no samples."""
        common = Snapshot(
            version=snapshot.VERSION,
            cable=self.config.id,
            alarms={alarm.key: alarm.snapshot() for alarm in self._alarms() if alarm.state != "inactive"},
            episodes=self._episodes.open,
            shelves=self._episodes.shelves,
            rates=self._clocks.snapshot(),
            unseen_s=self._blind.unseen_s or UNSET,
            rules=UNSET if self._heard_at is None else self.rule_statuses(),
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
        self._windower.plan = self._usual_plan = self._plan(None)
        for alarm in self._alarms():
            if (found := saved.alarms.get(alarm.key)) and (alarm.rule in saved.episodes or not found.firing):
                alarm.restore(found)
        self._clocks.restore(saved.rates)
        self._blind.unseen_s = dict(saved.unseen_s or {})
        rules = {alarm.rule for alarm in self._alarms()}
        self._episodes.open = saved.episodes
        self._episodes.shelves = {rule: shelf for rule, shelf in saved.shelves.items() if rule in rules}
        self._restored = True

    @abstractmethod
    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        """The usual plan, which keeps the sizes of ``last`` while they suit."""

    @abstractmethod
    def _analyse(self, cut: Cut, window: Window, new_s: float) -> list[Event]:
        """``window`` is the cut's on the sensors' clock, and ``new_s`` of it are new. This must call ``_replan``.

        Data that stop just at a window's end give that window again, with nothing new.
        """

    @abstractmethod
    def _withdrawn(self, t: float, reason: str) -> Event:
        """The result that replaces the retained one when there is no new one: that must not go on looking good."""

    @abstractmethod
    def _limit_rules(self) -> list[str]:
        """The rules that a limit can set, whether or not it has."""

    @abstractmethod
    def _sights(self) -> Iterable[Readiness]:
        """Of those that are set, after ``_analyse`` or ``_withdrawn``."""

    @abstractmethod
    def _own_alarms(self) -> list[Alarm]:
        """Those besides ``no_data`` and the sensors'. Their changes go through ``_episodes``."""

    @abstractmethod
    def _clock_moved(self, seconds: float | None) -> None:
        """The sensors' clock stepped by ``seconds`` while their samples went on, or with None began anew."""

    @abstractmethod
    def _forget_baseline(self) -> None:
        """Also resets the alarms that rest on it. Raises ValueError if there is none."""

    @abstractmethod
    def _save(self) -> dict[str, Any]:
        """The subclass's fields of ``Snapshot``."""

    @abstractmethod
    def _resume(self, saved: Snapshot) -> None:
        """Take those up again, or raise ValueError and change nothing."""

    def _alarms(self) -> list[Alarm]:
        return [*self._own_alarms(), self._silence.alarm, self._blind.alarm, self._guard.alarm, *self._sensors.alarms]

    def _known(self, rule: str) -> str:
        rules = sorted({alarm.rule for alarm in self._alarms()})
        if rule not in rules:
            raise ValueError(f"{self.config.id} has no rule {rule!r}; its rules are {', '.join(rules)}")
        return rule

    def _replan(self, cut: Cut) -> WindowPlan:
        """Set the plan whose hop leads to the next window. A ``last`` window lies between the regular ones."""
        plan, before = self._windower.plan, self._usual_plan
        usual = self._usual_plan = self._plan(plan)
        if not cut.last:
            usual = replace(usual, hop_s=self.cadence.step_s(usual, cut.window.end))
        elif usual.hop_s == before.hop_s:
            usual = replace(usual, hop_s=plan.hop_s)
        self._windower.plan = usual
        return usual

    def _unseen_from(self, window: Window) -> float:
        return max(window.start, self._last_end + self._offset_s)

    def _stretches(self, window: Window, lowest_hz: float) -> list[Stretch]:
        """The levels of the window's new samples, measured over some cycles of ``lowest_hz``."""
        self._sensors.screen(window.shifted(-self._offset_s))
        return [
            (start, seconds, self._sensors.levels(window, lookback, start + seconds))
            for start, seconds, lookback in stretches(
                window, self._unseen_from(window), self._windower.plan.hop_s, lowest_hz
            )
        ]

    def _judge_sensors(self, window: Window, levels: list[Stretch]) -> Iterator[AlertChange]:
        """After this, ``_sensors.select`` gives the window without the faulty ones."""
        for start, seconds, found in levels:
            yield from self._episodes.take(self._sensors.on_levels(found, start, seconds, window.end))
        yield from self._episodes.take(self._sensors.on_timing(window, window.end - self._unseen_from(window)))

    def _watch_sensors(self, now: float, t: float) -> list[Event]:
        timeline = self._windower.timeline
        changes = self._episodes.take(self._sensors.on_tick(now, t, timeline.head, timeline.patience_s))
        return [*changes, *self._sensors.health(now, t)]

    def _silence_cause(self, now: float) -> str | None:
        at, cause = self._unread
        return self._windower.idle_cause(now) or (cause if now - at <= self._silence_s(now) / 2 else None)

    def _silence_s(self, now: float) -> float:
        if self._heard_at is None:
            self._heard_at = now
        return now - self._heard_at

    def _present(self) -> float:
        """What the sensors' clock should show now; the host's if they have never been heard."""
        head = self._windower.timeline.head
        if head > -math.inf:
            return head + self._clocks.offset_s + self._silence_s(self._now)
        if self._wall_time is not None:
            return self._wall_time
        return max((episode.since for episode in self._episodes.open.values()), default=0.0)

    def _drain(self, now: float, final: bool = False) -> list[Event]:
        self._now = now
        timeline = self._windower.timeline
        self._episodes.journal.clear()
        first: list[Event] = []
        if self._restored:
            self._restored = False
            first += self._episodes.keep_only(self._alarms(), self._present(), "the alert is no longer configured")
        events: list[Event] = []
        self._guard.run("the windows", partial(self._cut_windows, events, now, final))
        if self._guard.tripped:
            self._guard.tripped = False
            events += self._episodes.reconcile(self._alarms(), self._present())
        silence = self._silence_s(now)
        if timeline.advanced_at == now:
            self._heard_at = now
            head = timeline.head + self._clocks.offset_s
            first += self._episodes.take(self._silence.on_data(head, silence, timeline.patience_s))
        return first + events

    def _cut_windows(self, events: list[Event], now: float, final: bool) -> None:
        """Adds to ``events``, so that an exception leaves those of the windows before it."""
        for cut in self._windower.cuts(now, final):
            if isinstance(cut, Cut):
                events += self._take(cut)
            else:
                self._clock_moved(None)
                self._last_end = -math.inf

    def _take(self, cut: Cut) -> list[Event]:
        if step_s := self._clocks.offset_s - self._offset_s:
            self._offset_s = self._clocks.offset_s
            self._clock_moved(step_s)
        window, since_s = cut.window.shifted(self._offset_s), cut.window.end - self._last_end
        new_s = max(0.0, min(since_s, self._windower.plan.hop_s))
        events: list[Event] = self._guard.run("the analysis", partial(self._analyse, cut, window, new_s))
        if "the analysis" in self._guard.failing:
            self._windower.keep_from = math.inf
            events.append(self._withdrawn(window.end, "internal_error"))
        if new_s:
            self._last_end = cut.window.end
            events += self._judge_sight(window.end, new_s, min(since_s - new_s, self._asleep_s))
        return events

    def _judge_sight(self, t: float, seconds: float, asleep_s: float) -> list[AlertChange]:
        """An alert that already tells why a rule is blind is not doubled."""
        opened = self._episodes.open
        excused = set(self._episodes.shelves)
        if "no_temperature" in opened:
            excused.add("force_drift")
        self._blind.observe(self._sights(), seconds, asleep_s, told="no_estimate" in opened)
        return [] if "no_estimate" in opened else self._episodes.take(self._blind.judge(t, excused))
