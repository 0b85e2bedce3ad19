"""Finds out whether a node pauses its sampling between blocks, and if so turns its blocks into an even stream."""

from collections import deque
from dataclasses import replace
from itertools import islice, pairwise
from statistics import median_low

import numpy as np

from shm_daemon.model.blocks import Arrival, Arrived, Block
from shm_daemon.stream.joints import LEAST_PAUSE_S, MOST_SUPPORT, Intervals, Joints, Pause, excess, recurring_break
from shm_daemon.stream.motion import SIDE, GapScale, Motion
from shm_daemon.stream.regrid import LONGEST_FILL_S, PauseFiller, shows_joint, starts_with
from shm_daemon.stream.spacing import RECORD_S
from shm_daemon.util.arrays import Flags, Floats

LEAST_SAMPLES = 8  # in a block; fewer show too little of the motion
KEPT_SAMPLES, KEPT_BLOCKS = 2**14, (17, 257)  # that are judged: enough for a faint cable, in under 0.3 MB
LEARNT_SAMPLES = 2**12  # that the motion is learnt from
LEAST_MOTION = 1e-30  # the squares of smaller samples may vanish
RECENT_JOINTS = 4  # whose stamps tell of a change, and after which the samples are first asked
UNPROMPTED_JOINTS, UNPROMPTED_S = 16, 6.0  # after either of which they are asked although the stamps show nothing
REVIEW_JOINTS, REVIEW_S = 64, 120.0  # and asked again after both, which takes some milliseconds
ROUTINE_JOINTS = 32  # that are enough for this while nothing is amiss
USUAL_PAUSE_S = 0.08  # up to which a pause is sought, and around what the stamps show
SPREADS_S = (0.001, 0.003, 0.01, 0.025)  # tried for pauses that vary in a way that the stamps do not show
GAPS_PER_SAMPLE, GAP_COUNTS = 4, (16, 128)  # at which joints are weighed
PROOF, UNPROMPTED_PROOF = 12.0, 30.0  # log-likelihoods that settle it, with and without a hint from the stamps
UNLIKELY = 2.0  # and that make a pause too unlikely to doubt the force, as slow oscillators are far commoner
LEAST_FIT = 1.0  # of a typical joint to a pause that the stamps do not show, against unrelated blocks
ROUGH = 0.75  # the mean loss of log-likelihood at joints that the motion does not pass smoothly
HARMLESS_RADIANS = 0.5  # a jump in phase whose sidebands are 22 dB under their line
HARMLESS_S = 0.0015  # an error in each pause that moves the force of a second by 0.3%
SAME_RATE = 5e-4  # a better value of the pause that moves the rate by less is taken up in passing


