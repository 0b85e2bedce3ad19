"""The force without traffic, summed up over minutes, hours and days."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median, median_low

import numpy as np

from shm_daemon.alerts.baseline import floor_of
from shm_daemon.model.events import Series
from shm_daemon.trend.regression import robust_fit
from shm_daemon.trend.state import Day, Hour, Warmth
from shm_daemon.util.units import DAY_S, MINUTE_S

LEAST_MINUTE_S = 20.0  # of good estimates: less may all lie under one vehicle
SPAN_MINUTES = 10
LEAST_FLOORS = 3  # in a span, unless the estimates stop: one minute may have had traffic throughout
LEAST_HOURS = 4  # in a day: fewer cannot tell its mean from its cycle
CYCLE_STDS = (0.03, 0.005)  # of the daily cycle and its overtone, which bias the mean of a day that is only partly seen
HOUR_STD = 0.0005  # the least error granted to an hour's level
DIGITS = 5  # decimals that are stored of a level, and two fewer of a temperature


@dataclass(frozen=True)
class Span:
    """The median of some minutes' floors. ``t`` is their middle, and they had ``seconds`` of estimates."""

    t: float
    end: float
    seconds: float
    force_kn: float


class Spans:
    """Cuts a series at whole minutes. The first span is short, so that a start has something to show."""

    def __init__(self) -> None:
        self._minute = math.nan
        self._values: list[float] = []
        self._std_sum = self._seconds = 0.0
        self._floors: list[tuple[float, float, float]] = []
        self._first = True

    def add(self, series: Series) -> Iterator[Span]:
        """Take good estimates, and give the spans that they end."""
        for i, (force_kn, std_kn) in enumerate(
            zip(series.force_kn.tolist(), series.force_std_kn.tolist(), strict=True)
        ):
            if not (force_kn > 0 and std_kn >= 0):  # as for NaN
                continue
            if (minute := (series.t0 + i * series.dt) // MINUTE_S) != self._minute:
                yield from self._turn(minute)
            self._values.append(force_kn)
            self._std_sum += std_kn
            self._seconds += series.dt

    def flush(self) -> Iterator[Span]:
        """End the span, as when the sensors go to sleep."""
        return self._turn(math.nan)

    def _turn(self, minute: float) -> Iterator[Span]:
        if self._seconds >= LEAST_MINUTE_S:
            floor = floor_of(self._values, self._std_sum / len(self._values))
            self._floors.append((self._minute * MINUTE_S, self._seconds, floor))
        due = self._first or minute // SPAN_MINUTES != self._minute // SPAN_MINUTES
        stopped = bool(self._floors) and not 0 < minute - self._floors[-1][0] / MINUTE_S <= SPAN_MINUTES
        if stopped or (due and len(self._floors) >= LEAST_FLOORS):
            starts, seconds, floors = zip(*self._floors, strict=True)
            self._floors, self._first = [], False
            yield Span(median(starts) + MINUTE_S / 2, starts[-1] + MINUTE_S, sum(seconds), median_low(floors))
        self._minute, self._values, self._std_sum, self._seconds = minute, [], 0.0, 0.0


def mean_hour(parts: Sequence[Hour]) -> Hour:
    """Of the spans in one hour. A queue on the bridge that spoils one is dealt with among the hours."""
    warm = [each.warmth for each in parts if each.warmth]
    parts = [each for each in parts if each.warmth] or parts
    t, level = np.mean([(each.t, each.level) for each in parts], axis=0).tolist()
    flags = all(each.teaches for each in parts), all(each.usual for each in parts)
    return Hour(round(t), round(level, DIGITS), _warmth(np.mean(warm, axis=0).tolist()) if warm else None, *flags)


def mean_day(hours: Sequence[Hour], end: float) -> Day | None:
    """Of those ``hours`` that lie in the day up to ``end``; None if they are too few.

    It is the constant of a robust fit with a daily cycle. So missing hours widen its error instead of biasing it, and
    since the warmth gets the level's weights, the day holds whatever is learnt later about temperature.
    """
    hours = [each for each in hours if end - DAY_S < each.t <= end]
    warm = [each for each in hours if each.warmth]
    hours = warm if len(warm) >= max(len(hours) / 2, LEAST_HOURS) else hours
    if len(hours) < LEAST_HOURS:
        return None
    angles = 2 * np.pi / DAY_S * np.outer([each.t - end for each in hours], (1, 2))
    levels = np.array([each.level for each in hours])
    design = np.column_stack([np.ones(len(hours)), np.cos(angles), np.sin(angles)])
    prior = np.array([levels.mean(), 0, 0, 0, 0]), np.diag([1e3, *CYCLE_STDS, *CYCLE_STDS]) ** 2
    fit = robust_fit(design, levels, *prior, HOUR_STD)
    warmth = _warmth((fit.influence[0] @ [each.warmth for each in hours]).tolist()) if hours is warm else None
    return Day(end, round(fit.coefficients[0], DIGITS), round(math.sqrt(fit.covariance[0, 0]), DIGITS), warmth)


def _warmth(values: list[float]) -> Warmth:
    fast, middle, late = (round(value, DIGITS - 2) for value in values)
    return fast, middle, late
