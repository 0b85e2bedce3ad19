"""What the arrival times of a sensor's blocks show, and its stamps cannot.

``ArrivalLag`` tells a step of the sensor's clock from lost samples. ``DropoutDetector`` finds lost blocks that coarse
stamps hide.
"""

import math
from dataclasses import replace

import numpy as np

from shm_daemon.model.blocks import Arrival

MEMORY_BLOCKS = 8.0  # in each running mean; a stream is judged once it has shown this many
LIVE_SPEEDS = (0.8, 1.25)  # sensor time over host time: anything else is a backlog or a replay
MARGIN_SPREADS = 5.0  # mean deviations of the lag that a link's delay may add or save
LEAST_MARGIN_S = 0.01  # the host's own scheduling
MAX_DRIFT = 5e-4  # the most that two working clocks part, in seconds per second

ON_TIME_BLOCKS = 0.25  # by which a block may come early or late, and still be on time
STEADY_BLOCKS = 4  # on time in a row, before a late one means anything
MAX_LOST_BLOCKS = 20  # in a row; the stamps show a longer gap by themselves


class ArrivalLag:
    """Running statistics of a sensor's lag, which is a block's host time of arrival less the stream time of its end.

    The two clocks have different origins, so only changes of the lag count.
    """

    def __init__(self) -> None:
        self._count = 0
        self._last_end = self._last_now = 0.0
        self._stream_s = self._host_s = 0.0  # the mean advance of each clock from block to block
        self._mean_lag = self._spread = 0.0
        self._least_lag = math.inf

    def note(self, end: float, now: float) -> None:
        """The stream has reached ``end`` at host time ``now``."""
        lag = now - end
        if self._count:
            gain = 1 / min(self._count, MEMORY_BLOCKS)
            self._stream_s += gain * (end - self._last_end - self._stream_s)
            self._host_s += gain * (now - self._last_now - self._host_s)
            self._spread += gain * (abs(lag - self._mean_lag) - self._spread)
            self._mean_lag += gain * (lag - self._mean_lag)
            self._least_lag += MAX_DRIFT * (now - self._last_now)
        else:
            self._mean_lag = lag
        self._least_lag = min(self._least_lag, lag)
        self._count += 1
        self._last_end, self._last_now = end, now

    @property
    def live(self) -> bool:
        """Whether the blocks come at the speed at which they are sampled."""
        return self._count > MEMORY_BLOCKS and LIVE_SPEEDS[0] * self._host_s < self._stream_s and not self.catching_up

    @property
    def catching_up(self) -> bool:
        """Whether they come faster, as in a backlog."""
        return self._stream_s > LIVE_SPEEDS[1] * self._host_s

    @property
    def margin_s(self) -> float:
        """By how much the link's jitter may move an arrival."""
        return MARGIN_SPREADS * self._spread + LEAST_MARGIN_S

    def too_early(self, end: float, now: float) -> bool:
        """Whether samples up to ``end`` cannot have been taken yet, even if the link were at its fastest."""
        return self.live and now - end < self._least_lag - self.margin_s

    def delay_s(self, end: float, now: float) -> float:
        """How much later than usual samples up to ``end`` have come."""
        return now - end - self._mean_lag


class DropoutDetector:
    """Puts blocks of NaN in the place of lost ones, which it finds by the rhythm of a live sensor's arrivals.

    A block that is late by a whole number of blocks waits for the next. If the link only stalled, the next comes at
    once. If blocks were lost, it comes after the usual interval.
    """

    def __init__(self) -> None:
        self._last_at = -math.inf
        self._on_time = 0  # blocks in a row
        self._waiting: list[Arrival] = []  # the blocks of NaN, and then the late one

    def fill(self, arrival: Arrival, block_s: float | None) -> list[Arrival]:
        """The blocks to go on with. Each lasts ``block_s``, which is None if the stamps show losses well enough."""
        waiting, self._waiting = self._waiting, []
        if block_s is None:
            return [*waiting[-1:], arrival]
        elapsed_blocks = (arrival.now - self._last_at) / block_s
        self._last_at = arrival.now
        settled = waiting if elapsed_blocks > 1 - ON_TIME_BLOCKS else waiting[-1:]
        lost = round(min(elapsed_blocks, MAX_LOST_BLOCKS + 2)) - 1
        if not 0 <= lost <= MAX_LOST_BLOCKS or abs(elapsed_blocks - 1 - lost) > ON_TIME_BLOCKS:
            self._on_time = 0
        elif not lost:
            self._on_time += 1
        elif self._on_time >= STEADY_BLOCKS:
            self._waiting = [*_lost_before(arrival, lost, block_s), arrival]
            return settled
        return [*settled, arrival]


def _lost_before(arrival: Arrival, count: int, block_s: float) -> list[Arrival]:
    block = arrival.block
    nothing = np.full(len(block.samples), np.nan)
    return [
        Arrival(replace(block, t=block.t - back * block_s, samples=nothing), arrival.now - back * block_s)
        for back in range(count, 0, -1)
    ]
