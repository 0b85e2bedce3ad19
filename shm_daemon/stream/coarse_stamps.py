"""Stamps that are cut or rounded to a coarse tick, such as a whole second.

``TickDetector`` finds the tick where blocks do not last a whole number of ticks. Where they nearly do, the stamps look
perfect and hide an error of the sampling rate, which ``SlipDetector`` finds.
"""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from shm_daemon.model.blocks import WHOLE_BURST_S, Block
from shm_daemon.stream.pauses import Continuity

TICKS_S = (1.0, 0.5, 0.25, 0.125, 0.1, 0.0625)  # tenths, and what single precision leaves; finer ones pass for jitter
MULTIPLE_S = 1e-4  # an interval this close to a multiple of a tick is one
KEPT_STAMPS = 24  # that the tick is sought in
LEAST_TICK_CHANGES = 3  # of the interval, by one tick: one late stamp makes as many, but in both directions
OTHER_RATE = 0.18  # of a block: stamps that keep missing it by more are of a rate that is never used
HARMONICS = 4  # of the sawtooth that the cutting adds to the times; higher ones are small, and like jitter

KEPT_SLIPS = 12  # chance losses are not evenly spaced so many times in a row
REGULAR_SLIPS = 4  # evenly spaced, before they are put down to the rate
SLIP_SPREAD = 0.1  # of the time between slips, by which a link's jitter may move one
ON_TIME_S = 0.25  # by which a link's jitter may move the interval between two arrivals
LOST_SHARE = 0.5  # of evenly spaced slips that must look like lost blocks; chance gives a slow node's far fewer
SLIP_MEMORY_S = 300.0  # for which an error is reported at least, as slips may come in clusters
FIRST_SLIP_S = 60.0  # a slip so soon after the start is more likely the rate than a clock step
KEPT_ARRIVALS = 40  # that the drift is sought in
DRIFT_SPAN_S = 8  # the drift is taken over so many seconds, which is long against a link's jitter
LEAST_SPANS = 4  # which must all agree, or jitter may look like a steady drift; of more, a few may not
LEAST_DRIFT = 0.003  # a smaller error of rate hardly moves the force


class TickDetector:
    """Finds the tick to which a sensor's stamps are cut.

    ``tick_s`` is 0 for fine stamps. It is also 0 while blocks seem to last whole ticks, since their stamps are then all
    off by the same amount.
    """

    def __init__(self) -> None:
        self.tick_s = 0.0
        self._found_s = 0.0  # the tick, whether or not it matters
        self._stamps: deque[float] = deque(maxlen=KEPT_STAMPS)
        self._interval_s = 0.0  # between the last two stamps
        self._equal_intervals = 0  # in a row

    def note(self, t: float, block_s: float, slipping: bool) -> None:
        """Take the stamp of a block that should last ``block_s``. If ``slipping``, it does not last whole ticks."""
        stamps = self._stamps
        if stamps:
            interval_s = t - stamps[-1]
            self._equal_intervals = self._equal_intervals + 1 if interval_s == self._interval_s else 1
            self._interval_s = interval_s
            if self._found_s and not _is_multiple(interval_s, self._found_s):
                self._found_s = _common_tick_s(self._found_s, interval_s)
        stamps.append(t)
        if not self._found_s and len(stamps) > 1 and block_s < WHOLE_BURST_S:
            self._found_s = self._find(block_s)
        self.tick_s = self._found_s if self._found_s and self._matters(block_s, slipping) else 0.0

    def _find(self, block_s: float) -> float:
        stamps = self._stamps
        if all(_whole_seconds_apart(earlier, later) for earlier, later in pairwise(stamps)):
            return 1.0
        if not 0 < abs(stamps[-1] - stamps[-2] - block_s) - MULTIPLE_S < TICKS_S[0]:
            return 0.0
        for tick_s in TICKS_S:
            if all(_is_multiple(later - earlier, tick_s) for earlier, later in pairwise(stamps)):
                ticks = [round((later - earlier) / tick_s) for earlier, later in pairwise(stamps)]
                changes = sum(abs(later - earlier) == 1 for earlier, later in pairwise(ticks))
                return tick_s if changes >= LEAST_TICK_CHANGES else 0.0
        return 0.0

    def _matters(self, block_s: float, slipping: bool) -> bool:
        """Whether it is the tick that makes the intervals differ from ``block_s``."""
        misfit_s = abs(self._interval_s - block_s)
        if misfit_s > OTHER_RATE * block_s and misfit_s * self._equal_intervals > 2 * self._found_s:
            return False
        return slipping or not _is_multiple(block_s, self._found_s)


