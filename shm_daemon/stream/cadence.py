"""When a cable's next window ends, on a computer that it shares with many others."""

import math
from dataclasses import dataclass
from hashlib import sha256

from shm_daemon.stream.plan import Plan

LONGEST_HOP_SHARE = 2 / 3  # of the window: the overlap keeps the lock, and a default window's 10 cycles at either edge
MAX_HOP_FACTOR = 100  # beyond this, the windows cost nothing beside the samples
ON_GRID_S = 1e-5  # window ends are rounded to microseconds


def longest_factor(plan: Plan) -> int:
    """The most that the hop may be lengthened by."""
    return min(max(1, math.floor(LONGEST_HOP_SHARE * plan.length_s / plan.hop_s + 1e-9)), MAX_HOP_FACTOR)


@dataclass
class Cadence:
    """With ``spread``, windows end at a point of the hop that follows from the cable's id.

    With a ``hop_factor``, only one window in so many is analysed. Cables take turns, and the windows that remain are
    among the usual ones.
    """

    cable: str
    spread: bool = False
    hop_factor: int = 1

    def step_s(self, plan: Plan, end: float) -> float:
        """From the window that ends at ``end`` to the next."""
        hop_s, longest = plan.hop_s, longest_factor(plan)
        turn, phase = divmod(int.from_bytes(sha256(self.cable.encode()).digest()[:8]), 2**32)
        step_s = hop_s
        if self.spread and ON_GRID_S < (ahead_s := (phase / 2**32 * hop_s - end) % hop_s) < hop_s - ON_GRID_S:
            step_s = ahead_s + hop_s if ahead_s < hop_s / 2 and longest > 1 else ahead_s
        number = math.floor((end + step_s + ON_GRID_S) / hop_s)
        step_s += hop_s * ((turn - number) % min(self.hop_factor, longest))
        return step_s - hop_s if step_s > longest * hop_s + ON_GRID_S else step_s
