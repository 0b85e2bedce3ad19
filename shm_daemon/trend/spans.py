"""The force without traffic, summed up over minutes, hours and days."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median, median_low

import numpy as np

from shm_daemon.alerts.baseline import floor_of
from shm_daemon.model.events import Series
from shm_daemon.trend.regression import robust_fit
from shm_daemon.trend.state import Day, Hour, PerLag
from shm_daemon.util.units import DAY_S, MINUTE_S

LEAST_MINUTE_S = 20.0  # of good estimates: less may all lie under one vehicle
SPAN_MINUTES = 10
LEAST_FLOORS = 3  # in a span, unless the estimates stop: one minute may have had traffic throughout
LEAST_HOURS = 4  # in a day: fewer cannot tell its mean from its cycle
CYCLE_STDS = (0.03, 0.005)  # of the daily cycle and its overtone, which bias the mean of a day that is only partly seen
HOUR_STD = 0.0005  # the least error granted to an hour's log force
DIGITS = 5  # decimals that are stored of a log force, and two fewer of a temperature


@dataclass(frozen=True)
class Span:
    """The force without traffic over some minutes, whose middle is ``t``, from ``seconds`` of estimates."""

    t: float
    end: float
    seconds: float
    force_kn: float


class SpanBuilder:
    """Cuts a series at whole minutes, and makes a span of the median of their floors.

    The first span is short, so that a start has something to show.
    """

    def __init__(self) -> None:
        self._minute = math.nan
        self._values: list[float] = []
        self._std_sum = self._seconds = 0.0
        self._floors: list[tuple[float, float, float]] = []  # each minute's start, seconds and floor
        self._first = True

    def add(self, series: Series) -> Iterator[Span]:
        """Take good estimates, and give the spans that they end."""
        values = zip(series.force_kn.tolist(), series.force_std_kn.tolist(), strict=True)
        for i, (force_kn, std_kn) in enumerate(values):
            if not (force_kn > 0 and std_kn >= 0):  # as for NaN
                continue
            minute = (series.t0 + i * series.dt) // MINUTE_S
            if minute != self._minute:
                yield from self._begin_minute(minute)
            self._values.append(force_kn)
            self._std_sum += std_kn
            self._seconds += series.dt

    def flush(self) -> Iterator[Span]:
        """End the span, as when the sensors go to sleep."""
        return self._begin_minute(math.nan)

    def _begin_minute(self, minute: float) -> Iterator[Span]:
        if self._seconds >= LEAST_MINUTE_S:
            floor = floor_of(self._values, self._std_sum / len(self._values))
            self._floors.append((self._minute * MINUTE_S, self._seconds, floor))
        due = self._first or minute // SPAN_MINUTES != self._minute // SPAN_MINUTES
        stopped = bool(self._floors) and not 0 < minute - self._floors[-1][0] / MINUTE_S <= SPAN_MINUTES
        if stopped or (due and len(self._floors) >= LEAST_FLOORS):
            starts, seconds, floors = zip(*self._floors, strict=True)
            self._floors, self._first = [], False
            yield Span(
                t=median(starts) + MINUTE_S / 2,
                end=starts[-1] + MINUTE_S,
                seconds=sum(seconds),
                force_kn=median_low(floors),
            )
        self._minute = minute
        self._values = []
        self._std_sum = self._seconds = 0.0


def mean_hour(parts: Sequence[Hour]) -> Hour:
    """The mean of the spans in one hour. A queue on the bridge that spoils one is dealt with among the hours."""
    temperatures = [each.lagged_c for each in parts if each.lagged_c]
    parts = [each for each in parts if each.lagged_c] or parts
    t, log_force = np.mean([(each.t, each.log_force) for each in parts], axis=0).tolist()
    return Hour(
        t=round(t),
        log_force=round(log_force, DIGITS),
        lagged_c=_rounded(np.mean(temperatures, axis=0).tolist()) if temperatures else None,
        no_alert=all(each.no_alert for each in parts),
        no_force_alert=all(each.no_force_alert for each in parts),
    )


def mean_day(hours: Sequence[Hour], end: float) -> Day | None:
    """The mean of those ``hours`` that lie in the day up to ``end``; None if they are too few.

    It is the constant of a robust fit with a daily cycle. So missing hours widen its error instead of biasing it, and
    since the temperatures get the same weights as the forces, the day holds whatever is learnt later about temperature.
    """
    hours = [each for each in hours if end - DAY_S < each.t <= end]
    with_temperature = [each for each in hours if each.lagged_c]
    has_temperature = len(with_temperature) >= max(len(hours) / 2, LEAST_HOURS)
    if has_temperature:
        hours = with_temperature
    if len(hours) < LEAST_HOURS:
        return None
    angles = 2 * np.pi / DAY_S * np.outer([each.t - end for each in hours], (1, 2))
    log_forces = np.array([each.log_force for each in hours])
    design = np.column_stack([np.ones(len(hours)), np.cos(angles), np.sin(angles)])
    prior_mean = np.array([log_forces.mean(), 0, 0, 0, 0])
    prior_covariance = np.diag([1e3, *CYCLE_STDS, *CYCLE_STDS]) ** 2
    fit = robust_fit(design, log_forces, prior_mean, prior_covariance, HOUR_STD)
    lagged_c = None
    if has_temperature:
        lagged_c = _rounded((fit.influence[0] @ [each.lagged_c for each in hours]).tolist())
    std = math.sqrt(fit.covariance[0, 0])
    return Day(t=end, log_force=round(fit.coefficients[0], DIGITS), std=round(std, DIGITS), lagged_c=lagged_c)


def _rounded(values: list[float]) -> PerLag:
    fast, middle, late = (round(value, DIGITS - 2) for value in values)
    return fast, middle, late
