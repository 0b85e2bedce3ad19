"""All of one cable's rules, and what each of them is shown."""

import math

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay, or_default
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import ChangeRule, LimitRule, Point
from shm_daemon.alerts.vibration import VibrationRule
from shm_daemon.cable.track import Track
from shm_daemon.config.cables import AlertsConfig
from shm_daemon.events import AlertChange, ForceResult
from shm_daemon.stream.plan import BURST_PERIODS

NO_DATA_S = 60.0  # longer than a reconnect or a broker restart takes
NO_ESTIMATE_S = 300.0  # a calm spell may hide a cable for a few windows
ESTIMATE_BACK_S = 30.0  # of estimates before no_estimate resolves: one lucky window is no recovery


class CableRules:
    """Turns tracks, results and silence into alert changes."""

    def __init__(self, cable: str, config: AlertsConfig, burst_period_s: float = 0.0) -> None:
        self._cable = cable
        self.episodes = Episodes(cable)
        self.change = ChangeRule(cable, config)
        force_rules: list[LimitRule | ChangeRule] = [
            LimitRule(cable, config, 1),
            LimitRule(cable, config, -1),
            self.change,
        ]
        self._force_rules = [rule for rule in force_rules if rule.alarms]
        self._vibration = VibrationRule(cable, config)
        self._burst_period_s = burst_period_s
        self._no_data_s = config.no_data_s
        self._no_data = Alarm(cable, "no_data", "warning", Delay(0.0), Delay(0.0))
        self._no_estimate = Alarm(
            cable,
            "no_estimate",
            "warning",
            Delay(or_default(config.no_estimate_s, NO_ESTIMATE_S)),
            Delay(or_default(config.clear_delay_s, ESTIMATE_BACK_S)),
        )
        self._seen_until = -math.inf
        self.alarms = [alarm for rule in self._force_rules for alarm in rule.alarms]
        self.alarms += [*self._vibration.alarms, self._no_data, self._no_estimate]

    @property
    def silent(self) -> bool:
        """Whether ``no_data`` holds, announced or not."""
        return self._no_data.firing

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
            point = Point(when, elapsed if elapsed < 2 * step else step, force_kn, std_kn, good, hz)
            self._seen_until = when
            if found := [change for rule in self._force_rules for change in rule.observe(point, t)]:
                changes += self.episodes.take(found)
        return changes

    def on_result(self, result: ForceResult, seconds: float) -> list[AlertChange]:
        """Judge ``no_estimate`` by a result that covers ``seconds`` of new data."""
        alarm = self._no_estimate
        if not alarm.observe(result.t - seconds, seconds, result.quality == "none"):
            return []
        limit = alarm.on.evidence_s
        cause = ", ".join(result.reasons)
        news = f"data arrive but have given no force for {limit:g} s ({cause})" if alarm.firing else "the force is back"
        lasted_s = result.t - (alarm.since or 0.0)
        return self.episodes.take([alarm.change(result.t, lasted_s, limit, f"{self._cable}: {news}")])

    def on_silence(self, since: float, seconds: float, usual_s: float) -> list[AlertChange]:
        """Judge ``no_data`` after ``seconds`` of silence from sensor time ``since``. Up to ``usual_s`` is normal."""
        limit = self.no_data_limit_s(usual_s)
        if seconds < limit or not self._no_data.observe(since, 0.0, True):
            return []
        message = f"{self._cable}: no data for {seconds:.0f} s"
        return self.episodes.take([self._no_data.change(since + seconds, seconds, limit, message)])

    def on_data(self, t: float, seconds: float, usual_s: float) -> list[AlertChange]:
        """New samples up to ``t`` have ended ``seconds`` of silence."""
        if not self._no_data.observe(t, 0.0, False):
            return []
        message = f"{self._cable}: data are back after {seconds:.0f} s"
        return self.episodes.take([self._no_data.change(t, seconds, self.no_data_limit_s(usual_s), message)])

    def no_data_limit_s(self, usual_s: float) -> float:
        """The silence that raises ``no_data``, on a stream whose blocks may be ``usual_s`` apart."""
        return silence_limit_s(self._no_data_s, usual_s, self._burst_period_s)


def silence_limit_s(no_data_s: float | None, usual_s: float, burst_period_s: float) -> float:
    """The silence that is a fault, in a cable or in one of its sensors."""
    return BURST_PERIODS * burst_period_s + or_default(no_data_s, max(NO_DATA_S, usual_s))
