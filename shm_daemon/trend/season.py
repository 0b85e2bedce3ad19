"""How the daily mean force goes with the daily mean temperature, whatever the cable does meanwhile.

A slow loss and the autumn look alike, so a plain regression would explain one by the other. Here the cable has a course
of its own: straight at any slope, with a few bends and steps of any size. Only what such a course cannot mimic, the
changes of weather and the curve of the year, tells about temperature.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.alerts.baseline import DAY_S
from shm_daemon.arrays import MAD_TO_SIGMA, Flags, Floats
from shm_daemon.trend.state import Day

LEAST_DAYS = 5
UNTRIED_SCATTER = 0.003  # of a day's level about the model, until there are days to show it
LEAST_SCATTER = 0.0002
STEP_SHARE, BEND_SHARE = 0.5, 0.1  # the usual step in a day, and bend per day, as shares of the scatter
FREE_STEP, FREE_SLOPE = 0.1, 0.003  # of the course across a break, and per day at its start: nothing is assumed
FREEDOM = 2.0  # of Student's t for scatter, steps and bends: tails so heavy that one large one costs little
FIRST_DOUBT = 0.7  # of the daily cycle's slope: how far this one may be from it, until weather has had time to tell
LEAST_DOUBT = 0.1  # of the slope: two months do not show that it is the same in every season
REVISION_DOUBT = 0.25  # of the difference found between the two slopes, since the fit stops short of it in calm weather
FIRST_EXCESS = 100.0  # bends and the slope start with this many times their usual variance, so that large ones show
ROUNDS = 20


@dataclass(frozen=True)
class Season:
    """The level's ``slope`` per °C with its ``std``, and the ``scatter`` of single days."""

    slope: float
    std: float
    scatter: float


def fit_season(days: Sequence[Day], levels: Floats, celsius: Floats, cycle_slope: float, cycle_std: float) -> Season:
    """From the ``levels`` and temperatures of ``days``, and the slope that the daily cycle has shown."""
    count = len(days)
    share = max(FIRST_DOUBT * min(1.0, LEAST_DAYS / max(count, 1)), LEAST_DOUBT)
    std = math.hypot(cycle_std, share * cycle_slope)
    if count < LEAST_DAYS:
        return Season(cycle_slope, std, UNTRIED_SCATTER)
    joined = np.array([False, *(day.joined for day in days[1:])])
    times = np.cumsum(np.where(joined, np.diff([days[0].t, *(day.t for day in days)]) / DAY_S, 1.0))
    since = times[:, None] - times
    celsius = celsius - celsius.mean()
    surplus = levels - levels.mean() - cycle_slope * celsius
    # A column for each day's own error, for a step at each day, for a bend after each, and for the slope.
    shapes = np.column_stack([np.eye(count), since >= 0, np.maximum(since, 0), celsius])
    fixed = np.concatenate([np.zeros(count), ~joined * FREE_STEP, ~joined * FREE_SLOPE, [0.0]]) ** 2
    usual = np.repeat([1.0, STEP_SHARE, BEND_SHARE, 0.0], [count, count, count, 1]) ** 2
    own = np.concatenate([[day.std for day in days], np.zeros(2 * count), [std]]) ** 2
    excess, sizes = np.repeat([1.0, 1.0, FIRST_EXCESS, FIRST_EXCESS], [count, count, count, 1]), np.zeros(len(usual))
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
    """From second differences, in which the course hardly shows. Few of them prove little."""
    bends = np.diff(residual, 2)[joined[1:-1] & joined[2:]]
    seen = MAD_TO_SIGMA * float(np.median(np.abs(bends))) / 6**0.5 if len(bends) else 0.0
    return max(seen, LEAST_SCATTER, UNTRIED_SCATTER / (1 + len(bends)) ** 0.5)