class SlipDetector:
    """Finds the error of the sampling rate that stamps in whole seconds hide.

    Blocks of nearly a whole number of seconds get evenly spaced stamps, until the difference has added up to a second
    and one stamp slips. Blocks of 1.02 s, for example, slip every 51 s, which shows an error of 2%. A single slip may
    be a lost block or a clock step. Slips that recur are the rate. Until they do, a live sensor gives itself away by
    arriving ever earlier or later than its stamps say.

    A link that loses every tenth block of one second gives the same stamps as a node that is 10% slow. But the block
    after each loss arrives a second late, and its samples do not continue those before it.
    """

    def __init__(self) -> None:
        self._last: Block | None = None
        self._first_stamp = math.inf  # since which all have been whole seconds apart
        self._count = 0  # of the blocks since then
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=KEPT_ARRIVALS)  # stamps and host times
        self._drift = 0.0
        self._ambiguous_slips: deque[float] = deque(maxlen=KEPT_SLIPS)  # stamps; each may be a lost block
        self._looked_lost: deque[bool] = deque(maxlen=KEPT_SLIPS)  # for each of those
        self._last_sure_slip: float | None = None  # which no lost block explains
        self._slip_error = 0.0
        self._slip_error_until = -math.inf

    @property
    def error(self) -> float:
        """The share by which the rate may differ from the one that the stamps seem to show."""
        if self._last is None:
            return 0.0
        return max(self._slip_error if self._last.t < self._slip_error_until else 0.0, self._drift)

    def note(self, block: Block, now: float, period_s: float, continuity: Callable[[], Continuity]) -> None:
        """``continuity`` tells whether the block's samples continue the last one's. It is slow, and seldom asked."""
        last, self._last = self._last, block
        if last is None or not _whole_seconds_apart(last.t, block.t):
            self._first_stamp = block.t
            self._arrivals.clear()
            self._count = 0
            self._drift = 0.0
            return
        usual_s = round(len(last.samples) * period_s)
        # Of blocks that come together, in a batch or a backlog, only the last can show when its samples were taken.
        if self._arrivals and now - self._arrivals[-1][1] < len(last.samples) * period_s / 2:
            self._arrivals.pop()
        self._arrivals.append((block.t, now))
        self._count += 1
        if self._count % max(1, DRIFT_SPAN_S // max(usual_s, 1)) == 0 and usual_s < WHOLE_BURST_S:
            self._drift = self._measure_drift()
        slip_s = round(block.t - last.t) - usual_s
        if not usual_s or abs(slip_s) != 1 or block.has_samples_of(last):
            return
        if slip_s < 0 or usual_s > 1:
            self._note_sure_slip(block.t)
        elif self._came_a_second_late():
            self._note_ambiguous_slip(block.t, looks_lost=True)
        elif (found := continuity()) == "continuous":
            self._note_sure_slip(block.t)
        else:
            self._note_ambiguous_slip(block.t, looks_lost=found == "broken")

    def _came_a_second_late(self) -> bool:
        """Whether the last block took two seconds to arrive, in a stream where over a third take one."""
        intervals_s = [later - earlier for (_, earlier), (_, later) in pairwise(self._arrivals)]
        on_time = sum(abs(each - 1) < ON_TIME_S for each in intervals_s)
        return 3 * on_time > len(intervals_s) and abs(intervals_s[-1] - 2) < ON_TIME_S

    def _note_sure_slip(self, t: float) -> None:
        if self._last_sure_slip is not None:
            self._report(t, t - self._last_sure_slip, memory_s=SLIP_MEMORY_S)
        elif t - self._first_stamp < FIRST_SLIP_S:
            self._report(t, t - self._first_stamp, memory_s=FIRST_SLIP_S)
        self._last_sure_slip = t

    def _note_ambiguous_slip(self, t: float, looks_lost: bool) -> None:
        slips = self._ambiguous_slips
        slips.append(t)
        self._looked_lost.append(looks_lost)
        if sum(self._looked_lost) >= LOST_SHARE * len(slips):
            return
        spacings = [later - earlier for earlier, later in pairwise(slips)]
        if len(slips) >= REGULAR_SLIPS and max(spacings) - min(spacings) <= 1 + SLIP_SPREAD * min(spacings):
            self._report(t, spacings[-1], memory_s=0.0)

    def _report(self, t: float, spacing_s: float, memory_s: float) -> None:
        """The stamps slip by a second every ``spacing_s``."""
        if spacing_s > 0:
            self._slip_error = 1 / spacing_s
            self._slip_error_until = t + max(2 * spacing_s, memory_s)

    def _measure_drift(self) -> float:
        """The share by which the arrivals steadily gain on the stamps or fall behind them, if they do."""
        if len(self._arrivals) <= LEAST_SPANS:
            return 0.0
        arrivals = np.array(self._arrivals)
        span = math.ceil(DRIFT_SPAN_S / max(float(np.median(np.diff(arrivals[:, 0]))), 1.0))
        stamped_s, arrived_s = (arrivals[span:] - arrivals[:-span]).T
        plain = (np.abs(arrived_s - stamped_s) < 0.5) & (stamped_s > 0)  # more is a slip, a stall or a backlog
        if plain.sum() < max(span, LEAST_SPANS):
            return 0.0
        drifts = np.sort(arrived_s[plain] / stamped_s[plain] - 1)
        outliers = (len(drifts) - LEAST_SPANS) // 4
        if drifts[outliers] > LEAST_DRIFT or drifts[-1 - outliers] < -LEAST_DRIFT:
            return abs(float(drifts[len(drifts) // 2]))
        return 0.0


def tick_rate_error(tick_s: float, block_s: float, span_s: float) -> float:
    """The standard error, as a share, of a sampling rate that is fitted to coarse stamps over ``span_s``.

    Cutting adds a sawtooth to the times. It averages out only over its teeth, which are long where a few blocks last
    nearly a whole number of ticks.
    """
    variance = 0.0
    for harmonic in range(1, HARMONICS + 1):
        turns = harmonic * block_s / tick_s
        teeth = abs(turns - round(turns)) * span_s / block_s
        variance += (tick_s / (math.pi * harmonic * span_s) / max(teeth, 0.5)) ** 2
    return math.sqrt(variance + (tick_s / (HARMONICS * span_s)) ** 2 * block_s / span_s)


def _whole_seconds_apart(earlier: float, later: float) -> bool:
    """Only the interval tells, since stamps of a block's end or from a device's start have been shifted."""
    return abs(later - earlier - round(later - earlier)) < MULTIPLE_S


def _common_tick_s(one_s: float, other_s: float) -> float:
    """The coarsest tick of which both are multiples, or 0."""
    return next((tick_s for tick_s in TICKS_S if _is_multiple(one_s, tick_s) and _is_multiple(other_s, tick_s)), 0.0)


def _is_multiple(seconds: float, tick_s: float) -> bool:
    return abs((seconds + tick_s / 2) % tick_s - tick_s / 2) < MULTIPLE_S
