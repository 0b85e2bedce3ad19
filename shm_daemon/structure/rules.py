"""A structure's own rules: ``mode_shift_<number>`` against each mode's reference, and ``no_estimate``."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay, or_default
from shm_daemon.alerts.availability import RECOVERY_S, NoEstimateRule
from shm_daemon.alerts.rule import Limit, Limits, RecentValues
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import StructureAlertsConfig, StructureConfig
from shm_daemon.model.events import AlertChange, RuleStatus
from shm_daemon.structure.state import RulesState, ShiftState
from shm_daemon.structure.track import ModeEstimate

LEAST_SAMPLES, MOST_SAMPLES = 3, 48  # A reference rests on so many estimates, half a window apart.
REFERENCE_ERROR = 0.0025  # It is learnt until its standard error is this,
REFERENCE_SHARE = 1 / 6  # and this share of the lowest limit.
DEPARTURE_SIGMAS = 3.0  # An estimate this far from those before ends the learning, so that a shift is not learnt,
SCATTER = 0.003  # allowing for this much that load and amplitude move a real mode by.
SMOOTHED_SHARE = 0.2  # Estimates are averaged until their error is this share of the lowest limit.
SHIFT_SIGMAS = 3.5  # A shift counts only this far beyond the errors of the estimates and of the reference.
LEAST_DELAY_S = 120.0  # A shift has lasted after one window, in which an error of chance passes, and at least this.
CLEAR_DELAYS = 2.0  # An alert resolves after so many times its delay,
HYSTERESIS = 0.25  # with the shift this share of the limit within it,
LEFT_SHARE = 0.4  # and with no more than this share left of its largest size of late,
LATELY_S = 6 * 3600.0  # which fades over this long, so that the weather's slow pull never counts as a recovery;
GONE_SHARE = 0.25  # or else within this share of the limit, where it cannot be told from no shift.

NO_MODES_S = 3600.0  # A deck may lie still between vehicles for much longer than a cable does.
NO_MODES_WINDOWS = 3.0  # And the default is at least so many windows.
LOST_FACTOR = 6.0  # One mode may be missing this many times as long, since not every load drives every mode.
BLIND_FACTOR = 2 * LOST_FACTOR  # One that shows but cannot be judged raises rule_blind after this many times.
UNSOUND = frozenset({"faint", "blended", "jumped"})  # An estimate with one of these reasons may not be of its mode.


class ShiftRule:
    """Learns one mode's reference frequency, and judges ``mode_shift_<number>`` against it.

    Value and limit are in percent of the reference. A rise counts as a drop does. It keeps ``state`` up to date.
    """

    def __init__(self, structure: str, config: StructureAlertsConfig, state: ShiftState) -> None:
        self.state = state
        self.name = f"mode_shift_{state.number}"
        self._limits = Limits(
            structure,
            self.name,
            warning=config.mode_shift_warning_percent,
            critical=config.mode_shift_percent,
            on=Delay(0.0),  # The delays follow the window's length, and are set with each estimate.
            off=Delay(0.0),
        )
        self.alarms = self._limits.alarms
        self._delay_s = config.delay_s
        self._lowest = self._limits.lowest(default=math.inf) / 100
        self._recent = RecentValues()
        self._lasting: float | None = None

    def observe(
        self, t: float, seconds: float, window_s: float, frequency_hz: float, error: float, rate_error: float
    ) -> list[AlertChange]:
        """Take an estimate from a window that ends at ``t``, of which ``seconds`` are new.

        Its ``error`` is of chance and averages out. Its ``rate_error`` comes from the sensors' clocks and does not.
        """
        state = self.state
        if state.reference_hz is None:
            self._learn_reference(seconds, window_s, frequency_hz, math.hypot(error, rate_error))
        if state.reference_hz is None:
            return []
        aim = SMOOTHED_SHARE * self._lowest
        rate = min(2 * seconds / window_s * (aim / error) ** 2, 1.0) if error > aim else 1.0
        state.shift += rate * (math.log(frequency_hz / state.reference_hz) - state.shift)
        percent = 100 * math.expm1(state.shift)
        state.largest_shift = max(abs(state.shift), state.largest_shift * math.exp(-seconds / LATELY_S))
        chance = 100 * SHIFT_SIGMAS * math.hypot(min(error, aim), state.reference_error, rate_error)
        delay_s = or_default(self._delay_s, max(window_s, LEAST_DELAY_S))
        lasting = min(self._recent.add(seconds, percent, delay_s) or [0.0], key=abs)
        self._lasting = lasting if abs(lasting) > chance else None

        def observe(limit: Limit) -> bool:
            alarm = limit.alarm
            alarm.on = Delay(delay_s, delay_s / 2)
            alarm.off = Delay(CLEAR_DELAYS * delay_s)
            left = max(100 * LEFT_SHARE * state.largest_shift, GONE_SHARE * limit.value)
            clear = min(left, (1 - HYSTERESIS) * limit.value)
            breached = abs(percent) > (clear if alarm.firing else limit.value)
            if breached and not alarm.firing and abs(percent) < chance:
                return False
            return alarm.observe(t - seconds, seconds, breached)

        return self._limits.judge(t, percent, observe, self._describe)

    def readings(self, t: float) -> list[AlertChange]:
        """The present value of the alarms that fire: the least shift that has lasted for their delay."""
        if self._lasting is None:
            return []
        return self._limits.readings(t, self._lasting, self._describe)

    def _describe(self, limit: Limit, percent: float) -> str:
        verb = "is" if limit.alarm.firing else "is back at"
        where = "above" if percent > 0 else "below"
        return (
            f"{limit.alarm.cable}: mode {self.state.number} {verb} {abs(percent):.1f}% "
            f"{where} its reference of {self.state.reference_hz:.4g} Hz"
        )

    def _learn_reference(self, seconds: float, window_s: float, frequency_hz: float, error: float) -> None:
        state, samples = self.state, self.state.samples
        state.waited_s += seconds
        if samples:
            mean_hz, mean_error = _mean(samples)
            if abs(math.log(frequency_hz / mean_hz)) > DEPARTURE_SIGMAS * math.hypot(error, mean_error, SCATTER):
                if len(samples) >= LEAST_SAMPLES:
                    self._set_reference(samples[:-1])  # The last may already hold some of the shift.
                    return
                samples.clear()  # Too few to tell which of the two is astray.
        if not samples or state.waited_s >= window_s / 2:
            samples.append((frequency_hz, error))
            state.waited_s = 0.0
            sure = _mean(samples)[1] <= min(REFERENCE_ERROR, REFERENCE_SHARE * self._lowest)
            if len(samples) >= (LEAST_SAMPLES if sure else MOST_SAMPLES):
                self._set_reference(samples)

    def _set_reference(self, samples: list[tuple[float, float]]) -> None:
        self.state.reference_hz, self.state.reference_error = _mean(samples)
        self.state.samples, self.state.waited_s = [], 0.0


def _mean(samples: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean frequency and its error, given that each sample shares half its data with the last."""
    hz, errors = np.array(samples).T
    weights = 1 / (errors**2 + SCATTER**2)
    weights /= weights.sum()
    overlap = 2 * len(hz) / (len(hz) + 1)
    return math.exp(weights @ np.log(hz)), math.sqrt(overlap * float(weights**2 @ errors**2))


