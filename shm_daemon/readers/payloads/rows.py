"""From rows, each with its own time, to blocks of evenly spaced samples with NaN for the rows that were lost.

Rows are counted, not snapped to the nominal rate, and each block is dated by the stamps of its own rows. So the true
sampling rate stays in the blocks' times for the stream to measure, and so does any error in the count.

A row's *step* is the number of sample periods since the row before it: one, unless rows were lost. *Precise* stamps
show each step by themselves. In *jittery* ones, a loss only shows in that it delays all the rows after it.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shm_daemon.model.blocks import Block, UncertainBlock
from shm_daemon.readers.payloads.limits import MAX_SAMPLES, PayloadError
from shm_daemon.util.arrays import MAD_TO_SIGMA, Floats, Integers

BLOCK_S = 1.0  # rows are gathered for this long, since the stream's work goes by the block
LONGEST_COUNTED_S = 5.0  # over a longer gap the count would be a guess, so the stream is left to judge it
PERIOD_ROWS = 500  # behind the period: enough to count across the longest gap
HOLE_PERIODS = 1.5  # between two rows, if a late one is to fit in
MAX_LONG_GAPS = 100  # in one message; with more, its rows are no samples at this rate
SHARED_TIMES = 1 / 3  # of the rows: beyond this, the stamps do not order them
STOPPED_CLOCK_S = 10.0  # of rows with one time: a clock that has stopped, not a coarse one

LEAST_INTERVALS = 8  # fewer tell neither the period nor the jitter
LEAST_FITTED = 125  # rows; in jittery stamps, fewer tell the period no better than rate_hz does
PRECISE_JITTER = 0.1  # periods: below this deviation of the intervals, rounding each is safe to five sigma
SUSPECT_PERIODS = 1.2  # in jittery stamps, a shorter interval is not examined for a loss
EVIDENT_PERIODS = 4  # from this on, an interval is a gap whatever the jitter
LEAST_PAUSE_PERIODS, PAUSE_SIGMAS = 0.1, 5.0  # a shorter delay is rounding or jitter
LONGEST_PAUSE_S = 0.25  # over a longer gap, the period is not known well enough to tell a pause from a loss
RECURRING_RUNS = 3  # of one length, between gaps: chance losses seldom leave so many
NEIGHBOUR_ROWS = 25  # on either side of an interval: their median stamp has a quarter of the jitter

_Row = tuple[float, float]  # a time and a value


class RowGrid:
    """Gathers one sensor's rows, and hands them out as blocks. Its methods raise PayloadError."""

    def __init__(self, sensor: str, rate_hz: float) -> None:
        self._sensor, self._rate_hz = sensor, rate_hz
        self._block_rows = max(NEIGHBOUR_ROWS, round(BLOCK_S * rate_hz))
        self._memory_rows = max(PERIOD_ROWS, round(2 * LONGEST_COUNTED_S * rate_hz))
        self._longest_gap_s = max(LONGEST_COUNTED_S, 2 / rate_hz)
        self._refused_t = math.nan  # the time of the last rows that were refused for sharing it
        self._refused_rows = 0  # how many have had that time
        self._restart()

    def _restart(self) -> None:
        self._times: list[float] = []
        self._values: list[float] = []
        self._steps: list[int] = []  # of the first rows, which have been handed out

    @property
    def waiting(self) -> bool:
        return len(self._times) > len(self._steps)

    def add(self, times: Sequence[float], samples: Floats) -> list[Block]:
        """Take one message's rows, in any order."""
        rows = list(zip(times, samples.tolist(), strict=True))
        if times[0] > times[-1]:
            rows.reverse()
        rows = sorted(dict.fromkeys(rows), key=lambda row: row[0])
        if sum(b[0] - a[0] > self._longest_gap_s for a, b in pairwise(rows)) > MAX_LONG_GAPS:
            raise PayloadError("the rows are seconds apart; check rate_hz and payload.time_unit")
        blocks: list[Block] = []
        if self._times and rows[0][0] <= self._times[-1]:
            blocks, rows = self._sort_out_old(rows)
        for t, value in rows:
            if self._times and t - self._times[-1] > self._longest_gap_s:
                blocks += self.flush()
                self._restart()
            self._times.append(t)
            self._values.append(value)
        return blocks + self._hand_out(final=False)

    def flush(self) -> list[Block]:
        return self._hand_out(final=True)

    def _sort_out_old(self, rows: list[_Row]) -> tuple[list[Block], list[_Row]]:
        """Deal with rows that are not newer than the last. Returns any blocks that this ends, and the rows to add."""
        newest = self._times[-1]
        old = bisect_right(rows, newest, key=lambda row: row[0])
        unknown = [row for row in rows[:old] if not self._take_old_row(*row)]
        if unknown and unknown[0][0] < newest and 2 * len(unknown) > old:
            # The clock has stepped back, or old rows are being sent again. The stream can tell which.
            blocks = self.flush()
            self._restart()
            return blocks, rows
        return [], [row for row in unknown if row[0] == newest] + rows[old:]

    def _take_old_row(self, t: float, value: float) -> bool:
        """Whether a row that is not the newest is a repeat, or late. A late one is used if its block is still here."""
        times, index = self._times, bisect_left(self._times, t)
        same = self._values[index : bisect_right(times, t)]
        if same:
            return value in same or (math.isnan(value) and any(map(math.isnan, same)))
        if index == 0 or (times[index] - times[index - 1]) * self._rate_hz < HOLE_PERIODS:
            return False
        if index >= len(self._steps):
            times.insert(index, t)
            self._values.insert(index, value)
        return True

    def _hand_out(self, final: bool) -> list[Block]:
        """Blocks of the rows that have not gone out yet, if they are enough or ``final``."""
        done, end = len(self._steps), len(self._times)
        if end - done < (1 if final else self._block_rows):
            return []
        first = max(0, done - PERIOD_ROWS)
        times = np.array(self._times[first:])
        known = np.array(self._steps[first + 1 :], dtype=np.int64)
        if len(times) >= NEIGHBOUR_ROWS and np.mean(np.diff(times) == 0) > SHARED_TIMES:
            return self._refuse_shared_times(clock_stands_still=times[-1] == times[0])
        if precise := _precise_period_s(times, 1 / self._rate_hz):
            period_s = precise
            if len(resumes := rows_after_pauses(times, period_s)):
                return self._hand_out_runs(resumes + first, period_s, final)
            steps = _precise_steps(times[len(known) :], period_s)
        else:
            if not final:
                end -= NEIGHBOUR_ROWS  # a step is judged by the rows after it
                if end - done < self._block_rows:
                    return []
            # Too short a period finds false losses, which would shorten it further.
            period_s = max(_fitted_period_s(times, known) or 0.0, 1 / self._rate_hz)
            steps = _jittery_steps(times, known, period_s)[len(known) :]
        if not done:
            steps = np.concatenate([[1], steps])  # for the very first row
        steps = steps[: end - done]
        self._check_gaps(steps)
        stamps, values = times[done - first : end - first], np.array(self._values[done:end])
        parts = np.array_split(np.arange(len(steps)), max(1, len(steps) // self._block_rows))
        blocks = [self._block(stamps[part], values[part], steps[part], period_s, bool(precise)) for part in parts]
        self._settle(steps.tolist())
        return blocks

    def _refuse_shared_times(self, clock_stands_still: bool) -> list[Block]:
        """Drop rows that their stamps do not order. Those of a stopped clock go on, for the stream to name as such."""
        t = self._times[-1]
        values = np.array(self._values[len(self._steps) :])
        self._restart()
        if t != self._refused_t:
            self._refused_t, self._refused_rows = t, 0
        self._refused_rows += len(values)
        if clock_stands_still and self._refused_rows > STOPPED_CLOCK_S * self._rate_hz:
            return [Block(self._sensor, t, self._rate_hz, values)]
        raise PayloadError("many rows share one time; set payload.device if devices mix, or payload.time: none")

    def _hand_out_runs(self, resumes: Integers, period_s: float, final: bool) -> list[Block]:
        """One block for each run of rows between pauses, which the stream fills. The runs start at ``resumes``."""
        done, end = len(self._steps), len(self._times)
        cuts = [done, *resumes[resumes > done].tolist()]
        if final:
            cuts.append(end)
        elif end - cuts[-1] >= 2 * self._block_rows:  # a short rest would not show the stream the next pause
            cuts.append(end - self._block_rows)
        blocks, settled = [], []
        for first, last in pairwise(cuts):
            times = np.array(self._times[first:last])
            steps = np.concatenate([[1], _precise_steps(times, period_s)])
            self._check_gaps(steps)
            blocks.append(self._block(times, np.array(self._values[first:last]), steps, period_s, precise=True))
            settled += steps.tolist()
        self._settle(settled)
        return blocks

    def _check_gaps(self, steps: Integers) -> None:
        if steps.sum(dtype=float) - len(steps) > max(MAX_SAMPLES, self._memory_rows):
            self._restart()
            raise PayloadError(f"the gaps between the rows span over {MAX_SAMPLES} samples; check rate_hz")

    def _settle(self, steps: list[int]) -> None:
        """Note the steps of rows that have gone out, and forget the oldest rows."""
        self._steps += steps
        if (surplus := len(self._steps) - self._memory_rows) > 0:
            del self._times[:surplus], self._values[:surplus], self._steps[:surplus]

    def _block(self, times: Floats, values: Floats, steps: Integers, period_s: float, precise: bool) -> Block:
        """The rows as a block. It starts with the gap before its first row, so that it follows the last block."""
        places = np.cumsum(steps) - 1
        samples = np.full(places[-1] + 1, np.nan)
        samples[places] = values
        t = times[0] + np.mean(times - times[0] - places * period_s)
        guessed = not precise and ((steps > 1) & (steps < EVIDENT_PERIODS)).any()
        return (UncertainBlock if guessed else Block)(self._sensor, float(t), self._rate_hz, samples)


def _precise_period_s(times: Floats, nominal_s: float) -> float | None:
    """The rows' own period, if each interval shows by itself how many periods it spans."""
    intervals = np.diff(times)
    if len(intervals) < LEAST_INTERVALS:
        return nominal_s
    usual = float(np.sort(intervals)[len(intervals) // 2])
    if usual <= 0:
        return None
    period_s = float(intervals[np.abs(intervals - usual) < usual / 2].mean())
    # Rows stamped in bunches are regular within each bunch, at a period that has nothing to do with the sampling.
    if period_s < nominal_s / 2 and period_s * len(intervals) < float(times[-1] - times[0]) / 2:
        return None
    misfits = np.abs(intervals / period_s - np.maximum(np.rint(intervals / period_s), 1))
    return period_s if MAD_TO_SIGMA * float(np.median(misfits)) < PRECISE_JITTER else None


def _precise_steps(times: Floats, period_s: float) -> Integers:
    """The periods from each row to the next. One stamp that is late or early is undone by those around it."""
    missing = np.concatenate([[0], np.cumsum(np.rint(np.diff(times) / period_s) - 1)])
    if len(missing) > 2:
        missing[1:-1] = np.median([missing[:-2], missing[1:-1], missing[2:]], axis=0)
    lasting = np.minimum.accumulate(missing[::-1])[::-1]
    steps: Integers = np.diff(np.maximum(lasting, 0)).astype(np.int64) + 1
    return steps


def rows_after_pauses(times: Floats, period_s: float) -> Integers:
    """The rows that follow a pause in the sampling, if there are pauses.

    Lost rows leave a whole number of periods, at random places. A pause lasts any time, or comes after each so many
    rows. The newest row is not judged, since its stamp may only be late.
    """
    delays = np.diff(times) / period_s - 1
    jitter = MAD_TO_SIGMA * float(np.median(np.abs(delays))) if len(delays) else 0.0
    least = max(LEAST_PAUSE_PERIODS, PAUSE_SIGMAS * jitter)
    lasting = np.minimum(delays[1:-1], np.minimum(delays[1:-1] + delays[:-2], delays[1:-1] + delays[2:]))
    gaps = np.flatnonzero((lasting > least) & (delays[1:-1] * period_s < LONGEST_PAUSE_S)) + 1
    if not len(gaps):
        return gaps
    runs = np.diff(gaps)
    recurring = len(runs) >= RECURRING_RUNS and np.ptp(runs) <= 1
    fractional = np.abs(delays[gaps] - np.rint(delays[gaps])) > least
    if len(runs) and np.median(runs) < LEAST_INTERVALS:  # the stamps are rounded, or many rows lost
        return gaps[:0]
    return (gaps if recurring or fractional.mean() > 0.5 else gaps[fractional]) + 1


def _fitted_period_s(times: Floats, known: Integers) -> float | None:
    """The slope of the first stamps, whose steps are ``known``, if they are enough."""
    if len(known) < LEAST_FITTED:
        return None
    places = np.concatenate([[0.0], np.cumsum(known)])
    places -= places.mean()
    return float(places @ (times[: len(places)] - times[0]) / (places @ places))


def _jittery_steps(times: Floats, known: Integers, period_s: float) -> Integers:
    """The periods from each row to the next, in stamps that jitter. The first rows have ``known`` steps."""
    steps = np.ones(len(times) - 1, dtype=np.int64)
    steps[: len(known)] = known
    intervals = np.diff(times) / period_s
    delays = np.concatenate([[0.0], np.cumsum(intervals - steps)])
    suspects = np.flatnonzero(intervals[len(known) :] > SUSPECT_PERIODS) + len(known)
    # Evident gaps first, so that none is laid to the jitter beside it.
    for index in suspects[np.argsort(intervals[suspects] < EVIDENT_PERIODS, kind="stable")]:
        before = np.sort(delays[max(0, index + 1 - NEIGHBOUR_ROWS) : index + 1])
        after = np.sort(delays[index + 1 : index + 1 + NEIGHBOUR_ROWS])
        lost = round(min(after[len(after) // 2] - before[len(before) // 2], after[0] - before[0], intervals[index]))
        if lost > 0:
            steps[index] += lost
            delays[index + 1 :] -= lost
    return steps
