"""What temperature does to a cable's force, learnt a day at a time.

The gains come from the changes between one hour and the next, so no slow loss can enter them, and a step is one wild
row. The seasons need not follow the same slope: the sun heats a cable before its deck, and the summer heats both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from shm_daemon.alerts.baseline import DAY_S
from shm_daemon.arrays import Floats
from shm_daemon.trend.levels import HOUR_STD
from shm_daemon.trend.regression import robust_fit
from shm_daemon.trend.season import Season, fit_season
from shm_daemon.trend.state import Day, Heat, Hour, ResponseState, Warmth

GAIN_STDS = np.array([0.005, 0.005, 0.003])  # per °C, before any lesson: steel on a rigid support gives about 0.005
GAIN_WANDER = 0.00005  # per °C and √day, so that the gains follow the sun through the year
LEAST_LESSON_HOURS = 9
LEAST_SWING_C = 2.0  # about the day's own slope; a smaller one may be the thermometer's noise
LEAST_SEASON_STD = 0.0002  # per °C
KNOWN_SHARE = 0.3  # with no daily cycle to learn from, the seasons' slope serves once its error is within this of it
KEPT_DAYS = 60
SCATTER_DAYS = 7  # the memory of the hours' scatter


@dataclass(frozen=True)
class Effect:
    """On the level."""

    size: float
    std: float


class Response:
    """It keeps ``state`` up to date."""

    def __init__(self, state: ResponseState) -> None:
        self._state = state
        self.season = self._fit_season()

    @property
    def known(self) -> bool:
        season = self.season
        return self._state.lessons > 0 or season.std <= max(KNOWN_SHARE * abs(season.slope), LEAST_SEASON_STD)

    def learn(self, hours: Sequence[Hour], day: Day | None) -> None:
        """Take the hours of one day that may teach, and their mean if there is one."""
        state = self._state
        self._learn_gains([each for each in hours if each.warmth])
        if day and day.warmth:
            state.days = [*state.days, day][-KEPT_DAYS:]
        self.season = self._fit_season()

    def loosen(self) -> None:
        """Let the next days overrule the gains, as they must if the thermometer was moved."""
        self._state.covariance = None

    def of_moment(self, heat: Heat, anchor: Warmth) -> Effect:
        effect = self._effect(heat.warmth, heat.slow_c, anchor)
        return Effect(effect.size, math.hypot(effect.std, self._state.scatter))

    def of_day(self, warmth: Warmth, anchor: Warmth) -> Effect:
        return self._effect(warmth, warmth[0], anchor)

    def _effect(self, warmth: Warmth, slow_c: float, anchor: Warmth) -> Effect:
        season = self.season
        gains = self._state.gains if self._state.lessons else (season.slope, 0.0, 0.0)
        size = sum(gain * (now - then) for gain, now, then in zip(gains, warmth, anchor, strict=True))
        size += (season.slope - sum(gains)) * (slow_c - anchor[0])
        # Both the present and the anchor's day scatter.
        return Effect(size, math.hypot(season.std * (slow_c - anchor[0]), season.scatter, season.scatter))

    def _covariance(self) -> Floats:
        return np.diag(GAIN_STDS**2) if self._state.covariance is None else np.array(self._state.covariance)

    def _learn_gains(self, hours: Sequence[Hour]) -> None:
        if len(hours) < LEAST_LESSON_HOURS:
            return
        state = self._state
        days = np.array([each.t - hours[0].t for each in hours]) / DAY_S
        levels, warmths = np.array([each.level for each in hours]), np.array([each.warmth for each in hours])
        if np.ptp(warmths[:, 1] - np.polyval(np.polyfit(days, warmths[:, 1], 1), days)) < LEAST_SWING_C:
            return
        # The last column is the cable's own course that day, of which nothing is assumed.
        design = np.diff(np.column_stack([warmths, days]), axis=0)
        covariance = block_diag(self._covariance() + GAIN_WANDER**2 * np.eye(3), 1.0)
        fit = robust_fit(design, np.diff(levels), np.array([*state.gains, 0.0]), covariance, HOUR_STD)
        state.gains = tuple(fit.coefficients[:3].tolist())
        state.covariance = tuple(map(tuple, fit.covariance[:3, :3].tolist()))  # type: ignore[assignment]
        state.lessons += 1
        share = 1 / min(state.lessons, SCATTER_DAYS)
        state.scatter = math.sqrt((1 - share) * state.scatter**2 + share * np.var(levels - warmths @ state.gains))

    def _fit_season(self) -> Season:
        gains, days = np.array(self._state.gains), [day for day in self._state.days if day.warmth]
        slope, std = float(gains.sum()), math.hypot(math.sqrt(abs(self._covariance().sum())), LEAST_SEASON_STD)
        warmths = np.array([day.warmth for day in days]).reshape(-1, 3)
        levels = np.array([day.level for day in days]) - (warmths - warmths[:, :1]) @ gains
        return fit_season(days, levels, warmths[:, 0], slope, std)
