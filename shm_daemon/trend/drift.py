"""The rule ``force_drift``: the daily mean force against a fixed reference. Value and limit are in percent."""

import math
from typing import Literal, NamedTuple

from shm_daemon.alerts.alarm import Alarm, Delay, or_default
from shm_daemon.alerts.force import HYSTERESIS_PERCENT, MAX_CHANGE_HYSTERESIS, in_kn
from shm_daemon.alerts.rule import Limit, Limits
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

    def __float__(self) -> float:
        """As the value of an alert."""
        return self.percent


class DriftRule:
    """Judges the drifts of the last two days.

    Both must agree, to fire and to resolve, so one day of queues or a faulty thermometer changes nothing.
    """

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        self._limits = Limits(
            cable,
            "force_drift",
            warning=config.force_drift_warning_percent,
            critical=config.force_drift_percent,
            on=Delay(0.0),
            off=Delay(0.0),
        )
        self._hysteresis_percent = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT)
        self.limit_percent = self._limits.lowest(default=math.inf)
        self.alarms = self._limits.alarms

    def reset(self) -> None:
        for alarm in self.alarms:
            alarm.restore(AlarmState())

    def observe(self, today: Drift | None, yesterday: Drift | None, reference_kn: float, t: float) -> list[AlertChange]:
        if today is None or yesterday is None:
            return []
        days = today, yesterday
        real = today.size * yesterday.size > 0 and all(abs(day.size) > SIGMAS * day.std for day in days)

        def observe(limit: Limit) -> bool:
            if limit.alarm.firing:
                back = limit.value - min(self._hysteresis_percent, MAX_CHANGE_HYSTERESIS * limit.value)
                turns = all(abs(day.percent) < min(back, limit.value - 100 * BACK_SIGMAS * day.std) for day in days)
            else:
                turns = real and all(abs(day.percent) > limit.value for day in days)
            return turns and limit.alarm.observe(t, 0.0, breached=not limit.alarm.firing)

        def describe(limit: Limit, day: Drift) -> str:
            return _message(limit.alarm, day, reference_kn)

        smaller = min(days, key=lambda day: abs(day.size))
        return self._limits.judge(t, today, observe, describe, lasting=smaller if real else None)


def _message(alarm: Alarm, day: Drift, reference_kn: float) -> str:
    verb = "is" if alarm.firing else "is back at"
    doubt = "" if day.basis == "raw" else f" ± {max(100 * day.std, 0.1):.1f}%"
    where = "above" if day.size > 0 else "below"
    return (
        f"{alarm.cable}: the daily mean force {verb} {abs(day.percent):.1f}%{doubt} {where} "
        f"its reference of {in_kn(reference_kn)}, {_NOTES[day.basis]}"
    )
