"""The core: one cable's blocks in, force results and alert changes out. It does no I/O and reads no clock."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from shm_daemon.alerts.rules import CableRules
from shm_daemon.cable.track import Track
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.cables import CableConfig
from shm_daemon.events import Event, ForceResult, Series
from shm_daemon.stream.blocks import Block, Window
from shm_daemon.stream.plan import Plan, make_plan, series_step_s
from shm_daemon.stream.series import SeriesTiler
from shm_daemon.stream.windows import Cut, Windower

_NO_DATA = Track("none", ("no_data",), missing_fraction=1.0)


class Tracker(Protocol):
    """What turns windows into force."""

    @property
    def fundamental_hz(self) -> float:
        """The locked fundamental, or a nominal one before the first lock."""

    @property
    def locked(self) -> bool: ...

    def update(self, window: Window) -> Track: ...


class CableMonitor:
    """Follows one cable.

    ``now`` is the host's monotonic clock in seconds. It only decides how long to wait for what has not come;
    every time in the events is the sensors'.
    """

    def __init__(self, cable: CableConfig, tracker: Tracker | None = None) -> None:
        self.cable = cable
        self._tracker: Tracker = CableTracker(cable.properties) if tracker is None else tracker
        rates_hz = {sensor.id: sensor.rate_hz for sensor in cable.sensors}
        self._windower = Windower(rates_hz, self._plan(None), cable.window.lateness_s)
        self._tiler = SeriesTiler()
        self._rules = CableRules(cable.id, cable.alerts)
        self._heard_at: float | None = None  # host time of the last new samples, or of the first call
        self._last_end = -math.inf
        self._last_track = _NO_DATA

    def add(self, block: Block, now: float) -> list[Event]:
        """Take a block from one of the cable's sensors."""
        self._windower.add(block, now)
        return self._drain(now)

    def tick(self, now: float, wall_time: float | None = None) -> list[Event]:
        """Let time pass; call this about once a second.

        ``wall_time``, the host's Unix time, dates the ``no_data`` alert of a cable that has never been heard.
        """
        timeline = self._windower.timeline
        # Whatever is pending must come out before no_data does, or it would replace the withdrawn force.
        events = self._drain(now, final=self._silence_s(now) >= self._rules.no_data_limit_s(timeline.patience_s))
        silence = self._silence_s(now)
        since = timeline.head if timeline.head > -math.inf else (now if wall_time is None else wall_time) - silence
        for change in self._rules.on_silence(since, silence, timeline.patience_s):
            # The retained force must not go on looking good.
            series = self._tiler.nothing(change.t, series_step_s(self._tracker.fundamental_hz))
            events += [self._result(change.t, _NO_DATA, series, None), change]
        return events

    def finish(self) -> list[Event]:
        """End a record: analyse what is left, however short, and hand out the series up to the last sample."""
        return self._drain(self._heard_at or 0.0, final=True)

    def _plan(self, last: Plan | None) -> Plan:
        rate_hz = max(sensor.rate_hz for sensor in self.cable.sensors)
        return make_plan(self.cable.window, rate_hz, self._tracker.fundamental_hz, self._tracker.locked, last)

    def _silence_s(self, now: float) -> float:
        if self._heard_at is None:
            self._heard_at = now
        return now - self._heard_at

    def _drain(self, now: float, final: bool = False) -> list[Event]:
        events: list[Event] = []
        for cut in self._windower.cuts(now, final):
            if isinstance(cut, Cut):
                events += self._analyse(cut)
            else:
                self._tiler.restart()
                self._rules.rewind()
                self._last_end = -math.inf
        timeline = self._windower.timeline
        silence = self._silence_s(now)
        if timeline.advanced_at == now:
            self._heard_at = now
            return [*self._rules.on_data(timeline.head, silence, timeline.patience_s), *events]
        return events

    def _analyse(self, cut: Cut) -> list[Event]:
        window = cut.window
        new_s = min(window.end - self._last_end, self._windower.plan.hop_s)
        if window.end > self._last_end:  # data that stop just at a window's end leave only its series to hand out
            self._last_track = self._tracker.update(window) if window.blocks else _NO_DATA
            self._last_end = window.end
        track = self._last_track
        plan = self._windower.plan = self._plan(self._windower.plan)
        fundamental_hz = self._tracker.fundamental_hz

        if cut.last:
            until = window.end
        elif track.quality == "none" and not self._tracker.locked:
            # A lock in the next window can still tell the force for all that it covers, so give up only the rest.
            until = window.end + plan.hop_s - plan.span_s
        else:
            until = window.end - plan.settle_s(fundamental_hz)
        highest_hz = float(np.fmax.reduce(track.frequency_hz, initial=fundamental_hz))
        series = self._tiler.take(window, track, until, series_step_s(highest_hz))

        edge_s = min(plan.current_s(fundamental_hz), (window.end - window.start) / 2)
        result = self._current(window.end, track, series, window.end - edge_s)
        return [
            result,
            *self._rules.on_track(track, window.start + edge_s, window.end - edge_s, window.end),
            *self._rules.on_result(result, max(new_s, 0.0)),
        ]

    def _current(self, t: float, track: Track, series: Series, at: float) -> ForceResult:
        """The result with the force at ``at``. If the track cannot tell it, the last that it can is marked stale."""
        if track.quality == "none" or not len(track.times):
            return self._result(t, replace(track, quality="none"), series, None)
        index = int(np.argmin(np.abs(track.times - at)))
        known = np.isfinite(track.force_kn)
        if known[index]:
            return self._result(t, track, series, index)
        recent = np.flatnonzero(known & (track.times >= series.t0 - series.dt) & (track.times <= at))
        if len(recent):
            stale = replace(track, quality="degraded", reasons=(*track.reasons, "stale"))
            return self._result(t, stale, series, int(recent[-1]))
        return self._result(t, replace(track, quality="none", reasons=(*track.reasons, "gap")), _blank(series), None)

    def _result(self, t: float, track: Track, series: Series, index: int | None) -> ForceResult:
        return ForceResult(
            cable=self.cable.id,
            t=t,
            force_kn=None if index is None else float(track.force_kn[index]),
            force_std_kn=None if index is None else float(track.force_std_kn[index]),
            frequency_hz=None if index is None else float(track.frequency_hz[index]),
            quality=track.quality,
            reasons=track.reasons,
            modes=track.modes,
            model=track.model,
            bending_stiffness_knm2=track.bending_stiffness_knm2,
            missing_fraction=track.missing_fraction,
            outlier_fraction=track.outlier_fraction,
            series=series,
            warm=track.warm,
            iterations=track.iterations,
        )


def _blank(series: Series) -> Series:
    nothing = np.full(len(series.force_kn), np.nan)
    return Series(series.t0, series.dt, nothing, nothing, nothing)
