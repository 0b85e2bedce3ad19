"""What acts on a simulated cable: a dead load, passing vehicles, the weather, and perhaps a broken strand.

``Loads`` is for the quick simulator, where each vehicle is a bell in time. ``StayLoads`` is for a stay, whose
``Traffic`` follows an influence line and shakes the deck too. ``Heating`` turns the ``Weather`` into force.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.util.arrays import Complexes, Floats
from shm_daemon.util.units import DAY_S

# For Loads.
MEAN_HEADWAY_S = 25.0  # Vehicles arrive at random, so they sometimes overlap.
CROSSING_WIDTH_S = (2.5, 6.0)  # Range of the standard deviation of a vehicle's bell-shaped load.
LIGHTEST_BELL = 0.25  # The lightest vehicle, as a share of the heaviest.
_BELL_SPAN_S = 100.0  # Vehicles are drawn span by span, so that any time can be asked for in any order.

# For Traffic.
SPEEDS_M_PER_S = (16.0, 26.0)  # From town traffic to lorries on a motorway.
LIGHTEST_SHARE = 0.15  # The lightest vehicle that counts, as a share of the heaviest.
UPLIFT_AT = -2.0  # Where the side span lifts the anchorage most, in widths of the influence line.
SHAKING_REACH = 2.0  # A vehicle is felt this many times as far as it pulls.
DISTANT_SHAKING = 0.12  # Cars and far vehicles never let the deck rest. As a share of the heaviest one's shaking.
TRAIN_WIDTH_M = 170.0  # What a train of 600 m adds to the width of the influence line: its length over √12.
TRAIN_WEIGHT = 4.0  # A train's pull and shaking, over the heaviest vehicle's.
_TRAFFIC_SPAN_S = 200.0  # As _BELL_SPAN_S.

# For Weather.
MEAN_C = 12.0
FRONT_DAYS = (2.5, 15.0)  # The range of the periods of passing weather.
WAVES = 12  # For the fronts, and as many again for the clouds that they bring.
CLOUDINESS = 0.5  # The share of the daily cycle that comes and goes with the weather.
SKEW = 0.25  # The half-daily wave, as a share of the daily one: mornings warm faster than evenings cool.


@dataclass(frozen=True)
class Loads:
    """The force in a quick cable. Called with seconds, it gives kN.

    Each vehicle adds up to ``traffic`` times the dead load ``base_kn``. From ``break_at_s`` on, the share
    ``break_drop`` of the force is gone.
    """

    base_kn: float
    seed: int = 0
    traffic: float = 0.08
    break_at_s: float | None = None
    break_drop: float = 0.08

    def __call__(self, times: ArrayLike) -> Floats:
        seconds = np.asarray(times, dtype=float)
        share = np.ones_like(seconds)
        if self.traffic and seconds.size:
            for span in range(int(seconds.min() // _BELL_SPAN_S) - 1, int(seconds.max() // _BELL_SPAN_S) + 2):
                near = np.abs(seconds - (span + 0.5) * _BELL_SPAN_S) < 1.5 * _BELL_SPAN_S
                arrival, width, weight = _bells(self.seed, span)
                bells = np.exp(-0.5 * ((seconds[near][:, None] - arrival) / width) ** 2)
                share[near] += self.traffic * (bells @ weight)
        if self.break_at_s is not None:
            share *= np.where(seconds >= self.break_at_s, 1 - self.break_drop, 1.0)
        force: Floats = self.base_kn * share
        return force


@dataclass(frozen=True)
class Traffic:
    """Vehicles that arrive at random, ``headway_s`` apart on average, and perhaps a train in each ``train_every_s``.

    The heaviest vehicle adds the share ``swing`` to the force. The influence line is a bell with the standard
    deviation ``width_m``, after a dip of ``uplift`` times its height.
    """

    swing: float = 0.035
    headway_s: float = 22.0
    width_m: float = 50.0
    uplift: float = 0.2
    train_every_s: float | None = None

    def pull(self, times: Floats, seed: int) -> Floats:
        """Return the share that the vehicles add to the force."""
        places, weights = self._places(times, seed)
        line = np.exp(-0.5 * places**2) - self.uplift * np.exp(-0.5 * (places - UPLIFT_AT) ** 2)
        pull: Floats = self.swing * (line @ weights)
        return pull

    def shaking(self, times: Floats, seed: int) -> Floats:
        """Return how hard the deck is driven, which is 1 as the heaviest vehicle passes."""
        places, weights = self._places(times, seed)
        shaking: Floats = np.sqrt(DISTANT_SHAKING**2 + np.exp(-((places / SHAKING_REACH) ** 2)) @ weights**2)
        return shaking

    def _places(self, times: Floats, seed: int) -> tuple[Floats, Floats]:
        """Return where the vehicles near by are, as (times, vehicles) in widths, and their weights."""
        spans = range(int(times.min() // _TRAFFIC_SPAN_S) - 1, int(times.max() // _TRAFFIC_SPAN_S) + 2)
        arrivals, widths_s, weights = np.concatenate([_vehicles(self, seed, span) for span in spans], axis=1)
        return (times[:, None] - arrivals) / widths_s, weights


@dataclass(frozen=True)
class StayLoads:
    """What acts on a stay. Called with seconds, it gives the force in kN without that of the vibrations.

    ``deck_m_per_s2`` is the RMS of one deck mode under the heaviest vehicle, and ``deck_hz`` about the lowest mode.
    From ``break_at_s`` on, the share ``break_drop`` of the force is gone. ``slow_factor`` multiplies the force by a
    function of the seconds, as temperature does, and should stay within about 10% of 1.
    """

    base_kn: float
    seed: int = 0
    traffic: Traffic = field(default_factory=Traffic)
    wind_m_per_s: float = 4.0
    deck_m_per_s2: float = 0.011
    deck_hz: float = 0.3
    break_at_s: float | None = None
    break_drop: float = 0.08
    slow_factor: Callable[[Floats], Floats | float] | None = None

    def __call__(self, times: ArrayLike) -> Floats:
        seconds = np.asarray(times, dtype=float)
        pull = np.zeros_like(seconds)
        # A minute at a time, since the work grows with the times multiplied by the vehicles among them.
        minutes = seconds // 60
        for minute in np.unique(minutes):
            pull[minutes == minute] = self.traffic.pull(seconds[minutes == minute], self.seed)
        force_kn: Floats = self.level_kn(seconds) * (1 + pull)
        return force_kn

    def level_kn(self, seconds: Floats) -> Floats:
        """Return the force without traffic."""
        break_at_s = math.inf if self.break_at_s is None else self.break_at_s
        broken = seconds >= break_at_s
        level_kn = self.base_kn * np.where(broken, 1 - self.break_drop, 1.0)
        return level_kn * self.slow_factor(seconds) if self.slow_factor else level_kn


@lru_cache(maxsize=4096)
def _bells(seed: int, span: int) -> tuple[Floats, Floats, Floats]:
    """Return the times of arrival, the widths in seconds and the weights of one span's vehicles."""
    random = np.random.default_rng([seed, span % 2**32])
    count = random.poisson(_BELL_SPAN_S / MEAN_HEADWAY_S)
    arrival = (span + random.random(count)) * _BELL_SPAN_S
    return arrival, random.uniform(*CROSSING_WIDTH_S, count), random.uniform(LIGHTEST_BELL, 1.0, count)


@lru_cache(maxsize=4096)
def _vehicles(traffic: Traffic, seed: int, span: int) -> Floats:
    """Return the times of arrival, the widths in seconds and the weights of one span's vehicles, as three rows."""
    random = np.random.default_rng([seed, span % 2**32])
    vehicles = [
        ((span + random.random()) * _TRAFFIC_SPAN_S, traffic.width_m, random.uniform(LIGHTEST_SHARE, 1.0))
        for _ in range(random.poisson(_TRAFFIC_SPAN_S / traffic.headway_s))
    ]
    if every_s := traffic.train_every_s:
        numbers = range(math.ceil(span * _TRAFFIC_SPAN_S / every_s), math.ceil((span + 1) * _TRAFFIC_SPAN_S / every_s))
        width_m = math.hypot(traffic.width_m, TRAIN_WIDTH_M)
        vehicles += [
            (number * every_s + random.uniform(0, _TRAFFIC_SPAN_S / 2), width_m, TRAIN_WEIGHT) for number in numbers
        ]
    table = np.array(vehicles, dtype=float).reshape(-1, 3).T
    table[1] /= random.uniform(*SPEEDS_M_PER_S, len(vehicles))
    return table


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
