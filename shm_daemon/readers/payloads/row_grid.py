"""From rows, each with its own time, to blocks of evenly spaced samples with NaN for the rows that were lost.

Rows are counted, not snapped to the nominal rate, and each block is dated by the stamps of its own rows. So the true
rate stays in the blocks' times for the stream to measure, and so does any error in the count.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shm_daemon.model.blocks import Block, UncertainBlock
from shm_daemon.readers.payloads.limits import MAX_SAMPLES, PayloadError
from shm_daemon.readers.payloads.row_steps import (
    EVIDENT_PERIODS,
    WITNESS_ROWS,
    blurred_steps,
    fitted_period_s,
    pauses,
    sharp_period_s,
    sharp_steps,
)
from shm_daemon.util.arrays import Floats, Integers

BLOCK_S = 1.0  # rows are gathered for this long, since the stream's work goes by the block
LONGEST_FILL_S = 5.0  # over a longer gap the count would be a guess, so the stream is left to judge it
PERIOD_ROWS = 500  # behind the period: enough to count across the longest fill
HOLE_PERIODS = 1.5  # between two rows, if a late one is to fit in
MAX_BREAKS = 100  # in one message; with more, its rows are no samples at this rate
SHARED_TIMES = 1 / 3  # of the rows: beyond this, the stamps do not order them
STILL_S = 10.0  # of rows with one time: a clock that has stopped, not a coarse one

_Row = tuple[float, float]


class RowGrid:
    def __init__(self, sensor: str, rate_hz: float) -> None:
        self._sensor, self._rate_hz = sensor, rate_hz
        self._block_rows = max(WITNESS_ROWS, round(BLOCK_S * rate_hz))
        self._memory_rows = max(PERIOD_ROWS, round(2 * LONGEST_FILL_S * rate_hz))
        self._longest_s = max(LONGEST_FILL_S, 2 / rate_hz)
        self._still = math.nan, 0  # the time of the last rows that were refused, and how many had it
        self._restart()

    def _restart(self) -> None:
        self._times: list[float] = []
        self._values: list[float] = []
        self._steps: list[int] = []  # up to each row that has been handed out, from the row before it

    @property
    def waiting(self) -> bool:
        return len(self._times) > len(self._steps)

    def add(self, times: Sequence[float], samples: Floats) -> list[Block]:
        """Take one message's rows, in any order."""
        rows = list(zip(times, samples.tolist(), strict=True))
        if times[0] > times[-1]:
            rows.reverse()
        rows = sorted(dict.fromkeys(rows), key=lambda row: row[0])
        if sum(b[0] - a[0] > self._longest_s for a, b in pairwise(rows)) > MAX_BREAKS:
            raise PayloadError("the rows are seconds apart; check rate_hz and payload.time_unit")
        blocks: list[Block] = []
        if self._times and rows[0][0] <= self._times[-1]:
            behind = bisect_right(rows, self._times[-1], key=lambda row: row[0])
            strange = [row for row in rows[:behind] if not self._absorb(*row)]
            if strange and strange[0][0] < self._times[-1] and 2 * len(strange) > behind:
                # The clock has stepped back, or old rows are being sent again. The stream can tell which.
                blocks += self.flush()
                self._restart()
            else:
                rows = [row for row in strange if row[0] == self._times[-1]] + rows[behind:]
        for t, value in rows:
            if self._times and t - self._times[-1] > self._longest_s:
                blocks += self.flush()
                self._restart()
            self._times.append(t)
            self._values.append(value)
        return blocks + self._hand_out(final=False)

    def flush(self) -> list[Block]:
        return self._hand_out(final=True)

    def _absorb(self, t: float, value: float) -> bool:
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
        done, end = len(self._steps), len(self._times)
        if end - done < (1 if final else self._block_rows):
            return []
        first = max(0, done - PERIOD_ROWS)
        times, known = np.array(self._times[first:]), np.array(self._steps[first + 1 :], dtype=np.int64)
        if len(times) >= WITNESS_ROWS and np.mean(np.diff(times) == 0) > SHARED_TIMES:
            t, values = self._times[-1], np.array(self._values[done:])
            self._restart()
            self._still = t, len(values) + self._still[1] * (t == self._still[0])
            if self._still[1] > STILL_S * self._rate_hz and times[-1] == times[0]:
                return [Block(self._sensor, t, self._rate_hz, values)]  # for the stream to name as the cause
            raise PayloadError("many rows share one time; set payload.device if devices mix, or payload.time: none")
        if sharp := sharp_period_s(times, 1 / self._rate_hz):
            period_s = sharp
            if len(resumes := pauses(times, period_s)):
                return self._hand_out_runs(resumes + first, period_s, final)
            steps = sharp_steps(times[len(known) :], period_s)
        else:
            if not final and (end := end - WITNESS_ROWS) - done < self._block_rows:
                return []
            # Too short a period finds false losses, which would shorten it further.
            period_s = max(fitted_period_s(times, known) or 0.0, 1 / self._rate_hz)
            steps = blurred_steps(times, known, period_s)[len(known) :]
        steps = (steps if done else np.concatenate([[1], steps]))[: end - done]
        self._check_gaps(steps)
        stamps, values = times[done - first : end - first], np.array(self._values[done:end])
        parts = np.array_split(np.arange(len(steps)), max(1, len(steps) // self._block_rows))
        blocks = [self._block(stamps[part], values[part], steps[part], period_s, bool(sharp)) for part in parts]
        self._settle(steps.tolist())
        return blocks

    def _hand_out_runs(self, resumes: Integers, period_s: float, final: bool) -> list[Block]:
        """One block for each run of rows between pauses, which the stream bridges. Rows ``resumes`` follow those."""
        done, end = len(self._steps), len(self._times)
        cuts = [done, *resumes[resumes > done].tolist()]
        if final:
            cuts.append(end)
        elif end - cuts[-1] >= 2 * self._block_rows:  # a short rest would not show the stream the next pause
            cuts.append(end - self._block_rows)
        blocks, settled = [], []
        for first, last in pairwise(cuts):
            times = np.array(self._times[first:last])
            steps = np.concatenate([[1], sharp_steps(times, period_s)])
            self._check_gaps(steps)
            blocks.append(self._block(times, np.array(self._values[first:last]), steps, period_s, True))
            settled += steps.tolist()
        self._settle(settled)
        return blocks

    def _check_gaps(self, steps: Integers) -> None:
        if steps.sum(dtype=float) - len(steps) > max(MAX_SAMPLES, self._memory_rows):
            self._restart()
            raise PayloadError(f"the gaps between the rows span over {MAX_SAMPLES} samples; check rate_hz")

    def _settle(self, steps: list[int]) -> None:
        self._steps += steps
        if (surplus := len(self._steps) - self._memory_rows) > 0:
            del self._times[:surplus], self._values[:surplus], self._steps[:surplus]

    def _block(self, times: Floats, values: Floats, steps: Integers, period_s: float, sharp: bool) -> Block:
        """It starts with the gap before its first row, so that it follows the last block without a break."""
        places = np.cumsum(steps) - 1
        samples = np.full(places[-1] + 1, np.nan)
        samples[places] = values
        t = times[0] + np.mean(times - times[0] - places * period_s)
        guessed = not sharp and ((steps > 1) & (steps < EVIDENT_PERIODS)).any()
        return (UncertainBlock if guessed else Block)(self._sensor, float(t), self._rate_hz, samples)
