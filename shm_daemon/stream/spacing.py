"""Notices a wrong rate that would pass for jitter, lost blocks or steps of the clock."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from statistics import median

import numpy as np

from shm_daemon.model.blocks import Block
from shm_daemon.stream.buffer import JITTER_S

SUSPECT_MISFITS = 4  # in a row and beyond the jitter; chance losses seldom space so many blocks alike
CERTAIN_MISFITS = 12  # in a row and of any size; jitter does this once in 3·10⁹ blocks
LEAST_MISFIT = 0.002  # of a block's duration: the line through the stamps follows less by itself
ALIKE = 0.35  # spacings within this share of each other differ by jitter, not by a lost block
RECORD_S = 20.0  # a block this long may be a whole burst, so a pause after it says nothing of the rate
KEPT_SLIPS = 12  # chance losses are not evenly spaced so many times in a row
REGULAR_SLIPS = 4  # evenly spaced, before they are put down to the rate
SLIP_SPREAD = 0.1  # of the time between slips, by which a link's jitter may move one
SLIP_MEMORY_S = 300.0  # for which a doubt lasts at least, as slips may come in clusters
FIRST_SLIP_S = 60.0  # a slip so soon after the start is more likely the rate than a step of the clock
KEPT_ARRIVALS, DRIFT_S = 40, 8  # the drift is taken over so many seconds, which is long against a link's jitter
LEAST_SPANS = 4  # which must all agree, or jitter may look like a steady drift; of more, a few may not
LEAST_DRIFT = 0.003  # a smaller error of rate hardly moves the force
WHOLE_S = 1e-4  # an interval this close to a multiple of a tick is one


def whole_seconds(earlier: float, later: float) -> bool:
    """Only the interval tells, since stamps of a block's end or from a device's start have been shifted."""
    return abs(later - earlier - round(later - earlier)) < WHOLE_S


class Spacing:
    """Counts the blocks that come too soon, or too late, after the one that arrived before them.

    It needs no line through the stamps, so it is not misled when that line is.
    """

    def __init__(self, burst_period_s: float) -> None:
        self._pause_s = burst_period_s / 2 or math.inf
        self._last: tuple[float, int] | None = None
        self._periods: list[float] = []
        self._slack_s = 0.0  # as it was before the misfits could widen it
        self._beyond = 0
        self._ever_fitted = False

    @property
    def suspect(self) -> bool:
        return self._beyond >= (SUSPECT_MISFITS if self._ever_fitted else SUSPECT_MISFITS // 2)

    def note(self, block: Block, period_s: float, slack_s: float, tick_s: float = 0.0) -> float | None:
        """Take the next arrival. Returns the true rate in Hz once it is clear that ``period_s`` is wrong."""
        last, self._last = self._last, (block.t, len(block.samples))
        if last is None:
            return None
        interval, expected = block.t - last[0], last[1] * period_s
        if interval == 0 or interval >= self._pause_s or interval - slack_s > expected >= RECORD_S:
            return None
        misfit, period, periods = abs(interval - expected), interval / last[1], self._periods
        self._ever_fitted = self._ever_fitted or misfit <= slack_s
        if interval < 0 or misfit <= max(min(JITTER_S, slack_s), tick_s, LEAST_MISFIT * expected):
            self._periods, self._beyond = [], 0
            return None
        if not periods or (period > period_s) != (periods[0] > period_s) or abs(period / median(periods) - 1) > ALIKE:
            self._periods, self._beyond, self._slack_s = [], 0, slack_s
        self._periods.append(period)
        self._beyond += misfit > self._slack_s
        if len(self._periods) < CERTAIN_MISFITS:
            return None
        self._periods, self._beyond = [], 0
        return len(periods) / sum(periods)


class Slips:
    """Finds the error of rate that stamps in whole seconds hide.

    Blocks of nearly a whole number of seconds get evenly spaced stamps, until the difference has added up to a second
    and one stamp slips. A single slip may be a lost block or a step of the clock. Slips that recur are the rate.
    Until they do, a live sensor gives itself away by arriving ever earlier or later than its stamps say.
    """

    def __init__(self) -> None:
        self._last: Block | None = None
        self._times: deque[float] = deque(maxlen=KEPT_SLIPS)
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=KEPT_ARRIVALS)  # stamps and host times
        self._first_at = math.inf
        self._odd_at: float | None = None  # the last slip that no lost block explains
        self._error, self._until = 0.0, -math.inf
        self._count, self._drifting = 0, 0.0

    @property
    def error(self) -> float:
        """The share by which the rate may differ from the one that the stamps seem to show."""
        if self._last is None:
            return 0.0
        return max(self._error if self._last.t < self._until else 0.0, self._drifting)

    def note(self, block: Block, now: float, period_s: float, is_unbroken: Callable[[], bool]) -> None:
        """``is_unbroken`` tells whether the block's samples continue the last one's, so that none can be lost."""
        last, self._last = self._last, block
        if last is None or not whole_seconds(last.t, block.t):
            self._first_at = block.t
            self._arrivals.clear()
            self._count, self._drifting = 0, 0.0
            return
        self._arrivals.append((block.t, now))
        self._count += 1
        usual_s = round(len(last.samples) * period_s)
        span = max(2, DRIFT_S // max(usual_s, 1))
        if self._count % span == 0 and usual_s < RECORD_S:
            self._drifting = self._drift(span)
        slip_s = round(block.t - last.t) - usual_s
        if not usual_s or abs(slip_s) != 1 or np.array_equal(block.samples, last.samples, equal_nan=True):
            return
        if slip_s < 0 or usual_s > 1 or is_unbroken():
            if self._odd_at is not None:
                self._doubt(block.t, block.t - self._odd_at, SLIP_MEMORY_S)
            elif block.t - self._first_at < FIRST_SLIP_S:
                self._doubt(block.t, block.t - self._first_at, FIRST_SLIP_S)
            self._odd_at = block.t
            return
        self._times.append(block.t)
        spacings = [later - earlier for earlier, later in pairwise(self._times)]
        if len(self._times) >= REGULAR_SLIPS and max(spacings) - min(spacings) <= 1 + SLIP_SPREAD * min(spacings):
            self._doubt(block.t, spacings[-1], 0.0)

    def _drift(self, span: int) -> float:
        """The share by which the arrivals steadily gain on the stamps or fall behind them, if they do."""
        if len(self._arrivals) <= span:
            return 0.0
        arrivals = np.array(self._arrivals)
        stamped_s, arrived_s = (arrivals[span:] - arrivals[:-span]).T
        plain = (np.abs(arrived_s - stamped_s) < 0.5) & (stamped_s > 0)  # more is a slip, a stall or a backlog
        if plain.sum() < max(span, LEAST_SPANS):
            return 0.0
        drifts = np.sort(arrived_s[plain] / stamped_s[plain] - 1)
        odd = (len(drifts) - LEAST_SPANS) // 4
        low, middle, high = drifts[odd], drifts[len(drifts) // 2], drifts[-1 - odd]
        return abs(float(middle)) if low > LEAST_DRIFT or high < -LEAST_DRIFT else 0.0

    def _doubt(self, t: float, spacing_s: float, memory_s: float) -> None:
        if spacing_s > 0:
            self._error, self._until = 1 / spacing_s, t + max(2 * spacing_s, memory_s)
