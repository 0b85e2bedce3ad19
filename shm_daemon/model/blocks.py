"""Blocks of samples as they arrive, the windows that are cut from them, and temperatures."""

import math
from dataclasses import dataclass

import numpy as np

from shm_daemon.util.arrays import Floats

WHOLE_BURST_S = 20.0  # a block this long may be a whole burst, so a pause after it says nothing of the sampling rate


@dataclass(frozen=True)
class Block:
    """Evenly spaced samples of one sensor. Sample ``i`` was taken at ``t + i / rate_hz``; NaN marks a lost one."""

    sensor: str
    t: float
    rate_hz: float
    samples: Floats

    @property
    def end(self) -> float:
        """The time of the sample that would follow the last one."""
        return self.t + len(self.samples) / self.rate_hz

    def has_samples_of(self, other: "Block") -> bool:
        """Whether the samples are exactly the same, whatever the times."""
        return np.array_equal(self.samples, other.samples, equal_nan=True)

    def starts_with(self, other: "Block") -> bool:
        """Whether the first samples are exactly those of ``other``, whatever the times."""
        return np.array_equal(self.samples[: len(other.samples)], other.samples, equal_nan=True)


@dataclass(frozen=True)
class ArrivalDatedBlock(Block):
    """A block dated by its arrival. That tells its place in the stream only to the nearest block."""

    joined: bool
    """Whether it is made of several messages, of which a lost one would not show."""


@dataclass(frozen=True)
class UncertainBlock(Block):
    """A block that has lost samples whose number and places are a guess."""


@dataclass(frozen=True)
class NumberedBlock(Block):
    """A block whose first sample is number ``index`` in the count of its ``segment``. Segments start from 1."""

    segment: int
    index: int


@dataclass(frozen=True, slots=True)
class Arrival:
    """A block, and the host's time ``now`` at which it came."""

    block: Block
    now: float


@dataclass(frozen=True)
class Temperature:
    """A thermometer's reading. Without a time ``t`` it belongs to the samples that came last."""

    celsius: float
    t: float | None = None


@dataclass(frozen=True)
class Window:
    """What a cable's sensors recorded from ``start`` to ``end``.

    There is one block for each sensor in use, on that sensor's own sample grid. Each spans the window to within
    a sample, with NaN wherever nothing arrived.
    """

    start: float
    end: float
    blocks: tuple[Block, ...]

    def since(self, start: float) -> "Window":
        """The part from ``start`` on."""
        blocks = []
        for block in self.blocks:
            skip = max(math.ceil((start - block.t) * block.rate_hz - 1e-6), 0)  # less rounding
            blocks.append(Block(block.sensor, block.t + skip / block.rate_hz, block.rate_hz, block.samples[skip:]))
        return Window(max(start, self.start), self.end, tuple(blocks))

    def shifted(self, seconds: float) -> "Window":
        """The same samples, dated later by ``seconds``."""
        if not seconds:
            return self
        blocks = tuple(Block(each.sensor, each.t + seconds, each.rate_hz, each.samples) for each in self.blocks)
        return Window(self.start + seconds, self.end + seconds, blocks)
