"""Scores a series of forces against the truth, and keeps a constant error apart from the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shm_daemon.util.arrays import Flags, Floats

MARGIN_S = 15.0  # Left out at each end of a record, where no window is full.
WANDER_CYCLES = 120  # Long enough for the noise to average out, and short enough to show a creeping error.
POINTS_PER_CYCLE = 8  # The error is taken this often, which catches the deck's ringing in the truth.


@dataclass(frozen=True)
class Score:
    """Measures of the error log(estimate/truth) in percent, which are NaN if there is no estimate.

    ``scatter`` is its standard deviation, ``bias`` its median, and ``wander`` the range of its medians over
    segments of 120 cycles.
    """

    scatter: float
    wander: float
    bias: float


def score(
    times: Floats, force_kn: Floats, truth: Callable[[Floats], Floats], seconds: float, string_hz: float
) -> Score:
    """Score a series from a record of ``seconds``. Where it has no force, it is bridged by a line or held."""
    known = np.isfinite(force_kn)
    if not known.any():
        return Score(math.nan, math.nan, math.nan)
    scored = np.arange(MARGIN_S, seconds - MARGIN_S, 1 / (POINTS_PER_CYCLE * string_hz))
    error = 100 * np.log(np.interp(scored, times[known], force_kn[known]) / truth(scored))
    segments = np.array_split(error, max(len(error) // (WANDER_CYCLES * POINTS_PER_CYCLE), 1))
    return Score(float(error.std()), float(np.ptp([np.median(each) for each in segments])), float(np.median(error)))


def good_percent(times: Floats, good: Flags, seconds: float) -> float:
    """Return the share of ``good`` rows in the second half of a record of ``seconds``, in percent."""
    late = good[times >= seconds / 2]
    return 100 * float(late.mean()) if len(late) else 0.0
