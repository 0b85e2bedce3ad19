"""One structure's blocks in, its modes and alert changes out. It does no I/O and reads no clock."""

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
from shm_daemon.stream.plan import WindowPlan
from shm_daemon.stream.windows import Cut
from shm_daemon.structure.rules import StructureRules
from shm_daemon.structure.state import RulesState
from shm_daemon.structure.track import ModalTrack, ModeEstimate
from shm_daemon.structure.tracker import StructureTracker

SEAM_CYCLES = 0.5  # A jump of the clock adds or takes up to this much phase, and a jump in phase bends the frequency.
_UNACCOUNTED = frozenset({"mode_lost", "may_have_moved", "not_found", "rate_too_low"})
_NO_DATA = ModalTrack(("no_data",), missing_fraction=1.0)
_WRONG_RATE = ModalTrack(("wrong_rate",))


class StructureMonitor(Monitor):
    """Follows the modes of one deck or pylon."""

    def __init__(self, config: StructureConfig, tracker: StructureTracker | None = None) -> None:
        self._structure = config
        self._tracker = StructureTracker(config) if tracker is None else tracker
        self._rules = StructureRules(config, RulesState())
        super().__init__(config)

    def _plan(self, last: WindowPlan | None) -> WindowPlan:
        return self._tracker.plan()

    def _own_alarms(self) -> list[Alarm]:
        return self._rules.alarms(self._tracker.numbers)

    def _clock_moved(self, seconds: float | None) -> None:
        """The rules count seconds of data and keep no times."""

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
        track = replace(_NO_DATA, reasons=(reason,))
        return self._result(t, 0.0, track, self._estimates(track))

    def _limit_rules(self) -> list[str]:
        return [f"mode_shift_{number}" for number in self._tracker.numbers]

    def _sights(self) -> Iterable[Readiness]:
        return self._rules.sights(self._tracker.numbers)

    def _analyse(self, cut: Cut, window: Window, new_s: float) -> list[Event]:
        if not new_s:
            self._replan(cut)
            return []
        t = window.end
        alerts = list(self._judge_sensors(window, self._stretches(window, self._usual_plan.fundamental_hz)))
        used = self._sensors.select(window, self._tracker.locked)
        if used.blocks:
            track = self._tracker.update(used.shifted(-self._offset_s))
        else:
            track = _WRONG_RATE if window.blocks else _NO_DATA
        alerts += self._episodes.take(self._sensors.on_snr(track.sensor_snr, t - self._unseen_from(window), t))
        self._replan(cut)

        timings, window_s = self._sensors.timings_in_use(), self._tracker.length_s
        estimates = self._estimates(track)
        if any(max(t - window_s, window.start) < seam < t for timing in timings for seam in timing.seams):
            seconds = min(window_s, t - window.start)
            estimates = {
                number: _doubted(each, "clock_jump", SEAM_CYCLES / (seconds * (each.frequency_hz or 1.0)))
                for number, each in estimates.items()
            }
        doubt = max((timing.error for timing in timings if timing.unsure), default=0.0)
        why = ", ".join(_reasons(track, estimates))
        alerts += self._episodes.take(self._rules.observe(t, new_s, window_s, estimates, doubt, why))
        if doubt:
            estimates = {number: _doubted(each, "rate_uncertain", doubt) for number, each in estimates.items()}
        return [self._result(t, new_s, track, estimates), *alerts]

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
        return Mode(
            number=number,
            quality="none" if hz is None else "degraded" if estimate.reasons else "good",
            reasons=estimate.reasons,
            frequency_hz=hz,
            frequency_std_hz=hz and hz * estimate.error,
            amplitudes={sensor.id: estimate.amplitudes.get(sensor.id) for sensor in self.config.sensors},
            reference_hz=reference_hz,
            shift_percent=100 * (hz / reference_hz - 1) if hz and reference_hz else None,
        )


def _doubted(estimate: ModeEstimate, reason: str, error: float) -> ModeEstimate:
    if estimate.frequency_hz is None:
        return estimate
    return replace(estimate, reasons=(*estimate.reasons, reason), error=math.hypot(estimate.error, error))


def _reasons(track: ModalTrack, estimates: dict[int, ModeEstimate]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*track.reasons, *(reason for each in estimates.values() for reason in each.reasons)]))
