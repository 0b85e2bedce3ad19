"""A cable's recent hours and days: what is learnt from them, the reference, and the drift from it."""

import math
from dataclasses import dataclass

from msgspec import structs

from shm_daemon.trend.drift import SIGMAS, Drift
from shm_daemon.trend.response import ThermalResponse
from shm_daemon.trend.spans import mean_day, mean_hour
from shm_daemon.trend.state import Day, Hour, TrendState
from shm_daemon.util.units import DAY_S, HOUR_S

SOUND_DAY_STD = 0.005  # a day known less well than this is neither fitted for the seasons nor taken as the reference
WEATHER_C = 2.5  # per √day: how far the daily mean temperature wanders unseen
CLIMATE_C = 12.0  # and the most that it does, as a standard deviation


@dataclass
class TrendHistory:
    """Collects spans into hours, and compares the last two days with the reference after each hour.

    It keeps ``state`` up to date. ``drifts`` holds the last day's drift and that of the day before, if known.
    """

    state: TrendState
    response: ThermalResponse
    has_thermometer: bool

    def __post_init__(self) -> None:
        self._parts: list[Hour] = []
        self.drifts: tuple[Drift | None, Drift | None] = (None, None)
        if self.state.hours:
            self._compare(_end_of(self.state.hours[-1]))

    def add(self, part: Hour) -> bool:
        """Take a span. Returns whether it has ended an hour, and so renewed ``drifts``."""
        parts = self._parts
        ended = bool(parts) and _end_of(part) != _end_of(parts[0])
        if ended:
            self._close_hour(mean_hour(parts), _end_of(parts[0]))
            parts.clear()
        parts.append(part)
        return ended

    def rebaseline(self) -> None:
        """Drop the reference. What was learnt about temperature stays, and the old anchor serves until the next."""
        state = self.state
        state.hours = []
        state.reference = state.taught_until = None
        state.joined = False
        state.lasting = state.absorbed = 0.0
        self._parts, self.drifts = [], (None, None)
        self.response.loosen()

    def _close_hour(self, hour: Hour, end: float) -> None:
        state = self.state
        if state.taught_until is None or not 0 < end - state.taught_until < 2 * DAY_S:
            state.taught_until, state.joined = end - HOUR_S, False
        state.hours = [*(each for each in state.hours if end - 2 * DAY_S < each.t < end - HOUR_S), hour]
        if end - state.taught_until >= DAY_S:
            self._learn(end)
        if state.reference is None and end - state.hours[0].t > DAY_S - HOUR_S:
            self._take_reference(end)
        self._compare(end)
        self._note_lasting()

    def _learn(self, end: float) -> None:
        state = self.state
        if self.has_thermometer:
            hours = [each for each in state.hours if each.no_alert and each.t > (state.taught_until or end)]
            day = _sound(mean_day(hours, end))
            if day:
                day = structs.replace(day, joined=state.joined)
            self.response.learn(hours, day)
            state.joined = bool(day and day.lagged_c) and all(each.no_force_alert for each in state.hours)
        state.taught_until = end

    def _take_reference(self, end: float) -> None:
        day = _sound(mean_day([each for each in self.state.hours if each.no_force_alert], end))
        if day and (day.lagged_c or not self.has_thermometer):
            self.state.reference = day
            self.state.anchor = day if day.lagged_c else None
            self.state.anchor_doubt_c = 0.0

    def _compare(self, end: float) -> None:
        state = self.state
        today, yesterday = mean_day(state.hours, end), mean_day(state.hours, end - DAY_S)
        if today and today.lagged_c:
            state.last_warm_day = today
            if state.reference and not state.anchor and _sound(today):  # the thermometer came after the reference
                state.anchor, state.anchor_doubt_c = today, _weather_c(end - state.reference.t)
        self.drifts = (self._drift(today), self._drift(yesterday))

    def _drift(self, day: Day | None) -> Drift | None:
        state = self.state
        season = self.response.season
        reference = state.reference
        if day is None or reference is None:
            return None
        size = day.log_force - reference.log_force
        std = math.hypot(day.std, reference.std)
        if not self.has_thermometer:
            return Drift(size, std, "raw")
        steepest = math.hypot(season.slope, season.std)
        seen = day if day.lagged_c else state.last_warm_day
        if not (seen and seen.lagged_c and state.anchor and state.anchor.lagged_c):
            return Drift(size, math.hypot(std, steepest * _weather_c(day.t - reference.t)), "guessed")
        effect = self.response.of_day(seen.lagged_c, state.anchor.lagged_c)
        unseen_c = math.hypot(state.anchor_doubt_c, 0.0 if seen is day else _weather_c(day.t - seen.t))
        return Drift(
            size - effect.size,
            math.hypot(std, effect.std, steepest * unseen_c),
            "guessed" if unseen_c else "compensated",
        )

    def _note_lasting(self) -> None:
        """Keep up ``lasting``. It grows only with what two days prove, and shrinks only with a known temperature."""
        today, yesterday = self.drifts
        if not (self.has_thermometer and today and yesterday):
            return
        low = min(each.size - SIGMAS * each.std for each in (today, yesterday))
        high = max(each.size + SIGMAS * each.std for each in (today, yesterday))
        if today.basis == "compensated":
            low, high = max(low, min(today.size, 0.0)), min(high, max(today.size, 0.0))
        self.state.lasting = min(max(self.state.lasting, low), high)


def _end_of(hour: Hour) -> float:
    return (hour.t // HOUR_S + 1) * HOUR_S


def _sound(day: Day | None) -> Day | None:
    return day if day and day.std <= SOUND_DAY_STD else None


def _weather_c(seconds: float) -> float:
    """The standard deviation of the change in the daily mean temperature over that time, of at least a day."""
    return min(WEATHER_C * math.sqrt(1 + abs(seconds) / DAY_S), CLIMATE_C)
