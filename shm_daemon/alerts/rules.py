"""All of one cable's rules, and what each of them is shown."""

import math

import numpy as np

from shm_daemon.alerts.availability import EstimateRule
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import ChangeRule, LimitRule, Point
from shm_daemon.alerts.vibration import VibrationRule
from shm_daemon.cable.track import Track
from shm_daemon.config.cables import AlertsConfig
from shm_daemon.events import AlertChange, ForceResult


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
        changes, good = [], track.quality == "good"
        for when, step, force_kn, std_kn, hz in zip(*(values[fresh].tolist() for values in columns), strict=True):
            # Successive tracks need not share a grid, so the first point may stand for more or less than a step.
            elapsed = when - self._seen_until
            point = Point(when, elapsed if elapsed < 2 * step else step, force_kn, std_kn, good, hz, track.wander_s)
            self._seen_until = when
            if found := [change for rule in self._force_rules for change in rule.observe(point, t)]:
                changes += self.episodes.take(found)
        return changes

    def on_result(self, result: ForceResult, seconds: float) -> list[AlertChange]:
        """Judge ``no_estimate`` by a result that covers ``seconds`` of new data."""
        return self.episodes.take(self._estimate.observe(result.t, seconds, result.quality == "none", result.reasons))
