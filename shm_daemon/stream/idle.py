"""Why blocks that keep arriving bring nothing new."""

import math

import numpy as np

from shm_daemon.stream.blocks import Block

LEAST_BLOCKS = 2  # a single repeat or stray before a silence is not its cause


class IdleBlocks:
    """The blocks that have come since a cable's samples last reached further."""

    def __init__(self) -> None:
        self._latest: dict[str, Block] = {}
        self._pair: tuple[Block, Block] | None = None
        self._count = 0
        self._arrival = -math.inf

    def note(self, block: Block, now: float, advanced: bool) -> None:
        before, self._latest[block.sensor] = self._latest.get(block.sensor), block
        self._count = 0 if advanced else self._count + 1
        self._pair, self._arrival = (before, block) if before else None, now

    def cause(self, since: float, head: float) -> str | None:
        """None unless blocks still came after the host time ``since``. ``head`` is the sensors' newest time."""
        if self._count < LEAST_BLOCKS or self._arrival < since or not self._pair:
            return None
        before, block = self._pair
        if block.t == before.t:
            if np.array_equal(block.samples, before.samples, equal_nan=True):
                return f"sensor {block.sensor} sends the same block again and again"
            return (
                f"the time of sensor {block.sensor} stands still at {block.t:.13g}; mend it, or set payload.time: none"
            )
        if block.t < head:
            return f"the times of sensor {block.sensor} are old or repeated, {head - block.t:.0f} s behind the newest"
        return f"the times of sensor {block.sensor} do not follow each other"
