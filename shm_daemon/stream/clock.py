"""One sensor's clock: from the stamp on a block to the place of its samples in the stream.

Stamps jitter, drift and step, while the samples under them are evenly spaced. So samples are counted, a line through
the stamps (``RateFit``) dates them, and a stamp only has to say whether its block follows the last one. A block that
is off the line is held until the next ones show whether it was a stray, a loss or a step.

Before that, ``Ticks`` notes stamps that are coarse, and ``Pauses`` evens out a node that stops between its blocks.

Times here are stream times: the stamps less ``offset_s``, which takes up the steps.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from shm_daemon.model.blocks import Arrival, Arrived, Block, Doubtful, Numbered
from shm_daemon.stream.arrivals import Dropouts, Pace
from shm_daemon.stream.buffer import JITTER_S, SampleBuffer
from shm_daemon.stream.pauses import Pauses
from shm_daemon.stream.rate import LEAST_STEPS, RateFit, Ticks
from shm_daemon.stream.spacing import Slips, Spacing

BRIDGE_S = 30.0  # samples are counted across a gap up to this long; after more, the phase is lost anyway
CONFIRM_BLOCKS, CONFIRM_S = 3, 1.0  # that must agree before a jump is believed
CONFIRM_LONG_S = 5.0  # two blocks are enough if they span this, as waiting for a third would hold up the windows
MAX_HELD_BLOCKS = 2000  # bounds the wait when each block is a single sample
REGULAR_BLOCKS = 4  # a sensor whose last blocks had one size is taken to lose only whole blocks
RESOLVED_SIGMAS = 3.0  # with more jitter than this in half a block, a lost block cannot be told from a late stamp
RESOLVED_TICKS = 1.1  # nor can it in shorter blocks whose stamps are cut to a tick
HIDING_TICKS = 2.0  # in blocks shorter than this, the interval between two such stamps may hide a lost one
SLIPPING = 0.001  # an error of rate beyond which blocks of nominally whole ticks are not taken to be so
WITNESS_S = 30.0  # arrivals that have not told the rate by then hold a stall or a loss, and are begun anew
OTHER_NOMINAL = 0.01  # a block that states a rate this far from the last is from a sensor set up anew
EXACT_S = 1e-5  # a stamp this close to the line is kept as it is
PAUSE_S = 5.0  # a longer silence, beyond a block, means that sampling may have stopped
PAUSE_SHARE = 1.1  # a host's silence explains a gap of up to this many times its length
MAX_SEAMS = 16  # remembered; with more in a window, there is no sound stretch between them anyway
NOTABLE_STEP_S = 2.0  # smaller steps, such as a leap second or a routine correction, are nobody's fault


@dataclass(frozen=True)
class _Held:
    """``clash`` says that other samples are already known at the block's time."""

    block: Block
    arrival: float
    clash: bool


