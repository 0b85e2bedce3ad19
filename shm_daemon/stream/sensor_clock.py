"""One sensor's clock: from the stamp on a block to the place of its samples in the stream."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from shm_daemon.model.blocks import Arrival, ArrivalDatedBlock, Block, NumberedBlock, UncertainBlock
from shm_daemon.stream.arrivals import ArrivalLag, DropoutDetector
from shm_daemon.stream.buffer import JITTER_S, SampleBuffer
from shm_daemon.stream.coarse_stamps import SlipDetector, TickDetector
from shm_daemon.stream.pauses import Continuity, PauseDetector
from shm_daemon.stream.rate import LEAST_STAMP_INTERVALS, RateFit, WrongRateDetector

LONGEST_COUNTED_GAP_S = 30.0  # samples are counted across a gap up to this long; after more, the phase is lost anyway
CONFIRM_BLOCKS, CONFIRM_S = 3, 1.0  # that must agree before a jump of the stamps is believed
CONFIRM_LONG_S = 5.0  # two blocks are enough if they span this, as waiting for a third would hold up the windows
MAX_UNCONFIRMED_BLOCKS = 2000  # bounds the wait when each block is a single sample
REGULAR_BLOCKS = 4  # a sensor whose last blocks had one size is taken to lose only whole blocks
RESOLVED_SIGMAS = 3.0  # with more jitter than this in half a block, a lost block cannot be told from a late stamp
RESOLVED_TICKS = 1.1  # nor can it in shorter blocks whose stamps are cut to a tick
HIDING_TICKS = 2.0  # in blocks shorter than this, the interval between two such stamps may hide a lost one
SLIPPING_ERROR = 0.001  # of the rate, beyond which blocks of nominally whole ticks are not taken to be so
ARRIVAL_FIT_S = 30.0  # arrivals that have not told the rate by then hold a stall or a loss, and are fitted anew
OTHER_NOMINAL = 0.01  # a block that states a rate this far from the last is from a sensor set up anew
EXACT_S = 1e-5  # a stamp this close to the line is kept as it is
STOPPED_S = 5.0  # a longer silence, beyond a block, means that sampling may have stopped
GAP_SILENCES = 1.1  # a silence on the host explains a gap of up to this many times its length
NOTABLE_STEP_S = 2.0  # smaller clock steps, such as a leap second or a routine correction, are nobody's fault
MAX_DISCONTINUITIES = 16  # remembered; with more in a window, there is no sound segment between them anyway
RECENT_BLOCKS = 16  # that a block is compared with, where its stamp cannot show that it is a repeat


@dataclass(frozen=True)
class _Held:
    """A block whose stamp fits nowhere yet. With ``overlaps``, other samples are already known at its time."""

    block: Block
    arrived_at: float
    overlaps: bool


class SensorClock:
    """Numbers and dates one sensor's samples, whatever its stamps do.

    Stamps jitter, drift and step, while the samples under them are evenly spaced. So samples are counted, a line
    through the stamps (``fit``) dates them, and a stamp only has to say whether its block follows the last one. A block
    that is off the line is held until the next ones show whether it was a stray stamp, a gap or a clock step.

    For example, a live sensor has sent 100 blocks of 50 samples at 50 Hz, stamped 0, 1, … 99 s with 10 ms of jitter.
    Sample 5000 is due, and the line puts it at 100 s. The next block may be stamped:

    - 100.02, which is jitter. It starts at sample 5000.
    - 102, and arrive 2 s late. Two blocks were lost, so it starts at sample 5100, after a gap.
    - 97, with the samples that are known for that time. It is a repeat, and adds nothing.
    - 3700, and arrive on time. It is held. If 3701 and 3702 follow, the clock has stepped: ``offset_s`` becomes 3600,
      and the three start at sample 5000, at 100 s in stream time. If 101 follows, only that one stamp was wrong, and
      the block starts at sample 5000 too.

    Times are stream times, which are the stamps less ``offset_s``, unless they are said to be the host's.
    """

    def __init__(self, nominal_hz: float, burst_period_s: float = 0.0) -> None:
        self.fit = RateFit(nominal_hz)
        self.lag = ArrivalLag()
        self.wrong_rate = WrongRateDetector(burst_period_s)
        self.slips = SlipDetector()
        self.pauses = PauseDetector()
        self.offset_s = 0.0
        """The sum of the clock's steps."""
        self.discontinuities: deque[float] = deque(maxlen=MAX_DISCONTINUITIES)
        """Times at which samples may be missing or misplaced by an unknown amount."""
        self.heard_at = self.stepped_at = -math.inf
        """Host times of the last block and the last notable step."""
        self.latest_end = -math.inf
        """Where the last block to arrive ends, wherever that is."""
        self._burst_period_s = burst_period_s
        self._ticks = TickDetector()
        self._dropouts = DropoutDetector()
        self._arrival_fit: RateFit | None = None  # only while the stamps are coarse
        self._segment = 0
        self._counting = False  # if not, the next block starts a segment
        self._next_index = 0  # of the sample that is due
        self._size = 0  # of the newest block on the line
        self._same_sizes = REGULAR_BLOCKS  # blocks in a row that had this size
        self._advanced_at = -math.inf  # the host time at which that block came
        self._joined = False  # whether the last block was made of several messages
        self._recent: deque[Block] = deque(maxlen=RECENT_BLOCKS)  # only kept while the stamps are too rough
        self._held: list[_Held] = []

    def place(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        """The blocks whose place is settled now that this one has come, in stream time and at the measured rate.

        ``buffer`` has the blocks that were placed before. It is emptied if they must be laid out anew.
        """
        fit = self.fit
        block_s = self.pauses.duration_s(block)
        rate_error = max(fit.error, abs(fit.period_s * fit.nominal_hz - 1)) if fit.tick_s else self.slips.error
        self._ticks.note(block.t, block_s, slipping=rate_error > SLIPPING_ERROR)
        tick_s = self._ticks.tick_s
        placed: list[Block] = []
        for arrival in self._dropouts.fill(Arrival(block, now), block_s if block_s < HIDING_TICKS * tick_s else None):
            evenly_sampled, replaces_all = self.pauses.take(arrival, tick_s)
            if replaces_all:
                buffer.forget_before(math.inf)
                placed = []
                self._reset(block.rate_hz)
            for each in evenly_sampled:
                placed += self._place_one(each.block, each.now, buffer)
        self.heard_at = now
        return placed

    def release(self) -> list[Block]:
        """Settle the held blocks with what is known, since no more are coming."""
        return self._follow_held() if len(self._held) > 1 else self._dismiss_held(None)

    def realign(self, offset_s: float) -> None:
        """Read the stamps with another offset from the next block on."""
        self.offset_s = offset_s
        self._stop_counting()

    @property
    def held_since(self) -> float:
        """The host time since which a block has waited for others; infinity if none does."""
        return self._held[0].arrived_at if self._held else math.inf

    @property
    def hides_losses(self) -> bool:
        """Whether samples could be lost without either the stamps or the arrivals showing it."""
        if self._joined:
            return True
        arrivals = self._arrival_fit
        if arrivals and self.fit.uses_reference and RESOLVED_SIGMAS * arrivals.jitter_s < self._usual_block_s() / 2:
            return False
        # Blocks that seem longer than their rate makes them may be those of that rate, with some lost.
        nominal_s = self._size / self.fit.nominal_hz
        return self._stamps_are_too_rough() or (self.fit.tick_s > 0 and self._cannot_resolve(nominal_s))

    # Each block in turn

    def _place_one(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        placed: list[Block] = []
        if abs(block.rate_hz / self.fit.nominal_hz - 1) > OTHER_NOMINAL:
            placed += self.release()
            self.fit = RateFit(block.rate_hz)
            self._stop_counting()
        self.fit.tick_s = self._ticks.tick_s
        interval_tolerance_s = self._interval_tolerance_s()
        self._check_rate(block, now, interval_tolerance_s)
        self._joined = isinstance(block, ArrivalDatedBlock) and block.joined
        if isinstance(block, UncertainBlock):
            self.discontinuities.append(block.t - self.offset_s)

        if not self._held:
            placed += self._place_or_hold(block, now, buffer)
        elif self._continues_held(block, interval_tolerance_s):
            self._held.append(_Held(block, now, overlaps=False))
            if self._held_are_confirmed():
                placed += self._follow_held()
        elif not _is_repeat(block, self._held[-1].block):
            placed += self._dismiss_held(block)
            placed += self._place_or_hold(block, now, buffer)
        self.heard_at = now
        self.latest_end = block.t - self.offset_s + self._duration_s(block)
        return placed

    def _check_rate(self, block: Block, now: float, interval_tolerance_s: float) -> None:
        """Look for the errors of the sampling rate that the line through the stamps would miss."""
        tick_s = self._ticks.tick_s
        if true_hz := self.wrong_rate.note(block, self.fit.period_s, interval_tolerance_s, tick_s):
            self.fit = RateFit(self.fit.nominal_hz, true_hz)
            self._stop_counting()
            self.discontinuities.append(block.t - self.offset_s)
        if tick_s:
            self.slips = SlipDetector()
        else:
            self.slips.note(block, now, self.fit.period_s, self._last_continuity)

    def _last_continuity(self) -> Continuity:
        """Outside a backlog, the arrivals show a wrong rate more surely than one boundary that looks continuous."""
        found = self.pauses.last_continuity()
        return "unclear" if found == "continuous" and not self.lag.catching_up else found

    def _place_or_hold(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        if not self._counting:
            return self._begin_segment(block, now)
        jump_s = block.t - self.offset_s - self.fit.time(self._next_index)
        if abs(jump_s) <= max(self._stamp_tolerance_s(), self._dating_error_s(block)):
            if self._recent and any(_is_repeat(block, each) for each in self._recent):
                return []
            return self._accept(block, self._next_index, now)
        if jump_s > 0:
            return self._place_after_gap(block, now, jump_s)
        return self._place_in_past(block, now, buffer)

    def _place_after_gap(self, block: Block, now: float, gap_s: float) -> list[Block]:
        if not self.lag.too_early(block.t - self.offset_s + self._duration_s(block), now):
            if (index := self._index_on_grid(block)) is not None:
                return self._accept(block, index, now)
            if LONGEST_COUNTED_GAP_S < gap_s <= GAP_SILENCES * (now - self.heard_at) + STOPPED_S:
                return self._begin_segment(block, now)
        self._held.append(_Held(block, now, overlaps=False))
        return []

    def _place_in_past(self, block: Block, now: float, buffer: SampleBuffer) -> list[Block]:
        index = self._index_on_grid(block)
        found = self._look_up(block, index, buffer)
        if isinstance(found, int):
            return self._accept(block, found, now)
        if found == "gap":
            return [self._unnumbered(block)] if index is None else self._accept(block, index, now)
        self._held.append(_Held(block, now, overlaps=found == "overlap"))
        return []

    def _look_up(self, block: Block, index: int | None, buffer: SampleBuffer) -> int | Literal["gap", "overlap", "old"]:
        """For a block dated before the newest sample: the number under which it is already known, or what is there."""
        start = block.t - self.offset_s if index is None else self.fit.time(index)
        end = start + self._duration_s(block)
        due = self.fit.time(self._next_index)
        tolerance_s = self._stamp_tolerance_s()
        same_segment = buffer.segment == self._segment
        if same_segment and (found := buffer.find(block.samples, start, tolerance_s)) is not None:
            return found
        margin_s = min(tolerance_s, (end - start) / 4)
        there = buffer.cut(start + margin_s, end - margin_s)
        if end > due + tolerance_s or (there is not None and np.isfinite(there.samples).any()):
            return "overlap" if same_segment else "gap"
        return "gap" if start >= min(due - LONGEST_COUNTED_GAP_S, buffer.first_from(-math.inf)) else "old"

    def _index_on_grid(self, block: Block) -> int | None:
        """The number of the block's first sample, if its stamp lies a whole number of usual blocks from the due one."""
        fit = self.fit
        jump_s = block.t - self.offset_s - fit.time(self._next_index)
        unit = self._size if self._same_sizes >= REGULAR_BLOCKS else 1
        unit_s = unit * fit.period_s
        if abs(jump_s) > max(LONGEST_COUNTED_GAP_S, CONFIRM_BLOCKS * unit_s) or self._cannot_resolve(unit_s):
            return None
        count = round(jump_s / unit_s)
        tolerance_s = max(JITTER_S, fit.tolerance_s(abs(jump_s) + unit_s), self._dating_error_s(block) / 2)
        return self._next_index + count * unit if abs(jump_s - count * unit_s) <= tolerance_s else None

    # Held blocks: a stray stamp, a gap or a clock step

    def _continues_held(self, block: Block, interval_tolerance_s: float) -> bool:
        last = self._held[-1].block
        return abs(block.t - last.t - self._duration_s(last)) <= max(interval_tolerance_s, self._dating_error_s(block))

    def _held_are_confirmed(self) -> bool:
        count, last = len(self._held), self._held[-1].block
        span_s = last.t + self._duration_s(last) - self._held[0].block.t
        needed_s = CONFIRM_S if count >= CONFIRM_BLOCKS else CONFIRM_LONG_S
        return span_s >= needed_s or count >= MAX_UNCONFIRMED_BLOCKS

    def _follow_held(self) -> list[Block]:
        """The held blocks follow each other, so the stream goes on with them."""
        held, self._held = self._held, []
        first = held[0]
        start = first.block.t - self.offset_s
        due = self.fit.time(self._next_index)
        if self._is_clock_step(held, start, due):
            placed = self._take_clock_step(held, start, due)
        elif start > due and (index := self._index_on_grid(first.block)) is not None:
            placed = self._accept(first.block, index, first.arrived_at)
        else:
            if start - due < LONGEST_COUNTED_GAP_S:
                self.discontinuities.append(max(start, due))
            placed = self._begin_segment(first.block, first.arrived_at)
        for each in held[1:]:
            placed += self._accept(each.block, self._next_index, each.arrived_at)
        return placed

    def _is_clock_step(self, held: list[_Held], start: float, due: float) -> bool:
        """Whether blocks stamped from ``start`` on hold the samples that are ``due``, and are no gap or repeat."""
        first, last = held[0], held[-1]
        if start > due:
            return all(self.lag.too_early(start + end_s, at) for end_s, at in self._ends_and_arrivals(held))
        if self.lag.live:
            # A link that repeats old blocks sends them in a rush.
            return first.overlaps or last.arrived_at - first.arrived_at > (last.block.t - first.block.t) / 2
        return first.overlaps and first.arrived_at - self._advanced_at < self._duration_s(first.block) + STOPPED_S

    def _take_clock_step(self, held: list[_Held], start: float, due: float) -> list[Block]:
        """Add the step to the offset, and place the first block. Sampling has stopped for as long as that is late."""
        first, lag = held[0], self.lag
        block_s = self._duration_s(first.block)
        gap_s = 0.0
        if lag.live:
            delay_s = min(lag.delay_s(due + end_s, at) for end_s, at in self._ends_and_arrivals(held))
            if delay_s > max(lag.margin_s, block_s / 2):
                gap_s = delay_s
        if gap_s or not lag.live or lag.margin_s > block_s:
            self.discontinuities.append(due + gap_s)
        step_s = start - due - gap_s
        self.offset_s += step_s
        if abs(step_s) > NOTABLE_STEP_S:
            self.stepped_at = held[-1].arrived_at
        if gap_s:
            return self._begin_segment(first.block, first.arrived_at)
        self.fit.begin(due, self._next_index)  # the step is known only to the jitter, which must not tilt the line
        return self._accept(first.block, self._next_index, first.arrived_at)

    def _ends_and_arrivals(self, held: list[_Held]) -> list[tuple[float, float]]:
        """Where each block ends, counted from the start of the first, and its host time of arrival."""
        return [(each.block.t - held[0].block.t + self._duration_s(each.block), each.arrived_at) for each in held]

    def _dismiss_held(self, following: Block | None) -> list[Block]:
        """The stream does not go on from the held blocks, so each is judged alone."""
        held, self._held = self._held, []
        placed: list[Block] = []
        for position, each in enumerate(held):
            block = each.block
            jump_s = block.t - self.offset_s - self.fit.time(self._next_index)
            unplaced = sum(len(rest.block.samples) for rest in held[position:])
            if following and abs(jump_s) < self._duration_s(block) / 2:
                placed += self._accept(block, self._next_index, each.arrived_at)
            elif following and self._only_stamp_is_wrong(each, unplaced, following):
                placed += self._accept(block, self._next_index, each.arrived_at, fit_stamp=False)
            elif (index := self._index_on_grid(block)) is not None:
                placed += self._accept(block, index, each.arrived_at)
            else:
                if abs(jump_s) < LONGEST_COUNTED_GAP_S:
                    self.discontinuities.append(block.t - self.offset_s)
                placed.append(self._unnumbered(block))
        return placed

    def _only_stamp_is_wrong(self, held: _Held, unplaced: int, following: Block) -> bool:
        """Whether a block came when the next was due, and ``following`` leaves just room for ``unplaced`` samples."""
        block_s = self._duration_s(held.block)
        delay_s = self.lag.delay_s(self.fit.time(self._next_index) + block_s, held.arrived_at)
        on_time = self.lag.live and max(abs(delay_s), self.lag.margin_s) < block_s / 2
        spare_s = following.t - self.offset_s - self.fit.time(self._next_index + unplaced)
        return on_time and abs(spare_s) <= self._stamp_tolerance_s()

    # The count of samples

    def _begin_segment(self, block: Block, now: float) -> list[Block]:
        """Start counting anew, with this block. The rate stays known."""
        self._segment += 1
        self._counting = True
        self._next_index = 0
        self.fit.begin(block.t - self.offset_s)
        self.lag = ArrivalLag()
        self._arrival_fit = None
        return self._accept(block, 0, now)

    def _accept(self, block: Block, index: int, now: float, fit_stamp: bool = True) -> list[Block]:
        """Date a block that starts at sample ``index``. If it brings newer samples, the count and the line go on."""
        stamp, size = block.t - self.offset_s, len(block.samples)
        if index + size > self._next_index:
            if fit_stamp:
                self.fit.add(index, stamp, reference=self._fit_arrival(index + size, now))
            if self.fit.outdated:
                return self._begin_new_line(block, index, now)
            self._same_sizes = self._same_sizes + 1 if self._size in (0, size) else 0
            self._size = size
            self._next_index = index + size
            self._advanced_at = now
            self.lag.note(self.fit.time(self._next_index), now)
            if self._stamps_are_too_rough():
                self._recent.append(block)
            elif self._recent:
                self._recent.clear()
        t = self.fit.time(index)
        if abs(t - stamp) < EXACT_S:
            t = stamp
        return [NumberedBlock(block.sensor, t, self.fit.rate_hz, block.samples, self._segment, index)]

    def _begin_new_line(self, block: Block, index: int, now: float) -> list[Block]:
        """The stamps have left the line, so the rate is measured anew from this block on."""
        self.discontinuities.append(block.t - self.offset_s)
        if isinstance(block, ArrivalDatedBlock):  # its count is surer than its stamp
            block = replace(block, t=self.fit.time(index) + self.offset_s)
        self.fit = RateFit(self.fit.nominal_hz, 1 / self.fit.period_s)
        return self._begin_segment(block, now)

    def _fit_arrival(self, end_index: int, now: float) -> RateFit | None:
        """A line through the arrivals, which in a live stream tells the rate much sooner than coarse stamps do."""
        line = self._arrival_fit
        if not self.fit.tick_s:
            self._arrival_fit = None
        elif line is None or line.outdated or (line.error > SLIPPING_ERROR and line.span_s > ARRIVAL_FIT_S):
            if line and line.outdated and self._stamps_are_too_rough() and self.lag.live:  # a block may be lost
                self.discontinuities.append(self.fit.time(end_index))
            self._arrival_fit = RateFit(self.fit.nominal_hz)
            self._arrival_fit.begin(now, end_index)
        else:
            line.add(end_index, now)
        return None if self.lag.catching_up else self._arrival_fit

    def _unnumbered(self, block: Block) -> Block:
        """The block at its own stamp, outside the count."""
        return Block(block.sensor, block.t - self.offset_s, self.fit.rate_hz, block.samples)

    def _stop_counting(self) -> None:
        self._counting = False
        self._held = []

    def _reset(self, nominal_hz: float) -> None:
        """Forget all that the stamps have shown of the rate."""
        self.fit = RateFit(nominal_hz)
        self.wrong_rate = WrongRateDetector(self._burst_period_s)
        self.slips = SlipDetector()
        self.discontinuities.clear()
        self._stop_counting()

    # Durations and tolerances

    def _duration_s(self, block: Block) -> float:
        return len(block.samples) * self.fit.period_s

    def _usual_block_s(self) -> float:
        return self._size * self.fit.period_s

    def _dating_error_s(self, block: Block) -> float:
        """Of a block dated by its arrival. A link's delay has a long tail, which the measured jitter does not show."""
        return self._duration_s(block) / 2 if isinstance(block, ArrivalDatedBlock) else 0.0

    def _stamp_tolerance_s(self) -> float:
        """How far the next stamp may be off the line."""
        return self._within_half_block(self.fit.tolerance_s(self._size * self.fit.period_s))

    def _interval_tolerance_s(self) -> float:
        """How far the interval between two stamps may be off."""
        fit = self.fit
        if fit.tick_s:
            return fit.tick_s + JITTER_S
        return self._within_half_block(math.sqrt(2) * fit.jitter_tolerance_s(self._size * fit.period_s))

    def _within_half_block(self, tolerance_s: float) -> float:
        """No more than half a block, or a lost one would pass for jitter."""
        fit = self.fit
        limit_s = self._size * fit.period_s / 2
        if fit.tick_s:  # with less than the line's own error, a block that is in its place would not pass
            limit_s = max(limit_s, fit.tolerance_s(2 * limit_s))
        tolerance_s = max(tolerance_s, JITTER_S, fit.period_s / 2)
        return tolerance_s if tolerance_s < limit_s or self._stamps_are_too_rough() else limit_s

    def _stamps_are_too_rough(self) -> bool:
        """Whether the stamps are known to jitter too much, or to be too coarse, to show a lost block."""
        fit = self.fit
        return (fit.steps >= LEAST_STAMP_INTERVALS or fit.tick_s > 0) and self._cannot_resolve(
            self._size * fit.period_s
        )

    def _cannot_resolve(self, gap_s: float) -> bool:
        fit = self.fit
        if fit.tick_s:
            return gap_s < RESOLVED_TICKS * fit.tick_s
        return RESOLVED_SIGMAS * fit.jitter_s > gap_s / 2


def _is_repeat(block: Block, earlier: Block) -> bool:
    return block.t == earlier.t and block.has_samples_of(earlier)
