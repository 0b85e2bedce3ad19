"""How a sensor's blocks arrive on the host's clock, which tells a step of its own clock from lost samples.

Lost blocks that coarse stamps hide, found by the rhythm in which a live sensor's blocks arrive.
"""

import math
from dataclasses import replace

import numpy as np

from shm_daemon.model.blocks import Arrival

MEMORY_BLOCKS = 8.0  # in each mean; a stream is judged once it has shown this many
LIVE_SPEEDS = (0.8, 1.25)  # sensor time over host time: anything else is a backlog or a replay
MARGIN_SPREADS = 5.0  # mean deviations of the lag that a link's delay may add or save
LEAST_MARGIN_S = 0.01  # the host's own scheduling
DRIFT = 5e-4  # the most that two working clocks part, in seconds per second


class Pace:
    """The lag is a block's arrival less its end. The clocks have different origins, so only its changes count."""

    def __init__(self) -> None:
        self._count = 0
        self._end = self._now = self._stream_s = self._host_s = self._lag = self._spread = 0.0
        self._least_lag = math.inf

    def note(self, end: float, now: float) -> None:
        """The stream has reached ``end`` at host time ``now``."""
        lag = now - end
        if self._count:
            gain = 1 / min(self._count, MEMORY_BLOCKS)
            self._stream_s += gain * (end - self._end - self._stream_s)
            self._host_s += gain * (now - self._now - self._host_s)
            self._spread += gain * (abs(lag - self._lag) - self._spread)
            self._lag += gain * (lag - self._lag)
            self._least_lag += DRIFT * (now - self._now)
        else:
            self._lag = lag
        self._least_lag = min(self._least_lag, lag)
        self._count += 1
        self._end, self._now = end, now

    @property
    def live(self) -> bool:
        return self._count > MEMORY_BLOCKS and LIVE_SPEEDS[0] * self._host_s < self._stream_s and not self.hurried

    @property
    def hurried(self) -> bool:
        return self._stream_s > LIVE_SPEEDS[1] * self._host_s

    @property
    def margin_s(self) -> float:
        return MARGIN_SPREADS * self._spread + LEAST_MARGIN_S

    def too_early(self, end: float, now: float) -> bool:
        """Whether samples up to ``end`` cannot have been taken yet, even if the link were at its fastest."""
        return self.live and now - end < self._least_lag - self.margin_s

    def delay_s(self, end: float, now: float) -> float:
        """How much later than usual samples up to ``end`` have come."""
        return now - end - self._lag


PUNCTUAL = 0.25  # of a block, by which one may miss its beat
STEADY_BLOCKS = 4  # punctual ones in a row, before a missed beat means anything
MOST_LOST = 20  # in a row; the stamps show a longer gap by themselves


class Dropouts:
    """A late block waits for the next. After a stall that one comes at once, and after a loss at the usual pace."""

    def __init__(self) -> None:
        self._last_at = -np.inf
        self._steady = 0
        self._late: list[Arrival] = []  # blocks of NaN for the missed beats, and then the late one

    def fill(self, arrival: Arrival, seconds: float | None) -> list[Arrival]:
        """The blocks to go on with. They last ``seconds``, which is None if the stamps show losses well enough."""
        block, late, self._late = arrival.block, self._late, []
        if seconds is None:
            return [*late[-1:], arrival]
        beats, self._last_at = (arrival.now - self._last_at) / seconds, arrival.now
        settled = late if beats > 1 - PUNCTUAL else late[-1:]
        lost = round(min(beats, MOST_LOST + 2)) - 1
        if not 0 <= lost <= MOST_LOST or abs(beats - 1 - lost) > PUNCTUAL:
            self._steady = 0
        elif not lost:
            self._steady += 1
        elif self._steady >= STEADY_BLOCKS:
            nothing = np.full(len(block.samples), np.nan)
            self._late = [
                Arrival(replace(block, t=block.t - back * seconds, samples=nothing), arrival.now - back * seconds)
                for back in range(lost, 0, -1)
            ] + [arrival]
            return settled
        return [*settled, arrival]
