"""Learns what temperature does to a cable's force, a day at a time, on two time scales.

The gains of the daily cycle come from the changes between one hour and the next, so no slow loss can enter them, and a
step is one wild row. The seasons need not follow the same slope: the sun heats a cable before its deck, and the summer
heats both. ``fit_season`` finds theirs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from shm_daemon.trend.regression import robust_fit
from shm_daemon.trend.spans import HOUR_STD
from shm_daemon.trend.state import Day, FilteredTemperature, Hour, PerLag, ResponseState
from shm_daemon.util.arrays import MAD_TO_SIGMA, Flags, Floats
from shm_daemon.util.units import DAY_S

# The seasons.
LEAST_DAYS = 5
UNTRIED_SCATTER = 0.003  # of a day's log force about the model, until there are days to show it
LEAST_SCATTER = 0.0002
STEP_SHARE, BEND_SHARE = 0.5, 0.1  # the usual step in a day, and bend per day, as shares of the scatter
FREE_STEP, FREE_SLOPE = 0.1, 0.003  # of the course across a break, and per day at its start: nothing is assumed
FREEDOM = 2.0  # of Student's t for scatter, steps and bends: tails so heavy that one large one costs little
FIRST_DOUBT = 0.7  # of the daily cycle's slope: how far this one may be from it, until weather has had time to tell
LEAST_DOUBT = 0.1  # of the slope: two months do not show that it is the same in every season
REVISION_DOUBT = 0.25  # of the difference found between the two slopes, since the fit stops short of it in calm weather
FIRST_EXCESS = 100.0  # bends and the slope start with this many times their usual variance, so that large ones show
ROUNDS = 20

# The daily cycle.
GAIN_STDS = np.array([0.005, 0.005, 0.003])  # per °C, before any fit: steel on a rigid support gives about 0.005
GAIN_WANDER = 0.00005  # per °C and √day, so that the gains follow the sun through the year
LEAST_FITTED_HOURS = 9
LEAST_SWING_C = 2.0  # about the day's own slope; a smaller one may be the thermometer's noise
LEAST_SEASON_STD = 0.0002  # per °C
KNOWN_SHARE = 0.3  # with no daily cycle to learn from, the seasons' slope serves once its error is within this of it
KEPT_DAYS = 60
SCATTER_DAYS = 7  # the memory of the hours' scatter


@dataclass(frozen=True)
class Season:
    """How the daily mean log force goes with temperature: its ``slope`` per °C, and the ``scatter`` of days."""

    slope: float
    std: float
    scatter: float


@dataclass(frozen=True)
class Effect:
    """What temperature has added to the log force since the anchor's day, with its standard error."""

    size: float
    std: float


class ThermalResponse:
    """The model of one cable's log force against temperature. It keeps ``state`` up to date."""

    def __init__(self, state: ResponseState) -> None:
        self._state = state
        self.season = self._fit_season()

    @property
    def known(self) -> bool:
        """Whether enough has been learnt to compensate the force."""
        season = self.season
        return self._state.fitted_days > 0 or season.std <= max(KNOWN_SHARE * abs(season.slope), LEAST_SEASON_STD)

    def learn(self, hours: Sequence[Hour], day: Day | None) -> None:
        """Take those hours of one day in which no alert was open, and their mean if there is one."""
        state = self._state
        self._learn_gains([each for each in hours if each.lagged_c])
        if day and day.lagged_c:
            state.days = [*state.days, day][-KEPT_DAYS:]
        self.season = self._fit_season()

    def loosen(self) -> None:
        """Let the next days overrule the gains, as they must if the thermometer was moved."""
        self._state.covariance = None

    def of_moment(self, filtered: FilteredTemperature, anchor: PerLag) -> Effect:
        effect = self._effect(filtered.lagged_c, filtered.slow_c, anchor)
        return Effect(effect.size, math.hypot(effect.std, self._state.scatter))

    def of_day(self, lagged_c: PerLag, anchor: PerLag) -> Effect:
        return self._effect(lagged_c, lagged_c[0], anchor)

    def _effect(self, lagged_c: PerLag, slow_c: float, anchor: PerLag) -> Effect:
        season = self.season
        gains = self._state.gains if self._state.fitted_days else (season.slope, 0.0, 0.0)
        size = sum(gain * (now - then) for gain, now, then in zip(gains, lagged_c, anchor, strict=True))
        size += (season.slope - sum(gains)) * (slow_c - anchor[0])
        # Both the present and the anchor's day scatter.
        return Effect(size, math.hypot(season.std * (slow_c - anchor[0]), season.scatter, season.scatter))

    def _covariance(self) -> Floats:
        return np.diag(GAIN_STDS**2) if self._state.covariance is None else np.array(self._state.covariance)

    def _learn_gains(self, hours: Sequence[Hour]) -> None:
        if len(hours) < LEAST_FITTED_HOURS:
            return
        state = self._state
        days = np.array([each.t - hours[0].t for each in hours]) / DAY_S
        log_forces = np.array([each.log_force for each in hours])
        lagged_c = np.array([each.lagged_c for each in hours])
        cycle_c = lagged_c[:, 1] - np.polyval(np.polyfit(days, lagged_c[:, 1], 1), days)
        if np.ptp(cycle_c) < LEAST_SWING_C:
            return
        # The last column is the cable's own course that day, of which nothing is assumed.
        design = np.diff(np.column_stack([lagged_c, days]), axis=0)
        covariance = block_diag(self._covariance() + GAIN_WANDER**2 * np.eye(3), 1.0)
        fit = robust_fit(design, np.diff(log_forces), np.array([*state.gains, 0.0]), covariance, HOUR_STD)
        state.gains = tuple(fit.coefficients[:3].tolist())
        state.covariance = tuple(map(tuple, fit.covariance[:3, :3].tolist()))  # type: ignore[assignment]
        state.fitted_days += 1
        share = 1 / min(state.fitted_days, SCATTER_DAYS)
        state.scatter = math.sqrt((1 - share) * state.scatter**2 + share * np.var(log_forces - lagged_c @ state.gains))

    def _fit_season(self) -> Season:
        gains = np.array(self._state.gains)
        days = [day for day in self._state.days if day.lagged_c]
        slope = float(gains.sum())
        std = math.hypot(math.sqrt(abs(self._covariance().sum())), LEAST_SEASON_STD)
        lagged_c = np.array([day.lagged_c for day in days]).reshape(-1, 3)
        log_forces = np.array([day.log_force for day in days]) - (lagged_c - lagged_c[:, :1]) @ gains
        return fit_season(days, log_forces, lagged_c[:, 0], cycle_slope=slope, cycle_std=std)


