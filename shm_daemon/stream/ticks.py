"""Stamps that are cut or rounded to a coarse tick, such as a whole second."""

import math
from collections import deque
from itertools import pairwise

from shm_daemon.stream.spacing import RECORD_S, WHOLE_S, whole_seconds

TICKS_S = (1.0, 0.5, 0.25, 0.125, 0.1, 0.0625)  # tenths, and what single precision leaves; finer ones pass for jitter
KEPT_STAMPS = 24
LEAST_SLIPS = 3  # changes of the interval by a tick: one late stamp makes as many, but in both directions
OTHER_RATE = 0.18  # of a block: stamps that keep missing it by more are of a rate that is never used
HARMONICS = 4  # of the sawtooth that the cutting adds to the times; higher ones are small, and like jitter


class Ticks:
    """``tick_s`` is 0 for fine stamps, and while blocks seem to last whole ticks, as their stamps are all off alike."""

    def __init__(self) -> None:
        self.tick_s = 0.0
        self._stamps: deque[float] = deque(maxlen=KEPT_STAMPS)
        self._tick_s = 0.0
        self._interval_s, self._equal = 0.0, 0

    def note(self, t: float, seconds: float, slipping: bool) -> None:
        """Take a block that should last ``seconds``. With ``slipping``, it is known not to last whole ticks."""
        stamps = self._stamps
        if stamps:
            interval_s = t - stamps[-1]
            self._interval_s, self._equal = interval_s, self._equal + 1 if interval_s == self._interval_s else 1
            if self._tick_s and not _is_multiple(interval_s, self._tick_s):
                finer = (
                    each for each in TICKS_S if _is_multiple(self._tick_s, each) and _is_multiple(interval_s, each)
                )
                self._tick_s = next(finer, 0.0)
        stamps.append(t)
        if not self._tick_s and len(stamps) > 1 and seconds < RECORD_S:
            self._tick_s = self._find(seconds)
        if self._tick_s:
            misfit_s = abs(self._interval_s - seconds)
            other_rate = misfit_s > OTHER_RATE * seconds and misfit_s * self._equal > 2 * self._tick_s
            if other_rate or (_is_multiple(seconds, self._tick_s) and not slipping):
                self.tick_s = 0.0
                return
        self.tick_s = self._tick_s

    def _find(self, seconds: float) -> float:
        stamps = self._stamps
        if all(whole_seconds(earlier, later) for earlier, later in pairwise(stamps)):
            return 1.0
        if not 0 < abs(stamps[-1] - stamps[-2] - seconds) - WHOLE_S < TICKS_S[0]:
            return 0.0
        for tick_s in TICKS_S:
            if all(_is_multiple(later - earlier, tick_s) for earlier, later in pairwise(stamps)):
                counts = [round((later - earlier) / tick_s) for earlier, later in pairwise(stamps)]
                return tick_s if sum(abs(b - a) == 1 for a, b in pairwise(counts)) >= LEAST_SLIPS else 0.0
        return 0.0


def rate_error(tick_s: float, block_s: float, span_s: float) -> float:
    """The standard error, as a share, of a rate that is fitted to such stamps over ``span_s``.

    Cutting adds a sawtooth to the times. It averages out only over its teeth, which are long where a few blocks last
    nearly a whole number of ticks.
    """
    variance = 0.0
    for harmonic in range(1, HARMONICS + 1):
        turns = harmonic * block_s / tick_s
        teeth = abs(turns - round(turns)) * span_s / block_s
        variance += (tick_s / (math.pi * harmonic * span_s) / max(teeth, 0.5)) ** 2
    return math.sqrt(variance + (tick_s / (HARMONICS * span_s)) ** 2 * block_s / span_s)


def _is_multiple(seconds: float, tick_s: float) -> bool:
    return abs((seconds + tick_s / 2) % tick_s - tick_s / 2) < WHOLE_S
