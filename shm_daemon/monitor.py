"""The core: one cable's blocks in, force results and alert changes out. It does no I/O and reads no clock."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np

from shm_daemon import snapshot
from shm_daemon.alerts.captures import Captures
from shm_daemon.alerts.rules import CableRules
from shm_daemon.alerts.sensors import SensorWatch
from shm_daemon.cable.track import Track
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.cables import CableConfig
from shm_daemon.events import AlertChange, Capture, Event, Series, Severity
from shm_daemon.stream.blocks import Block, Window
from shm_daemon.stream.cadence import Cadence, longest_factor
from shm_daemon.stream.doubts import with_doubts
from shm_daemon.stream.levels import measure, stretches
from shm_daemon.stream.plan import BURST_PERIODS, Plan, make_plan, series_step_s
from shm_daemon.stream.results import current_result
from shm_daemon.stream.series import SeriesTiler
from shm_daemon.stream.windows import Cut, Windower

_NO_DATA = Track("none", ("no_data",), missing_fraction=1.0)
_WRONG_RATE = Track("none", ("wrong_rate",))

# A result is overdue after this many hops and the wait for a late block, with a margin for a busy computer.
OVERDUE_HOPS = 2
OVERDUE_MARGIN_S = 5.0


class Tracker(Protocol):
    """What turns windows into force."""

    @property
    def fundamental_hz(self) -> float:
        """The locked fundamental, or a nominal one before the first lock."""

    @property
    def locked(self) -> bool: ...

    def update(self, window: Window) -> Track: ...

    def snapshot(self) -> dict[str, Any]:
        """What is worth keeping over a restart, as JSON data."""

    def restore(self, snapshot: dict[str, Any], /) -> None: ...


class CableMonitor:
    """Follows one cable.

    ``now`` is the host's monotonic clock in seconds. It decides how long to wait for what has not come, and helps to
    tell a step of a sensor's clock from a loss; every time in the events is the sensors'.
    """

    def __init__(self, cable: CableConfig, tracker: Tracker | None = None) -> None:
        self.cable = cable
        self._tracker: Tracker = CableTracker(cable.properties) if tracker is None else tracker
        rates_hz = {sensor.id: sensor.rate_hz for sensor in cable.sensors}
        periods_s = {sensor.id: sensor.burst_period_s or 0.0 for sensor in cable.sensors}
        self.cadence = Cadence(cable.id)
        """A change to it takes effect after the next window."""
        self._usual_plan = self._plan(None)
        self._windower = Windower(rates_hz, self._usual_plan, cable.window.lateness_s, periods_s)
        self._clocks = self._windower.clocks
        self._offset_s = 0.0  # of the sensors' time from stream time, as the last window had it
        self._tiler = SeriesTiler()
        self._rules = CableRules(cable.id, cable.alerts, max(periods_s.values()))
        self._episodes = self._rules.episodes
        self._sensors = SensorWatch(cable, self._clocks)
        self._alarms = [*self._rules.alarms, *self._sensors.alarms]
        self._captures = Captures()
        self._heard_at: float | None = None  # host time of the last new samples, or of the first call
        self._now = 0.0
        self._wall_time: float | None = None
        self._restored = False  # and not yet checked for alerts whose rules are gone
        self._last_end = -math.inf
        self._last_track = _NO_DATA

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
        asleep_s = BURST_PERIODS * max(sensor.burst_period_s or 0.0 for sensor in self.cable.sensors)
        hop_s = max(self._windower.plan.hop_s, self._usual_plan.hop_s)
        return asleep_s + OVERDUE_HOPS * hop_s + self._windower.timeline.patience_s + OVERDUE_MARGIN_S

    def add(self, block: Block, now: float) -> list[Event]:
        """Take a block from one of the cable's sensors."""
        self._windower.add(block, now)
        return self._drain(now)

    def tick(self, now: float, wall_time: float | None = None) -> list[Event]:
        """Let time pass; call this about once a second. Only this gives ``SensorHealth``.

        ``wall_time``, the host's Unix time, ends shelves and dates the alerts of a cable that has never been heard.
        """
        self._wall_time = now if wall_time is None else wall_time
        patience_s = self._windower.timeline.patience_s
        overdue = self._silence_s(now) >= self._rules.no_data_limit_s(patience_s)
        # Whatever is pending must come out before no_data does, or it would replace the withdrawn force.
        events = self._drain(now, final=overdue)
        silence, t = self._silence_s(now), self._present()
        was_silent = self._rules.silent
        changes = self._rules.on_silence(t - silence, silence, patience_s)
        if self._rules.silent and not was_silent:
            # The retained force must not go on looking good.
            series = self._tiler.nothing(t, series_step_s(self._tracker.fundamental_hz))
            events.append(current_result(self.cable.id, t, _NO_DATA, series, t))
        changes += self._episodes.take(self._sensors.on_tick(now, t, self._windower.timeline.head, patience_s))
        changes += self._episodes.expire(t, self._wall_time)
        return [*events, *changes, *self._sensors.health(now, t)]

    def finish(self) -> list[Event]:
        """End a record: analyse what is left, however short, and hand out the series up to the last sample."""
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
        """Accept the force from now on: resolve ``force_change`` and learn its baseline anew."""
        self._known("force_change")
        self._rules.change.rebaseline()
        return [*self._episodes.keep_only(self._alarms, self._present(), "the baseline is being learnt anew")]

    def snapshot(self) -> dict[str, Any]:
        """What ``restore`` needs, as JSON data in the format of ``shm_daemon.snapshot``. It holds no samples."""
        return snapshot.dump(
            snapshot.Snapshot(
                version=snapshot.VERSION,
                cable=self.cable.id,
                mechanics=self._mechanics(),
                alarms={alarm.key: alarm.snapshot() for alarm in self._alarms if alarm.state != "inactive"},
                episodes=self._episodes.open,
                shelves=self._episodes.shelves,
                baseline=self._rules.change.baseline.snapshot() if self._rules.change.alarms else None,
                rates=self._clocks.snapshot(),
                tracker=self._tracker.snapshot(),
            )
        )

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a ``snapshot`` before the first block, even one made under another configuration of this cable.

        Alerts whose rule or sensor is gone resolve in the next ``add`` or ``tick``. Raises ValueError, and changes
        nothing, if the state cannot be read.
        """
        saved = snapshot.load(state)
        if saved.cable != self.cable.id:
            raise ValueError(f"the saved state is of cable {saved.cable!r}, not {self.cable.id!r}")
        same_mechanics = saved.mechanics == self._mechanics()
        if saved.tracker:
            self._tracker.restore(saved.tracker)
            self._windower.plan = self._usual_plan = self._plan(None)
        for alarm in self._alarms:
            if (found := saved.alarms.get(alarm.key)) and (alarm.rule in saved.episodes or not found.firing):
                alarm.restore(found)
        if saved.baseline:
            self._rules.change.baseline.restore(saved.baseline, same_mechanics)
        self._clocks.restore(saved.rates)
        rules = {alarm.rule for alarm in self._alarms}
        self._episodes.open = saved.episodes
        self._episodes.shelves = {rule: shelf for rule, shelf in saved.shelves.items() if rule in rules}
        self._restored = True

    def _mechanics(self) -> dict[str, Any]:
        keys = asdict(self.cable.properties)
        return {key: value for key, value in keys.items() if value is not None and key != "design_force_kn"}

    def _known(self, rule: str) -> str:
        rules = sorted({alarm.rule for alarm in self._alarms})
        if rule not in rules:
            raise ValueError(f"cable {self.cable.id} has no rule {rule!r}; its rules are {', '.join(rules)}")
        return rule

    def _plan(self, last: Plan | None) -> Plan:
        rate_hz = max(sensor.rate_hz for sensor in self.cable.sensors)
        return make_plan(self.cable.window, rate_hz, self._tracker.fundamental_hz, self._tracker.locked, last)

    def _next_plan(self, plan: Plan, cut: Cut) -> Plan:
        """The plan whose hop leads to the next window. A ``last`` window lies between the regular ones."""
        before, usual = self._usual_plan, self._plan(plan)
        self._usual_plan = usual
        if cut.last:
            return replace(usual, hop_s=plan.hop_s) if usual.hop_s == before.hop_s else usual
        return replace(usual, hop_s=self.cadence.step_s(usual, cut.window.end))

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
        first: list[Event] = []
        if self._restored:
            self._restored = False
            first += self._episodes.keep_only(self._alarms, self._present(), "the alert is no longer configured")
        events: list[Event] = []
        for cut in self._windower.cuts(now, final):
            if isinstance(cut, Cut):
                events += self._analyse(cut)
            else:
                self._tiler.restart()
                self._rules.rewind()
                self._last_end = -math.inf
        silence = self._silence_s(now)
        if timeline.advanced_at == now:
            self._heard_at = now
            first += self._rules.on_data(timeline.head + self._clocks.offset_s, silence, timeline.patience_s)
        return first + events

    def _analyse(self, cut: Cut) -> list[Event]:
        plan, offset_s = self._windower.plan, self._clocks.offset_s
        if offset_s != self._offset_s:
            self._step(offset_s - self._offset_s, plan)
        window = cut.window.shifted(offset_s)
        before = self._episodes.severities()
        new_s = max(0.0, min(cut.window.end - self._last_end, plan.hop_s))
        alerts: list[AlertChange] = []
        if new_s:  # data that stop just at a window's end leave only its series to hand out
            alerts += self._track(window, plan)
            self._last_end = cut.window.end
        plan = self._windower.plan = self._next_plan(plan, cut)
        fundamental_hz = self._tracker.fundamental_hz
        edge_s = min(plan.current_s(fundamental_hz), (window.end - window.start) / 2)
        track = replace(self._last_track, times=self._last_track.times + offset_s) if offset_s else self._last_track
        track = with_doubts(track, self._sensors.timings_in_use(), window.end - edge_s, fundamental_hz)
        series = self._series(window, track, plan, cut.last)
        result = current_result(self.cable.id, window.end, track, series, window.end - edge_s)
        alerts += self._rules.on_track(track, window.start + edge_s, window.end - edge_s, window.end)
        alerts += self._rules.on_result(result, new_s)
        return [result, *alerts, *self._capture(alerts, before, cut, plan)]

    def _step(self, seconds: float, plan: Plan) -> None:
        """The cable's clock has stepped. The series keeps tiling, unless it would have to pause for a window."""
        self._offset_s = self._clocks.offset_s
        self._rules.shift(seconds)
        if seconds < -plan.length_s:
            self._tiler.restart()

    def _track(self, window: Window, plan: Plan) -> Iterator[AlertChange]:
        """Judge the window's new samples, and run the tracker, in stream time, on the sensors that pass."""
        t, since = window.end, max(window.start, self._last_end + self._offset_s)
        levels = []
        for start, seconds, lookback in stretches(window, since, plan.hop_s, self._tracker.fundamental_hz):
            found = {block.sensor: measure(block, lookback, start + seconds) for block in window.blocks}
            levels.append((start, seconds, found))
            yield from self._episodes.take(self._sensors.on_levels(found, start, seconds, t))
        yield from self._episodes.take(self._sensors.on_timing(window, t - since))
        used = self._sensors.select(window, self._tracker.locked)
        if used.blocks:
            self._last_track = self._tracker.update(used.shifted(-self._offset_s))
        else:
            self._last_track = _WRONG_RATE if window.blocks else _NO_DATA
        yield from self._episodes.take(self._sensors.on_snr(self._last_track.sensor_snr, t - since, t))
        for start, seconds, found in levels:
            if (rms := self._sensors.vibration(found)) is not None:
                yield from self._rules.on_vibration(start, seconds, rms, t)

    def _series(self, window: Window, track: Track, plan: Plan, last: bool) -> Series:
        fundamental_hz = self._tracker.fundamental_hz
        if last:
            until = window.end
        elif track.quality == "none" and not self._tracker.locked:
            # A lock in the next window can still tell the force for all that it covers, so give up only the rest.
            until = window.end + plan.hop_s - plan.span_s
        else:
            until = window.end - plan.settle_s(fundamental_hz)
        highest_hz = float(np.fmax.reduce(track.frequency_hz, initial=fundamental_hz))
        return self._tiler.take(window, track, until, series_step_s(highest_hz))

    def _capture(self, alerts: list[AlertChange], before: dict[str, Severity], cut: Cut, plan: Plan) -> list[Capture]:
        end = cut.window.end
        self._captures.want(alerts, before, end - plan.history_s - plan.hop_s, end + plan.length_s)
        captures = self._captures.due(
            end, cut.last, lambda start: self._windower.held(start, end).shifted(self._offset_s)
        )
        self._windower.keep_from = self._captures.start
        return captures
