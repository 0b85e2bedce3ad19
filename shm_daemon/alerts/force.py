"""The rules on force: ``force_high``, ``force_low`` and ``force_change``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.baseline import Baseline
from shm_daemon.config.cables import AlertsConfig
from shm_daemon.events import AlertChange
from shm_daemon.snapshot import AlarmState

DELAY_S = 5.0  # outlasts a wobble of the estimate, yet reports a break within 20 s
CLEAR_DELAY_S = 180.0  # outlasts a run of vehicles that lifts a slack cable back over its limit
HYSTERESIS_PERCENT = 1.0  # of the limit: over twice the usual noise
RISE_DELAY_S = 300.0  # a rise has lasted only when no run of vehicles could explain it
TRAFFIC_LAPSE_S = 60.0  # vehicles may hide a low force this long without restarting the count
NOISE_SIGMAS = 1.5  # a value counts towards a change of state once it is this far past the line
MAX_CHANGE_HYSTERESIS = 0.5  # of the allowed change, or a small one could never resolve


class Point(NamedTuple):
    """An estimate that stands for the ``seconds`` up to ``t``. ``wander_s`` is as in its track."""

    t: float
    seconds: float
    force_kn: float
    std_kn: float
    good: bool
    frequency_hz: float
    wander_s: float = 0.0


class Allowance(NamedTuple):
    """What a thermometer tells ``force_change``, in logs of the force.

    Temperature has moved the force by ``shift`` since the last allowance, and perhaps by ``low`` to ``high`` more.
    The baseline has followed the cable's own slow change by ``absorbed``, which the rule takes back.
    """

    shift: float = 0.0
    low: float = 0.0
    high: float = 0.0
    absorbed: float = 0.0


@dataclass
class _Side:
    """An alarm on force above (``sign`` 1) or below (−1) a limit, which is in the rule's own unit."""

    alarm: Alarm
    sign: int
    limit: float

    def observe(self, point: Point, limit_kn: float, hysteresis_kn: float) -> bool:
        if self.alarm.since is None and self.sign * (point.force_kn - limit_kn) <= 0:
            return False  # as for nearly every estimate
        firing = self.alarm.firing
        excess = self.sign * (point.force_kn - limit_kn) + (hysteresis_kn if firing else 0.0)
        breached = excess > 0
        if breached != firing and abs(excess) < NOISE_SIGMAS * point.std_kn:
            return False
        # An alert must also outlast the estimate's own wandering, so towards a shorter delay the seconds count less.
        delay_s = self.alarm.on.evidence_s
        weight = delay_s / point.wander_s if breached and not firing and point.wander_s > delay_s else 1.0
        return self.alarm.observe(point.t - point.seconds, weight * point.seconds, breached)


def in_kn(force_kn: float) -> str:
    return f"{force_kn:.0f} kN" if force_kn >= 1000 else f"{force_kn:.4g} kN"


class LimitRule:
    """``force_high`` (``sign`` 1) or ``force_low`` (−1): the force against fixed limits."""

    def __init__(self, cable: str, config: AlertsConfig, sign: int) -> None:
        on = Delay(or_default(config.delay_s, DELAY_S), 0.0 if sign > 0 else TRAFFIC_LAPSE_S)
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        if sign > 0:
            rule, limits = "force_high", levels(config.force_high_warning_kn, config.force_high_kn)
        else:
            rule, limits = "force_low", levels(config.force_low_warning_kn, config.force_low_kn)
        self._sides = [_Side(Alarm(cable, rule, severity, on, off), sign, limit) for severity, limit in limits]
        self._hysteresis = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT) / 100
        self.alarms = [side.alarm for side in self._sides]

    def observe(self, point: Point, t: float) -> list[AlertChange]:
        """Take the next estimate, from the window that ends at ``t``."""
        changes = []
        for side in self._sides:
            if side.observe(point, side.limit, side.limit * self._hysteresis):
                alarm = side.alarm
                where = "above" if alarm.firing == (side.sign > 0) else "below"
                verb = "is" if alarm.firing else "is back"
                message = (
                    f"{alarm.cable}: force {in_kn(point.force_kn)} {verb} {where} the limit of {in_kn(side.limit)}"
                )
                changes.append(alarm.change(t, point.force_kn, side.limit, message))
        return changes


