"""A sensor's true sampling rate, from its stamps.

``RateFit`` measures it closely, from blocks whose sample numbers are known. ``WrongRateDetector`` notices a rate so
wrong that the blocks cannot be numbered in the first place.
"""

import math
from statistics import median

from shm_daemon.model.blocks import WHOLE_BURST_S, Block
from shm_daemon.stream.buffer import JITTER_S
from shm_daemon.stream.coarse_stamps import tick_rate_error

MEMORY_S = 300.0  # of stamps in the fit: long against jitter, short against an oscillator's warming
MEMORY_BLOCKS = 32.0  # but at least this many, where blocks are long
OFFSET_BLOCKS = 8.0  # the line's offset is the mean of about this many stamps
JITTER_BLOCKS = 64.0  # and the jitter that of this many
USUAL_JITTER_S = 0.03  # assumed until it is measured
USUAL_DEVIATION = 0.05  # of a cheap oscillator from its nominal rate; holds back the first, noisy estimates
FIRST_TOLERANCE_S = 0.25  # what jitter may add to a stamp, until it is measured
FIRST_TOLERANCE_SHARE = 0.12  # and what a wrong rate may add, as a share of the time since the last stamp
LEAST_STAMP_INTERVALS = 3  # intervals between stamps, before their scatter says anything
TOLERANCE_SIGMAS = 5.0  # jitter does not reach this far
WORST_MARGIN = 1.5  # times the largest recent residual: lets the tolerance grow faster than the measured jitter
NOMINAL_WITHIN = 3e-4  # a clock that drifts by 200 ppm measures no better, so the nominal rate stands within this
BEND_JITTERS = 1.5  # stamps scatter about a straight line by less than this many times their measured jitter
BEND_TICKS = 0.32  # and coarse stamps by 0.29 of their tick
TICK_SIGMAS = 3.0  # of the line's own error, beyond the half tick by which a coarse stamp may be off
TREND_SIGMAS = 1.2  # of the jitter: six times what the mean residual shows by chance
TREND_DEVIATION = 5e-4  # a smaller change of rate is left to the fit's fading memory
TREND_BLOCKS = 3  # one late stamp lifts the mean residual for fewer

SUSPECT_MISFITS = 4  # in a row and beyond the jitter; chance losses seldom space so many blocks alike
CERTAIN_MISFITS = 12  # in a row and of any size; jitter does this once in 3·10⁹ blocks
LEAST_MISFIT = 0.002  # of a block's duration: the line through the stamps follows less by itself
ALIKE_SHARE = 0.35  # intervals within this share of each other differ by jitter, not by a lost block


