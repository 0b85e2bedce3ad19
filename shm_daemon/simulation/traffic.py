"""Vehicles on a deck: how they pull at a stay's anchorage, and how they shake it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter

from shm_daemon.util.arrays import Floats

SPEEDS_M_PER_S = (16.0, 26.0)  # From town traffic to lorries on a motorway.
LIGHTEST_SHARE = 0.15  # The lightest vehicle that counts, as a share of the heaviest.
UPLIFT_AT = -2.0  # Where the side span lifts the anchorage most, in widths of the influence line.
SHAKING_REACH = 2.0  # A vehicle is felt this many times as far as it pulls.
DISTANT_SHAKING = 0.12  # Cars and far vehicles never let the deck rest. As a share of the heaviest one's shaking.
TRAIN_WIDTH_M = 170.0  # What a train of 600 m adds to the width of the influence line: its length over √12.
TRAIN_WEIGHT = 4.0  # A train's pull and shaking, over the heaviest vehicle's.
_SPAN_S = 200.0  # Vehicles are drawn span by span, so that any time can be asked for in any order.

# A deck's global modes crowd below about 5 Hz and are lightly damped. Above lie a few local, well damped ones.
GLOBAL_MODES, GLOBAL_TOP_HZ, GLOBAL_DAMPING = 16, 4.6, (0.005, 0.015)
LOCAL_MODES, LOCAL_TOP_HZ, LOCAL_DAMPING = 14, 90.0, (0.03, 0.08)
LOCAL_LEVEL = 1.4  # A local mode's RMS, over a global one's.
MODE_LEVELS = (0.2, 1.5)  # An anchorage lies near the nodes of some modes and the crests of others.
HIGHEST_SHARE = 0.3  # Of the rate of the steps. Higher modes are left out, as no sensor passes them.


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
        spans = range(int(times.min() // _SPAN_S) - 1, int(times.max() // _SPAN_S) + 2)
        arrivals, widths_s, weights = np.concatenate([_vehicles(self, seed, span) for span in spans], axis=1)
        return (times[:, None] - arrivals) / widths_s, weights


@lru_cache(maxsize=4096)
def _vehicles(traffic: Traffic, seed: int, span: int) -> Floats:
    """Return the times of arrival, the widths in seconds and the weights of one span's vehicles, as three rows."""
    random = np.random.default_rng([seed, span % 2**32])
    vehicles = [
        ((span + random.random()) * _SPAN_S, traffic.width_m, random.uniform(LIGHTEST_SHARE, 1.0))
        for _ in range(random.poisson(_SPAN_S / traffic.headway_s))
    ]
    if every_s := traffic.train_every_s:
        numbers = range(math.ceil(span * _SPAN_S / every_s), math.ceil((span + 1) * _SPAN_S / every_s))
        width_m = math.hypot(traffic.width_m, TRAIN_WIDTH_M)
        vehicles += [(number * every_s + random.uniform(0, _SPAN_S / 2), width_m, TRAIN_WEIGHT) for number in numbers]
    table = np.array(vehicles, dtype=float).reshape(-1, 3).T
    table[1] /= random.uniform(*SPEEDS_M_PER_S, len(vehicles))
    return table


class DeckMotion:
    """An anchorage's motion in one direction: some thirty resonators, each driven by noise of its own.

    Under steady shaking of 1, a typical global mode has an RMS acceleration of 1.
    """

    def __init__(self, lowest_hz: float, rate_hz: float, random: np.random.Generator) -> None:
        self._random = random
        spread = np.linspace(math.sqrt(lowest_hz), math.sqrt(GLOBAL_TOP_HZ), GLOBAL_MODES) ** 2
        hz = np.concatenate([spread, np.geomspace(GLOBAL_TOP_HZ, LOCAL_TOP_HZ, LOCAL_MODES + 1)[1:]])
        hz += np.gradient(hz) * random.uniform(-0.5, 0.5, len(hz))
        damping = np.r_[random.uniform(*GLOBAL_DAMPING, GLOBAL_MODES), random.uniform(*LOCAL_DAMPING, LOCAL_MODES)]
        # The slowest modes move far but accelerate little.
        levels = np.r_[np.sqrt(spread / spread.mean()), np.full(LOCAL_MODES, LOCAL_LEVEL)]
        levels *= random.uniform(*MODE_LEVELS, len(hz))
        kept = hz < HIGHEST_SHARE * rate_hz
        self._rad_per_s = 2 * math.pi * hz[kept]
        angles = self._rad_per_s / rate_hz
        radii = np.exp(-damping[kept] * angles)
        self._gains = levels[kept] * np.sqrt((1 - radii**2) / 2)
        self._feedback = np.column_stack([np.ones(len(radii)), -2 * radii * np.cos(angles), radii**2])
        self._states = np.zeros((len(radii), 2))

    def advance(self, shaking: Floats) -> tuple[Floats, Floats]:
        """Return the acceleration and the displacement for each step of ``shaking``."""
        modes = self._random.standard_normal((len(self._gains), len(shaking))) * shaking
        for index, feedback in enumerate(self._feedback):
            modes[index], self._states[index] = lfilter([1, 0, -1], feedback, modes[index], zi=self._states[index])
        return self._gains @ modes, -(self._gains / self._rad_per_s**2) @ modes
