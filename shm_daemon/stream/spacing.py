"""Notices a rate so far from the expected one that it would pass for jitter and lost blocks."""

import math
from statistics import median

from shm_daemon.stream.blocks import Block
from shm_daemon.stream.buffer import JITTER_S

SUSPECT_MISFITS = 4  # in a row and beyond the jitter; chance losses seldom space so many blocks alike
CERTAIN_MISFITS = 12  # in a row and of any size; jitter does this once in 3·10⁹ blocks
LEAST_MISFIT = 0.002  # of a block's duration: the line through the stamps follows less by itself
ALIKE = 0.35  # spacings within this share of each other differ by jitter, not by a lost block
RECORD_S = 20.0  # a block this long may be a whole burst, so a pause after it says nothing of the rate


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

    def note(self, block: Block, period_s: float, slack_s: float) -> float | None:
        """Take the next arrival. Returns the true rate in Hz once it is clear that ``period_s`` is wrong."""
        last, self._last = self._last, (block.t, len(block.samples))
        if last is None:
            return None
        interval, expected = block.t - last[0], last[1] * period_s
        if interval == 0 or interval >= self._pause_s or interval - slack_s > expected >= RECORD_S:
            return None
        misfit, period, periods = abs(interval - expected), interval / last[1], self._periods
        self._ever_fitted = self._ever_fitted or misfit <= slack_s
        if interval < 0 or misfit <= max(min(JITTER_S, slack_s), LEAST_MISFIT * expected):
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