class RateFit:
    """A straight line through stamps (y) against sample numbers (x), by least squares with a fading memory.

    Its slope is ``period_s``, the time from one sample to the next. All segments of the stream share the slope, and
    each has an intercept of its own.
    """

    def __init__(self, nominal_hz: float, expected_hz: float | None = None) -> None:
        self.nominal_hz = nominal_hz
        self._expected_s = self.period_s = 1 / (expected_hz or nominal_hz)
        self.steps = 0
        """The number of intervals between stamps that have been fitted."""
        self.error = 0.0
        """The standard error of the rate, as a share of it. With no stamps to go by, the expected rate is trusted."""
        self.jitter_s = 0.0
        """One standard deviation of the stamps, widened while it rests on few."""
        self.tick_s = 0.0
        """What the stamps are cut to, if that is coarse. Their errors are then bounded, and known beforehand."""
        self.uses_reference = False
        """Whether the rate is taken from the reference fit that was given to ``add``."""
        self.span_s = 0.0
        """Of the stamps that still count."""
        self._sxx = self._sxy = self._syy = 0.0  # sums of products about each segment's means
        self._total_weight = 0.0  # of the stamps in those sums
        self._jitter_variance = 0.0
        self._jitter_count = 0
        self._worst_residual_s = 0.0
        self.begin(0.0)

    def begin(self, t: float, index: int = 0) -> None:
        """Start a segment at sample ``index``, which is stamped ``t``."""
        self._origin = t
        self._segment_weight = 1.0
        self._mean_x, self._mean_y = float(index), 0.0
        self._last_x, self._last_y = index, 0.0
        self._last_step, self._last_slope = 0, 0.0
        self._offset_s = 0.0  # of the recent stamps from the line
        self._trend_s = 0.0  # their mean residual, even with that offset
        self._trending_blocks = 0

    def time(self, index: int) -> float:
        """When sample ``index`` of the present segment was taken."""
        return self._origin + self._line(index) + self._offset_s

    def add(self, index: int, t: float, reference: "RateFit | None" = None) -> None:
        """Take the stamp of sample ``index``. One that is not the newest is ignored.

        The rate of a ``reference`` is used if it is better known, and within what the stamps allow.
        """
        step = index - self._last_x
        if step <= 0:
            return
        y = t - self._origin
        elapsed_s = step * self.period_s
        self._update_jitter(step, (y - self._last_y) / step)
        self._update_sums(index, y, elapsed_s)
        self._update_period(elapsed_s)
        self.uses_reference = reference is not None and self._adopt(reference)
        if self.steps >= LEAST_STAMP_INTERVALS:
            self._update_trend(y - self._line(index) - self._offset_s, elapsed_s)

    @property
    def outdated(self) -> bool:
        """Whether the stamps have left the line for good, as when the rate changes."""
        return self._trending_blocks >= TREND_BLOCKS

    @property
    def rate_hz(self) -> float:
        """The nominal rate, unless the stamps show another."""
        deviation = abs(self.period_s * self.nominal_hz - 1)
        same = deviation < NOMINAL_WITHIN or (self.steps >= LEAST_STAMP_INTERVALS and deviation < 2 * self.error)
        return self.nominal_hz if same else 1 / self.period_s

    def tolerance_s(self, ahead_s: float) -> float:
        """How far from the line a stamp may lie that comes ``ahead_s`` after the last, by jitter or as others did."""
        if self.tick_s and self.steps >= LEAST_STAMP_INTERVALS:
            line_s = TICK_SIGMAS * (self.error * (self.span_s / 2 + ahead_s) + self.jitter_s / self._segment_weight)
            return self.tick_s / 2 + USUAL_JITTER_S + min(line_s, self.tick_s / 2 + FIRST_TOLERANCE_SHARE * ahead_s)
        return max(self.tick_s + self.jitter_tolerance_s(ahead_s), WORST_MARGIN * self._worst_residual_s)

    def jitter_tolerance_s(self, ahead_s: float) -> float:
        """The same, by the jitter and the rate's error alone."""
        if self.steps < LEAST_STAMP_INTERVALS:
            return FIRST_TOLERANCE_S + FIRST_TOLERANCE_SHARE * ahead_s
        return TOLERANCE_SIGMAS * (self.jitter_s + self.error * ahead_s)

    def _line(self, index: int) -> float:
        return self._mean_y + (index - self._mean_x) * self.period_s

    def _update_jitter(self, step: int, slope: float) -> None:
        """Measure the jitter by the change of slope from one interval to the next, which no error of rate enters."""
        if self._last_step:
            a, b = 1 / step, 1 / self._last_step
            variance = (slope - self._last_slope) ** 2 / (a * a + (a + b) ** 2 + b * b)
            self._jitter_count += 1
            self._jitter_variance += (variance - self._jitter_variance) / min(self._jitter_count, JITTER_BLOCKS)
            self.jitter_s = math.sqrt(self._jitter_variance) * (1 + 2 / self._jitter_count)
        self._last_step, self._last_slope = step, slope

    def _update_sums(self, x: int, y: float, elapsed_s: float) -> None:
        keep = 1 - min(elapsed_s / MEMORY_S, 1 / MEMORY_BLOCKS)
        dx, dy = x - self._mean_x, y - self._mean_y
        self._segment_weight = keep * self._segment_weight + 1
        self._mean_x += dx / self._segment_weight
        self._mean_y += dy / self._segment_weight
        self._sxx = keep * self._sxx + dx * (x - self._mean_x)
        self._sxy = keep * self._sxy + dx * (y - self._mean_y)
        self._syy = keep * self._syy + dy * (y - self._mean_y)
        self._total_weight = keep * self._total_weight + 1
        self._last_x, self._last_y = x, y
        self.steps += 1
        self.span_s = min(self.span_s + elapsed_s, 2 * MEMORY_S)

    def _update_period(self, elapsed_s: float) -> None:
        """Solve for the slope, drawn towards the expected one while the stamps say little."""
        if self.tick_s:
            self.jitter_s = self.tick_s / math.sqrt(12)
            variance = self.jitter_s**2
        else:
            variance = self._jitter_variance if self._jitter_count else USUAL_JITTER_S**2
        prior = variance / (USUAL_DEVIATION * self._expected_s) ** 2
        self.period_s = max((self._sxy + prior * self._expected_s) / (self._sxx + prior), self._expected_s / 2)
        self.error = self._coarse_error(elapsed_s) if self.tick_s else self._fine_error()

    def _fine_error(self) -> float:
        if self.steps < LEAST_STAMP_INTERVALS:
            return abs(self._sxy / self._sxx / self._expected_s - 1)
        # Scatter beyond the jitter is a bend or a step in the line, which more stamps do not average away.
        scatter = (self._syy - self._sxy**2 / self._sxx) / self._total_weight
        bend = max(0.0, scatter - (BEND_JITTERS * self.jitter_s) ** 2)
        return math.sqrt((self.jitter_s**2 + bend * self._total_weight) / self._sxx) / self.period_s

    def _coarse_error(self, block_s: float) -> float:
        scatter = (self._syy - self._sxy**2 / self._sxx) / self._total_weight
        bend = max(0.0, scatter - (BEND_TICKS * self.tick_s) ** 2)
        span_s = math.sqrt(12 * self._sxx / self._total_weight) * self.period_s
        return math.hypot(tick_rate_error(self.tick_s, block_s, span_s), math.sqrt(12 * bend) / span_s)

    def _adopt(self, reference: "RateFit") -> bool:
        """Take the reference's rate if it is the better one, and say whether it was."""
        better = reference.steps >= LEAST_STAMP_INTERVALS and reference.error < self.error
        if better and abs(reference.period_s / self.period_s - 1) < TICK_SIGMAS * self.error:
            self.period_s, self.error = reference.period_s, reference.error
            return True
        return False

    def _update_trend(self, residual_s: float, elapsed_s: float) -> None:
        """Follow the recent stamps, and count the blocks for which they have kept to one side of the line."""
        self._offset_s = 0.0 if self.tick_s else self._offset_s + residual_s / OFFSET_BLOCKS
        self._trend_s += (residual_s - self._trend_s) / OFFSET_BLOCKS
        self._worst_residual_s = max(abs(residual_s), self._worst_residual_s * (1 - 1 / JITTER_BLOCKS))
        limit_s = max(TREND_SIGMAS * self.jitter_s, self.tick_s / 2, TREND_DEVIATION * OFFSET_BLOCKS * elapsed_s)
        self._trending_blocks = self._trending_blocks + 1 if abs(self._trend_s) > limit_s else 0


