"""Finds out whether a node pauses its sampling between blocks, and if so turns its blocks into an even stream."""

from collections import deque
from dataclasses import replace
from itertools import islice, pairwise
from statistics import median_low
from typing import Literal

import numpy as np

from shm_daemon.model.blocks import WHOLE_BURST_S, Arrival, ArrivalDatedBlock, Block
from shm_daemon.stream.boundaries import (
    LEAST_PAUSE_S,
    MAX_SUPPORT,
    Boundaries,
    Intervals,
    Pause,
    boundary_samples,
    find_inner_pauses,
    is_usable_boundary,
    stamp_excess,
)
from shm_daemon.stream.motion import SIDE_SAMPLES, GapLikelihood, MotionModel
from shm_daemon.stream.regrid import LONGEST_FILL_S, PauseFiller, is_resent
from shm_daemon.util.arrays import Flags, Floats

LEAST_BLOCK_SAMPLES = 8  # in a block; fewer show too little of the motion
KEPT_SAMPLES = 2**14  # that are judged: enough for a faint cable, in under 0.3 MB
KEPT_BLOCKS = (17, 257)  # at least and at most, whatever their size
TRAINING_SAMPLES = 2**12  # that the motion is learnt from
LEAST_MOTION = 1e-30  # the squares of smaller samples may vanish

RECENT_BOUNDARIES = 4  # whose stamps tell of a change, and after which the samples are first examined
SKIPPED_BLOCKS = 8  # recent ones, each of which is left out in turn to see what a loss would look like
UNHINTED_BOUNDARIES, UNHINTED_S = 16, 6.0  # after either of which they are examined although the stamps show nothing
REVIEW_BOUNDARIES, REVIEW_S = 64, 120.0  # and again after both, which takes some milliseconds
ROUTINE_BOUNDARIES = 32  # that are enough for this while nothing is amiss

USUAL_PAUSE_S = 0.08  # up to which a pause is sought, and around what the stamps show
SPREADS_S = (0.001, 0.003, 0.01, 0.025)  # tried for pauses that vary in a way that the stamps do not show
GAPS_PER_SAMPLE, GAP_COUNTS = 4, (16, 128)  # at which boundaries are weighed
PROOF, UNHINTED_PROOF = 12.0, 30.0  # log-likelihoods that settle it, with and without a hint from the stamps
UNLIKELY = 2.0  # and that make a pause too unlikely to doubt the force, as slow oscillators are far commoner
LEAST_SUPPORT = 1.0  # of a typical boundary for a pause that the stamps do not show, against unrelated blocks
ROUGH_LOSS = 0.75  # the mean loss of log-likelihood at boundaries that the motion does not pass smoothly
HARMLESS_RADIANS = 0.5  # a jump in phase whose sidebands are 22 dB under their line
HARMLESS_S = 0.0015  # an error in each pause that moves the force of a second by 0.3%
SMALL_RATE_CHANGE = 5e-4  # a better value of the pause that moves the rate by less is taken up in passing

Continuity = Literal["continuous", "broken", "unclear"]
_Pair = tuple[Arrival, Arrival]  # the blocks on either side of a boundary


