"""A sensor's true rate, and the time of its samples, from the stamps of blocks whose place is known.

Stamps that are cut or rounded to a coarse tick, such as a whole second.
"""

import math
from collections import deque
from itertools import pairwise

from shm_daemon.stream.spacing import RECORD_S, WHOLE_S, whole_seconds

TICKS_S = (1.0, 0.5, 0.25, 0.125, 0.1, 0.0625)  # tenths, and what single precision leaves; finer ones pass for jitter
KEPT_STAMPS = 24
LEAST_SLIPS = 3  # changes of the interval by a tick: one late stamp makes as many, but in both directions
OTHER_RATE = 0.18  # of a block: stamps that keep missing it by more are of a rate that is never used
HARMONICS = 4  # of the sawtooth that the cutting adds to the times; higher ones are small, and like jitter


class Ticks:
    """``tick_s`` is 0 for fine stamps, and while blocks seem to last whole ticks, as their stamps are all off alike."""

    def __init__(self) -> None:
        self.tick_s = 0.0
        self._stamps: deque[float] = deque(maxlen=KEPT_STAMPS)
        self._tick_s = 0.0
        self._interval_s, self._equal = 0.0, 0

    def note(self, t: float, seconds: float, slipping: bool) -> None:
        """Take a block that should last ``seconds``. With ``slipping``, it is known not to last whole ticks."""
        stamps = self._stamps
        if stamps:
            interval_s = t - stamps[-1]
            self._interval_s, self._equal = interval_s, self._equal + 1 if interval_s == self._interval_s else 1
            if self._tick_s and not _is_multiple(interval_s, self._tick_s):
                finer = (
                    each for each in TICKS_S if _is_multiple(self._tick_s, each) and _is_multiple(interval_s, each)
                )
                self._tick_s = next(finer, 0.0)
        stamps.append(t)
        if not self._tick_s and len(stamps) > 1 and seconds < RECORD_S:
            self._tick_s = self._find(seconds)
        if self._tick_s:
            misfit_s = abs(self._interval_s - seconds)
            other_rate = misfit_s > OTHER_RATE * seconds and misfit_s * self._equal > 2 * self._tick_s
            if other_rate or (_is_multiple(seconds, self._tick_s) and not slipping):
                self.tick_s = 0.0
                return
        self.tick_s = self._tick_s

    def _find(self, seconds: float) -> float:
        stamps = self._stamps
        if all(whole_seconds(earlier, later) for earlier, later in pairwise(stamps)):
            return 1.0
        if not 0 < abs(stamps[-1] - stamps[-2] - seconds) - WHOLE_S < TICKS_S[0]:
            return 0.0
        for tick_s in TICKS_S:
            if all(_is_multiple(later - earlier, tick_s) for earlier, later in pairwise(stamps)):
                counts = [round((later - earlier) / tick_s) for earlier, later in pairwise(stamps)]
                return tick_s if sum(abs(b - a) == 1 for a, b in pairwise(counts)) >= LEAST_SLIPS else 0.0
        return 0.0


def rate_error(tick_s: float, block_s: float, span_s: float) -> float:
    """The standard error, as a share, of a rate that is fitted to such stamps over ``span_s``.

    Cutting adds a sawtooth to the times. It averages out only over its teeth, which are long where a few blocks last
    nearly a whole number of ticks.
    """
    variance = 0.0
    for harmonic in range(1, HARMONICS + 1):
        turns = harmonic * block_s / tick_s
        teeth = abs(turns - round(turns)) * span_s / block_s
        variance += (tick_s / (math.pi * harmonic * span_s) / max(teeth, 0.5)) ** 2
    return math.sqrt(variance + (tick_s / (HARMONICS * span_s)) ** 2 * block_s / span_s)


def _is_multiple(seconds: float, tick_s: float) -> bool:
    return abs((seconds + tick_s / 2) % tick_s - tick_s / 2) < WHOLE_S


