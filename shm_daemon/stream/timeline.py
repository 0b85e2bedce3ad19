"""Which blocks belong to a cable's present, and when the sensors' clock has moved elsewhere."""

import math
from collections import deque
from collections.abc import Iterable

from shm_daemon.model.blocks import Block
from shm_daemon.stream.buffer import join_tolerance_s
from shm_daemon.stream.plan import BURST_PERIODS, MAX_BACKLOG_S, WindowPlan

PATIENCE_S = 5.0  # ordinary delay on a link: the default lateness, and the silence after which a stream has stopped
PATIENCE_BLOCKS = 2.0  # long blocks stretch that, since one of them may be lost or overtaken
MAX_PATIENCE_S = 120.0  # but a whole record in one block is no reason to wait for minutes
MAX_HELD_BLOCKS = 10_000  # per sensor and direction: bounds the overhead when each block is a single sample


class _HeldBlocks:
    """One sensor's blocks that do not fit the timeline, in case they turn out to be the start of a new one."""

    def __init__(self) -> None:
        self.blocks: deque[Block] = deque()
        self.seconds = 0.0
        # The first block since the timeline last advanced, and the host time at which it came.
        self.first_unopposed: tuple[Block, float] | None = None

    def add(self, block: Block, now: float, reach_s: float, plan: WindowPlan) -> None:
        """Hold a block. The earlier ones are dropped if it lies well before them, or well after a lone one."""
        if self.blocks:
            last = self.blocks[-1]
            if block.end < last.t - reach_s or (len(self.blocks) == 1 and block.t > last.end + reach_s):
                self.pop_all()
        self.blocks.append(block)
        self.seconds += block.end - block.t
        if self.first_unopposed is None:
            self.first_unopposed = block, now
        while len(self.blocks) > MAX_HELD_BLOCKS or (len(self.blocks) > 2 and self.seconds > plan.backlog_s):
            self.pop()

    def pop(self) -> Block:
        block = self.blocks.popleft()
        self.seconds -= block.end - block.t
        return block

    def pop_all(self) -> list[Block]:
        blocks = list(self.blocks)
        self.blocks.clear()
        self.seconds = 0.0
        self.first_unopposed = None
        return blocks

    def prevails(self, since: float, span_s: float, plan: WindowPlan) -> bool:
        """Whether these blocks span ``span_s``, unopposed since the host time ``since`` or until room runs out."""
        if not self.first_unopposed or not self.blocks:
            return False
        first, arrived_at = self.first_unopposed
        last = self.blocks[-1]
        span = last.end - first.t
        full = self.seconds > plan.backlog_s / 2 or len(self.blocks) > MAX_HELD_BLOCKS / 2
        urgent = full and span > self.seconds / 2
        return last.t > first.t and span >= span_s and (arrived_at <= since or urgent)


