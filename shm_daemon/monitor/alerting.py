"""The alerts of one cable or structure as a whole: the rules that both have, the operator's commands, and saving."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from msgspec import UNSET

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.availability import NoDataRule
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.failures import Guard
from shm_daemon.alerts.sensors import SensorRules
from shm_daemon.alerts.statuses import BlindRule, Readiness, statuses
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model.events import AlertChange, RuleStatus
from shm_daemon.model.snapshot import Snapshot
from shm_daemon.monitor.windows import Step
from shm_daemon.stream.cable_clocks import CableClocks


class Alerting:
    """All alarms of a monitor, with their episodes. Times ``t`` are the sensors'.

    It holds the rules that cables and structures share. ``own_alarms`` gives the alarms of the others, which come and
    go with a structure's modes. A rule whose alarms are among them can be acknowledged and shelved, and is saved.
    """

    def __init__(
        self, config: CableConfig | StructureConfig, clocks: CableClocks, own_alarms: Callable[[], list[Alarm]]
    ) -> None:
        burst_period_s = max(sensor.burst_period_s or 0.0 for sensor in config.sensors)
        self.episodes = Episodes(config.id)
        self.no_data = NoDataRule(config.id, config.alerts.no_data_s, burst_period_s)
        self.sensors = SensorRules(config, clocks)
        self.guard = Guard(config.id, self.episodes)
        self._blind = BlindRule(config.id, config.alerts.no_estimate_s)
        self._id = config.id
        self._own_alarms = own_alarms

    def alarms(self) -> list[Alarm]:
        return [*self._own_alarms(), self.no_data.alarm, self._blind.alarm, self.guard.alarm, *self.sensors.alarms]

    def statuses(self, limit_rules: Iterable[str]) -> tuple[RuleStatus, ...]:
        """The status of each of ``limit_rules``, and of any other rule that is shelved."""
        silent = self.no_data.alarm.firing
        return statuses(limit_rules, self.alarms(), own=self._blind.statuses, episodes=self.episodes, silent=silent)

    def judge_blindness(self, step: Step, rules: Iterable[Readiness]) -> list[AlertChange]:
        """Judge ``rule_blind`` after a window. An alert that already tells why a rule is blind is not doubled."""
        no_estimate = "no_estimate" in self.episodes.open
        self._blind.observe(rules, step.new_s, step.asleep_s, told=no_estimate)
        if no_estimate:
            return []
        excused = set(self.episodes.shelves)
        if "no_temperature" in self.episodes.open:
            excused.add("force_drift")
        return self.episodes.take(self._blind.judge(step.window.end, excused))

    def acknowledge(self, rule: str, t: float) -> list[AlertChange]:
        self._require(rule)
        return self.episodes.acknowledge(rule, t)

    def shelve(self, rule: str, seconds: float, t: float, wall_time: float | None) -> list[AlertChange]:
        if not 0 <= seconds < math.inf:
            raise ValueError(f"a shelf must last a number of seconds from 0 up, not {seconds!r}")
        self._require(rule)
        return self.episodes.shelve(rule, seconds, t, wall_time)

    def after_rebaseline(self, t: float) -> list[AlertChange]:
        """Resolve the alerts whose alarms were reset with the baseline."""
        self._blind.statuses.clear()
        return self.episodes.keep_only(self.alarms(), t, "the baseline is being learnt anew")

    def after_restore(self, t: float) -> list[AlertChange]:
        """Resolve the restored alerts whose rule or sensor is gone."""
        return self.episodes.keep_only(self.alarms(), t, "the alert is no longer configured")

    def after_exception(self, t: float) -> list[AlertChange]:
        """Bring alarms and episodes back into line, once the guard has tripped."""
        self.guard.tripped = False
        return self.episodes.reconcile(self.alarms(), t)

    def save(self) -> dict[str, Any]:
        """Its fields of ``Snapshot``."""
        return {
            "alarms": {alarm.key: alarm.snapshot() for alarm in self.alarms() if alarm.state != "inactive"},
            "episodes": self.episodes.open,
            "shelves": self.episodes.shelves,
            "unseen_s": self._blind.unseen_s or UNSET,
        }

    def restore(self, saved: Snapshot) -> None:
        """Take those up again. A firing alarm whose episode is not among them starts anew."""
        alarms = self.alarms()
        for alarm in alarms:
            state = saved.alarms.get(alarm.key)
            if state and (alarm.rule in saved.episodes or not state.firing):
                alarm.restore(state)
        rules = {alarm.rule for alarm in alarms}
        self._blind.unseen_s = dict(saved.unseen_s or {})
        self.episodes.open = saved.episodes
        self.episodes.shelves = {rule: shelf for rule, shelf in saved.shelves.items() if rule in rules}

    def _require(self, rule: str) -> None:
        rules = sorted({alarm.rule for alarm in self.alarms()})
        if rule not in rules:
            raise ValueError(f"{self._id} has no rule {rule!r}; its rules are {', '.join(rules)}")