class SensorClock:
    def __init__(self, nominal_hz: float, burst_period_s: float = 0.0) -> None:
        self.fit = RateFit(nominal_hz)
        self.pace = Pace()
        self.spacing = Spacing(burst_period_s)
        self.slips = Slips()
        self.pauses = Pauses()
        self._ticks, self._dropouts = Ticks(), Dropouts()
        self._burst_period_s = burst_period_s
        self.offset_s = 0.0
        self.seams: deque[float] = deque(maxlen=MAX_SEAMS)
        """Times at which samples may be missing or misplaced by an unknown amount."""
        self.heard_at = self.stepped_at = -math.inf
        """Host times of the last block and the last notable step."""
        self.latest = -math.inf
        """Where the last block to arrive ends, wherever that is."""
        self._stretch = 0
        self._next: int | None = None  # the number of the sample that should come next; None with no line
        self._size, self._same_sizes = 0, REGULAR_BLOCKS
        self._placed_at = -math.inf  # host time of the newest block on the line
        self._recent: deque[Block] = deque(maxlen=MAX_SEAMS)  # only kept while jitter hides repeats
        self._held: list[_Held] = []
        self._joined = False
        self._arrivals: RateFit | None = None

    @property
    def blurred(self) -> bool:
        """Whether the stamps jitter too much to show a lost block."""
        fit = self.fit
        if fit.tick_s:
            return self._size * fit.period_s < RESOLVED_TICKS * fit.tick_s
        return fit.steps >= LEAST_STEPS and RESOLVED_SIGMAS * fit.jitter_s > self._size * fit.period_s / 2

    @property
    def hides_losses(self) -> bool:
        arrivals, seconds = self._arrivals, self._size * self.fit.period_s
        shown = arrivals and self.fit.witnessed and RESOLVED_SIGMAS * arrivals.jitter_s < seconds / 2
        return self._joined or (self.blurred and not shown)

    def place(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        """The blocks whose place is settled now that this one has come, in stream time and at the measured rate."""
        fit, seconds, placed = self.fit, self.pauses.seconds(block), list[Block]()
        doubt = max(fit.error, abs(fit.period_s * fit.nominal_hz - 1)) if fit.tick_s else self.slips.error
        self._ticks.note(block.t, seconds, slipping=doubt > SLIPPING)
        tick_s = self._ticks.tick_s
        for arrival in self._dropouts.fill(Arrival(block, now), seconds if seconds < HIDING_TICKS * tick_s else None):
            mended, anew = self.pauses.take(arrival, tick_s)
            if anew:
                buffer.forget_before(math.inf)
                self.fit, self._next, self._held, placed = RateFit(block.rate_hz), None, [], []
                self.spacing, self.slips = Spacing(self._burst_period_s), Slips()
                self.seams.clear()
            for each in mended:
                placed += self._place(each.block, each.now, buffer)
        self.heard_at = now
        return placed

    def _place(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        placed: list[Block] = []
        if abs(block.rate_hz / self.fit.nominal_hz - 1) > OTHER_NOMINAL:
            placed += self.release()
            self.fit, self._next = RateFit(block.rate_hz), None
        tick_s = self.fit.tick_s = self._ticks.tick_s
        slack = self._limited(math.sqrt(2) * self.fit.jitter_slack_s(self._size * self.fit.period_s))  # of two stamps
        slack = tick_s + JITTER_S if tick_s else slack
        if rate_hz := self.spacing.note(block, self.fit.period_s, slack, tick_s):
            self.fit, self._next, self._held = RateFit(self.fit.nominal_hz, rate_hz), None, []
            self.seams.append(block.t - self.offset_s)
        if tick_s:
            self.slips = Slips()
        else:
            self.slips.note(block, now, self.fit.period_s, lambda: self.pace.hurried and self.pauses.is_unbroken())
        self._joined = isinstance(block, Arrived) and block.joined
        if isinstance(block, Doubtful):
            self.seams.append(block.t - self.offset_s)
        if self._held:
            last = self._held[-1].block
            if abs(block.t - last.t - self._seconds(last)) <= max(slack, self._vagueness_s(block)):
                self._held.append(_Held(block, now, False))
                placed += self._follow() if self._is_confirmed() else []
            elif not _same(block, last):
                placed += self._dismiss(block)
                placed += self._sort(block, now, buffer)
        else:
            placed += self._sort(block, now, buffer)
        self.heard_at, self.latest = now, block.t - self.offset_s + self._seconds(block)
        return placed

    @property
    def held_since(self) -> float:
        """The host time since which a block has waited for others; infinity if none does."""
        return self._held[0].arrival if self._held else math.inf

    def release(self) -> list[Block]:
        """Settle the held blocks with what is known, since no more are coming."""
        return self._follow() if len(self._held) > 1 else self._dismiss(None)

    def realign(self, offset_s: float) -> None:
        """Read the stamps with another offset from the next block on."""
        self.offset_s, self._next, self._held = offset_s, None, []

    def _sort(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        if self._next is None:
            return self._begin(block, now)
        t, seconds = block.t - self.offset_s, self._seconds(block)
        jump = t - self.fit.time(self._next)
        if abs(jump) <= max(self._slack_s(), self._vagueness_s(block)):
            repeat = self._recent and any(_same(block, each) for each in self._recent)
            return [] if repeat else self._accept(block, self._next, now)
        index = self._on_grid(block)
        clash = False
        if jump > 0:
            if not self.pace.too_early(t + seconds, now):
                if index is not None:
                    return self._accept(block, index, now)
                if BRIDGE_S < jump <= PAUSE_SHARE * (now - self.heard_at) + PAUSE_S:
                    return self._begin(block, now)
        else:
            found = self._look_up(block, index, buffer)
            if isinstance(found, int):
                return self._accept(block, found, now)
            if found == "free":
                return [self._unnumbered(block)] if index is None else self._accept(block, index, now)
            clash = found == "clash"
        self._held.append(_Held(block, now, clash))
        return []

    def _look_up(self, block: Block, index: int | None, buffer: SampleBuffer) -> int | Literal["free", "clash", "old"]:
        """For a block dated before the newest sample: the number under which it is already known, or what is there."""
        assert self._next is not None
        t = block.t - self.offset_s if index is None else self.fit.time(index)
        end, head, slack = t + self._seconds(block), self.fit.time(self._next), self._slack_s()
        if buffer.stretch == self._stretch and (found := buffer.find(block.samples, t, slack)) is not None:
            return found
        margin = min(slack, (end - t) / 4)
        there = buffer.cut(t + margin, end - margin)
        if end > head + slack or (there is not None and np.isfinite(there.samples).any()):
            return "clash" if buffer.stretch == self._stretch else "free"
        return "free" if t >= min(head - BRIDGE_S, buffer.first_from(-math.inf)) else "old"

    def _on_grid(self, block: Block) -> int | None:
        """The block's first sample, if its stamp lies a whole number of usual blocks from where the next should."""
        assert self._next is not None
        fit = self.fit
        jump = block.t - self.offset_s - fit.time(self._next)
        unit = self._size if self._same_sizes >= REGULAR_BLOCKS else 1
        unit_s = unit * fit.period_s
        vague = unit_s < RESOLVED_TICKS * fit.tick_s if fit.tick_s else RESOLVED_SIGMAS * fit.jitter_s > unit_s / 2
        if abs(jump) > max(BRIDGE_S, CONFIRM_BLOCKS * unit_s) or vague:
            return None
        count = round(jump / unit_s)
        slack = max(JITTER_S, fit.slack_s(abs(jump) + unit_s), self._vagueness_s(block) / 2)
        return self._next + count * unit if abs(jump - count * unit_s) <= slack else None

    def _is_confirmed(self) -> bool:
        count, last = len(self._held), self._held[-1].block
        span = last.t + self._seconds(last) - self._held[0].block.t
        return span >= (CONFIRM_S if count >= CONFIRM_BLOCKS else CONFIRM_LONG_S) or count >= MAX_HELD_BLOCKS

    def _follow(self) -> list[Block]:
        """The held blocks follow each other, so the stream goes on with them."""
        held, self._held = self._held, []
        first = held[0]
        assert self._next is not None
        t, head = first.block.t - self.offset_s, self.fit.time(self._next)
        if self._is_step(held, t, head):
            placed = self._step(held, t, head)
        elif t > head and (index := self._on_grid(first.block)) is not None:
            placed = self._accept(first.block, index, first.arrival)
        else:
            if t - head < BRIDGE_S:
                self.seams.append(max(t, head))
            placed = self._begin(first.block, first.arrival)
        for each in held[1:]:
            placed += self._accept(each.block, self._next, each.arrival)
        return placed

    def _is_step(self, held: list[_Held], t: float, head: float) -> bool:
        """Whether blocks from ``t`` on are the samples after ``head`` on another clock, and no gap or repeat."""
        first, last = held[0], held[-1]
        if t > head:
            return all(self.pace.too_early(t + end, arrival) for end, arrival in self._ends(held))
        if self.pace.live:
            # A link that repeats old blocks sends them in a rush.
            return first.clash or last.arrival - first.arrival > (last.block.t - first.block.t) / 2
        return first.clash and first.arrival - self._placed_at < self._seconds(first.block) + PAUSE_S

    def _step(self, held: list[_Held], t: float, head: float) -> list[Block]:
        """Take up a step in the offset, and place the first block. Sampling has paused for as long as it is late."""
        assert self._next is not None
        first, pace, seconds = held[0], self.pace, self._seconds(held[0].block)
        delay = min(pace.delay_s(head + end, arrival) for end, arrival in self._ends(held)) if pace.live else 0.0
        gap = delay if delay > max(pace.margin_s, seconds / 2) else 0.0
        if gap or not pace.live or pace.margin_s > seconds:
            self.seams.append(head + gap)
        self.offset_s += t - head - gap
        if abs(t - head - gap) > NOTABLE_STEP_S:
            self.stepped_at = held[-1].arrival
        if gap:
            return self._begin(first.block, first.arrival)
        self.fit.begin(head, self._next)  # the step is known only to the jitter, which must not tilt the line
        return self._accept(first.block, self._next, first.arrival)

    def _ends(self, held: list[_Held]) -> list[tuple[float, float]]:
        """Where each block ends, counted from the start of the first, and when it arrived."""
        return [(each.block.t - held[0].block.t + self._seconds(each.block), each.arrival) for each in held]

    def _dismiss(self, following: Block | None) -> list[Block]:
        """The held blocks were no start of anything, so each is judged alone."""
        held, self._held = self._held, []
        placed: list[Block] = []
        for position, each in enumerate(held):
            assert self._next is not None
            block, index = each.block, self._on_grid(each.block)
            jump = block.t - self.offset_s - self.fit.time(self._next)
            owed = sum(len(rest.block.samples) for rest in held[position:])
            if following and abs(jump) < self._seconds(block) / 2:
                placed += self._accept(block, self._next, each.arrival)
            elif following and self._fills(each, owed, following):
                placed += self._accept(block, self._next, each.arrival, stamped=False)
            elif index is not None:
                placed += self._accept(block, index, each.arrival)
            else:
                if abs(jump) < BRIDGE_S:
                    self.seams.append(block.t - self.offset_s)
                placed.append(self._unnumbered(block))
        return placed

    def _fills(self, held: _Held, owed: int, following: Block) -> bool:
        """Whether a block came just when the next was due, and ``following`` leaves just its room."""
        assert self._next is not None
        seconds = self._seconds(held.block)
        delay = self.pace.delay_s(self.fit.time(self._next) + seconds, held.arrival)
        room = following.t - self.offset_s - self.fit.time(self._next + owed)
        punctual = self.pace.live and max(abs(delay), self.pace.margin_s) < seconds / 2
        return punctual and abs(room) <= self._slack_s()

    def _begin(self, block: Block, now: float) -> list[Block]:
        """Start counting anew. The rate stays known."""
        self._stretch += 1
        self.fit.begin(block.t - self.offset_s)
        self.pace, self._next, self._arrivals = Pace(), 0, None
        return self._accept(block, 0, now)

    def _accept(self, block: Block, index: int, now: float, stamped: bool = True) -> list[Block]:
        assert self._next is not None
        stamp, size = block.t - self.offset_s, len(block.samples)
        if index + size > self._next:
            if stamped:
                self.fit.add(index, stamp, self._witness(index + size, now))
            if self.fit.outdated:
                if isinstance(block, Arrived):  # its count is surer than its stamp
                    block = replace(block, t=self.fit.time(index) + self.offset_s)
                self.fit = RateFit(self.fit.nominal_hz, 1 / self.fit.period_s)
                self.seams.append(stamp)
                return self._begin(block, now)
            self._same_sizes = self._same_sizes + 1 if self._size in (0, size) else 0
            self._next, self._size, self._placed_at = index + size, size, now
            self.pace.note(self.fit.time(self._next), now)
            if self.blurred:
                self._recent.append(block)
            elif self._recent:
                self._recent.clear()
        t = self.fit.time(index)
        t = stamp if abs(t - stamp) < EXACT_S else t
        return [Numbered(block.sensor, t, self.fit.rate_hz, block.samples, self._stretch, index)]

    def _witness(self, count: int, now: float) -> RateFit | None:
        """A line through the arrivals, which in a live stream tells the rate much sooner than coarse stamps do."""
        line, fit = self._arrivals, self.fit
        if not fit.tick_s:
            self._arrivals = None
        elif line is None or line.outdated or (line.error > SLIPPING and line.span_s > WITNESS_S):
            if line and line.outdated and self.blurred and self.pace.live:  # a block may be lost
                self.seams.append(fit.time(count))
            self._arrivals = RateFit(self.fit.nominal_hz)
            self._arrivals.begin(now, count)
        else:
            line.add(count, now)
        return self._arrivals

    def _unnumbered(self, block: Block) -> Block:
        return Block(block.sensor, block.t - self.offset_s, self.fit.rate_hz, block.samples)

    def _seconds(self, block: Block) -> float:
        return len(block.samples) * self.fit.period_s

    def _vagueness_s(self, block: Block) -> float:
        """A link's delay has a long tail, which the measured jitter does not foretell."""
        return self._seconds(block) / 2 if isinstance(block, Arrived) else 0.0

    def _slack_s(self) -> float:
        """How far the next stamp may be off the line."""
        return self._limited(self.fit.slack_s(self._size * self.fit.period_s))

    def _limited(self, slack_s: float) -> float:
        """No more than half a block, or a lost one would pass for jitter."""
        half_s = self._size * self.fit.period_s / 2
        slack_s = max(slack_s, JITTER_S, self.fit.period_s / 2)
        if self.fit.tick_s:  # less than the line's own error, and a block that is in its place would not pass
            half_s = max(half_s, self.fit.slack_s(2 * half_s))
        return slack_s if slack_s < half_s or self.blurred else half_s


def _same(one: Block, other: Block) -> bool:
    return one.t == other.t and np.array_equal(one.samples, other.samples, equal_nan=True)