class PauseDetector:
    """Detects and fills the pauses of a node that stops sampling while it sends.

    For example, a 100 Hz sensor sends blocks of 50 samples, stamped 0.515 s apart. Either it samples at 97.1 Hz, or it
    samples at 100 Hz and pauses for 15 ms after each block. The wrong choice moves the force by 6%, and the stamps
    cannot tell. The samples can: across a pause, a mode at 16 Hz jumps by 1.5 radians at every block boundary.

    - If the vibration runs smoothly through the boundaries, the blocks pass unchanged, and are measured at 97.1 Hz.
    - If it fits a gap of 1.5 sample periods, ``pause.mean`` is 1.5. Each block goes on as 51 or 52 values at 100 Hz.
    - If the samples are too noisy to tell, the blocks pass unchanged, and ``rate_error`` is 1.5 / 50, or 3%.

    The last blocks are kept. They are examined after the first few, then ever more seldom, and when the stamps change.
    Gaps and pauses are in sample periods.
    """

    def __init__(self) -> None:
        self.rate_error = 0.0
        """The share by which frequencies may be off because it is not known what lies between the blocks."""
        self._filler: PauseFiller | None = None  # while a pause is known
        self._kept: deque[Arrival] = deque()
        self._count = 0  # of the blocks since the stamps last changed their pace
        self._examine_at = RECENT_BOUNDARIES  # that count at the next examination
        self._proven_continuous = False  # since that change
        self._intervals: Intervals | None = None  # at the last examination
        self._tick_s = 0.0
        # A node may also pause inside its blocks, which are then split into the runs between the pauses.
        self._run_length = 0
        self._run_excess = 0.0  # that the stamps show for each run
        self._runs = 1  # in the last block

    @property
    def pause(self) -> Pause | None:
        return self._filler.pause if self._filler else None

    @property
    def motion(self) -> MotionModel | None:
        """The model by which the pause is filled."""
        return self._filler.motion if self._filler else None

    def take(self, arrival: Arrival, tick_s: float) -> tuple[list[Arrival], bool]:
        """The blocks to go on with, and whether they replace all earlier ones. Stamps are cut to ``tick_s``."""
        kept, block = self._kept, arrival.block
        if kept and kept[-1].block.rate_hz != block.rate_hz:
            self._start_over()
        if self._filler and any(each.block.t == block.t and block.starts_with(each.block) for each in kept):
            return [], False
        waiting = deque(self._split(arrival))
        result: list[Arrival] = []
        replaces_all = False
        while waiting:
            run = waiting.popleft()
            run_length = self._run_length
            if self._observe(run, tick_s):
                result, replaces_all = self._refill_kept(tick_s), True
            else:
                result += self._fill(run, tick_s)
            if self._run_length != run_length:  # inner pauses have been found, so all is done again in runs
                waiting = deque(part for each in (*self._kept, *waiting) for part in self._split(each))
                self._start_over()
                result, replaces_all = [], True
        return result, replaces_all

    def duration_s(self, block: Block) -> float:
        """How long a block lasts with its pauses."""
        if not self._filler:
            return len(block.samples) / block.rate_hz
        runs = len(block.samples) // self._run_length if self._run_length else 1
        return (len(block.samples) + runs * self._filler.pause.mean) / block.rate_hz

    def last_continuity(self) -> Continuity:
        """Whether the samples of the last block continue those of the one before.

        They are called broken only if they join far worse than at the boundary before, which may hold a pause too.
        """
        kept = self._kept
        if len(kept) <= RECENT_BOUNDARIES:
            return "unclear"
        motion = self._learn_motion(max(SIDE_SAMPLES, len(kept[-1].block.samples)))
        if motion is None:
            return "unclear"
        no_gap = GapLikelihood(motion, np.zeros(1))
        span = no_gap.span
        if not is_usable_boundary(kept[-2], kept[-1], span):
            return "unclear"
        samples = boundary_samples(kept[-2], kept[-1], span)
        before, after = samples[:span], samples[span:]
        same_offset = abs(after[0] - before[-1]) <= 2 * np.abs(np.diff(before)).max()  # which the likelihood ignores
        support = no_gap.support(samples[None])[0, 0]
        if same_offset and support > MAX_SUPPORT / 2:
            return "unclear" if self._would_hide_a_loss(no_gap) else "continuous"
        if is_usable_boundary(kept[-3], kept[-2], span):
            earlier = no_gap.support(boundary_samples(kept[-3], kept[-2], span)[None])[0, 0]
            if support < min(earlier, 0.0) - MAX_SUPPORT / 2:
                return "broken"
        return "unclear"

    def _would_hide_a_loss(self, no_gap: GapLikelihood) -> bool:
        """Whether blocks also join with one left out, as when a block lasts a whole number of the cable's cycles."""
        recent = list(self._kept)[-SKIPPED_BLOCKS - 3 : -1]
        pairs = [pair for pair in zip(recent, recent[2:], strict=False) if is_usable_boundary(*pair, no_gap.span)]
        if not pairs:
            return False
        samples = np.array([boundary_samples(*pair, no_gap.span) for pair in pairs])
        return bool(np.median(no_gap.support(samples)) > 0)

    # Each block in turn

    def _split(self, arrival: Arrival) -> list[Arrival]:
        """The runs between a block's inner pauses, each as a block."""
        block, length = arrival.block, self._run_length
        if not length or len(block.samples) % length:
            return [arrival]
        run_s = (length + self._run_excess) / block.rate_hz
        runs = block.samples.reshape(-1, length)
        self._runs = len(runs)
        return [
            Arrival(replace(block, t=block.t + i * run_s, samples=run), arrival.now - (len(runs) - 1 - i) * run_s)
            for i, run in enumerate(runs)
        ]

    def _observe(self, arrival: Arrival, tick_s: float) -> bool:
        """Keep a block, and examine the kept ones if that is due. Returns whether they must be laid out anew."""
        kept, size = self._kept, len(arrival.block.samples)
        # A short block between longer ones is kept too, or it would pass for a pause.
        longest = max([size, *(len(each.block.samples) for each in islice(reversed(kept), RECENT_BOUNDARIES))])
        if longest < LEAST_BLOCK_SAMPLES or size >= WHOLE_BURST_S * arrival.block.rate_hz:
            return False
        kept.append(arrival)
        room = min(max(KEPT_SAMPLES // longest, KEPT_BLOCKS[0]), KEPT_BLOCKS[1])
        while len(kept) > room:
            kept.popleft()
        self._count += 1
        new_tick = tick_s not in (0, self._tick_s) and len(kept) > 2
        self._tick_s = tick_s
        if self._count % RECENT_BOUNDARIES == 1 and self._pace_has_changed():
            self._keep_only_recent()
        if self._count >= self._examine_at or new_tick:
            before = self.pause
            self._examine()
            return new_tick or _are_incompatible(before, self.pause, longest)
        if self._count < RECENT_BOUNDARIES and len(kept) > 1 and not (tick_s or self._filler):
            # Until the first examination, any excess that all the stamps show may be a pause.
            self.rate_error = max(0.0, min(stamp_excess(*pair) for pair in pairwise(kept))) / longest
        return False

    def _pace_has_changed(self) -> bool:
        """Whether the recent intervals are all longer, or all shorter, than at the last examination."""
        known = self._intervals
        if self._tick_s or not known or len(self._kept) <= 2 * RECENT_BOUNDARIES:
            return False
        recent = [self._kept[-1 - back] for back in range(RECENT_BOUNDARIES, -1, -1)]
        shifts = [stamp_excess(one, following) - known.mean for one, following in pairwise(recent)]
        block = recent[-1].block
        least = max(2 * LEAST_PAUSE_S * block.rate_hz, 2 * known.scatter)
        most = len(block.samples) / 2
        return all(least < shift < most for shift in shifts) or all(least < -shift < most for shift in shifts)

    def _keep_only_recent(self) -> None:
        self._count = RECENT_BOUNDARIES + 1
        self._kept = deque(islice(self._kept, len(self._kept) - self._count, None))
        self._examine_at = 0
        self._proven_continuous = False

    def _start_over(self) -> None:
        self._kept.clear()
        self._count = 0
        self._examine_at = RECENT_BOUNDARIES
        self._proven_continuous = False
        self._filler = None

    def _fill(self, arrival: Arrival, tick_s: float) -> list[Arrival]:
        return self._filler.add(arrival, tick_s) if self._filler else [arrival]

    def _refill_kept(self, tick_s: float) -> list[Arrival]:
        """The kept blocks since the last long gap or clock step, as they are now understood."""
        if old := self._filler:
            self._filler = PauseFiller(old.pause, old.motion, old.likelihood)
        kept = list(self._kept)
        longest = LONGEST_FILL_S * kept[-1].block.rate_hz
        first = max((i + 1 for i, pair in enumerate(pairwise(kept)) if abs(stamp_excess(*pair)) > longest), default=0)
        return [filled for each in kept[first:] for filled in self._fill(each, tick_s)]

    # The examination of the kept blocks

    def _examine(self) -> None:
        """Look at the times first, and then at the samples unless it is too early for that."""
        sizes = [len(each.block.samples) for each in self._kept]
        size = median_low([each for each in sizes if each >= LEAST_BLOCK_SAMPLES] or [LEAST_BLOCK_SAMPLES])
        self._examine_at = self._count + min(self._count, self._review_blocks(size))
        if len(self._kept) < RECENT_BOUNDARIES:
            return
        kept = list(self._kept)
        unexplained = self._intervals and self._intervals.too_slow and not self._proven_continuous
        if not (self._filler or self.rate_error or unexplained):
            kept = kept[-1 - ROUTINE_BOUNDARIES :]
        intervals = self._intervals = Intervals(kept, size, self._tick_s)
        self.rate_error = 0.0
        early = self._count < UNHINTED_BOUNDARIES and self._count * size < UNHINTED_S * self._rate_hz
        if early and not (intervals.too_slow or intervals.varies or self._filler):
            return
        pairs = list(pairwise(kept))
        # After a buffer that is sent again, the samples that it displaced would pass for a pause.
        resent = sum(one.block.t != other.block.t and is_resent(other.block, one.block) for one, other in pairs)
        if 4 * resent <= len(pairs) and (motion := self._learn_motion(size)):
            self._examine_samples(pairs, intervals, motion, size)

    def _examine_samples(self, pairs: list[_Pair], intervals: Intervals, motion: MotionModel, size: int) -> None:
        no_gap = GapLikelihood(motion, np.zeros(1))
        usable = [i for i, pair in enumerate(pairs) if intervals.regular[i] and is_usable_boundary(*pair, no_gap.span)]
        if len(usable) < RECENT_BOUNDARIES - 1:
            if intervals.too_slow and 0 < len(usable) == len(pairs):
                self._set_error(intervals.mean, size)
            return
        samples = np.array([boundary_samples(*pairs[i], no_gap.span) for i in usable])
        rough = _are_rough(samples, motion, no_gap)
        if rough and _are_backwards([pairs[i] for i in usable], motion, no_gap):
            self._set_error(size, size)
            return
        inner = None
        if intervals.too_slow and not self._run_length:
            inner = find_inner_pauses(self._latest_blocks(intervals.regular))
        if inner and inner.aligned:
            self._run_length = inner.run_length
            self._run_excess = intervals.mean * inner.run_length / size
        elif inner:
            self._set_error(intervals.mean, size)
        elif self._filler or rough or (intervals.too_slow and not self._proven_continuous):
            stamped = intervals.mean if intervals.too_slow and intervals.resolved else 0.0
            boundaries = Boundaries(
                likelihood=GapLikelihood(motion, _gaps_around(stamped, self._rate_hz)),
                samples=samples,
                excesses=intervals.excesses[usable] if intervals.resolved else np.zeros(len(usable)),
                no_gap_support=no_gap.support(samples)[:, 0],
            )
            self._decide(boundaries, intervals, motion, size)
        elif self._count >= UNHINTED_BOUNDARIES:
            self._examine_at = self._count + self._review_blocks(size)

    def _decide(self, boundaries: Boundaries, intervals: Intervals, motion: MotionModel, size: int) -> None:
        """Fill the likeliest pause from here on, or none, and say how wrong that choice may be."""
        rate_hz, hinted = self._rate_hz, intervals.too_slow
        spreads = [rate_hz * each for each in SPREADS_S] if intervals.varies else []
        pause = boundaries.best_pause(spreads, stamps_hint=hinted and intervals.resolved, last=self.pause)
        gain = boundaries.gain(pause) if pause.mean > LEAST_PAUSE_S * rate_hz / 2 else 0.0
        # Blocks that a node has filtered one by one fit no gap, but a longer one less badly.
        fits = hinted or np.median(boundaries.support(pause)) > LEAST_SUPPORT
        likely = fits and gain > PROOF
        proven = likely and (hinted or gain > UNHINTED_PROOF)
        still_holds = self._filler is not None and fits and gain > 0
        if proven or still_holds:
            self._use_pause(pause, motion, boundaries.likelihood)
            self._run_excess = intervals.mean if intervals.resolved else pause.mean
            by_arrival = self._tick_s > 0 or isinstance(self._kept[-1].block, ArrivalDatedBlock)
            error = boundaries.gap_error(pause, spreads, by_arrival, self._runs)
            harmful = error > HARMLESS_S * rate_hz or error * motion.radians > HARMLESS_RADIANS
            # Stamps that show no pause may be made up by counting samples, unless the arrivals bear them out.
            counted = not (hinted or intervals.varies or intervals.live)
            gap = max(error if harmful else 0.0, intervals.drift, pause.mean if counted else 0.0)
            self._set_error(gap, min(size, rate_hz))
        else:
            self._filler = None
            possible_gap = self._rule_out_pause(boundaries, intervals, motion)
            self._set_error(max(pause.mean if likely else 0.0, possible_gap, intervals.drift), size)

    def _use_pause(self, pause: Pause, motion: MotionModel, likelihood: GapLikelihood) -> None:
        if filler := self._filler:  # it keeps its grid
            filler.pause = pause
            filler.motion = motion
            filler.likelihood = likelihood
        else:
            self._filler = PauseFiller(pause, motion, likelihood)

    def _rule_out_pause(self, boundaries: Boundaries, intervals: Intervals, motion: MotionModel) -> float:
        """Note whether the pause that the stamps hint at is disproved. Returns its length if it could do harm."""
        as_stamped = [Pause(intervals.mean, intervals.mean, follows_stamps) for follows_stamps in (True, False)]
        against = -max(boundaries.gain(pause) for pause in as_stamped)
        has_some_gap = boundaries.highest_gain() > PROOF
        self._proven_continuous = against > PROOF and not has_some_gap
        if not intervals.too_slow:
            return 0.0
        gap = min(intervals.mean + 2 * intervals.scatter, 5 * intervals.mean)
        return gap if has_some_gap or (against < UNLIKELY and gap * motion.radians > HARMLESS_RADIANS) else 0.0

    def _set_error(self, gap: float, size: float) -> None:
        """The gap after each ``size`` samples may be wrong by ``gap``. If so, it is worth another look soon."""
        self.rate_error = gap / size
        if gap:
            self._examine_at = min(self._examine_at, self._count + max(1, self._count // 4))

    @property
    def _rate_hz(self) -> float:
        return self._kept[-1].block.rate_hz

    def _review_blocks(self, size: int) -> int:
        return max(REVIEW_BOUNDARIES, round(REVIEW_S * self._rate_hz / size))

    def _latest_blocks(self, regular: Flags) -> Floats:
        """The last blocks of one size that follow each other, one in each row."""
        rows = [self._kept[-1].block.samples]
        size = len(rows[0])
        for each, follows in zip(list(self._kept)[-2::-1], regular[::-1], strict=False):
            if not follows or len(each.block.samples) != size or len(rows) * size > TRAINING_SAMPLES:
                break
            rows.append(each.block.samples)
        return np.array(rows[::-1], dtype=float)

    def _learn_motion(self, size: int) -> MotionModel | None:
        """From the starts of the last blocks that move and are whole. None if there are none."""
        length = min(size, TRAINING_SAMPLES // RECENT_BOUNDARIES)
        rows = (each.block.samples[:length] for each in reversed(self._kept) if len(each.block.samples) >= length)
        pieces = np.array(list(islice(rows, TRAINING_SAMPLES // length)), dtype=float).reshape(-1, length)
        pieces = pieces[np.isfinite(pieces).all(axis=1)]
        pieces = pieces[np.ptp(pieces, axis=1) > LEAST_MOTION]
        return MotionModel(pieces, self._rate_hz) if len(pieces) else None


def _are_rough(samples: Floats, motion: MotionModel, no_gap: GapLikelihood) -> bool:
    """Whether the motion fails to pass smoothly through boundaries, each of which is a row of ``samples``."""
    return bool(np.minimum(motion.side * np.log(no_gap.roughness(samples)), MAX_SUPPORT).mean() > ROUGH_LOSS)


def _are_backwards(pairs: list[_Pair], motion: MotionModel, no_gap: GapLikelihood) -> bool:
    """Whether the blocks join up clearly once each is reversed, as when a node sends its newest sample first."""
    span = no_gap.span
    samples = np.array([boundary_samples(following, one, span)[::-1] for one, following in pairs])
    samples = samples[np.isfinite(samples).all(axis=1)]
    smooth = len(samples) > 0 and not _are_rough(samples, motion, no_gap)
    return smooth and bool(np.median(no_gap.support(samples)) > MAX_SUPPORT / 2)


def _are_incompatible(old: Pause | None, new: Pause | None, size: int) -> bool:
    """Whether blocks of ``size`` that were laid out with the old pause cannot be continued with the new one."""
    if old is None or new is None:
        return old is not new
    shift = new.mean - old.mean
    if new.follows_stamps:
        shift -= new.stamped - old.stamped
    return abs(shift) > SMALL_RATE_CHANGE * size or bool(old.spread) != bool(new.spread)


def _gaps_around(middle: float, rate_hz: float) -> Floats:
    low = max(0.0, middle - USUAL_PAUSE_S * rate_hz)
    high = middle + USUAL_PAUSE_S * rate_hz
    return np.linspace(low, high, int(np.clip(GAPS_PER_SAMPLE * (high - low), *GAP_COUNTS)))
