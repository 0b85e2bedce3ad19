"""All of one structure's own rules, and what each of them is shown.

One mode's reference, and the rule ``mode_shift_<number>`` that compares with it.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.alerts.worsening import Recent
from shm_daemon.config.members import StructureAlertsConfig, StructureConfig
from shm_daemon.model.events import AlertChange, RuleStatus
from shm_daemon.structure.state import RulesState, ShiftState
from shm_daemon.structure.track import ModeEstimate

LEAST_SAMPLES, MOST_SAMPLES = 3, 48  # A reference rests on so many estimates, half a window apart.
REFERENCE_ERROR = 0.0025  # It is learnt until its standard error is this,
REFERENCE_SHARE = 1 / 6  # and this share of the lowest limit.
DEPARTURE_SIGMAS = 3.0  # An estimate this far from those before ends the learning, so that a shift is not learnt,
SCATTER = 0.003  # allowing for this much that load and amplitude move a real mode by.
LEVEL_SHARE = 0.2  # Estimates are averaged until their error is this share of the lowest limit.
SHIFT_SIGMAS = 3.5  # A shift counts only this far beyond the errors of its level and of the reference.
LEAST_DELAY_S = 120.0  # A shift has lasted after one window, in which an error of chance passes, and at least this.
CLEAR_DELAYS = 2.0  # An alert resolves after so many times its delay,
HYSTERESIS = 0.25  # with the shift this share of the limit within it,
LEFT_SHARE = 0.4  # and with no more than this share left of its largest size of late,
LATELY_S = 6 * 3600.0  # which fades over this long, so that the weather's slow pull never counts as a recovery;
GONE_SHARE = 0.25  # or else within this share of the limit, where it cannot be told from no shift.


class ShiftRule:
    """Value and limit are in percent of the reference. A rise counts as a drop does."""

    def __init__(self, structure: str, config: StructureAlertsConfig, state: ShiftState) -> None:
        self.state, self._delay_s = state, config.delay_s
        self.name = f"mode_shift_{state.number}"
        self._levels = [
            (Alarm(structure, self.name, severity, Delay(0.0), Delay(0.0)), percent)
            for severity, percent in levels(config.mode_shift_warning_percent, config.mode_shift_percent)
        ]
        self.alarms = [alarm for alarm, _ in self._levels]
        self._recent = Recent()
        self._lasting: float | None = None
        self._lowest = min((percent / 100 for _, percent in self._levels), default=math.inf)

    def observe(
        self, t: float, seconds: float, window_s: float, frequency_hz: float, error: float, doubt: float
    ) -> list[AlertChange]:
        """Take an estimate from a window that ends at ``t``, of which ``seconds`` are new.

        Its ``error`` is of chance and averages out. Its ``doubt`` comes from the sensors' clocks and does not.
        """
        state = self.state
        if state.reference_hz is None:
            self._learn(seconds, window_s, frequency_hz, math.hypot(error, doubt))
        if state.reference_hz is None:
            return []
        aim = LEVEL_SHARE * self._lowest
        rate = min(2 * seconds / window_s * (aim / error) ** 2, 1.0) if error > aim else 1.0
        state.level += rate * (math.log(frequency_hz / state.reference_hz) - state.level)
        percent = 100 * math.expm1(state.level)
        state.held = max(abs(state.level), state.held * math.exp(-seconds / LATELY_S))
        chance = 100 * SHIFT_SIGMAS * math.hypot(min(error, aim), state.reference_error, doubt)
        delay_s = or_default(self._delay_s, max(window_s, LEAST_DELAY_S))
        lasting = min(self._recent.add(seconds, percent, delay_s) or [0.0], key=abs)
        self._lasting = lasting if abs(lasting) > chance else None
        changes = []
        for alarm, limit in self._levels:
            alarm.on, alarm.off = Delay(delay_s, delay_s / 2), Delay(CLEAR_DELAYS * delay_s)
            clear = min(max(100 * LEFT_SHARE * state.held, GONE_SHARE * limit), (1 - HYSTERESIS) * limit)
            breached = abs(percent) > (clear if alarm.firing else limit)
            if breached and not alarm.firing and abs(percent) < chance:
                continue
            if alarm.observe(t - seconds, seconds, breached):
                changes.append(alarm.change(t, percent, limit, self._message(alarm, percent)))
        return changes

    def readings(self, t: float) -> list[AlertChange]:
        """The present value of the alarms that fire: the least shift that has lasted for their delay."""
        if (percent := self._lasting) is None:
            return []
        firing = ((alarm, limit) for alarm, limit in self._levels if alarm.firing)
        return [alarm.reading(t, percent, limit, self._message(alarm, percent)) for alarm, limit in firing]

    def _message(self, alarm: Alarm, percent: float) -> str:
        return (
            f"{alarm.cable}: mode {self.state.number} {'is' if alarm.firing else 'is back at'} {abs(percent):.1f}% "
            f"{'above' if percent > 0 else 'below'} its reference of {self.state.reference_hz:.4g} Hz"
        )

    def _learn(self, seconds: float, window_s: float, frequency_hz: float, error: float) -> None:
        state, samples = self.state, self.state.samples
        state.waited_s += seconds
        if samples:
            mean_hz, mean_error = _mean(samples)
            if abs(math.log(frequency_hz / mean_hz)) > DEPARTURE_SIGMAS * math.hypot(error, mean_error, SCATTER):
                if len(samples) >= LEAST_SAMPLES:
                    self._fix(samples[:-1])  # The last may already hold some of the shift.
                    return
                samples.clear()  # Too few to tell which of the two is astray.
        if not samples or state.waited_s >= window_s / 2:
            samples.append((frequency_hz, error))
            state.waited_s = 0.0
            sure = _mean(samples)[1] <= min(REFERENCE_ERROR, REFERENCE_SHARE * self._lowest)
            if len(samples) >= (LEAST_SAMPLES if sure else MOST_SAMPLES):
                self._fix(samples)

    def _fix(self, samples: list[tuple[float, float]]) -> None:
        self.state.reference_hz, self.state.reference_error = _mean(samples)
        self.state.samples, self.state.waited_s = [], 0.0


def _mean(samples: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean frequency and its error, given that each sample shares half its data with the last."""
    hz, errors = np.array(samples).T
    weights = 1 / (errors**2 + SCATTER**2)
    weights /= weights.sum()
    overlap = 2 * len(hz) / (len(hz) + 1)
    return math.exp(weights @ np.log(hz)), math.sqrt(overlap * float(weights**2 @ errors**2))


