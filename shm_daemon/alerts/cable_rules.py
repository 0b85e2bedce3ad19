"""The list of a cable's rules, and the code that shows each of them a window's measurements."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from shm_daemon.alerts.alarm import or_default
from shm_daemon.alerts.availability import NO_ESTIMATE_S, RECOVERY_S, NoEstimateRule
from shm_daemon.alerts.baseline import MAX_LEARNING_STD, can_learn_from
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import ChangeRule, ForceEstimate, ForceHighRule, ForceLowRule, ForceRule
from shm_daemon.alerts.rule import CableRule
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.alerts.vibration import VibrationRule
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange, ForceResult
from shm_daemon.model.track import Track

# A new rule is named here. Each is built from the cable's id and its limits, and they judge in this order.
RULES: list[Callable[[str, AlertsConfig], CableRule]] = [
    ForceHighRule,
    ForceLowRule,
    ChangeRule,
    VibrationRule,
]


class CableRules:
    """One cable's ``RULES`` and its ``no_estimate``. Each ``on_`` method returns the alerts to announce.

    ``force_drift`` and ``no_temperature`` judge by days of data, and are in ``shm_daemon.trend``.
    """

    def __init__(self, cable: str, config: AlertsConfig, episodes: Episodes) -> None:
        rules = [build(cable, config) for build in RULES]
        self.names = [rule.name for rule in rules]
        self.captured = {rule.name for rule in rules if rule.wants_capture}
        self.change = next(rule for rule in rules if isinstance(rule, ChangeRule))
        self._episodes = episodes
        self._rules = [rule for rule in rules if rule.alarms]  # those that have a limit
        self._force_rules = [rule for rule in self._rules if isinstance(rule, ForceRule)]
        self._no_estimate = NoEstimateRule(
            cable,
            limit_s=or_default(config.no_estimate_s, NO_ESTIMATE_S),
            recovery_s=or_default(config.clear_delay_s, RECOVERY_S),
            missing="force",
            recovered="the force is back",
        )
        self._seen_until = -math.inf
        self.alarms = [alarm for rule in self._rules for alarm in rule.alarms]
        self.alarms.append(self._no_estimate.alarm)

    def rewind(self) -> None:
        """The sensors' clock went back. Open alerts and the baseline stay."""
        self._seen_until = -math.inf

    def shift(self, seconds: float) -> None:
        """The sensors' clock stepped while their samples went on."""
        self._seen_until += seconds

    def on_vibration(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        """Show the rules the RMS acceleration during ``seconds`` from ``start``. ``t`` is the window's end."""
        changes = [change for rule in self._rules for change in rule.on_vibration(start, seconds, rms_m_s2, t)]
        return self._episodes.take(changes)

    def on_track(self, track: Track, start: float, until: float, t: float) -> list[AlertChange]:
        """Show the force rules each estimate from ``start`` to ``until`` that they have not seen.

        ``t`` is the window's end. What one window could not tell, a later one still may.
        """
        if not self._force_rules or len(track.times) < 2:
            return []
        alerts = []
        for estimate in self._unseen_estimates(track, start, until):
            changes = []
            for rule in self._force_rules:
                changes += rule.observe(estimate, t)
            if changes:
                alerts += self._episodes.take(changes)
            for rule in self._force_rules:
                if estimate.good or (estimate.sound and not rule.in_doubt):
                    rule.judged_s += estimate.seconds
        return alerts

    def on_result(self, result: ForceResult, seconds: float) -> list[AlertChange]:
        """Show the rules a result that covers ``seconds`` of new data."""
        changes = [change for rule in self._rules for change in rule.on_result(result, seconds)]
        changes += self._no_estimate.observe(result.t, seconds, result.quality == "none", result.reasons)
        return self._episodes.take(changes)

    def readiness(self, result: ForceResult) -> Iterator[Readiness]:
        """Whether each rule that is set could judge the data since the last call. ``result`` is the latest."""
        for rule in self._rules:
            judged_s, rule.judged_s = rule.judged_s, 0.0
            yield rule.readiness(result, judged_s)

    def _unseen_estimates(self, track: Track, start: float, until: float) -> Iterator[ForceEstimate]:
        times = track.times
        known = np.isfinite(track.force_kn + track.force_std_kn) & (track.force_kn > 0) & (track.frequency_hz > 0)
        unseen = np.flatnonzero(known & (times > max(start, self._seen_until)) & (times <= until))
        columns = (times, np.gradient(times), track.force_kn, track.force_std_kn, track.frequency_hz)
        rows = zip(*(column[unseen].tolist() for column in columns), strict=True)
        good = track.quality == "good"
        right_modes = can_learn_from(track.quality, track.reasons)
        for t, step_s, force_kn, std_kn, frequency_hz in rows:
            # Successive tracks need not share a grid, so the first estimate may stand for more or less than a step.
            elapsed_s = t - self._seen_until
            seconds = elapsed_s if elapsed_s < 2 * step_s else step_s
            sound = good or (right_modes and std_kn < MAX_LEARNING_STD * force_kn)
            self._seen_until = t
            yield ForceEstimate(t, seconds, force_kn, std_kn, good, frequency_hz, track.wander_s, sound)
