"""The rules on force: ``force_high``, ``force_low`` and ``force_change``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.baseline import EPOCH_S, FLOOR_QUANTILE, Baseline, floor_of
from shm_daemon.alerts.worsening import Recent
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange
from shm_daemon.model.snapshot import AlarmState

DELAY_S = 5.0  # outlasts a wobble of the estimate, yet reports a break within 20 s
CLEAR_DELAY_S = 180.0  # outlasts a run of vehicles that lifts a slack cable back over its limit
HYSTERESIS_PERCENT = 1.0  # of the limit: over twice the usual noise
RISE_DELAY_S = 300.0  # a rise has lasted only when no run of vehicles could explain it
TRAFFIC_LAPSE_S = 60.0  # vehicles may hide a low force this long, or for its delay, without restarting the count
NOISE_SIGMAS = 1.5  # a value counts towards a change of state once it is this far past the line
MAX_CHANGE_HYSTERESIS = 0.5  # of the allowed change, or a small one could never resolve
LEFT_OF_A_CHANGE = 0.25  # by default an alert ends when no more is left: a queue or weather can hide the rest
READING_S = 5.0  # of estimates between readings of an open alert's present value


class Point(NamedTuple):
    """An estimate that stands for the ``seconds`` up to ``t``. ``wander_s`` is as in its track.

    It is ``sound`` if it is surely of the cable's own modes, even if it is not ``good``.
    """

    t: float
    seconds: float
    force_kn: float
    std_kn: float
    good: bool
    frequency_hz: float
    wander_s: float = 0.0
    sound: bool = True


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
    doubtful_s: float = 0.0
    """For how much longer an estimate that could not be told from the limit leaves the rule in doubt."""

    @property
    def in_doubt(self) -> bool:
        return self.doubtful_s > 0 and not self.alarm.firing

    def observe(self, point: Point, limit_kn: float, hysteresis_kn: float) -> bool:
        alarm, noise_kn = self.alarm, NOISE_SIGMAS * point.std_kn
        excess = self.sign * (point.force_kn - limit_kn) + (hysteresis_kn if alarm.firing else 0.0)
        breached, unclear = excess > 0, abs(excess) < noise_kn
        # A vehicle that lifts the force clear of the limit does not settle where it lies without one.
        if unclear and (breached or not point.good) and not alarm.firing:
            self.doubtful_s = max(min(alarm.on.lapse_s, TRAFFIC_LAPSE_S), point.seconds)
        else:
            self.doubtful_s -= point.seconds
        if (alarm.since is None and not breached) or (unclear and breached != alarm.firing):
            return False
        # An alert must also outlast the estimate's own wandering, so towards a shorter delay the seconds count less.
        delay_s = alarm.on.evidence_s
        weight = delay_s / point.wander_s if breached and not alarm.firing and point.wander_s > delay_s else 1.0
        return alarm.observe(point.t - point.seconds, weight * point.seconds, breached)


class _Present:
    """The present value of an open alert: the lowest that has lasted in the latest estimates."""

    def __init__(self) -> None:
        self._recent, self._due_s = Recent(), READING_S

    def clear(self) -> None:
        self._recent.clear()

    def add(self, point: Point, value: float, std: float, span_s: float) -> float | None:
        """Now and then, the floor of the last ``span_s``, or of longer where the estimate wanders."""
        lasting_s = max(DELAY_S, point.wander_s)
        span_s = max(span_s, 4 * lasting_s)
        values = self._recent.add(point.seconds, value, span_s)
        self._due_s -= point.seconds
        if self._due_s > 0 or not self._recent.values or (values is None and span_s >= RISE_DELAY_S):
            return None
        self._due_s = READING_S
        share = max(FLOOR_QUANTILE, lasting_s / self._recent.seconds)
        return floor_of(self._recent.values, std, share) if share < 1 else None


def in_kn(force_kn: float) -> str:
    return f"{force_kn:.0f} kN" if force_kn >= 1000 else f"{force_kn:.4g} kN"


class LimitRule:
    """``force_high`` (``sign`` 1) or ``force_low`` (−1): the force against fixed limits."""

    def __init__(self, cable: str, config: AlertsConfig, sign: int) -> None:
        delay = or_default(config.delay_s, DELAY_S)
        on = Delay(delay, 0.0 if sign > 0 else max(delay, TRAFFIC_LAPSE_S))
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        if sign > 0:
            rule, limits = "force_high", levels(config.force_high_warning_kn, config.force_high_kn)
        else:
            rule, limits = "force_low", levels(config.force_low_warning_kn, config.force_low_kn)
        self._sides = [_Side(Alarm(cable, rule, severity, on, off), sign, limit) for severity, limit in limits]
        self._hysteresis = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT) / 100
        self._sign, self._present = sign, _Present()
        self.name, self.alarms = rule, [side.alarm for side in self._sides]

    @property
    def in_doubt(self) -> bool:
        """Whether the estimates are too uncertain to tell on which side of the limit the force is."""
        return self._sides[0].in_doubt

    @property
    def past_limit(self) -> bool:
        """A high force that is only pending is most likely a vehicle."""
        return any(alarm.firing or (self._sign < 0 and alarm.state == "pending") for alarm in self.alarms)

    def observe(self, point: Point, t: float) -> list[AlertChange]:
        """Take the next estimate, from the window that ends at ``t``."""
        changes = [
            side.alarm.change(t, point.force_kn, side.limit, self._message(side, point.force_kn))
            for side in self._sides
            if side.observe(point, side.limit, side.limit * self._hysteresis)
        ]
        firing = [side for side in self._sides if side.alarm.firing]
        if not firing:
            self._present.clear()
        elif (found := self._present.add(point, -self._sign * point.force_kn, point.std_kn, EPOCH_S)) and not changes:
            return [side.alarm.reading(t, abs(found), side.limit, self._message(side, abs(found))) for side in firing]
        return changes

    def _message(self, side: _Side, force_kn: float) -> str:
        above = force_kn > side.limit
        verb = "is back" if not side.alarm.firing else "is" if above == (side.sign > 0) else "is for now"
        where = "above" if above else "below"
        return f"{side.alarm.cable}: force {in_kn(force_kn)} {verb} {where} the limit of {in_kn(side.limit)}"


class ChangeRule:
    """``force_change``: a lasting drop or rise against the cable's own baseline. Value and limit are in percent.

    Traffic only adds force. So a low value is proof of a drop even between vehicles, while a rise must hold
    without a break for minutes; and the reverse goes for the return from each.
    """

    name = "force_change"

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        delay, clear = or_default(config.delay_s, DELAY_S), or_default(config.clear_delay_s, CLEAR_DELAY_S)
        drop = Delay(delay, max(delay, TRAFFIC_LAPSE_S)), Delay(clear)
        rise = Delay(max(delay, RISE_DELAY_S)), Delay(clear, TRAFFIC_LAPSE_S)
        limits = levels(config.force_change_warning_percent, config.force_change_percent)
        self._drops, self._rises = (
            [_Side(Alarm(cable, self.name, severity, *delays, side=side), sign, limit) for severity, limit in limits]
            for side, sign, delays in (("drop", -1, drop), ("rise", 1, rise))
        )
        self._hysteresis_percent = config.hysteresis_percent
        self.alarms = [side.alarm for side in (*self._drops, *self._rises)]
        self.baseline = Baseline(min((percent for _, percent in limits), default=0.0) / 100)
        self._present = _Present()
        self._excuse = (1.0, 1.0)

    @property
    def in_doubt(self) -> bool:
        """Whether the estimates are too uncertain to tell if the force has dropped past the limit."""
        return self._drops[0].in_doubt

    @property
    def past_limit(self) -> bool:
        """A rise that is only pending is most likely a vehicle."""
        return any(side.alarm.state != "inactive" for side in self._drops) or bool(self._firing())

    def allow(self, allowance: Allowance) -> None:
        """Moving the baseline with the temperature is the same as compensating the force, and needs no switch when
        the thermometer falls silent."""
        if allowance.shift:
            self.baseline.rescale(math.exp(allowance.shift))
        self._excuse = math.exp(allowance.low), math.exp(allowance.high)
        self.baseline.restitution = math.exp(-allowance.absorbed)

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
            baseline_kn *= excused * self.baseline.restitution
            changes = self._compare(point, t, baseline_kn)
        firing = self._firing()
        if changes or not firing:
            self._present.clear()
        elif baseline_kn:
            changes = self._readings(firing, point, t, baseline_kn)
        if point.sound:
            side = firing[0].sign if firing else 0
            self.baseline.learn(point.t, point.seconds, point.force_kn / excused, point.std_kn, side)
        return changes

    def _firing(self) -> list[_Side]:
        return [side for side in (*self._drops, *self._rises) if side.alarm.firing]

    def _compare(self, point: Point, t: float, baseline_kn: float) -> list[AlertChange]:
        """A drop takes over from a rise at once, within the same episode."""
        turned = [side for side in self._drops if side.observe(point, *self._lines_kn(side, point, baseline_kn))]
        if any(side.alarm.firing for side in self._drops):
            for side in self._rises:
                if side.alarm.firing:
                    side.alarm.firing = False
                    turned.insert(0, side)
                else:
                    side.alarm.reset()
        elif self._drops[0].alarm.state == "inactive" or point.force_kn > baseline_kn:
            turned += [side for side in self._rises if side.observe(point, *self._lines_kn(side, point, baseline_kn))]
        percent = 100 * (point.force_kn / baseline_kn - 1)
        return [side.alarm.change(t, percent, side.limit, _moved(side, percent, baseline_kn)) for side in turned]

    def _lines_kn(self, side: _Side, point: Point, baseline_kn: float) -> tuple[float, float]:
        """The limit and the hysteresis."""
        percent = min(or_default(self._hysteresis_percent, HYSTERESIS_PERCENT), MAX_CHANGE_HYSTERESIS * side.limit)
        mildest = side is self._drops[0] or side is self._rises[0]
        if (
            side.alarm.firing
            and mildest
            and self._hysteresis_percent is None
            and (size := self.baseline.size(side.sign))
        ):
            left = max(LEFT_OF_A_CHANGE * size, 2 * NOISE_SIGMAS * point.std_kn / baseline_kn)
            percent = max(percent, side.limit - 100 * left)
        return baseline_kn * (1 + side.sign * side.limit / 100), baseline_kn * percent / 100

    def _readings(self, firing: list[_Side], point: Point, t: float, baseline_kn: float) -> list[AlertChange]:
        percent, std = 100 * (point.force_kn / baseline_kn - 1), 100 * point.std_kn / baseline_kn
        found = self._present.add(point, percent, std, EPOCH_S if firing[0].sign < 0 else RISE_DELAY_S)
        if found is None or found * firing[0].sign <= 0:
            return []
        return [side.alarm.reading(t, found, side.limit, _moved(side, found, baseline_kn)) for side in firing]


def _moved(side: _Side, percent: float, baseline_kn: float) -> str:
    return (
        f"{side.alarm.cable}: force {in_kn(baseline_kn * (1 + percent / 100))} "
        f"{'is' if side.alarm.firing else 'is back at'} {abs(percent):.1f}% "
        f"{'above' if percent > 0 else 'below'} its baseline of {in_kn(baseline_kn)}"
    )
