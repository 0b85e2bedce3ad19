"""All of one structure's own rules, and what each of them is shown."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from shm_daemon.alerts.alarm import Alarm, Delay, or_default
from shm_daemon.alerts.blindness import Sight
from shm_daemon.config.structures import StructureConfig
from shm_daemon.events import AlertChange, RuleStatus
from shm_daemon.structure.shift import ShiftRule
from shm_daemon.structure.state import RulesState, WatchState
from shm_daemon.structure.track import Estimate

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

    def doubts(self, modes: Mapping[int, Estimate]) -> tuple[str, ...]:
        """The reason, if any, why a mode that is not there keeps the whole from being good."""
        if self.lost(modes):
            return ("mode_lost",)
        return ("may_have_moved",) if any(modes[each.number].unaccounted for each in self._watched(modes)) else ()

    def sights(self, numbers: Iterable[int]) -> Iterator[Sight]:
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
                yield Sight(status, 0.0 if watched and state.unusable_s else limit_s, limit_s)

    def rebaseline(self) -> None:
        self._shifts = {}

    def observe(
        self, t: float, seconds: float, window_s: float, modes: Mapping[int, Estimate], doubt: float, why: str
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

    def _watched(self, numbers: Iterable[int]) -> list[WatchState]:
        states = (self._shift(number).state for number in numbers)
        return [each for each in states if self._named or each.reference_hz]

    def _shift(self, number: int) -> ShiftRule:
        if number not in self._shifts:
            self._shifts[number] = ShiftRule(self._id, self._config, WatchState(number))
        return self._shifts[number]