MEMORY_S = 300.0  # of stamps in the fit: long against jitter, short against an oscillator's warming
MEMORY_BLOCKS = 32.0  # but at least this many, where blocks are long
FOLLOW_BLOCKS = 8.0  # the line's offset is the mean of about this many stamps
JITTER_BLOCKS = 64.0  # and the jitter that of this many
USUAL_JITTER_S = 0.03  # assumed until it is measured
USUAL_DEVIATION = 0.05  # of a cheap oscillator from its nominal rate; holds back the first, noisy estimates
FIRST_SLACK_S, FIRST_SLACK_SHARE = 0.25, 0.12  # what jitter and a wrong rate may add until they are measured
LEAST_STEPS = 3  # between stamps, before their scatter says anything
SLACK_SIGMAS = 5.0  # jitter does not reach this far
WORST_MARGIN = 1.5  # times the largest recent residual: lets the slack grow faster than the measured jitter
SAME_RATE = 3e-4  # a clock that drifts by 200 ppm measures no better, so the nominal rate stands within this
BEND_JITTERS = 1.5  # stamps scatter about a straight line by less than this many times their measured jitter
BEND_TICKS = 0.32  # and cut stamps by 0.29 of their tick
TICK_SIGMAS = 3.0  # of the line's own error, beyond the half tick by which such a stamp may be off
TREND_SIGMAS = 1.2  # of the jitter: six times what the mean residual shows by chance
TREND_DEVIATION = 5e-4  # a smaller change of rate is left to the fit's fading memory
TREND_BLOCKS = 3  # one late stamp lifts the mean residual for fewer


