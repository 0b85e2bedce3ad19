"""The core: one cable's blocks in, force results and alert changes out. It does no I/O and reads no clock."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from msgspec import UNSET

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.cable_rules import CableRules
from shm_daemon.alerts.captures import Captures
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.fatigue.state import State as FatigueState
from shm_daemon.model.blocks import Temperature, Window
from shm_daemon.model.events import AlertChange, CableSignature, Capture, Event, ForceResult, ScaleRevision, Series
from shm_daemon.model.snapshot import Snapshot, from_data, to_data
from shm_daemon.model.track import Revision, Track
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.series import SeriesTiler, current_result, with_doubts
from shm_daemon.stream.plan import WindowPlan, make_plan, series_step_s
from shm_daemon.stream.windows import Cut
from shm_daemon.trend.monitor import TrendMonitor
from shm_daemon.trend.state import TrendState

MAX_REVISIONS = 20  # kept and shown; a scale is checked only when its data have doubled, so few cables see more

_HINTS = ("design_force_kn", "known_modes")  # These help to number the modes, and play no part in the force.
_TREND, _FATIGUE = "the trend", "the fatigue count"
_NO_DATA = Track("none", ("no_data",), missing_fraction=1.0)
_WRONG_RATE = Track("none", ("wrong_rate",))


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


class CableMonitor(Monitor):
    """Follows one cable. ``finish`` hands out the series up to the last sample."""

    def __init__(self, cable: CableConfig, tracker: Tracker | None = None) -> None:
        self.cable = cable
        self._tracker: Tracker = CableTracker(cable.properties) if tracker is None else tracker
        super().__init__(cable)
        self._tiler = SeriesTiler()
        self._rules = CableRules(cable.id, cable.alerts, self._episodes)
        self._captures = Captures()
        self._last_track = _NO_DATA
        self._last_result = self._withdrawn(0.0, "no_data")
        self._trend = TrendMonitor(cable, self._episodes, TrendState()) if cable.has_trend else None
        self._fatigue = FatigueCounter(cable.id, cable.fatigue) if cable.fatigue else None
        self._revisions: tuple[ScaleRevision, ...] = ()
        self._parts: dict[str, Any] = {}  # as restored, so that years of them outlast a spell with their keys removed

    def add_temperature(self, reading: Temperature, now: float) -> list[Event]:
        """Take a reading of the cable's thermometer."""
        self._now = now
        if self._trend and self._trend.thermometer:
            self._trend.thermometer.add(self._present() if reading.t is None else reading.t, reading.celsius)
        return []

    def finish(self) -> list[Event]:
        events, fatigue = super().finish(), self._fatigue
        return events + (self._guard.run(_FATIGUE, lambda: filter(None, [fatigue.totals()])) if fatigue else [])

    def _own_alarms(self) -> list[Alarm]:
        return [*self._rules.alarms, *(self._trend.alarms if self._trend else ())]

    def _forget_baseline(self) -> None:
        if not (self._rules.change.alarms or self._trend):
            raise ValueError(f"{self.cable.id} has no baseline: it has no limit for force_change or force_drift")
        self._rules.change.rebaseline()
        self._parts.pop("trend", None)
        if self._trend:
            self._trend.rebaseline()

    def _save(self) -> dict[str, Any]:
        """A part that could not be read back stays as it was last saved, or it would cost the whole state."""
        if trend := self._trend:
            self._guard.run("the saving of the trend", partial(self._save_trend, trend))
        if fatigue := self._fatigue:
            self._guard.run("the saving of the fatigue count", partial(self._save_fatigue, fatigue))
        baseline = self._rules.change.baseline
        return {
            "mechanics": self._mechanics(),
            "baseline": baseline.snapshot() if self._rules.change.alarms or baseline.force_kn else None,
            "tracker": self._tracker.snapshot(),
            "parts": dict(self._parts) or UNSET,
            "revisions": self._revisions or UNSET,
        }

    def _save_trend(self, trend: TrendMonitor) -> None:
        self._parts["trend"] = from_data(to_data(trend.state), TrendState, "trend")

    def _save_fatigue(self, fatigue: FatigueCounter) -> None:
        data = fatigue.snapshot()
        from_data(data, FatigueState, "fatigue count")
        self._parts["fatigue"] = data

    def _resume(self, saved: Snapshot) -> None:
        cable, same_mechanics = self.cable, saved.mechanics == self._mechanics()
        parts: dict[str, Any] = dict(saved.parts or {})
        trend, fatigue = self._trend, self._fatigue
        if "trend" in parts:
            parts["trend"] = from_data(parts["trend"], TrendState, "trend")
            parts["trend"].outdated |= not same_mechanics
            trend = trend and TrendMonitor(cable, self._episodes, parts["trend"])
        if "fatigue" in parts and cable.fatigue:
            fatigue = FatigueCounter(cable.id, cable.fatigue)
            fatigue.restore(parts["fatigue"], same_mechanics)
        if saved.tracker:
            self._tracker.restore(saved.tracker)
        if saved.baseline:
            self._rules.change.baseline.restore(saved.baseline, same_mechanics)
        self._parts, self._trend, self._fatigue = parts, trend, fatigue
        self._revisions = saved.revisions or ()

    def _mechanics(self) -> dict[str, Any]:
        keys = asdict(self.cable.properties)
        return {key: value for key, value in keys.items() if value is not None and key not in _HINTS}

    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        rate_hz = max(sensor.rate_hz for sensor in self.cable.sensors)
        return make_plan(self.cable.window, rate_hz, self._tracker.fundamental_hz, self._tracker.locked, last)

    def _withdrawn(self, t: float, reason: str) -> ForceResult:
        series = self._tiler.nothing(t, series_step_s(self._tracker.fundamental_hz))
        self._last_result = current_result(self.cable.id, t, replace(_NO_DATA, reasons=(reason,)), series, t)
        return self._last_result

    def _limit_rules(self) -> list[str]:
        return ["force_change", "force_low", "force_high", "force_drift", "vibration_high"]

    def _sights(self) -> Iterator[Readiness]:
        yield from self._rules.sights(self._last_result)
        if self._trend:
            yield from self._trend.sights(self._last_result, _TREND in self._guard.failing)

    def _clock_moved(self, seconds: float | None) -> None:
        """After a step the series keeps tiling, unless it would have to pause for a window."""
        if seconds is None:
            self._rules.rewind()
        else:
            self._rules.shift(seconds)
            if self._fatigue:
                self._guard.run(_FATIGUE, partial(self._fatigue.shift, seconds))
        if seconds is None or seconds < -self._windower.plan.length_s:
            self._tiler.restart()

    def _analyse(self, cut: Cut, window: Window, new_s: float) -> list[Event]:
        alerts = list(self._track(window)) if new_s else []
        plan = self._replan(cut)
        fundamental_hz = self._tracker.fundamental_hz
        edge_s = min(plan.current_s(fundamental_hz), (window.end - window.start) / 2)
        track = self._last_track
        if self._offset_s:
            track = replace(track, times=track.times + self._offset_s)
        track = with_doubts(track, self._sensors.timings_in_use(), window.end - edge_s, fundamental_hz)
        series = self._series(window, track, plan, cut.last)
        self._last_result = current_result(self.cable.id, window.end, track, series, window.end - edge_s)
        if trend := self._trend:
            self._guard.run("the compensation", partial(self._compensate, trend))
        result = self._last_result
        alerts += self._rules.on_track(track, window.start + edge_s, window.end - edge_s, window.end)
        alerts += self._rules.on_result(result, new_s)
        events: list[Event] = [result, *alerts]
        events += self._guard.run("the captures", partial(self._capture, alerts, cut, plan))
        if trend:
            events += self._guard.run(_TREND, partial(trend.on_result, result, new_s, cut.last))
        if fatigue := self._fatigue:
            events += self._guard.run(_FATIGUE, lambda: filter(None, [fatigue.add(result)]))
        if new_s and (shown := track.signature):
            # It goes out first, so that whoever sees a step in the force already knows of the revision.
            signature = CableSignature(
                cable=self.cable.id,
                t=window.end,
                settled=shown.settled,
                learnt_s=shown.learnt_s,
                modes=shown.modes,
                revisions=self._revisions,
            )
            events.insert(0, signature)
        return events

    def _revise(self, revision: Revision, t: float) -> None:
        """Carry everything that remembers a force over to the new scale."""
        self._revisions = (*self._revisions, ScaleRevision(t, revision.force_factor))[-MAX_REVISIONS:]
        self._rules.change.baseline.revise(revision)
        if self._trend:
            self._guard.run(_TREND, partial(self._trend.revise, revision))
        elif "trend" in self._parts:
            self._parts["trend"].revise(revision)
        if self._fatigue:
            self._guard.run(_FATIGUE, self._fatigue.revise)

    def _compensate(self, trend: TrendMonitor) -> None:
        result, change = self._last_result, self._rules.change
        self._last_result = replace(result, compensation=trend.compensation(result))
        change.allow(trend.allowance(result.t, change.baseline.force_kn))

    def _track(self, window: Window) -> Iterator[AlertChange]:
        """Judge the window's new samples, and run the tracker, in stream time, on the sensors that pass."""
        t, levels = window.end, self._stretches(window, self._tracker.fundamental_hz)
        yield from self._judge_sensors(window, levels)
        used = self._sensors.select(window, self._tracker.locked)
        if used.blocks:
            self._last_track = self._tracker.update(used.shifted(-self._offset_s))
            if self._last_track.revision:
                self._revise(self._last_track.revision, t)
        else:
            self._last_track = _WRONG_RATE if window.blocks else _NO_DATA
        seconds = t - self._unseen_from(window)
        yield from self._episodes.take(self._sensors.on_snr(self._last_track.sensor_snr, seconds, t))
        for start, seconds, found in levels:
            if (rms := self._sensors.vibration(found)) is not None:
                yield from self._rules.on_vibration(start, seconds, rms, t)

    def _series(self, window: Window, track: Track, plan: WindowPlan, last: bool) -> Series:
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

    def _capture(self, alerts: list[AlertChange], cut: Cut, plan: WindowPlan) -> list[Capture]:
        end, self._windower.keep_from = cut.window.end, math.inf  # so that a failure here holds no samples
        self._captures.want(alerts, end - plan.history_s - plan.hop_s, end + plan.length_s)
        captures = self._captures.due(
            end, cut.last, lambda start: self._windower.held(start, end).shifted(self._offset_s)
        )
        self._windower.keep_from = self._captures.start
        return captures
