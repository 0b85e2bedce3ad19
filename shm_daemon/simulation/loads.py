"""The true force in a simulated cable: a dead load, passing vehicles, and perhaps a broken strand."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.util.arrays import Floats

MEAN_HEADWAY_S = 25.0  # Vehicles arrive at random, so they sometimes overlap.
CROSSING_WIDTH_S = (2.5, 6.0)  # Range of the standard deviation of a vehicle's bell-shaped load.
LIGHTEST_SHARE = 0.25  # The lightest vehicle, as a share of the heaviest.
_SPAN_S = 100.0  # Vehicles are drawn span by span, so that any time can be asked for in any order.


@dataclass(frozen=True)
class Loads:
    """A function from seconds to kN.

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
            for span in range(int(seconds.min() // _SPAN_S) - 1, int(seconds.max() // _SPAN_S) + 2):
                near = np.abs(seconds - (span + 0.5) * _SPAN_S) < 1.5 * _SPAN_S
                arrival, width, weight = _vehicles(self.seed, span)
                bells = np.exp(-0.5 * ((seconds[near][:, None] - arrival) / width) ** 2)
                share[near] += self.traffic * (bells @ weight)
        if self.break_at_s is not None:
            share *= np.where(seconds >= self.break_at_s, 1 - self.break_drop, 1.0)
        force: Floats = self.base_kn * share
        return force


@lru_cache(maxsize=4096)
def _vehicles(seed: int, span: int) -> tuple[Floats, Floats, Floats]:
    random = np.random.default_rng([seed, span % 2**32])
    count = random.poisson(_SPAN_S / MEAN_HEADWAY_S)
    arrival = (span + random.random(count)) * _SPAN_S
    return arrival, random.uniform(*CROSSING_WIDTH_S, count), random.uniform(LIGHTEST_SHARE, 1.0, count)