class RateFit:
    """A straight line through stamps against sample numbers. Each stretch of the stream has an offset of its own."""

    def __init__(self, nominal_hz: float, expected_hz: float | None = None) -> None:
        self.nominal_hz = nominal_hz
        self._expected = self.period_s = 1 / (expected_hz or nominal_hz)
        self.steps = 0
        """The number of intervals between stamps that have been fitted."""
        self.error = 0.0
        """The standard error of the rate, as a share of it. With no stamps to go by, the expected rate is trusted."""
        self.jitter_s = 0.0
        """One standard deviation of the stamps, widened while it rests on few."""
        self.tick_s = 0.0
        """What the stamps are cut to, if that is coarse. Their errors are then bounded, and known beforehand."""
        self.witnessed = False
        """Whether the rate is that of a witness."""
        self.span_s = 0.0
        """Of the stamps that still count."""
        self._sxx = self._sxy = self._syy = self._total = self._variance = self._worst_s = 0.0
        self._curvatures = 0
        self.begin(0.0)

    def begin(self, t: float, index: int = 0) -> None:
        """Start a stretch at sample ``index``, which is stamped ``t``."""
        self._origin = t
        self._weight, self._mean_x, self._mean_y = 1.0, float(index), 0.0
        self._offset_s = self._trend_s = 0.0
        self._trending = 0
        self._last_x, self._last_y, self._last_step, self._last_slope = index, 0.0, 0, 0.0

    def time(self, index: int) -> float:
        return self._origin + self._line(index) + self._offset_s

    def add(self, index: int, t: float, witness: "RateFit | None" = None) -> None:
        """Take the stamp of sample ``index``. One that is not the newest is ignored.

        The rate of a ``witness`` is used if it is better known, and within what the stamps allow.
        """
        step, y = index - self._last_x, t - self._origin
        if step <= 0:
            return
        seconds = step * self.period_s
        self._note_curvature(step, (y - self._last_y) / step)
        self._last_x, self._last_y = index, y
        keep = 1 - min(seconds / MEMORY_S, 1 / MEMORY_BLOCKS)
        dx, dy = index - self._mean_x, y - self._mean_y
        self._weight = keep * self._weight + 1
        self._mean_x += dx / self._weight
        self._mean_y += dy / self._weight
        self._sxx = keep * self._sxx + dx * (index - self._mean_x)
        self._sxy = keep * self._sxy + dx * (y - self._mean_y)
        self._syy = keep * self._syy + dy * (y - self._mean_y)
        self._total = keep * self._total + 1
        self.steps += 1
        self.span_s = min(self.span_s + seconds, 2 * MEMORY_S)
        variance = self._variance if self._curvatures else USUAL_JITTER_S**2
        if self.tick_s:
            self.jitter_s = self.tick_s / math.sqrt(12)
            variance = self.jitter_s**2
        prior = variance / (USUAL_DEVIATION * self._expected) ** 2
        self.period_s = max((self._sxy + prior * self._expected) / (self._sxx + prior), self._expected / 2)
        self.error = self._tick_error(seconds) if self.tick_s else self._error()
        self.witnessed = False
        if witness and witness.steps >= LEAST_STEPS and witness.error < self.error:
            self.witnessed = abs(witness.period_s / self.period_s - 1) < TICK_SIGMAS * self.error
            if self.witnessed:
                self.period_s, self.error = witness.period_s, witness.error

        residual = y - self._line(index) - self._offset_s
        if self.steps >= LEAST_STEPS:
            self._offset_s = 0.0 if self.tick_s else self._offset_s + residual / FOLLOW_BLOCKS
            self._trend_s += (residual - self._trend_s) / FOLLOW_BLOCKS
            self._worst_s = max(abs(residual), self._worst_s * (1 - 1 / JITTER_BLOCKS))
            limit = max(TREND_SIGMAS * self.jitter_s, self.tick_s / 2, TREND_DEVIATION * FOLLOW_BLOCKS * seconds)
            self._trending = self._trending + 1 if abs(self._trend_s) > limit else 0

    @property
    def outdated(self) -> bool:
        """Whether the stamps have left the line for good, as when the rate changes."""
        return self._trending >= TREND_BLOCKS

    @property
    def rate_hz(self) -> float:
        """The nominal rate, unless the stamps show another."""
        deviation = abs(self.period_s * self.nominal_hz - 1)
        same = deviation < SAME_RATE or (self.steps >= LEAST_STEPS and deviation < 2 * self.error)
        return self.nominal_hz if same else 1 / self.period_s

    def slack_s(self, ahead_s: float) -> float:
        """How far from the line a stamp may lie that comes ``ahead_s`` after the last, by jitter or as others did."""
        if self.tick_s and self.steps >= LEAST_STEPS:
            line_s = TICK_SIGMAS * (self.error * (self.span_s / 2 + ahead_s) + self.jitter_s / self._weight)
            return self.tick_s / 2 + USUAL_JITTER_S + min(line_s, self.tick_s / 2 + FIRST_SLACK_SHARE * ahead_s)
        return max(self.tick_s + self.jitter_slack_s(ahead_s), WORST_MARGIN * self._worst_s)

    def jitter_slack_s(self, ahead_s: float) -> float:
        if self.steps < LEAST_STEPS:
            return FIRST_SLACK_S + FIRST_SLACK_SHARE * ahead_s
        return SLACK_SIGMAS * (self.jitter_s + self.error * ahead_s)

    def _error(self) -> float:
        if self.steps < LEAST_STEPS:
            return abs(self._sxy / self._sxx / self._expected - 1)
        # Scatter beyond the jitter is a bend or a step in the line, which more stamps do not average away.
        scatter = (self._syy - self._sxy**2 / self._sxx) / self._total
        bend = max(0.0, scatter - (BEND_JITTERS * self.jitter_s) ** 2)
        return math.sqrt((self.jitter_s**2 + bend * self._total) / self._sxx) / self.period_s

    def _tick_error(self, block_s: float) -> float:
        scatter = (self._syy - self._sxy**2 / self._sxx) / self._total
        bend = max(0.0, scatter - (BEND_TICKS * self.tick_s) ** 2)
        span_s = math.sqrt(12 * self._sxx / self._total) * self.period_s
        return math.hypot(rate_error(self.tick_s, block_s, span_s), math.sqrt(12 * bend) / span_s)

    def _line(self, index: int) -> float:
        return self._mean_y + (index - self._mean_x) * self.period_s

    def _note_curvature(self, step: int, slope: float) -> None:
        """Measure the jitter by the change of slope from one interval to the next, which no error of rate enters."""
        if self._last_step:
            a, b = 1 / step, 1 / self._last_step
            variance = (slope - self._last_slope) ** 2 / (a * a + (a + b) ** 2 + b * b)
            self._curvatures += 1
            self._variance += (variance - self._variance) / min(self._curvatures, JITTER_BLOCKS)
            self.jitter_s = math.sqrt(self._variance) * (1 + 2 / self._curvatures)
        self._last_step, self._last_slope = step, slope