class StructureRules:
    """``mode_shift_<number>`` for each mode, and ``no_estimate`` for all or any of them."""

    def __init__(self, config: StructureConfig, state: RulesState) -> None:
        self._id = config.id
        self._config = config.alerts
        self._named = bool(config.modes_hz)
        # Those of modes that are no longer published stay, in case they are named again.
        self._shifts = {each.number: ShiftRule(config.id, config.alerts, each) for each in state.modes}
        self._no_estimate = NoEstimateRule(
            config.id,
            limit_s=or_default(config.alerts.no_estimate_s, NO_MODES_S),
            recovery_s=RECOVERY_S,
            missing="mode",
            recovered="the modes are back",
        )

    @property
    def state(self) -> RulesState:
        return RulesState([rule.state for rule in self._shifts.values()])

    def alarms(self, numbers: Iterable[int]) -> list[Alarm]:
        return [*(alarm for number in numbers for alarm in self._shift(number).alarms), self._no_estimate.alarm]

    def reference_hz(self, number: int) -> float | None:
        return self._shift(number).state.reference_hz

    def lost(self, numbers: Iterable[int]) -> list[int]:
        """Those of the expected modes that have long been missing while others showed."""
        limit_s = LOST_FACTOR * self._no_estimate.limit_s
        return [each.number for each in self._expected(numbers) if each.unseen_s >= limit_s]

    def doubts(self, modes: Mapping[int, ModeEstimate]) -> tuple[str, ...]:
        """The reason, if any, why a mode that is not there keeps the whole from being good."""
        if self.lost(modes):
            return ("mode_lost",)
        return ("may_have_moved",) if any(modes[each.number].unaccounted for each in self._expected(modes)) else ()

    def readiness(self, numbers: Iterable[int]) -> Iterator[Readiness]:
        """Whether each mode's rule can judge.

        Not every load drives every mode, so one usable estimate makes up for all the time without.
        """
        limit_s = BLIND_FACTOR * self._no_estimate.limit_s
        for rule in map(self._shift, numbers):
            state = rule.state
            status = RuleStatus(rule.name, "armed", past_limit=any(alarm.firing for alarm in rule.alarms))
            expected = self._named or state.reference_hz is not None
            if expected and state.unusable_s >= self._no_estimate.limit_s:
                status = replace(status, state="blind", cause="the mode is missing, faint, or mixed with another")
            elif state.reference_hz is None:
                status = replace(status, state="learning", cause="the reference takes some clear estimates")
            if rule.alarms:
                yield Readiness(status, 0.0 if expected and state.unusable_s else limit_s, limit_s)

    def rebaseline(self) -> None:
        self._shifts = {}

    def observe(
        self,
        t: float,
        seconds: float,
        window_s: float,
        modes: Mapping[int, ModeEstimate],
        rate_error: float,
        reasons: Iterable[str],
    ) -> list[AlertChange]:
        """Take the ``modes`` of a window that ends at ``t`` with ``seconds`` of new data, or ``reasons`` for none."""
        default_s = max(NO_MODES_S, NO_MODES_WINDOWS * window_s)
        self._no_estimate.limit_s = or_default(self._config.no_estimate_s, default_s)
        seen = [number for number, each in modes.items() if each.frequency_hz and "faint" not in each.reasons]
        changes = []
        for number, each in modes.items():
            rule = self._shift(number)
            if number in seen:
                rule.state.unseen_s = 0.0
            elif seen:
                rule.state.unseen_s += seconds
            rule.state.unusable_s += seconds
            if each.frequency_hz and UNSOUND.isdisjoint(each.reasons) and not each.forced:
                rule.state.unusable_s = 0.0
                turned = rule.observe(t, seconds, window_s, each.frequency_hz, each.error, rate_error)
                changes += turned or rule.readings(t)
        if lost := self.lost(modes):
            return changes + self._report_lost(t, seconds, lost)
        return changes + self._no_estimate.observe(t, seconds, lacking=not seen, reasons=reasons)

    def _report_lost(self, t: float, seconds: float, lost: list[int]) -> list[AlertChange]:
        lasted_s = max(self._shift(number).state.unseen_s for number in lost)
        limit_s = LOST_FACTOR * self._no_estimate.limit_s
        news = f"mode {', '.join(map(str, lost))} has not shown for {limit_s:g} s, while others have"
        return self._no_estimate.fire(t, seconds, lasted_s=lasted_s, limit_s=limit_s, news=news)

    def _expected(self, numbers: Iterable[int]) -> list[ShiftState]:
        """The states of the modes that ought to show: those that are named, or have a reference."""
        states = (self._shift(number).state for number in numbers)
        return [each for each in states if self._named or each.reference_hz]

    def _shift(self, number: int) -> ShiftRule:
        if number not in self._shifts:
            self._shifts[number] = ShiftRule(self._id, self._config, ShiftState(number))
        return self._shifts[number]