class ChangeRule:
    """``force_change``: a lasting drop or rise against the cable's own baseline. Value and limit are in percent.

    Traffic only adds force. So a low value is proof of a drop even between vehicles, while a rise must hold
    without a break for minutes; and the reverse goes for the return from each.
    """

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        delay, clear = or_default(config.delay_s, DELAY_S), or_default(config.clear_delay_s, CLEAR_DELAY_S)
        drop = Delay(delay, TRAFFIC_LAPSE_S), Delay(clear)
        rise = Delay(max(delay, RISE_DELAY_S)), Delay(clear, TRAFFIC_LAPSE_S)
        limits = levels(config.force_change_warning_percent, config.force_change_percent)
        self._levels = [
            (
                _Side(Alarm(cable, "force_change", severity, *drop, side="drop"), -1, percent),
                _Side(Alarm(cable, "force_change", severity, *rise, side="rise"), 1, percent),
            )
            for severity, percent in limits
        ]
        self._hysteresis_percent = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT)
        self.alarms = [side.alarm for level in self._levels for side in level]
        self.baseline = Baseline(min((percent for _, percent in limits), default=0.0) / 100)
        self._excuse = (1.0, 1.0)
        self._restitution = 1.0

    def allow(self, allowance: Allowance) -> None:
        """Moving the baseline with the temperature is the same as compensating the force, and needs no switch when
        the thermometer falls silent."""
        if allowance.shift:
            self.baseline.rescale(math.exp(allowance.shift))
        self._excuse = math.exp(allowance.low), math.exp(allowance.high)
        self._restitution = math.exp(-allowance.absorbed)

    def rebaseline(self) -> None:
        self.baseline = Baseline(self.baseline.limit_fraction)
        for alarm in self.alarms:
            alarm.restore(AlarmState())

    def observe(self, point: Point, t: float) -> list[AlertChange]:
        """Take the next estimate, from the window that ends at ``t``."""
        self.baseline.note_mechanics(point.force_kn / point.frequency_hz**2)
        changes, excused = [], 1.0
        if baseline_kn := self.baseline.force_kn:
            excused = min(max(point.force_kn / baseline_kn, self._excuse[0]), self._excuse[1])
            baseline_kn *= excused * self._restitution
            for drop, rise in self._levels:
                changes += self._compare(drop, rise, point, t, baseline_kn)
                changes += self._compare(rise, drop, point, t, baseline_kn)
        if point.good and self._levels[0][0].alarm.state != "pending":
            changed = any(alarm.firing for alarm in self.alarms)
            self.baseline.learn(point.t, point.seconds, point.force_kn / excused, point.std_kn, changed)
        return changes

    def _compare(self, side: _Side, other: _Side, point: Point, t: float, baseline_kn: float) -> list[AlertChange]:
        limit_kn = baseline_kn * (1 + side.sign * side.limit / 100)
        hysteresis_kn = baseline_kn * min(self._hysteresis_percent, MAX_CHANGE_HYSTERESIS * side.limit) / 100
        if other.alarm.firing or not side.observe(point, limit_kn, hysteresis_kn):
            return []
        other.alarm.reset()
        percent = 100 * (point.force_kn / baseline_kn - 1)
        verb = "is" if side.alarm.firing else "is back at"
        message = (
            f"{side.alarm.cable}: force {in_kn(point.force_kn)} {verb} {abs(percent):.1f}% "
            f"{'above' if percent > 0 else 'below'} its baseline of {in_kn(baseline_kn)}"
        )
        return [side.alarm.change(t, percent, side.limit, message)]