class Timeline:
    """The present of a cable's stream, over all its sensors. It keeps blocks with wrong times away from the windows.

    A block far ahead of the newest sample, or one that brings nothing newer, is held aside. If the stream goes on
    where it was, the block was a stray or a repeat and is dropped. If only such blocks keep coming, the clock has
    stepped, and they are the first of the new timeline.
    """

    def __init__(self, sensors: Iterable[str], lateness_s: float | None, burst_period_s: float = 0.0) -> None:
        self.head = -math.inf
        """Where the newest accepted block ends."""
        self.advanced_at = -math.inf
        """The host time at which any sensor last brought something newer."""
        self.patience_s = max(PATIENCE_S, lateness_s or 0.0)
        """The host's silence after which the stream counts as stopped."""
        self._lateness_s = lateness_s
        self._sleep_s = BURST_PERIODS * burst_period_s  # for which a node may send nothing between bursts
        self._heads = dict.fromkeys(sensors, -math.inf)  # where each sensor's newest block ends
        self._durations = dict.fromkeys(self._heads, 0.0)  # of those blocks
        self._ahead = {sensor: _HeldBlocks() for sensor in self._heads}
        self._behind = {sensor: _HeldBlocks() for sensor in self._heads}
        self._all_held = (*self._ahead.values(), *self._behind.values())
        self._holding = False
        self._confirmed = False  # by a second block of some sensor, since the very first may be the stray

    @property
    def holds_nothing(self) -> bool:
        """Whether no block is held that could turn out to be the start of another timeline."""
        return not self._holding

    @property
    def lateness_s(self) -> float:
        """How long a window waits for late samples."""
        return self.patience_s if self._lateness_s is None else self._lateness_s

    def admit(self, block: Block, now: float, horizon: float, plan: WindowPlan) -> list[Block]:
        """The blocks to store now that this one has come. Nothing before ``horizon`` is of use any more."""
        lead = block.t - self.head - (now - self.advanced_at) if self.head > -math.inf else 0.0
        if lead > PATIENCE_S and lead > self._reach_s(block):
            self._holding = True
            self._ahead[block.sensor].add(block, now, self._reach_s(block), plan)
            return []
        if block.end <= max(horizon, self._heads[block.sensor] + join_tolerance_s(block)):
            self._holding = True
            self._behind[block.sensor].add(block, now, self._reach_s(block), plan)
            return [block] if block.end > horizon else []
        self._advance(block, now)
        if not self._holding:
            return [block]
        blocks = [block, *self._release(now)]
        self._ahead[block.sensor].pop_all()
        self._holding = any(held.blocks for held in self._all_held)
        return blocks

    def step_ahead(self, now: float, final: bool, plan: WindowPlan) -> list[Block]:
        """If the clock has jumped forwards, follow it and return the blocks that were held."""
        since = math.inf if final else now - self.patience_s
        starts = [held.blocks[0].t for held in self._ahead.values() if held.prevails(since, 0.0, plan)]
        if not starts:
            return []
        self.head = min(starts)
        released = self._release(now)
        # What lies beyond a further jump has been unopposed just as long.
        for held in self._ahead.values():
            if held.blocks and any(block.sensor == held.blocks[0].sensor for block in released):
                held.first_unopposed = (held.blocks[0], min(now, since))
        return released

    def has_stepped_back(self, now: float, final: bool, plan: WindowPlan) -> bool:
        """Whether old times have kept coming for a whole window. Less is taken for a link repeating itself."""
        since = math.inf if final else now - self.patience_s
        return any(held.prevails(since, plan.length_s, plan) for held in self._behind.values())

    def began_with_stray(self, plan: WindowPlan) -> bool:
        """Whether the timeline rests on a lone first block, and the blocks after it agree on quite another time."""
        return not self._confirmed and any(
            held.prevails(math.inf, 0.0, plan) and abs(held.blocks[0].t - self.head) > MAX_BACKLOG_S
            for held in self._all_held
        )

    def restart(self) -> list[Block]:
        """Forget the timeline. Returns the held blocks, the best founded first, to be admitted again."""
        ranked = sorted(self._all_held, key=lambda held: (held.first_unopposed is None, -len(held.blocks)))
        self.head = -math.inf
        self._heads = dict.fromkeys(self._heads, -math.inf)
        self._confirmed = False
        return [block for held in ranked for block in held.pop_all()]

    def _reach_s(self, block: Block) -> float:
        """How far a block may lie from another, and still be of the same timeline."""
        return self._sleep_s + max(self.patience_s, min(PATIENCE_BLOCKS * (block.end - block.t), MAX_PATIENCE_S))

    def _advance(self, block: Block, now: float) -> None:
        sensor = block.sensor
        self._confirmed = self._confirmed or self._heads[sensor] > -math.inf
        self._heads[sensor] = max(self._heads[sensor], block.end)
        self._durations[sensor] = block.end - block.t
        usual = min(max(PATIENCE_S, PATIENCE_BLOCKS * max(self._durations.values())), MAX_PATIENCE_S)
        self.patience_s = max(usual, self._lateness_s or 0.0)
        self.head = max(self.head, block.end)
        self.advanced_at = now
        if self._holding:
            self._behind[sensor].pop_all()
            for held in self._all_held:
                held.first_unopposed = None

    def _release(self, now: float) -> list[Block]:
        """Accept the blocks held ahead that the timeline has now come up to."""
        released: list[Block] = []
        while due := next((held for held in self._ahead.values() if self._is_due(held)), None):
            released.append(due.pop())
            self._advance(released[-1], now)
        return released

    def _is_due(self, held: _HeldBlocks) -> bool:
        return bool(held.blocks) and held.blocks[0].t <= self.head + self._reach_s(held.blocks[0])