def fit_season(
    days: Sequence[Day], log_forces: Floats, celsius: Floats, cycle_slope: float, cycle_std: float
) -> Season:
    """Fit the slope to the ``log_forces`` and temperatures of ``days``, starting from that of the daily cycle.

    A slow loss and the autumn look alike, so a plain regression would explain one by the other. Here the cable has a
    course of its own: straight at any slope, with a few bends and steps of any size. Only what such a course cannot
    mimic, the changes of weather and the curve of the year, tells about temperature.
    """
    count = len(days)
    share = max(FIRST_DOUBT * min(1.0, LEAST_DAYS / max(count, 1)), LEAST_DOUBT)
    std = math.hypot(cycle_std, share * cycle_slope)
    if count < LEAST_DAYS:
        return Season(cycle_slope, std, UNTRIED_SCATTER)
    joined = np.array([False, *(day.joined for day in days[1:])])
    times = np.cumsum(np.where(joined, np.diff([days[0].t, *(day.t for day in days)]) / DAY_S, 1.0))
    since = times[:, None] - times
    celsius = celsius - celsius.mean()
    surplus = log_forces - log_forces.mean() - cycle_slope * celsius
    # A column for each day's own error, for a step at each day, for a bend after each, and for the slope.
    shapes = np.column_stack([np.eye(count), since >= 0, np.maximum(since, 0), celsius])
    fixed = np.concatenate([np.zeros(count), ~joined * FREE_STEP, ~joined * FREE_SLOPE, [0.0]]) ** 2
    usual = np.repeat([1.0, STEP_SHARE, BEND_SHARE, 0.0], [count, count, count, 1]) ** 2
    own = np.concatenate([[day.std for day in days], np.zeros(2 * count), [std]]) ** 2
    excess = np.repeat([1.0, 1.0, FIRST_EXCESS, FIRST_EXCESS], [count, count, count, 1])
    sizes = np.zeros(len(usual))
    for _ in range(ROUNDS):
        scatter = _scatter(surplus - sizes[-1] * celsius, joined)
        expected = usual * scatter**2 + own + 1e-18
        variances = fixed + expected * excess
        solved = np.linalg.solve((shapes * variances) @ shapes.T, shapes)
        sizes = variances * (surplus @ solved)
        doubts = variances - variances**2 * (shapes * solved).sum(axis=0)
        excess = np.where(fixed > 0, 1.0, (FREEDOM + (sizes**2 + doubts) / expected) / (FREEDOM + 1))
    slope = cycle_slope + float(sizes[-1])
    std = math.hypot(math.sqrt(max(doubts[-1], 0.0)), LEAST_DOUBT * slope, REVISION_DOUBT * sizes[-1])
    return Season(slope, std, scatter)


def _scatter(residual: Floats, joined: Flags) -> float:
    """The scatter of days, from second differences, in which the course hardly shows. Few of them prove little."""
    bends = np.diff(residual, 2)[joined[1:-1] & joined[2:]]
    seen = MAD_TO_SIGMA * float(np.median(np.abs(bends))) / 6**0.5 if len(bends) else 0.0
    return max(seen, LEAST_SCATTER, UNTRIED_SCATTER / (1 + len(bends)) ** 0.5)
