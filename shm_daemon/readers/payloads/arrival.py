"""Dates for samples that come with none: their count, and the times at which they arrive.

A block that comes on time is stamped with its arrival, so the stream measures the rate against the host's clock. One
that does not is held until the next ones show whether the link stalled and caught up, or samples were lost.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from shm_daemon.model.blocks import ArrivalDatedBlock, Block
from shm_daemon.util.arrays import Floats

BLOCK_S = 0.5  # shorter messages are joined, so that a link's jitter is small against a block
PUNCTUAL = 0.3  # of a block: under half, so that a lost one shows, and over any error of rate that is still used
STALL_DRIFT = 0.02  # of a stall's length, which the count may be off by through an error of rate
HOLD_S, HOLD_BLOCKS = 3.0, 3  # a link that has not caught up after both has lost something
RUSH = 8.0  # times real speed: a backlog, which is dated from its end
LONGEST_RUSH_S = 60.0  # whatever keeps rushing for longer has a wrong rate_hz
MAX_HELD_SAMPLES = 2**21  # 16 MB; beyond this, the oldest are dropped
REMEMBERED = 32  # messages, as a broker sends up to 20 again after a break
LEAST_DISTINCT = 8  # values in a message whose exact repeat cannot be chance


@dataclass(frozen=True)
class _Held:
    samples: Floats
    arrival: float
    joined: bool


class ArrivalClock:
    def __init__(self, sensor: str, rate_hz: float) -> None:
        self._sensor, self._rate_hz = sensor, rate_hz
        self._parts: list[Floats] = []
        self._count = 0  # of the samples in those parts
        self._held: deque[_Held] = deque()
        self._held_s = 0.0
        self._end: float | None = None  # of the last block handed out
        self._arrival = 0.0
        self._seen: deque[int] = deque(maxlen=REMEMBERED)

    @property
    def waiting(self) -> bool:
        return bool(self._parts or self._held)

    @property
    def patience_s(self) -> float:
        """The silence after which nothing more will come to settle what is held."""
        return max(HOLD_S, HOLD_BLOCKS * self._seconds(self._held[-1])) if self._held else HOLD_S

    def add(self, samples: Floats, arrival: float) -> list[Block]:
        fingerprint = hash(samples.tobytes())
        if fingerprint in self._seen and len(np.unique(samples)) >= LEAST_DISTINCT:
            return []
        self._seen.append(fingerprint)
        self._parts.append(samples)
        self._count += len(samples)
        self._arrival = arrival
        if self._count < BLOCK_S * self._rate_hz:
            return []
        self._hold()
        held, seconds = self._held, self._seconds(self._held[-1])
        slack_s = PUNCTUAL * seconds
        if self._end is not None:
            late_s = arrival - self._end - self._held_s
            if abs(late_s) <= min(slack_s + STALL_DRIFT * (self._held_s - seconds), seconds / 2):
                # On time, or caught up with nothing missing.
                shares = np.cumsum([self._seconds(each) for each in held]) / self._held_s
                return self._release((self._end + shares * (arrival - self._end)).tolist())
        waited_s = arrival - held[0].arrival
        if waited_s < HOLD_S or len(held) < HOLD_BLOCKS:
            return []
        interval_s = arrival - held[-2].arrival
        if abs(interval_s - seconds) <= slack_s:
            return self._release(self._dated_back())
        if waited_s < LONGEST_RUSH_S and (self._held_s > RUSH * waited_s or len(held) < 2 * HOLD_BLOCKS):
            return []
        # They keep coming at another pace than the rate's, which the stream must get to see.
        return self._release([each.arrival for each in held])

    def flush(self) -> list[Block]:
        if self._parts:
            self._hold()
        return self._release(self._dated_back()) if self._held else []

    def _hold(self) -> None:
        self._held.append(_Held(np.concatenate(self._parts), self._arrival, len(self._parts) > 1))
        self._held_s += self._seconds(self._held[-1])
        self._parts, self._count = [], 0
        while self._held_s * self._rate_hz > MAX_HELD_SAMPLES:
            self._held_s -= self._seconds(self._held.popleft())

    def _dated_back(self) -> list[float]:
        """Each block ended no later than it arrived, and no later than the next one began."""
        ends, limit = [], self._held[-1].arrival
        for each in reversed(self._held):
            seconds = self._seconds(each)
            ends.append(each.arrival if each.arrival < limit + PUNCTUAL * seconds / 2 else limit)
            limit = ends[-1] - seconds
        return ends[::-1]

    def _release(self, ends: list[float]) -> list[Block]:
        pairs = zip(self._held, ends, strict=True)
        blocks: list[Block] = [
            ArrivalDatedBlock(self._sensor, end - self._seconds(each), self._rate_hz, each.samples, each.joined)
            for each, end in pairs
        ]
        self._held.clear()
        self._held_s, self._end = 0.0, ends[-1]
        return blocks

    def _seconds(self, held: _Held) -> float:
        return len(held.samples) / self._rate_hz
