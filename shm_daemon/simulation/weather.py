"""The temperature at a simulated bridge, and what it does to a cable's force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.util.arrays import Complexes, Floats
from shm_daemon.util.units import DAY_S

MEAN_C = 12.0
FRONT_DAYS = (2.5, 15.0)  # The range of the periods of passing weather.
WAVES = 12  # For the fronts, and as many again for the clouds that they bring.
CLOUDINESS = 0.5  # The share of the daily cycle that comes and goes with the weather.
SKEW = 0.25  # The half-daily wave, as a share of the daily one: mornings warm faster than evenings cool.


@dataclass(frozen=True)
class Weather:
    """The air's temperature, as a sum of waves so that any time can be asked for.

    The sizes are amplitudes in °C, and that of the fronts is their RMS.
    """

    seed: int = 0
    daily_c: float = 5.0
    fronts_c: float = 2.0
    season_c: float = 10.0
    season_days: float = 365.0

    def celsius(self, times: ArrayLike, lag_s: float = 0.0, sun: float = 0.0) -> Floats:
        """Return the air's temperature, or that of a body which lags it by ``lag_s``.

        The body has the share ``sun`` more of the daily cycle.
        """
        per_day, amplitudes = self._waves
        rates = 2 * np.pi * per_day / DAY_S
        gains = np.where(per_day > 0.5, 1 + sun, 1.0) / (1 + 1j * rates * lag_s)
        waves = np.exp(1j * np.asarray(times, dtype=float)[..., None] * rates)
        celsius: Floats = MEAN_C + (waves @ (amplitudes * gains)).real
        return celsius

    @cached_property
    def _waves(self) -> tuple[Floats, Complexes]:
        """Each wave's frequency in cycles a day, and its complex amplitude."""
        random = np.random.default_rng([self.seed, 0x5EA5])
        fronts = 1 / np.exp(random.uniform(np.log(FRONT_DAYS[0]), np.log(FRONT_DAYS[1]), WAVES))
        cloud_c = self.daily_c * CLOUDINESS / np.sqrt(WAVES) if self.fronts_c else 0.0
        per_day = np.concatenate([[1 / self.season_days, 1, 2], fronts, 1 + fronts * random.choice([-1, 1], WAVES)])
        sizes = [self.season_c, self.daily_c, SKEW * self.daily_c]
        sizes += [self.fronts_c * np.sqrt(2 / WAVES)] * WAVES + [cloud_c] * WAVES
        return per_day, np.array(sizes) * np.exp(2j * np.pi * random.random(len(sizes)))


@dataclass(frozen=True)
class Heating:
    """The weather's effect on a cable. Called with seconds, it gives a factor on the force.

    The factor changes by ``per_c`` for each degree of the cable.
    """

    weather: Weather
    per_c: float = -0.002
    lag_s: float = 3600.0
    sun: float = 0.0

    def __call__(self, times: ArrayLike) -> Floats:
        return 1 + self.per_c * (self.weather.celsius(times, self.lag_s, self.sun) - MEAN_C)