NO_ESTIMATE_S = 3600.0  # A deck may lie still between vehicles for much longer than a cable does.
NO_ESTIMATE_WINDOWS = 3.0  # And the default is at least so many windows.
LOST_FACTOR = 6.0  # One mode may be missing this many times as long, since not every load drives every mode.
BLIND_FACTOR = 2 * LOST_FACTOR  # One that shows but cannot be judged raises rule_blind after this many times.
BACK_S = 30.0  # Of estimates before no_estimate resolves.
UNSOUND = frozenset({"faint", "blended", "jumped"})  # An estimate with one of these reasons may not be of its mode.


class StructureRules:
    """``mode_shift_<number>`` for each mode, and ``no_estimate`` for all or any of them."""

    def __init__(self, config: StructureConfig, state: RulesState) -> None:
        self._id, self._config, self._named = config.id, config.alerts, bool(config.modes_hz)
        # Those of modes that are no longer published stay, in case they are named again.
        self._shifts = {each.number: ShiftRule(config.id, config.alerts, each) for each in state.modes}
        self._no_estimate = Alarm(config.id, "no_estimate", "warning", Delay(0.0), Delay(BACK_S))
        self._limit_s = or_default(config.alerts.no_estimate_s, NO_ESTIMATE_S)

    @property
    def state(self) -> RulesState:
        return RulesState([rule.state for rule in self._shifts.values()])

    def alarms(self, numbers: Iterable[int]) -> list[Alarm]:
        return [*(alarm for number in numbers for alarm in self._shift(number).alarms), self._no_estimate]

    def reference_hz(self, number: int) -> float | None:
        return self._shift(number).state.reference_hz

    def lost(self, numbers: Iterable[int]) -> list[int]:
        """Those that are named or have a reference, and have long been missing while others showed."""
        return [each.number for each in self._watched(numbers) if each.unseen_s >= LOST_FACTOR * self._limit_s]

    def doubts(self, modes: Mapping[int, ModeEstimate]) -> tuple[str, ...]:
        """The reason, if any, why a mode that is not there keeps the whole from being good."""
        if self.lost(modes):
            return ("mode_lost",)
        return ("may_have_moved",) if any(modes[each.number].unaccounted for each in self._watched(modes)) else ()

    def sights(self, numbers: Iterable[int]) -> Iterator[Readiness]:
        """Not every load drives every mode, so one usable estimate makes up for all the time without."""
        limit_s = BLIND_FACTOR * self._limit_s
        for rule in map(self._shift, numbers):
            state = rule.state
            status = RuleStatus(rule.name, "armed", past_limit=any(alarm.firing for alarm in rule.alarms))
            watched = self._named or state.reference_hz is not None
            if watched and state.unusable_s >= self._limit_s:
                status = replace(status, state="blind", cause="the mode is missing, faint, or mixed with another")
            elif state.reference_hz is None:
                status = replace(status, state="learning", cause="the reference takes some clear estimates")
            if rule.alarms:
                yield Readiness(status, 0.0 if watched and state.unusable_s else limit_s, limit_s)

    def rebaseline(self) -> None:
        self._shifts = {}

    def observe(
        self, t: float, seconds: float, window_s: float, modes: Mapping[int, ModeEstimate], doubt: float, why: str
    ) -> list[AlertChange]:
        """Take the ``modes`` of a window that ends at ``t`` with ``seconds`` of new data, or ``why`` it has none."""
        self._limit_s = or_default(self._config.no_estimate_s, max(NO_ESTIMATE_S, NO_ESTIMATE_WINDOWS * window_s))
        seen = [number for number, each in modes.items() if each.frequency_hz and "faint" not in each.reasons]
        changes = []
        for number, each in modes.items():
            rule = self._shift(number)
            rule.state.unseen_s = 0.0 if number in seen else rule.state.unseen_s + seconds * bool(seen)
            rule.state.unusable_s += seconds
            if each.frequency_hz and UNSOUND.isdisjoint(each.reasons) and not each.forced:
                rule.state.unusable_s = 0.0
                changes += rule.observe(t, seconds, window_s, each.frequency_hz, each.error, doubt) or rule.readings(t)
        return changes + self._judge_absence(t, seconds, bool(seen), self.lost(modes), why)

    def _judge_absence(self, t: float, seconds: float, seen: bool, lost: list[int], why: str) -> list[AlertChange]:
        alarm, limit_s = self._no_estimate, self._limit_s
        alarm.on = Delay(0.0 if lost else limit_s)
        if not alarm.observe(t - seconds, seconds, bool(lost) or not seen):
            return []
        lasted_s, news = t - (alarm.since or 0.0), "the modes are back"
        if lost:
            lasted_s, limit_s = max(self._shift(number).state.unseen_s for number in lost), LOST_FACTOR * limit_s
            news = f"mode {', '.join(map(str, lost))} has not shown for {limit_s:g} s, while others have"
        elif alarm.firing:
            news = f"data arrive but have given no mode for {limit_s:g} s ({why})"
        return [alarm.change(t, lasted_s, limit_s, f"{self._id}: {news}")]

    def _watched(self, numbers: Iterable[int]) -> list[ShiftState]:
        states = (self._shift(number).state for number in numbers)
        return [each for each in states if self._named or each.reference_hz]

    def _shift(self, number: int) -> ShiftRule:
        if number not in self._shifts:
            self._shifts[number] = ShiftRule(self._id, self._config, ShiftState(number))
        return self._shifts[number]
