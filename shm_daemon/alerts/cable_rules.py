"""All of one cable's rules, what each of them is shown, and whether each can judge by that.

The rule ``vibration_high``: RMS acceleration against a fixed limit.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.availability import EstimateRule
from shm_daemon.alerts.baseline import MAX_TEACHING_STD, can_teach
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import ChangeRule, LimitRule, Point
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.alerts.worsening import Recent
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange, ForceResult, RuleState, RuleStatus
from shm_daemon.model.reasons import CABLE_EXPLANATIONS
from shm_daemon.model.track import Track

DELAY_S = 30.0  # outlasts the ringing after one heavy vehicle
LAPSE_S = 20.0  # modes beat, so a dip this short does not restart the count
CLEAR_DELAY_S = 180.0  # outlasts a lull between gusts
CLEAR_SHARE = 0.8  # of the limit: an RMS over a few cycles scatters by about the rest


class VibrationRule:
    def __init__(self, cable: str, config: AlertsConfig) -> None:
        on = Delay(or_default(config.vibration_delay_s, DELAY_S), LAPSE_S)
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        self._levels = [
            (Alarm(cable, "vibration_high", severity, on, off), limit)
            for severity, limit in levels(config.vibration_high_warning_m_s2, config.vibration_high_m_s2)
        ]
        self.alarms = [alarm for alarm, _ in self._levels]
        self._recent = Recent()

    def observe(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        """Take the level during ``seconds`` from ``start``, from the window that ends at ``t``."""
        if not any(alarm.firing for alarm in self.alarms):
            self._recent.clear()
        lasting = self._recent.add(seconds, rms_m_s2, DELAY_S) if self.alarms else None
        changes = []
        for alarm, limit in self._levels:
            if alarm.observe(start, seconds, rms_m_s2 > limit * (CLEAR_SHARE if alarm.firing else 1.0)):
                changes.append(alarm.change(t, rms_m_s2, limit, _message(alarm, rms_m_s2, limit)))
            elif alarm.firing and lasting:
                changes.append(alarm.reading(t, min(lasting), limit, _message(alarm, min(lasting), limit)))
        return changes


def _message(alarm: Alarm, rms_m_s2: float, limit: float) -> str:
    where = "is back below" if not alarm.firing else "is above" if rms_m_s2 > limit else "is for now below"
    return f"{alarm.cable}: vibration of {rms_m_s2:.3g} m/s² RMS {where} the limit of {limit:g} m/s²"


class CableRules:
    """Turns tracks and results into alert changes."""

    def __init__(self, cable: str, config: AlertsConfig, episodes: Episodes) -> None:
        self.episodes = episodes
        self.change = ChangeRule(cable, config)
        force_rules: list[LimitRule | ChangeRule] = [
            LimitRule(cable, config, 1),
            LimitRule(cable, config, -1),
            self.change,
        ]
        self._force_rules = [rule for rule in force_rules if rule.alarms]
        self._vibration = VibrationRule(cable, config)
        self._estimate = EstimateRule(cable, config.no_estimate_s, config.clear_delay_s)
        self._seen_until = -math.inf
        self._judged_s: dict[str, float] = defaultdict(float)
        self.alarms = [alarm for rule in self._force_rules for alarm in rule.alarms]
        self.alarms += [*self._vibration.alarms, self._estimate.alarm]

    def rewind(self) -> None:
        """The sensors' clock went back. Open alerts and the baseline stay."""
        self._seen_until = -math.inf

    def shift(self, seconds: float) -> None:
        """The sensors' clock stepped while their samples went on."""
        self._seen_until += seconds

    def on_vibration(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        """Judge ``vibration_high`` by the level during ``seconds`` from ``start``. ``t`` is the window's end."""
        self._judged_s["vibration_high"] += seconds
        return self.episodes.take(self._vibration.observe(start, seconds, rms_m_s2, t))

    def on_track(self, track: Track, start: float, until: float, t: float) -> list[AlertChange]:
        """Show the force rules each estimate from ``start`` to ``until`` that they have not seen.

        ``t`` is the window's end. What one window could not tell, a later one still may.
        """
        if not self._force_rules or len(track.times) < 2:
            return []
        times = track.times
        known = np.isfinite(track.force_kn + track.force_std_kn) & (track.force_kn > 0) & (track.frequency_hz > 0)
        fresh = np.flatnonzero(known & (times > max(start, self._seen_until)) & (times <= until))
        steps = np.gradient(times)
        columns = (times, steps, track.force_kn, track.force_std_kn, track.frequency_hz)
        changes, good, teaches = [], track.quality == "good", can_teach(track.quality, track.reasons)
        for when, step, force_kn, std_kn, hz in zip(*(values[fresh].tolist() for values in columns), strict=True):
            # Successive tracks need not share a grid, so the first point may stand for more or less than a step.
            elapsed, sound = when - self._seen_until, good or (teaches and std_kn < MAX_TEACHING_STD * force_kn)
            seconds = elapsed if elapsed < 2 * step else step
            point = Point(when, seconds, force_kn, std_kn, good, hz, track.wander_s, sound)
            self._seen_until = when
            if found := [change for rule in self._force_rules for change in rule.observe(point, t)]:
                changes += self.episodes.take(found)
            for rule in self._force_rules:
                if good or (sound and not rule.in_doubt):
                    self._judged_s[rule.name] += seconds
        return changes

    def on_result(self, result: ForceResult, seconds: float) -> list[AlertChange]:
        """Judge ``no_estimate`` by a result that covers ``seconds`` of new data."""
        return self.episodes.take(self._estimate.observe(result.t, seconds, result.quality == "none", result.reasons))

    def sights(self, result: ForceResult) -> Iterator[Readiness]:
        """Of each rule that is set, since the last call. ``result`` is the latest."""
        for rule in self._force_rules:
            seen_s = self._judged_s.pop(rule.name, 0.0)
            state, cause = self._state(rule, result)
            status = RuleStatus(rule.name, state, cause, past_limit=rule.past_limit)
            yield Readiness(status, 0.0 if state == "learning" else seen_s)
        if self._vibration.alarms:
            if seen_s := self._judged_s.pop("vibration_high", 0.0):
                firing = any(alarm.firing for alarm in self._vibration.alarms)
                yield Readiness(RuleStatus("vibration_high", "armed", past_limit=firing), seen_s)
            else:
                yield Readiness(RuleStatus("vibration_high", "blind", "no sensor shows the cable's vibration"), 0.0)

    def _state(self, rule: LimitRule | ChangeRule, result: ForceResult) -> tuple[RuleState, str]:
        if result.force_kn is None or result.force_std_kn is None:
            return "blind", f"there is no force{_why(result)}"
        if not can_teach(result.quality, result.reasons):
            return "blind", f"the force is in doubt{_why(result)}"
        vague = result.quality != "good" and result.force_std_kn >= MAX_TEACHING_STD * result.force_kn
        if vague or rule.in_doubt:
            return "blind", "the force is too uncertain to tell from the limit"
        if rule is self.change and not self.change.baseline.force_kn:
            return "learning", "the baseline takes a minute of estimates"
        return "armed", "the force is a mean, so an alert can be minutes late" if result.averaged_s else ""


def _why(result: ForceResult) -> str:
    words = "; ".join(CABLE_EXPLANATIONS.get(code, code.replace("_", " ")) for code in result.reasons)
    return f" ({words})" if words else ""
