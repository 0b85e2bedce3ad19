"""The rules on force: ``force_high``, ``force_low`` and ``force_change``.

They judge every estimate of a window's track, and not only the one that is published as the current force.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from shm_daemon.alerts.alarm import Delay, or_default
from shm_daemon.alerts.baseline import FLOOR_QUANTILE, FLOOR_S, MAX_LEARNING_STD, Baseline, can_learn_from, floor_of
from shm_daemon.alerts.rule import CableRule, Limit, Limits, RecentValues
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange, ForceResult, RuleState, RuleStatus
from shm_daemon.model.reasons import CABLE_EXPLANATIONS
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


class ForceEstimate(NamedTuple):
    """One value of a track, which stands for the ``seconds`` up to ``t``. ``wander_s`` is as in the track.

    It is ``sound`` if it is surely of the cable's own modes, even if it is not ``good``.
    """

    t: float
    seconds: float
    force_kn: float
    std_kn: float
    good: bool
    frequency_hz: float
    wander_s: float
    sound: bool


class Allowance(NamedTuple):
    """What ``force_change`` must allow for temperature, in logs of the force.

    Temperature has moved the force by ``shift`` since the last allowance, and perhaps by ``low`` to ``high`` more.
    The baseline has followed the cable's own slow change by ``absorbed``, which the rule takes back.
    """

    shift: float = 0.0
    low: float = 0.0
    high: float = 0.0
    absorbed: float = 0.0


class ForceRule(CableRule, ABC):
    """A rule that judges each estimate of the force. ``CableRules`` counts its ``judged_s``."""

    wants_capture = True

    @abstractmethod
    def observe(self, estimate: ForceEstimate, t: float) -> list[AlertChange]:
        """Take the next estimate, from the window that ends at ``t``."""

    @property
    @abstractmethod
    def in_doubt(self) -> bool:
        """Whether the estimates are too uncertain to tell on which side of the limit the force is."""

    @property
    @abstractmethod
    def past_limit(self) -> bool:
        """Whether an alarm fires, or one on a low force is pending. A pending high one is most likely a vehicle."""

    def readiness(self, result: ForceResult, judged_s: float) -> Readiness:
        state, cause = self._state(result)
        status = RuleStatus(self.name, state, cause, past_limit=self.past_limit)
        return Readiness(status, 0.0 if state == "learning" else judged_s)

    def _state(self, result: ForceResult) -> tuple[RuleState, str]:
        if result.force_kn is None or result.force_std_kn is None:
            return "blind", f"there is no force{_explained(result)}"
        if not can_learn_from(result.quality, result.reasons):
            return "blind", f"the force is in doubt{_explained(result)}"
        vague = result.quality != "good" and result.force_std_kn >= MAX_LEARNING_STD * result.force_kn
        if vague or self.in_doubt:
            return "blind", "the force is too uncertain to tell from the limit"
        if result.averaged_s:
            return "armed", "the force is a mean, so an alert can be minutes late"
        return "armed", ""


class FixedLimitRule(ForceRule):
    """The force above (``sign`` 1) or below (−1) fixed limits, in kN."""

    def __init__(
        self, cable: str, config: AlertsConfig, *, sign: int, warning: float | None, critical: float | None
    ) -> None:
        delay_s = or_default(config.delay_s, DELAY_S)
        on = Delay(delay_s, 0.0 if sign > 0 else max(delay_s, TRAFFIC_LAPSE_S))
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        self._limits = Limits(cable, self.name, warning=warning, critical=critical, on=on, off=off)
        self._side = _Side(self._limits, sign)
        self._hysteresis = or_default(config.hysteresis_percent, HYSTERESIS_PERCENT) / 100
        self._lasting = _LastingValue()
        super().__init__(self._limits.alarms)

    @property
    def in_doubt(self) -> bool:
        return self._side.in_doubt

    @property
    def past_limit(self) -> bool:
        return self._limits.firing or (self._side.sign < 0 and any(alarm.state == "pending" for alarm in self.alarms))

    def observe(self, estimate: ForceEstimate, t: float) -> list[AlertChange]:
        def observe(limit: Limit) -> bool:
            return self._side.observe(limit, estimate, limit.value, limit.value * self._hysteresis)

        changes = self._limits.judge(t, estimate.force_kn, observe, self._describe)
        if not self._limits.firing:
            self._lasting.clear()
            return changes
        lasting_kn = self._lasting.add(estimate, -self._side.sign * estimate.force_kn, estimate.std_kn, FLOOR_S)
        if lasting_kn and not changes:
            return self._limits.readings(t, abs(lasting_kn), self._describe)
        return changes

    def _describe(self, limit: Limit, force_kn: float) -> str:
        above = force_kn > limit.value
        if not limit.alarm.firing:
            verb = "is back"
        elif above == (self._side.sign > 0):
            verb = "is"
        else:
            verb = "is for now"
        where = "above" if above else "below"
        return f"{limit.alarm.cable}: force {in_kn(force_kn)} {verb} {where} the limit of {in_kn(limit.value)}"


class ForceHighRule(FixedLimitRule):
    name = "force_high"

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        super().__init__(cable, config, sign=1, warning=config.force_high_warning_kn, critical=config.force_high_kn)


class ForceLowRule(FixedLimitRule):
    name = "force_low"

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        super().__init__(cable, config, sign=-1, warning=config.force_low_warning_kn, critical=config.force_low_kn)


class ChangeRule(ForceRule):
    """A lasting drop or rise against the cable's own baseline. Value and limit are in percent.

    Traffic only adds force. So a low value is proof of a drop even between vehicles, while a rise must hold
    without a break for minutes; and the reverse goes for the return from each.
    """

    name = "force_change"

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        def limits(side: str, on: Delay, off: Delay) -> Limits:
            warning, critical = config.force_change_warning_percent, config.force_change_percent
            return Limits(cable, self.name, warning=warning, critical=critical, on=on, off=off, side=side)

        delay_s = or_default(config.delay_s, DELAY_S)
        clear_s = or_default(config.clear_delay_s, CLEAR_DELAY_S)
        drop = limits("drop", on=Delay(delay_s, max(delay_s, TRAFFIC_LAPSE_S)), off=Delay(clear_s))
        rise = limits("rise", on=Delay(max(delay_s, RISE_DELAY_S)), off=Delay(clear_s, TRAFFIC_LAPSE_S))
        self._drop = _Side(drop, sign=-1)
        self._rise = _Side(rise, sign=1)
        self._hysteresis_percent = config.hysteresis_percent
        self.baseline = Baseline(drop.lowest(default=0.0) / 100)
        self._lasting = _LastingValue()
        self._thermal_range = (1.0, 1.0)  # the factors on the force that temperature may account for
        self._compared_kn = 0.0  # the baseline as the latest estimate was compared with it
        super().__init__([*drop.alarms, *rise.alarms])

    @property
    def in_doubt(self) -> bool:
        return self._drop.in_doubt

    @property
    def past_limit(self) -> bool:
        return any(alarm.state != "inactive" for alarm in self._drop.limits.alarms) or self._rise.limits.firing

    def allow(self, allowance: Allowance) -> None:
        """Allow for temperature by moving the baseline.

        That is the same as compensating the force, and needs no switch when the thermometer falls silent.
        """
        if allowance.shift:
            self.baseline.rescale(math.exp(allowance.shift))
        self._thermal_range = math.exp(allowance.low), math.exp(allowance.high)
        self.baseline.correction = math.exp(-allowance.absorbed)

    def rebaseline(self) -> None:
        self.baseline = Baseline(self.baseline.limit_fraction)
        for alarm in self.alarms:
            alarm.restore(AlarmState())

    def observe(self, estimate: ForceEstimate, t: float) -> list[AlertChange]:
        self.baseline.note_mechanics(estimate.force_kn / estimate.frequency_hz**2)
        changes = []
        thermal = 1.0
        baseline_kn = self.baseline.force_kn
        if baseline_kn:
            least, most = self._thermal_range
            thermal = min(max(estimate.force_kn / baseline_kn, least), most)
            self._compared_kn = baseline_kn * (thermal * self.baseline.correction)
            changes = self._compare(estimate, t)
        sign = self._firing_sign()
        if changes or not sign:
            self._lasting.clear()
        elif baseline_kn:
            changes = self._readings(sign, estimate, t)
        # Old samples from before the step would spoil its size.
        if estimate.sound and not (sign and self.alarms[0].held):
            self.baseline.learn(estimate.t, estimate.seconds, estimate.force_kn / thermal, estimate.std_kn, sign)
        return changes

    def _state(self, result: ForceResult) -> tuple[RuleState, str]:
        state, cause = super()._state(result)
        if state == "armed" and not self.baseline.force_kn:
            return "learning", "the baseline takes a minute of estimates"
        return state, cause

    def _firing_sign(self) -> int:
        """−1 while a drop fires, 1 while a rise does, and else 0."""
        if self._drop.limits.firing:
            return -1
        return 1 if self._rise.limits.firing else 0

    def _compare(self, estimate: ForceEstimate, t: float) -> list[AlertChange]:
        """Judge a drop, and then a rise. A drop takes over from a rise at once, within the same episode."""
        drop, rise = self._drop.limits, self._rise.limits
        percent = 100 * (estimate.force_kn / self._compared_kn - 1)
        changes = drop.judge(t, percent, lambda limit: self._observe(self._drop, limit, estimate), self._describe)
        if drop.firing:
            ended = rise.judge(t, percent, _end_at_once, self._describe)
            return [*reversed(ended), *changes]
        if drop.alarms[0].state == "inactive" or estimate.force_kn > self._compared_kn:
            changes += rise.judge(t, percent, lambda limit: self._observe(self._rise, limit, estimate), self._describe)
        return changes

    def _observe(self, side: "_Side", limit: Limit, estimate: ForceEstimate) -> bool:
        baseline_kn = self._compared_kn
        hysteresis = min(or_default(self._hysteresis_percent, HYSTERESIS_PERCENT), MAX_CHANGE_HYSTERESIS * limit.value)
        if limit.alarm.firing and limit is side.mildest and self._hysteresis_percent is None:
            size = self.baseline.step_size(side.sign)
            if size:
                left = max(LEFT_OF_A_CHANGE * size, 2 * NOISE_SIGMAS * estimate.std_kn / baseline_kn)
                hysteresis = max(hysteresis, limit.value - 100 * left)
        limit_kn = baseline_kn * (1 + side.sign * limit.value / 100)
        return side.observe(limit, estimate, limit_kn, baseline_kn * hysteresis / 100)

    def _readings(self, sign: int, estimate: ForceEstimate, t: float) -> list[AlertChange]:
        percent = 100 * (estimate.force_kn / self._compared_kn - 1)
        std_percent = 100 * estimate.std_kn / self._compared_kn
        lasting = self._lasting.add(estimate, percent, std_percent, FLOOR_S if sign < 0 else RISE_DELAY_S)
        if lasting is None or lasting * sign <= 0:
            return []
        side = self._drop if sign < 0 else self._rise
        return side.limits.readings(t, lasting, self._describe)

    def _describe(self, limit: Limit, percent: float) -> str:
        force = in_kn(self._compared_kn * (1 + percent / 100))
        verb = "is" if limit.alarm.firing else "is back at"
        where = "above" if percent > 0 else "below"
        baseline = in_kn(self._compared_kn)
        return f"{limit.alarm.cable}: force {force} {verb} {abs(percent):.1f}% {where} its baseline of {baseline}"


class _Side:
    """Weighs noisy estimates as evidence that the force is above (``sign`` 1) or below (−1) each of ``limits``."""

    def __init__(self, limits: Limits, sign: int) -> None:
        self.limits = limits
        self.sign = sign
        self.mildest = limits.each[0] if limits.each else None
        self._doubtful_s = 0.0  # for how much longer an estimate too close to the mildest limit leaves doubt

    @property
    def in_doubt(self) -> bool:
        return self._doubtful_s > 0 and not self.limits.alarms[0].firing

    def observe(self, limit: Limit, estimate: ForceEstimate, limit_kn: float, hysteresis_kn: float) -> bool:
        """Give the limit's alarm the estimate as evidence. Returns whether that fired or resolved it."""
        alarm = limit.alarm
        excess_kn = self.sign * (estimate.force_kn - limit_kn)
        if alarm.firing:
            excess_kn += hysteresis_kn
        breached = excess_kn > 0
        unclear = abs(excess_kn) < NOISE_SIGMAS * estimate.std_kn
        if limit is self.mildest:
            # A vehicle that lifts the force clear of the limit does not settle where it lies without one.
            if unclear and (breached or not estimate.good) and not alarm.firing:
                self._doubtful_s = max(min(alarm.on.lapse_s, TRAFFIC_LAPSE_S), estimate.seconds)
            elif breached and not unclear:
                self._doubtful_s = 0.0
            else:
                self._doubtful_s -= estimate.seconds
        if (alarm.since is None and not breached) or (unclear and breached != alarm.firing):
            return False
        # An alert must also outlast the estimate's own wandering, so towards a shorter delay the seconds count less.
        weight = 1.0
        if breached and not alarm.firing and estimate.wander_s > alarm.on.evidence_s:
            weight = alarm.on.evidence_s / estimate.wander_s
        return alarm.observe(estimate.t - estimate.seconds, weight * estimate.seconds, breached)


