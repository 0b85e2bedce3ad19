"""The rule ``force_drift``: the daily mean force against a fixed reference. Value and limit are in percent."""

import math
from typing import Literal, NamedTuple

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.force import HYSTERESIS_PERCENT, MAX_CHANGE_HYSTERESIS, in_kn
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange
from shm_daemon.model.snapshot import AlarmState

SIGMAS = 3.0  # a drift is real once it is this far from zero: the rule is tried every hour for years
BACK_SIGMAS = 2.0  # and over once it is this far within the limit

_NOTES = {
    "compensated": "at the same temperature",
    "guessed": "by a guess of the temperature",
    "raw": "with no thermometer to allow for the season",
}


class Drift(NamedTuple):
    """The log of a day's force over the reference, and what was known of the temperature."""

    size: float
    std: float
    basis: Literal["compensated", "guessed", "raw"]

    @property
    def percent(self) -> float:
        return 100 * math.expm1(self.size)


class DriftRule:
    """Two days in a row must agree, either way, so one day of queues or a faulty thermometer changes nothing."""

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        self._levels = [
            (Alarm(cable, "force_drift", severity, Delay(0.0), Delay(0.0)), limit)
            for severity, limit in levels(config.force_drift_warning_percent, config.force_drift_percent)
        ]
        self.limit_percent = min((limit for _, limit in self._levels), default=math.inf)
        self._hysteresis_percent = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT)
        self.alarms = [alarm for alarm, _ in self._levels]

    def reset(self) -> None:
        for alarm in self.alarms:
            alarm.restore(AlarmState())

    def observe(self, today: Drift | None, yesterday: Drift | None, reference_kn: float, t: float) -> list[AlertChange]:
        if today is None or yesterday is None:
            return []
        changes, days = [], (today, yesterday)
        real = today.size * yesterday.size > 0 and all(abs(day.size) > SIGMAS * day.std for day in days)
        for alarm, limit in self._levels:
            if alarm.firing:
                back = limit - min(self._hysteresis_percent, MAX_CHANGE_HYSTERESIS * limit)
                turns = all(abs(day.percent) < min(back, limit - 100 * BACK_SIGMAS * day.std) for day in days)
            else:
                turns = real and all(abs(day.percent) > limit for day in days)
            if turns and alarm.observe(t, 0.0, not alarm.firing):
                changes.append(alarm.change(t, today.percent, limit, _message(alarm, today, reference_kn)))
            elif alarm.firing and real:
                day = min(days, key=lambda each: abs(each.size))
                changes.append(alarm.reading(t, day.percent, limit, _message(alarm, day, reference_kn)))
        return changes


def _message(alarm: Alarm, day: Drift, reference_kn: float) -> str:
    doubt = "" if day.basis == "raw" else f" ± {max(100 * day.std, 0.1):.1f}%"
    return (
        f"{alarm.cable}: the daily mean force {'is' if alarm.firing else 'is back at'} "
        f"{abs(day.percent):.1f}%{doubt} {'above' if day.size > 0 else 'below'} "
        f"its reference of {in_kn(reference_kn)}, {_NOTES[day.basis]}"
    )
