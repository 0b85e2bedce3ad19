"""Runs of samples as they arrive, and the windows cut from them."""

import math
from dataclasses import dataclass

from shm_daemon.util.arrays import Floats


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


@dataclass(frozen=True)
class Arrived(Block):
    """A block dated by its arrival. That tells its place in the stream only to the nearest block."""

    joined: bool
    """Whether it is made of several messages, of which a lost one would not show."""


@dataclass(frozen=True)
class Doubtful(Block):
    """A block that has lost samples whose number and places are a guess."""


@dataclass(frozen=True)
class Numbered(Block):
    """A block whose first sample is number ``index`` of an unbroken count, the ``stretch``. These start from 1."""

    stretch: int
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
        skips = (max(math.ceil((start - each.t) * each.rate_hz - 1e-6), 0) for each in self.blocks)  # less rounding
        blocks = tuple(
            Block(each.sensor, each.t + skip / each.rate_hz, each.rate_hz, each.samples[skip:])
            for each, skip in zip(self.blocks, skips, strict=True)
        )
        return Window(max(start, self.start), self.end, blocks)

    def shifted(self, seconds: float) -> "Window":
        if not seconds:
            return self
        blocks = tuple(Block(each.sensor, each.t + seconds, each.rate_hz, each.samples) for each in self.blocks)
        return Window(self.start + seconds, self.end + seconds, blocks)
