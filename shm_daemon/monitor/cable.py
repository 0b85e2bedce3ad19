"""The monitor of a cable: from each window to a force, and from the force to alerts."""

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
from shm_daemon.model.blocks import Temperature, Window
from shm_daemon.model.events import AlertChange, CableSignature, Capture, Event, ForceResult, ScaleRevision, Series
from shm_daemon.model.snapshot import Snapshot
from shm_daemon.model.track import Revision, Track
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.long_term import LongTermParts
from shm_daemon.monitor.screening import screen
from shm_daemon.monitor.series import SeriesTiler, current_result, with_timing_errors
from shm_daemon.monitor.windows import Step
from shm_daemon.stream.plan import WindowPlan, make_plan, series_step_s
from shm_daemon.trend.monitor import TrendMonitor

MAX_REVISIONS = 20  # kept and shown; a scale is checked only when its data have doubled, so few cables see more

_HINTS = ("design_force_kn", "known_modes")  # These help to number the modes, and play no part in the force.
# Statuses list these first, led by those that notice a loss of force.
_LISTED_FIRST = ("force_change", "force_low", "force_high", "force_drift")


class Tracker(Protocol):
    """What turns a cable's windows into tracks of its force: a ``CableTracker``, or a stand-in for one."""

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
        self._captures = Captures(self._rules.captured)
        self._long_term = LongTermParts(cable, self._episodes, self._guard)
        self._revisions: tuple[ScaleRevision, ...] = ()
        self._last_track = _empty_track("no_data")
        self._last_result = self._withdrawn(0.0, "no_data")

    def add_temperature(self, reading: Temperature, now: float) -> list[Event]:
        """Take a reading of the cable's thermometer."""
        self._silence.now = now
        trend = self._long_term.trend
        if trend and trend.thermometer:
            t = self._silence.sensor_time() if reading.t is None else reading.t
            trend.thermometer.add(t, reading.celsius)
        return []

    def finish(self) -> list[Event]:
        return super().finish() + self._long_term.finish()

    def _analyse(self, step: Step) -> list[Event]:
        window = step.window
        alerts = self._run_tracker(step) if step.new_s else []
        plan = self._replan(step)

        # A track is least sure at the window's edges, so the current force is taken a little before the end.
        fundamental_hz = self._tracker.fundamental_hz
        edge_s = min(plan.current_s(fundamental_hz), (window.end - window.start) / 2)
        current_at = window.end - edge_s
        track = self._last_track
        if step.offset_s:
            track = replace(track, times=track.times + step.offset_s)
        track = with_timing_errors(track, self._sensors.timings_in_use(), current_at, fundamental_hz)
        series = self._series(step, track, plan)
        self._last_result = current_result(self.cable.id, window.end, track, series, current_at)
        if trend := self._long_term.trend:
            self._guard.run("the compensation", partial(self._compensate, trend))
        result = self._last_result

        alerts += self._rules.on_track(track, start=window.start + edge_s, until=current_at, t=window.end)
        alerts += self._rules.on_result(result, step.new_s)
        events: list[Event] = [result, *alerts]
        events += self._guard.run("the captures", partial(self._capture, alerts, step, plan))
        events += self._long_term.on_result(result, step.new_s, step.cut.last)
        if step.new_s and track.signature:
            # It goes out first, so that whoever sees a step in the force already knows of the revision.
            signature = CableSignature(
                cable=self.cable.id,
                t=window.end,
                settled=track.signature.settled,
                learnt_s=track.signature.learnt_s,
                modes=track.signature.modes,
                revisions=self._revisions,
            )
            events.insert(0, signature)
        return events

    def _run_tracker(self, step: Step) -> list[AlertChange]:
        """Renew ``_last_track`` from the sensors that pass. Returns the alerts on sensors and on vibration."""
        t = step.window.end
        tracker = self._tracker
        screened = screen(step, self._sensors, self._episodes, lowest_hz=tracker.fundamental_hz, locked=tracker.locked)
        track = tracker.update(screened.window) if screened.window else _empty_track(screened.reason)
        self._last_track = track
        if track.revision:
            self._revise(track.revision, t)
        alerts = screened.alerts + self._episodes.take(self._sensors.on_snr(track.sensor_snr, step.unseen_s, t))
        for segment in screened.segments:
            rms_m_s2 = self._sensors.vibration(segment.stats)
            if rms_m_s2 is not None:
                alerts += self._rules.on_vibration(segment.start, segment.seconds, rms_m_s2, t)
        return alerts

    def _revise(self, revision: Revision, t: float) -> None:
        """Carry everything that remembers a force over to the new scale."""
        self._revisions = (*self._revisions, ScaleRevision(t, revision.force_factor))[-MAX_REVISIONS:]
        self._rules.change.baseline.revise(revision)
        self._long_term.revise(revision)

    def _series(self, step: Step, track: Track, plan: WindowPlan) -> Series:
        """The part of the track that no later window will improve on."""
        window = step.window
        fundamental_hz = self._tracker.fundamental_hz
        if step.cut.last:
            until = window.end
        elif track.quality == "none" and not self._tracker.locked:
            # A lock in the next window can still tell the force for all that it covers, so give up only the rest.
            until = window.end + plan.hop_s - plan.span_s
        else:
            until = window.end - plan.settle_s(fundamental_hz)
        highest_hz = float(np.fmax.reduce(track.frequency_hz, initial=fundamental_hz))
        return self._tiler.take(window, track, until, series_step_s(highest_hz))

    def _compensate(self, trend: TrendMonitor) -> None:
        """Allow for temperature, in the result and in ``force_change``."""
        result = self._last_result
        self._last_result = replace(result, compensation=trend.compensation(result))
        change = self._rules.change
        change.allow(trend.allowance(result.t, change.baseline.force_kn))

    def _capture(self, alerts: list[AlertChange], step: Step, plan: WindowPlan) -> list[Capture]:
        """Ask for the samples around new ``alerts``, and return the captures that are complete."""
        self._windower.keep_from = math.inf  # so that a failure here holds no samples
        end = step.cut.window.end
        self._captures.want(alerts, end - plan.history_s - plan.hop_s, end + plan.length_s)

        def samples_from(start: float) -> Window:
            return self._windower.held(start, end).shifted(step.offset_s)

        captures = self._captures.due(end, step.cut.last, samples_from)
        self._windower.keep_from = self._captures.start
        return captures

    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        rate_hz = max(sensor.rate_hz for sensor in self.cable.sensors)
        return make_plan(self.cable.window, rate_hz, self._tracker.fundamental_hz, self._tracker.locked, last)

    def _withdrawn(self, t: float, reason: str) -> ForceResult:
        series = self._tiler.nothing(t, series_step_s(self._tracker.fundamental_hz))
        # A window that comes again with nothing new takes the last track, which must not be one from before this.
        self._last_track = Track("none", (reason,), missing_fraction=1.0)
        self._last_result = current_result(self.cable.id, t, self._last_track, series, t)
        return self._last_result

    def _limit_rules(self) -> list[str]:
        return list(dict.fromkeys([*_LISTED_FIRST, *self._rules.names]))

    def _readiness(self) -> Iterator[Readiness]:
        yield from self._rules.readiness(self._last_result)
        yield from self._long_term.readiness(self._last_result)

    def _own_alarms(self) -> list[Alarm]:
        return [*self._rules.alarms, *self._long_term.alarms]

    def _clock_stepped(self, seconds: float) -> None:
        """The series keeps tiling, unless it would have to pause for a window."""
        self._rules.shift(seconds)
        self._long_term.shift(seconds)
        if seconds < -self._windower.plan.length_s:
            self._tiler.restart()

    def _clock_rewound(self) -> None:
        self._rules.rewind()
        self._tiler.restart()

    def _forget_baseline(self) -> None:
        if not (self._rules.change.alarms or self._long_term.trend):
            raise ValueError(f"{self.cable.id} has no baseline: it has no limit for force_change or force_drift")
        self._rules.change.rebaseline()
        self._long_term.rebaseline()

    def _save(self) -> dict[str, Any]:
        parts = self._long_term.save()
        baseline = self._rules.change.baseline
        return {
            "mechanics": self._mechanics(),
            "baseline": baseline.snapshot() if self._rules.change.alarms or baseline.force_kn else None,
            "tracker": self._tracker.snapshot(),
            "parts": parts or UNSET,
            "revisions": self._revisions or UNSET,
        }

    def _resume(self, saved: Snapshot) -> None:
        same_mechanics = saved.mechanics == self._mechanics()
        long_term = self._long_term.restored(saved.parts or {}, same_mechanics)
        if saved.tracker:
            self._tracker.restore(saved.tracker)
        if saved.baseline:
            self._rules.change.baseline.restore(saved.baseline, same_mechanics)
        self._long_term = long_term
        self._revisions = saved.revisions or ()

    def _mechanics(self) -> dict[str, Any]:
        """The cable's keys that turn a frequency into a force."""
        keys = asdict(self.cable.properties)
        return {key: value for key, value in keys.items() if value is not None and key not in _HINTS}


def _empty_track(reason: str) -> Track:
    """The track of a window with no usable sensor."""
    return Track("none", (reason,), missing_fraction=1.0 if reason == "no_data" else 0.0)