class Pauses:
    """``doubt`` is the share by which frequencies may be off because it is not known what lies between the blocks."""

    def __init__(self) -> None:
        self.pause: Pause | None = None
        self.doubt = 0.0
        self._kept: deque[Arrival] = deque()
        self._count, self._due = 0, RECENT_JOINTS  # blocks since the stamps changed, and at the next examination
        self._intervals: Intervals | None = None  # at the last one
        self._tick_s = 0.0
        self._even = False  # proven since that change
        self._run, self._run_excess = 0, 0.0  # samples between pauses inside blocks, and the stamps' excess over them
        self._runs = 1  # in the last block
        self._bridge: PauseFiller | None = None

    @property
    def motion(self) -> Motion | None:
        """As it is used to bridge the pause."""
        return self._bridge.motion if self._bridge else None

    def take(self, arrival: Arrival, tick_s: float) -> tuple[list[Arrival], bool]:
        """The blocks to go on with, and whether they replace all earlier ones. Stamps are cut to ``tick_s``."""
        kept, block = self._kept, arrival.block
        if kept and kept[-1].block.rate_hz != block.rate_hz:
            self._start_over()
        if self._bridge and any(each.block.t == block.t and starts_with(block, each.block) for each in kept):
            return [], False
        waiting, mended, anew = deque(self._split(arrival)), list[Arrival](), False
        while waiting:
            run, (arrivals, again) = self._run, self._take(waiting.popleft(), tick_s)
            mended, anew = arrivals if again else mended + arrivals, anew or again
            if self._run != run:
                waiting = deque(part for each in (*self._kept, *waiting) for part in self._split(each))
                self._start_over()
                mended, anew = [], True
        return mended, anew

    def seconds(self, block: Block) -> float:
        """How long a block lasts with its pauses."""
        count = len(block.samples) // self._run if self._run else 1
        return (len(block.samples) + count * (self.pause.mean if self.pause else 0.0)) / block.rate_hz

    def is_unbroken(self) -> bool:
        """Whether the samples of the last block clearly continue those of the one before."""
        kept = self._kept
        if len(kept) <= RECENT_JOINTS or not len(pieces := self._pieces(max(SIDE, len(kept[-1].block.samples)))):
            return False
        scale = GapScale(Motion(pieces, kept[-1].block.rate_hz), np.zeros(1))
        if not shows_joint(kept[-2], kept[-1], scale.span):
            return False
        before, after = kept[-2].block.samples[-scale.span :], kept[-1].block.samples[: scale.span]
        level = abs(after[0] - before[-1]) <= 2 * np.abs(np.diff(before)).max()  # the scale ignores offsets
        return bool(level and scale.support(np.concatenate([before, after])[None])[0, 0] > MOST_SUPPORT / 2)

    def _start_over(self) -> None:
        self._kept.clear()
        self._count, self._due, self._even = 0, RECENT_JOINTS, False
        self.pause = self._bridge = None

    def _split(self, arrival: Arrival) -> list[Arrival]:
        block, run = arrival.block, self._run
        if not run or len(block.samples) % run:
            return [arrival]
        run_s = (run + self._run_excess) / block.rate_hz
        parts = block.samples.reshape(-1, run)
        self._runs = len(parts)
        return [
            Arrival(replace(block, t=block.t + i * run_s, samples=part), arrival.now - (len(parts) - 1 - i) * run_s)
            for i, part in enumerate(parts)
        ]

    def _take(self, arrival: Arrival, tick_s: float) -> tuple[list[Arrival], bool]:
        block, size, kept = arrival.block, len(arrival.block.samples), self._kept
        # A short block between longer ones is kept too, or it would pass for a pause.
        longest = max([size, *(len(each.block.samples) for each in islice(reversed(kept), RECENT_JOINTS))])
        if longest >= LEAST_SAMPLES and size < RECORD_S * block.rate_hz:
            kept.append(arrival)
            while len(kept) > min(max(KEPT_SAMPLES // longest, KEPT_BLOCKS[0]), KEPT_BLOCKS[1]):
                kept.popleft()
            self._count += 1
            if self._count % RECENT_JOINTS == 1 and self._has_changed(tick_s):
                self._kept = deque(islice(kept, len(kept) - RECENT_JOINTS - 1, None))
                self._count, self._due, self._even = RECENT_JOINTS + 1, 0, False
            coarser, self._tick_s = tick_s not in (0, self._tick_s) and len(kept) > 2, tick_s
            if self._count >= self._due or coarser:
                before = self.pause
                self._examine(tick_s)
                if coarser or _differ(before, self.pause, longest):
                    return self._mend_again(tick_s), True
            elif self._count < RECENT_JOINTS and len(kept) > 1 and not (tick_s or self.pause):
                self.doubt = max(0.0, min(excess(a, b) for a, b in pairwise(kept))) / longest
        return self._mend(arrival, tick_s), False

    def _mend(self, arrival: Arrival, tick_s: float) -> list[Arrival]:
        return self._bridge.add(arrival, tick_s) if self._bridge else [arrival]

    def _mend_again(self, tick_s: float) -> list[Arrival]:
        """The kept blocks since the last long gap or step of the clock, as they are now understood."""
        bridge, kept = self._bridge, list(self._kept)
        self._bridge = PauseFiller(bridge.pause, bridge.motion, bridge.scale) if bridge else None
        longest = LONGEST_FILL_S * kept[-1].block.rate_hz
        first = max((i + 1 for i, pair in enumerate(pairwise(kept)) if abs(excess(*pair)) > longest), default=0)
        return [mended for each in kept[first:] for mended in self._mend(each, tick_s)]

    def _has_changed(self, tick_s: float) -> bool:
        if tick_s or not (known := self._intervals) or len(self._kept) <= 2 * RECENT_JOINTS:
            return False
        recent = [self._kept[-1 - back] for back in range(RECENT_JOINTS, -1, -1)]
        shifts = [excess(a, b) - known.mean for a, b in pairwise(recent)]
        block = recent[-1].block
        least, most = max(2 * LEAST_PAUSE_S * block.rate_hz, 2 * known.scatter), len(block.samples) / 2
        return all(least < shift < most for shift in shifts) or all(least < -shift < most for shift in shifts)

    def _examine(self, tick_s: float) -> None:
        block = self._kept[-1].block
        sizes = [size for each in self._kept if (size := len(each.block.samples)) >= LEAST_SAMPLES]
        rate_hz, size = block.rate_hz, median_low(sizes or [LEAST_SAMPLES])
        review = max(REVIEW_JOINTS, round(REVIEW_S * rate_hz / size))
        self._due = self._count + min(self._count, review)
        if len(self._kept) < RECENT_JOINTS:
            return
        unsettled = self.pause or self.doubt or (self._intervals and self._intervals.hinted and not self._even)
        kept = list(self._kept)[0 if unsettled else -1 - ROUTINE_JOINTS :]
        intervals = self._intervals = Intervals(kept, size, tick_s)
        self.doubt, pairs = 0.0, list(pairwise(kept))
        early = self._count < UNPROMPTED_JOINTS and self._count * size < UNPROMPTED_S * rate_hz
        if early and not (intervals.hinted or intervals.varies or self.pause):
            return
        # After a buffer that is sent again, the samples that it displaced would pass for a pause.
        if 4 * sum(_is_copy(*pair) for pair in pairs) > len(pairs) or not len(pieces := self._pieces(size)):
            return
        motion = Motion(pieces, rate_hz)
        unbroken = GapScale(motion, np.zeros(1))
        side = unbroken.span
        usable = [i for i, pair in enumerate(pairs) if intervals.follow[i] and shows_joint(*pair, side)]
        if len(usable) < RECENT_JOINTS - 1:
            self._doubt(intervals.mean * (intervals.hinted and 0 < len(usable) == len(pairs)), size)
            return
        joints = np.array([(kept[i].block.samples[-side:], kept[i + 1].block.samples[:side]) for i in usable])
        joints = joints.reshape(len(usable), -1)
        rough = _are_rough(joints, motion, unbroken)
        if rough and _are_backwards([pairs[i] for i in usable], motion, unbroken):
            self._doubt(size, size)
            return
        found = recurring_break(self._latest(intervals.follow)) if intervals.hinted and not self._run else None
        if found and found[1]:
            self._run, self._run_excess = found[0], intervals.mean * found[0] / size
        elif found:
            self._doubt(intervals.mean, size)
        elif self.pause or rough or (intervals.hinted and not self._even):
            scale = GapScale(motion, _gaps(intervals.mean * (intervals.hinted and intervals.timed), rate_hz))
            excesses = intervals.timed * intervals.excesses[usable]
            self._weigh(Joints(scale, joints, excesses, unbroken.support(joints)[:, 0]), intervals, motion, size)
        elif self._count >= UNPROMPTED_JOINTS:
            self._due = self._count + review

    def _weigh(self, joints: Joints, intervals: Intervals, motion: Motion, size: int) -> None:
        rate_hz, hinted = self._kept[-1].block.rate_hz, intervals.hinted
        spreads = [rate_hz * each for each in SPREADS_S if intervals.varies]
        pause = joints.best(spreads, hinted and intervals.timed, self.pause)
        gain = joints.gain(pause) if pause.mean > LEAST_PAUSE_S * rate_hz / 2 else 0.0
        # Blocks that a node has filtered one by one fit no gap, but a longer one less badly.
        fits = hinted or np.median(joints.support(pause)) > LEAST_FIT
        likely = gain > PROOF and fits
        if (likely and (hinted or gain > UNPROMPTED_PROOF)) or (self.pause and gain > 0 and fits):
            self.pause, self._bridge = pause, self._bridge or PauseFiller(pause, motion, joints.scale)
            self._bridge.pause, self._bridge.motion, self._bridge.scale = pause, motion, joints.scale
            self._run_excess = intervals.mean if intervals.timed else pause.mean
            by_arrival = self._tick_s > 0 or isinstance(self._kept[-1].block, Arrived)
            error = joints.error(pause, spreads, by_arrival, self._runs)
            harmful = error > HARMLESS_S * rate_hz or error * motion.radians > HARMLESS_RADIANS
            # Stamps that show no pause may be made up by counting samples, unless the arrivals bear them out.
            counted = not (hinted or intervals.varies or intervals.live)
            self._doubt(max(error * harmful, intervals.drift, pause.mean * counted), min(size, rate_hz))
        else:
            self.pause = self._bridge = None
            against = -max(joints.gain(Pause(intervals.mean, intervals.mean, follows)) for follows in (True, False))
            broken = joints.most_gain() > PROOF
            self._even = against > PROOF and not broken
            typical = min(intervals.mean + 2 * intervals.scatter, 5 * intervals.mean) * hinted
            possible = broken or (against < UNLIKELY and typical * motion.radians > HARMLESS_RADIANS)
            self._doubt(max(pause.mean * likely, typical * possible, intervals.drift), size)

    def _doubt(self, gap: float, size: float) -> None:
        """So much may be wrong with the gap after ``size`` samples. It is worth another look soon."""
        self.doubt = gap / size
        if gap:
            self._due = min(self._due, self._count + max(1, self._count // 4))

    def _latest(self, follow: Flags) -> Floats:
        """The last blocks of one size that follow each other, one in each row."""
        rows = [self._kept[-1].block.samples]
        for each, follows in zip(list(self._kept)[-2::-1], follow[::-1], strict=False):
            if not follows or len(each.block.samples) != len(rows[0]) or len(rows) * len(rows[0]) > LEARNT_SAMPLES:
                break
            rows.append(each.block.samples)
        return np.array(rows[::-1], dtype=float)

    def _pieces(self, size: int) -> Floats:
        """The starts of the last blocks that move and are whole, one in each row."""
        length = min(size, LEARNT_SAMPLES // RECENT_JOINTS)
        rows = (each.block.samples[:length] for each in reversed(self._kept) if len(each.block.samples) >= length)
        pieces = np.array(list(islice(rows, LEARNT_SAMPLES // length)), dtype=float).reshape(-1, length)
        pieces = pieces[np.isfinite(pieces).all(axis=1)]
        moving: Floats = pieces[np.ptp(pieces, axis=1) > LEAST_MOTION]
        return moving


def _is_copy(one: Arrival, following: Arrival) -> bool:
    samples = one.block.samples
    return one.block.t != following.block.t and starts_with(following.block, one.block) and bool(np.ptp(samples) > 0)


def _are_rough(joints: Floats, motion: Motion, unbroken: GapScale) -> bool:
    return bool(np.minimum(motion.side * np.log(unbroken.roughness(joints)), MOST_SUPPORT).mean() > ROUGH)


def _are_backwards(pairs: list[tuple[Arrival, Arrival]], motion: Motion, unbroken: GapScale) -> bool:
    """Whether the blocks join up clearly once each is reversed, as when a node sends its newest sample first."""
    side = unbroken.span
    joints = np.array([np.r_[a.block.samples[:side][::-1], b.block.samples[-side:][::-1]] for a, b in pairs])
    joints = joints[np.isfinite(joints).all(axis=1)]
    smooth = len(joints) > 0 and not _are_rough(joints, motion, unbroken)
    return smooth and bool(np.median(unbroken.support(joints)) > MOST_SUPPORT / 2)


def _differ(one: Pause | None, other: Pause | None, size: int) -> bool:
    """Whether blocks that were laid out by one cannot be continued by the other."""
    if one is None or other is None:
        return one is not other
    shift = other.mean - one.mean - other.follows * (other.stamped - one.stamped)
    return abs(shift) > SAME_RATE * size or bool(one.spread) != bool(other.spread)


def _gaps(middle: float, rate_hz: float) -> Floats:
    low, high = max(0.0, middle - USUAL_PAUSE_S * rate_hz), middle + USUAL_PAUSE_S * rate_hz
    return np.linspace(low, high, int(np.clip(GAPS_PER_SAMPLE * (high - low), *GAP_COUNTS)))