class _LastingValue:
    """The present value of an open alert: the lowest that has lasted in the latest estimates."""

    def __init__(self) -> None:
        self._recent = RecentValues()
        self._due_s = READING_S

    def clear(self) -> None:
        self._recent.clear()

    def add(self, estimate: ForceEstimate, value: float, std: float, span_s: float) -> float | None:
        """Every ``READING_S``, return the floor of the last ``span_s``, or of longer where the estimate wanders."""
        lasting_s = max(DELAY_S, estimate.wander_s)
        span_s = max(span_s, 4 * lasting_s)
        values = self._recent.add(estimate.seconds, value, span_s)
        self._due_s -= estimate.seconds
        if self._due_s > 0 or not self._recent.values or (values is None and span_s >= RISE_DELAY_S):
            return None
        self._due_s = READING_S
        share = max(FLOOR_QUANTILE, lasting_s / self._recent.seconds)
        return floor_of(self._recent.values, std, share) if share < 1 else None


def in_kn(force_kn: float) -> str:
    """A force as messages give it."""
    return f"{force_kn:.0f} kN" if force_kn >= 1000 else f"{force_kn:.4g} kN"


def _end_at_once(limit: Limit) -> bool:
    """Resolve the alarm with no delay, or drop its evidence. Returns whether it was firing."""
    if limit.alarm.firing:
        limit.alarm.firing = False
        return True
    limit.alarm.reset()
    return False


def _explained(result: ForceResult) -> str:
    words = "; ".join(CABLE_EXPLANATIONS.get(code, code.replace("_", " ")) for code in result.reasons)
    return f" ({words})" if words else ""
