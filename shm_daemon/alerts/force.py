"""The rules on force: ``force_high``, ``force_low`` and ``force_change``."""

from dataclasses import dataclass
from typing import NamedTuple

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.baseline import Baseline
from shm_daemon.config.cables import AlertsConfig
from shm_daemon.events import AlertChange

DELAY_S = 5.0  # outlasts a wobble of the estimate, yet reports a break within 20 s
CLEAR_DELAY_S = 180.0  # outlasts a run of vehicles that lifts a slack cable back over its limit
HYSTERESIS_PERCENT = 1.0  # of the limit: over twice the usual noise
RISE_DELAY_S = 300.0  # a rise has lasted only when no run of vehicles could explain it
TRAFFIC_LAPSE_S = 60.0  # vehicles may hide a low force this long without restarting the count
NOISE_SIGMAS = 1.5  # a value counts towards a change of state once it is this far past the line
MAX_CHANGE_HYSTERESIS = 0.5  # of the allowed change, or a small one could never resolve


class Point(NamedTuple):
    """An estimate that stands for the ``seconds`` up to ``t``."""

    t: float
    seconds: float
    force_kn: float
    std_kn: float
    good: bool


@dataclass
class _Side:
    """An alarm on force above (``sign`` 1) or below (−1) a limit."""

    alarm: Alarm
    sign: int

    def observe(self, point: Point, limit_kn: float, hysteresis_kn: float) -> bool:
        firing = self.alarm.firing
        excess = self.sign * (point.force_kn - limit_kn) + (hysteresis_kn if firing else 0.0)
        breached = excess > 0
        if breached != firing and abs(excess) < NOISE_SIGMAS * point.std_kn:
            return False
        return self.alarm.observe(point.t - point.seconds, point.seconds, breached)


def or_default(value: float | None, default: float) -> float:
    return default if value is None else value


def _kn(force_kn: float) -> str:
    return f"{force_kn:.0f} kN" if force_kn >= 1000 else f"{force_kn:.4g} kN"


class LimitRule:
    """``force_high`` (``sign`` 1) or ``force_low`` (−1): the force against a fixed limit."""

    def __init__(self, cable: str, config: AlertsConfig, limit_kn: float, sign: int) -> None:
        on = Delay(or_default(config.delay_s, DELAY_S), 0.0 if sign > 0 else TRAFFIC_LAPSE_S)
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        self._side = _Side(Alarm(cable, "force_high" if sign > 0 else "force_low", "critical", on, off), sign)
        self._limit_kn = limit_kn
        self._hysteresis_kn = limit_kn * or_default(config.hysteresis_percent, HYSTERESIS_PERCENT) / 100

    def observe(self, point: Point, t: float) -> AlertChange | None:
        """Take the next estimate, from the window that ends at ``t``."""
        if not self._side.observe(point, self._limit_kn, self._hysteresis_kn):
            return None
        alarm = self._side.alarm
        where = "above" if alarm.firing == (self._side.sign > 0) else "below"
        verb = "is" if alarm.firing else "is back"
        message = f"{alarm.cable}: force {_kn(point.force_kn)} {verb} {where} the limit of {_kn(self._limit_kn)}"
        return alarm.change(t, point.force_kn, self._limit_kn, message)


class ChangeRule:
    """``force_change``: a lasting drop or rise against the cable's own baseline. Value and limit are in percent.

    Traffic only adds force. So a low value is proof of a drop even between vehicles, while a rise must hold
    without a break for minutes; and the reverse goes for the return from each.
    """

    def __init__(self, cable: str, config: AlertsConfig, percent: float) -> None:
        delay, clear = or_default(config.delay_s, DELAY_S), or_default(config.clear_delay_s, CLEAR_DELAY_S)
        drop = Alarm(cable, "force_change", "critical", Delay(delay, TRAFFIC_LAPSE_S), Delay(clear))
        rise = Alarm(cable, "force_change", "critical", Delay(max(delay, RISE_DELAY_S)), Delay(clear, TRAFFIC_LAPSE_S))
        self._drop, self._rise = _Side(drop, -1), _Side(rise, 1)
        self._percent = percent
        self._hysteresis = (
            min(or_default(config.hysteresis_percent, HYSTERESIS_PERCENT), MAX_CHANGE_HYSTERESIS * percent) / 100
        )
        self.baseline = Baseline(percent / 100)

    def observe(self, point: Point, t: float) -> AlertChange | None:
        """Take the next estimate, from the window that ends at ``t``."""
        baseline_kn = self.baseline.force_kn
        change = self._compare(point, t, baseline_kn) if baseline_kn else None
        if point.good and self._drop.alarm.state != "pending":
            changed = self._drop.alarm.firing or self._rise.alarm.firing
            self.baseline.learn(point.t, point.seconds, point.force_kn, point.std_kn, changed)
        return change

    def _compare(self, point: Point, t: float, baseline_kn: float) -> AlertChange | None:
        for side, other in ((self._drop, self._rise), (self._rise, self._drop)):
            limit_kn = baseline_kn * (1 + side.sign * self._percent / 100)
            if not other.alarm.firing and side.observe(point, limit_kn, baseline_kn * self._hysteresis):
                other.alarm.reset()
                percent = 100 * (point.force_kn / baseline_kn - 1)
                verb = "is" if side.alarm.firing else "is back at"
                message = (
                    f"{side.alarm.cable}: force {_kn(point.force_kn)} {verb} {abs(percent):.1f}% "
                    f"{'above' if percent > 0 else 'below'} its baseline of {_kn(baseline_kn)}"
                )
                return side.alarm.change(t, percent, self._percent, message)
        return None
