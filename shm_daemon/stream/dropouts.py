"""Lost blocks that coarse stamps hide, found by the rhythm in which a live sensor's blocks arrive."""

from dataclasses import replace

import numpy as np

from shm_daemon.stream.blocks import Arrival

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
