"""The monitor of a structure: from each window to its modes, and from their frequencies to alerts."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import StructureConfig
from shm_daemon.model.blocks import Window
from shm_daemon.model.events import Event, ModalResult, Mode, Quality
from shm_daemon.model.snapshot import Snapshot, from_data, to_data
from shm_daemon.monitor.base import Monitor
from shm_daemon.monitor.screening import screen
from shm_daemon.monitor.windows import Step
from shm_daemon.stream.plan import WindowPlan
from shm_daemon.structure.rules import StructureRules
from shm_daemon.structure.state import RulesState
from shm_daemon.structure.track import ModalTrack, ModeEstimate
from shm_daemon.structure.tracker import StructureTracker

JUMP_CYCLES = 0.5  # A jump of the clock adds or takes up to this much phase, and a jump in phase bends the frequency.
# With any of these reasons a mode is unaccounted for, so the whole is not good.
_UNACCOUNTED = frozenset({"mode_lost", "may_have_moved", "not_found", "rate_too_low"})


class StructureMonitor(Monitor):
    """Follows the modes of one deck or pylon."""

    def __init__(self, config: StructureConfig, tracker: StructureTracker | None = None) -> None:
        self._structure = config
        self._tracker = StructureTracker(config) if tracker is None else tracker
        self._rules = StructureRules(config, RulesState())
        super().__init__(config)

    def _analyse(self, step: Step) -> list[Event]:
        if not step.new_s:
            self._replan(step)
            return []
        t = step.window.end
        lowest_hz = self._schedule.usual_plan.fundamental_hz
        screened = screen(step, self._sensors, self._episodes, lowest_hz=lowest_hz, locked=self._tracker.locked)
        track = self._tracker.update(screened.window) if screened.window else _empty_track(screened.reason)
        alerts = screened.alerts + self._episodes.take(self._sensors.on_snr(track.sensor_snr, step.unseen_s, t))
        self._replan(step)

        estimates = self._with_clock_jumps(self._estimates(track), step.window)
        rate_error = max((timing.error for timing in self._sensors.timings_in_use() if timing.unsure), default=0.0)
        changes = self._rules.observe(
            t, step.new_s, self._tracker.length_s, estimates, rate_error=rate_error, reasons=_reasons(track, estimates)
        )
        alerts += self._episodes.take(changes)
        if rate_error:
            estimates = {number: _with_error(each, "rate_uncertain", rate_error) for number, each in estimates.items()}
        return [self._result(t, step.new_s, track, estimates), *alerts]

    def _with_clock_jumps(self, estimates: dict[int, ModeEstimate], window: Window) -> dict[int, ModeEstimate]:
        """Widen the errors if a sensor's clock jumped in the part of the window that the modes are taken from."""
        length_s = self._tracker.length_s
        start = max(window.end - length_s, window.start)
        if not any(
            start < jump < window.end for timing in self._sensors.timings_in_use() for jump in timing.discontinuities
        ):
            return estimates
        seconds = min(length_s, window.end - window.start)
        return {
            number: _with_error(each, "clock_jump", JUMP_CYCLES / (seconds * (each.frequency_hz or 1.0)))
            for number, each in estimates.items()
        }

    def _estimates(self, track: ModalTrack) -> dict[int, ModeEstimate]:
        return {number: track.modes.get(number, ModeEstimate(track.reasons)) for number in self._tracker.numbers}

    def _result(self, t: float, seconds: float, track: ModalTrack, estimates: dict[int, ModeEstimate]) -> ModalResult:
        """The whole is good if half the modes are, and none is lost or has never been found."""
        modes = tuple(self._mode(number, each) for number, each in estimates.items())
        reasons = _reasons(track, estimates) + self._rules.doubts(estimates)
        quality: Quality = "degraded" if any(mode.frequency_hz for mode in modes) else "none"
        good = sum(mode.quality == "good" for mode in modes)
        if good and 2 * good >= len(modes) and _UNACCOUNTED.isdisjoint(reasons):
            quality, reasons = "good", ()
        return ModalResult(
            cable=self.config.id,
            t=t,
            seconds=seconds,
            quality=quality,
            reasons=reasons,
            modes=modes,
            missing_fraction=track.missing_fraction,
            outlier_fraction=track.outlier_fraction,
            warm=track.warm,
            iterations=track.iterations,
        )

    def _mode(self, number: int, estimate: ModeEstimate) -> Mode:
        hz, reference_hz = estimate.frequency_hz, self._rules.reference_hz(number)
        quality: Quality = "degraded" if estimate.reasons else "good"
        return Mode(
            number=number,
            quality="none" if hz is None else quality,
            reasons=estimate.reasons,
            frequency_hz=hz,
            frequency_std_hz=None if hz is None else hz * estimate.error,
            amplitudes={sensor.id: estimate.amplitudes.get(sensor.id) for sensor in self.config.sensors},
            reference_hz=reference_hz,
            shift_percent=100 * (hz / reference_hz - 1) if hz and reference_hz else None,
        )

    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        return self._tracker.plan()

    def _own_alarms(self) -> list[Alarm]:
        return self._rules.alarms(self._tracker.numbers)

    def _clock_stepped(self, seconds: float) -> None:
        """The rules count seconds of data and keep no times."""

    def _clock_rewound(self) -> None:
        """As after a step, there is nothing to move."""

    def _forget_baseline(self) -> None:
        self._tracker.rebaseline(self._rules.lost(self._tracker.numbers))
        self._rules.rebaseline()

    def _save(self) -> dict[str, Any]:
        return {"tracker": self._tracker.snapshot(), "parts": {"structure": to_data(self._rules.state)}}

    def _resume(self, saved: Snapshot) -> None:
        # Without this part, the state is that of a cable which had this id.
        if saved.parts and "structure" in saved.parts:
            rules = StructureRules(self._structure, from_data(saved.parts["structure"], RulesState, "modes"))
            self._tracker.restore(saved.tracker or {})
            self._rules = rules

    def _withdrawn(self, t: float, reason: str) -> Event:
        track = ModalTrack((reason,), missing_fraction=1.0)
        return self._result(t, 0.0, track, self._estimates(track))

    def _limit_rules(self) -> list[str]:
        return [f"mode_shift_{number}" for number in self._tracker.numbers]

    def _readiness(self) -> Iterable[Readiness]:
        return self._rules.readiness(self._tracker.numbers)


def _empty_track(reason: str) -> ModalTrack:
    """The track of a window with no usable sensor."""
    return ModalTrack((reason,), missing_fraction=1.0 if reason == "no_data" else 0.0)


def _with_error(estimate: ModeEstimate, reason: str, error: float) -> ModeEstimate:
    if estimate.frequency_hz is None:
        return estimate
    return replace(estimate, reasons=(*estimate.reasons, reason), error=math.hypot(estimate.error, error))


def _reasons(track: ModalTrack, estimates: dict[int, ModeEstimate]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*track.reasons, *(reason for each in estimates.values() for reason in each.reasons)]))