class WrongRateDetector:
    """Notices a wrong sampling rate that would pass for jitter, lost blocks or clock steps.

    It counts misfits: blocks that come too soon, or too late, after the one that arrived before them. It needs no line
    through the stamps, so it is not misled when that line is.
    """

    def __init__(self, burst_period_s: float) -> None:
        self._sleep_s = burst_period_s / 2 or math.inf  # a longer interval lies between two bursts
        self._last: tuple[float, int] | None = None  # a stamp, and its block's size
        self._misfit_periods: list[float] = []  # the sample period that each of the latest misfits in a row implies
        self._large_misfits = 0  # those of them that are beyond the tolerance
        self._tolerance_s = 0.0  # as it was before the misfits could widen it
        self._ever_fitted = False

    @property
    def suspect(self) -> bool:
        """Whether the rate is probably wrong, though the true one is not yet clear."""
        return self._large_misfits >= (SUSPECT_MISFITS if self._ever_fitted else SUSPECT_MISFITS // 2)

    def note(self, block: Block, period_s: float, tolerance_s: float, tick_s: float) -> float | None:
        """Take the next block to arrive. Returns the true rate in Hz once it is clear that ``period_s`` is wrong."""
        last, self._last = self._last, (block.t, len(block.samples))
        if last is None:
            return None
        last_t, last_size = last
        interval_s, expected_s = block.t - last_t, last_size * period_s
        if interval_s == 0 or interval_s >= self._sleep_s or interval_s - tolerance_s > expected_s >= WHOLE_BURST_S:
            return None
        misfit_s = abs(interval_s - expected_s)
        if misfit_s <= tolerance_s:
            self._ever_fitted = True
        if interval_s < 0 or misfit_s <= max(min(JITTER_S, tolerance_s), tick_s, LEAST_MISFIT * expected_s):
            self._forget_misfits()
            return None
        implied_s = interval_s / last_size
        if not self._is_like_earlier_misfits(implied_s, period_s):
            self._forget_misfits()
            self._tolerance_s = tolerance_s
        periods = self._misfit_periods
        periods.append(implied_s)
        if misfit_s > self._tolerance_s:
            self._large_misfits += 1
        if len(periods) < CERTAIN_MISFITS:
            return None
        self._forget_misfits()
        return len(periods) / sum(periods)

    def _is_like_earlier_misfits(self, implied_s: float, period_s: float) -> bool:
        earlier = self._misfit_periods
        if not earlier or (implied_s > period_s) != (earlier[0] > period_s):
            return False
        return abs(implied_s / median(earlier) - 1) <= ALIKE_SHARE

    def _forget_misfits(self) -> None:
        self._misfit_periods = []
        self._large_misfits = 0
