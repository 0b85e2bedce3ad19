"""One sensor's recent samples, joined into runs with no gap."""

import math
from array import array
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from shm_daemon.model.blocks import Block, NumberedBlock
from shm_daemon.util.arrays import Floats

JITTER_S = 0.015  # a block this close to its neighbour continues it; one sample lost at 50 Hz still shows
CLOCK_BLOCKS = 8  # a run's time is the mean of about this many stamps: jitter cancels and slow drift is followed
SAME_SENSOR_RATIO = 1.25  # a rate within this factor is a better measurement; one beyond it is another sampling
ROUNDING_S = 1e-6  # a smaller correction of the time is the rounding of a Unix time
LEAST_MATCH = 4  # samples that must agree before a block that goes on beyond them counts as a repeat of them


@dataclass
class _Run:
    """Samples with no gap between them, from ``t`` on. That time is the mean of what ``blocks`` stamps say."""

    t: float
    samples: "array[float]"
    segment: int  # 0 if the samples are not numbered
    blocks: int = 1


class SampleBuffer:
    """One sensor's recent samples. It takes blocks in any order, and cuts spans from them. A gap costs no memory.

    Blocks that follow each other are joined sample to sample whatever their stamps' jitter, since one sample
    dropped or doubled is a jump in phase. Where blocks overlap, the first to arrive stands.

    A ``NumberedBlock`` also dates the earlier samples of its segment anew, so that their count stays exact.
    """

    def __init__(self, sensor: str, rate_hz: float) -> None:
        self.sensor = sensor
        self.rate_hz = rate_hz
        self.size = 0
        self.segment = 0
        """The segment of the last numbered block."""
        self._runs: list[_Run] = []
        self._anchor = 0, 0.0  # the number of a sample in that segment, and its time

    @property
    def end(self) -> float:
        """The time of the sample that would follow the newest one; minus infinity when empty."""
        return self._end(self._runs[-1]) if self._runs else -math.inf

    def add(self, block: Block) -> None:
        if block.rate_hz != self.rate_hz:
            self._set_rate(block.rate_hz)
        segment = self._align(block) if isinstance(block, NumberedBlock) else 0
        samples = np.asarray(block.samples, dtype=np.float64)
        if segment and self._runs and self._runs[-1].segment == segment:
            newest = self._runs[-1]
            if abs(block.t - self._end(newest)) < self._half_sample:
                newest.samples.frombytes(samples.tobytes())
                self.size += len(samples)
                return
            self._fill_gaps(block, samples, segment, self._half_sample)
        else:
            self._fill_gaps(block, samples, segment, join_tolerance_s(block))

    def find(self, samples: Floats, t: float, tolerance_s: float) -> int | None:
        """The number under which these samples, or their start, are already held within ``tolerance_s`` of ``t``."""
        reach = math.ceil(tolerance_s * self.rate_hz)
        held = self.cut(t - reach / self.rate_hz, t + (len(samples) + reach + 1) / self.rate_hz)
        known = np.flatnonzero(np.isfinite(samples))
        if held is None or not len(known):
            return None
        shifts = np.flatnonzero(held.samples[known[0] : known[0] + 2 * reach + 1] == samples[known[0]])
        for shift in sorted(shifts.tolist(), key=lambda shift: abs(shift - reach))[:LEAST_MATCH]:
            there = held.samples[np.minimum(known + shift, len(held.samples) - 1)]
            both = np.isfinite(there)
            if both.sum() >= min(LEAST_MATCH, len(known)) and (there[both] == samples[known][both]).all():
                anchor_index, anchor_t = self._anchor
                return anchor_index + round((held.t - anchor_t) * self.rate_hz) + int(shift)
        return None

    def reaches(self, t: float) -> bool:
        """Whether the newest sample is the last one before ``t``, or later."""
        return self.end >= t - self._half_sample

    def covers(self, start: float, end: float) -> bool:
        """Whether every sample from ``start`` to ``end`` has arrived."""
        half = self._half_sample
        return any(run.t <= start + 2 * half and self._end(run) >= end - half for run in reversed(self._runs))

    def first_from(self, t: float) -> float:
        """The time of the first sample at or after ``t``; infinity if there is none."""
        return next((max(run.t, t) for run in self._runs if self._end(run) > t + self._half_sample), math.inf)

    def last_before(self, t: float) -> float:
        """Where the samples before ``t`` end; minus infinity if there are none."""
        ends = (min(self._end(run), t) for run in reversed(self._runs) if run.t < t - self._half_sample)
        return next(ends, -math.inf)

    def cut(self, start: float, end: float) -> Block | None:
        """The span on this sensor's grid, with NaN where nothing arrived. None if nothing did."""
        half = self._half_sample
        runs = [run for run in self._runs if run.t < end - half and self._end(run) > start + half]
        if not runs:
            return None
        t = runs[-1].t + round((start - runs[-1].t) * self.rate_hz) / self.rate_hz
        samples = np.full(max(1, round((end - t) * self.rate_hz)), np.nan)
        for run in runs:
            offset = round((run.t - t) * self.rate_hz)
            first, last = max(offset, 0), min(offset + len(run.samples), len(samples))
            if first < last:
                samples[first:last] = np.frombuffer(run.samples)[first - offset : last - offset]
        samples[np.isinf(samples)] = np.nan
        return Block(self.sensor, t, self.rate_hz, samples)

    def forget_before(self, t: float) -> None:
        self._runs = [run for run in self._runs if self._end(run) > t + self._half_sample]
        if self._runs and self._runs[0].t < t:
            oldest = self._runs[0]
            count = int((t - oldest.t) * self.rate_hz)
            del oldest.samples[:count]
            oldest.t += count / self.rate_hz
        self.size = sum(len(run.samples) for run in self._runs)

    @property
    def _half_sample(self) -> float:
        return 0.5 / self.rate_hz

    def _end(self, run: _Run) -> float:
        return run.t + len(run.samples) / self.rate_hz

    def _fill_gaps(self, block: Block, samples: Floats, segment: int, tolerance_s: float) -> None:
        """Offer the block to each gap that it touches, newest first. Nearly always that is just the open end."""
        lowest = bisect_right(self._runs, block.t + tolerance_s, key=lambda run: run.t)
        highest = max(lowest, bisect_right(self._runs, block.end - tolerance_s, key=lambda run: run.t))
        for index in range(highest, lowest - 1, -1):
            gap_start = self._end(self._runs[index - 1]) if index else -math.inf
            first = round((gap_start - block.t) * self.rate_hz) if gap_start > block.t + tolerance_s else 0
            last = round((self._runs[index].t - block.t) * self.rate_hz) if index < highest else len(samples)
            part = samples[first:last]
            if len(part) and gap_start < block.end - tolerance_s:
                self._runs.insert(index, _Run(block.t + first / self.rate_hz, array("d", part.tobytes()), segment))
                self.size += len(part)
                self._join(index + 1, tolerance_s)
                self._join(index, tolerance_s)

    def _set_rate(self, rate_hz: float) -> None:
        """Date the runs anew: the present segment about its anchor, and each other run from its end."""
        ratio = self.rate_hz / rate_hz
        _, pivot = self._anchor
        if not 1 / SAME_SENSOR_RATIO < ratio < SAME_SENSOR_RATIO:
            self.size, self._runs = 0, []
        for run in self._runs:
            if run.segment == self.segment:
                run.t = pivot + (run.t - pivot) * ratio
            else:
                run.t = self._end(run) - len(run.samples) / rate_hz
        self.rate_hz = rate_hz

    def _align(self, block: NumberedBlock) -> int:
        """Move the block's segment so that it passes through the block. Returns the segment."""
        if block.segment == self.segment:
            index, t = self._anchor
            shift = block.t - t - (block.index - index) / self.rate_hz
            if abs(shift) < ROUNDING_S:
                return block.segment
            for run in self._runs:
                if run.segment == block.segment:
                    run.t += shift
        self.segment = block.segment
        self._anchor = block.index, block.t
        return block.segment

    def _join(self, index: int, tolerance_s: float) -> None:
        """Append run ``index`` to the one before it, if it continues that one."""
        if not 0 < index < len(self._runs):
            return
        before, run = self._runs[index - 1], self._runs[index]
        error = run.t - self._end(before)
        if error > tolerance_s:
            return
        before.t += error * run.blocks / (before.blocks + run.blocks)
        before.blocks = min(before.blocks + run.blocks, CLOCK_BLOCKS)
        before.segment = max(before.segment, run.segment)
        before.samples.extend(run.samples)
        del self._runs[index]


def join_tolerance_s(block: Block) -> float:
    """How far a block's stamp may be off. Less than half its duration, or a lost block would pass for jitter."""
    return max(0.5 / block.rate_hz, min(JITTER_S, 0.5 * len(block.samples) / block.rate_hz))
