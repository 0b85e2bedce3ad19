"""Finds the period and the lost rows where the stamps lie on a grid, and so show each row's place.

``grid_period`` finds a rough period from the first rows, ``grid_steps`` numbers the rows with it, and ``GridFit`` fits
the exact period to those numbers. Times may be in any unit, and ``second`` is the length of a second in it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from shm_daemon.readers.files.coarse_times import MAX_JUMP_PERIODS, RATE_WANDER
from shm_daemon.readers.files.record import Rows, TimesError
from shm_daemon.util.arrays import Floats, Integers

PHASE_ROWS = 64  # Rows over which the grid's phase is averaged: this tames jitter and still follows drift.
MIN_COHERENCE = 0.4  # Stamps with no grid reach about 0.1, and jitter of a third of a period leaves 0.4.
SEARCH_ROWS = 4096  # Enough to tell the period to within the search's step.
SEARCH_STEP = 0.003  # A fraction of the period: it turns the phase by a fifth of a cycle over PHASE_ROWS.
EXACT_PERIODS = 0.1  # Stamps that all lie this near the grid need no averaging to show their places.
STRAY_ROWS = 7  # Up to this many rows in a run may be stamped late or early and still count as consecutive.
BREAK_PERIODS = 16  # After a gap this long, the sampling may resume at any phase.
BURST_HZ = 2500.0  # Rows that come faster than this, and pause for most of the time, were stamped on arrival.
LONGEST_BURST_S = 15.0  # After a longer pause, a node has slept rather than gathered rows.
SEGMENT_ROWS = 1024  # The rate is compared between segments at least this long.


class LineValue(NamedTuple):
    """A value, and the line of the file where it was found. They compare by the value."""

    value: float
    line: int


def grid_period(times: Floats, line: int, second: float) -> float | None:
    """The rough period of stamps that show each row's place, else None. ``line`` is that of the first."""
    steps = np.diff(times)
    if np.sum(steps < 0) > 0.9 * np.count_nonzero(steps):
        raise TimesError(line, "the times run backwards; sort the rows with the oldest first")
    typical = float(np.median(steps)) if len(steps) else 0.0
    if typical <= 0 or _is_rounding_pattern(steps, typical):
        return None
    pauses = steps[(steps > BREAK_PERIODS * typical) & (steps < LONGEST_BURST_S * second)]
    if typical * BURST_HZ < second and pauses.sum() > typical * len(steps):
        return None  # The steps are those of a computer that writes out a burst.
    return _search_grid(times[:SEARCH_ROWS] - times[0], typical)


def catches_up(elapsed: Floats, period: float) -> bool:
    """Whether more rows come in a rush than may be strays, as they do after a stall."""
    unhurried = np.flatnonzero(np.abs(elapsed) > period / 2)
    return bool(np.diff(unhurried, prepend=-1, append=len(elapsed)).max() > STRAY_ROWS + 1)


def grid_steps(times: Floats, own: slice, rows: Rows, period: float) -> Integers:
    """How many periods after the one before it each of ``rows`` lies: 1 as a rule, and 0 for a repeated row.

    ``times`` includes those of the batches on either side, and ``times[own]`` are those of ``rows``.
    """
    elapsed = np.diff(times, prepend=times[0] - period)
    backwards = elapsed < -period / 2
    if backwards[own].any():
        line = int(rows.lines[np.argmax(backwards[own])])
        raise TimesError(line, "the time goes back here; sort the rows, or split the file")
    steps = np.round(elapsed / period)
    breaks = np.flatnonzero(backwards | (elapsed > BREAK_PERIODS * period))
    for begin, end in pairwise((0, *breaks, len(times))):
        if end - begin > 1 and begin < own.stop and end > own.start:
            steps[begin + 1 : end] = 1 + _lost_between((times[begin:end] - times[begin]) / period)
    return np.clip(steps[own], 0, MAX_JUMP_PERIODS).astype(np.int64)


class GridFit:
    """A least-squares line of time against place on the grid, with a new intercept after each gap of unsure length."""

    def __init__(self, period: float) -> None:
        self.period = period  # The rough one, by which the rows are numbered.
        self.rows = 0
        self.repeated_rows = 0
        self.consecutive = True
        self._xx = self._xy = self._squares = 0.0  # Sums of ``_moments`` over the runs.
        self._longest_run = 0
        # Some segment's period is surely at least the first, and some segment's at most the second.
        self._slowest = LineValue(0.0, line=0)
        self._fastest = LineValue(np.inf, line=0)

    def add(self, rows: Rows, steps: Integers) -> None:
        """Take the next batch, with its ``grid_steps``."""
        self.rows += len(steps)
        self.consecutive &= bool(np.all(steps == 1))
        self.repeated_rows += int(np.sum(steps == 0))
        unsure = np.flatnonzero(steps > BREAK_PERIODS)
        for begin, end in pairwise((0, *unsure, len(steps))):
            if end - begin < 2:
                continue
            slots = np.cumsum(steps[begin:end]) - steps[begin]
            times = rows.times[begin:end]
            xx, xy, squares = _moments(slots, times)
            self._xx += xx
            self._xy += xy
            self._squares += squares
            self._longest_run = max(self._longest_run, int(slots[-1]))
            for at in range(0, end - begin - SEGMENT_ROWS // 4, SEGMENT_ROWS):
                segment = slice(at, at + SEGMENT_ROWS)
                self._note_segment(slots[segment], times[segment], int(rows.lines[begin + at]))

    def finish(self, line: int) -> tuple[float, float]:
        """The period, and its standard error as a fraction. ``line`` is blamed if there is no fit."""
        if self._xy <= 0:
            raise TimesError(line, "the times are too few or too uneven to tell the sample rate")
        period = self._xy / self._xx
        if self._slowest.value > self._fastest.value * (1 + 2 * RATE_WANDER):
            earlier, later = sorted((self._slowest.line, self._fastest.line))
            raise TimesError(later, f"the rows come at another rate here than at line {earlier}; split the file")
        # Random jitter averages out over the rows. The sawtooth of shared stamps only does over its teeth.
        scatter = np.sqrt(self._squares / self.rows) / period
        return period, float(scatter / np.sqrt(self._xx) + 12 * (scatter / self._longest_run) ** 2)

    def _note_segment(self, slots: Integers, times: Floats, line: int) -> None:
        xx, xy, _ = _moments(slots, times)
        if xx:
            # The slope of n stamps that are each about a period off is uncertain by n ** -1.5.
            uncertainty = 2 * self.period * float(slots[-1] - slots[0]) ** -1.5
            self._slowest = max(self._slowest, LineValue(xy / xx - uncertainty, line))
            self._fastest = min(self._fastest, LineValue(xy / xx + uncertainty, line))


def _is_rounding_pattern(steps: Floats, typical: float) -> bool:
    """Whether double steps come like clockwork, as 80 Hz in hundredths gives. Lost rows would come at random."""
    last_digit = 10.0 ** round(np.log10(typical))
    spacing = np.diff(np.flatnonzero(np.abs(steps / last_digit - 2) < 0.01))
    if abs(typical / last_digit - 1) > 0.01 or len(spacing) < 8 or np.median(spacing) < 2:
        return False
    return bool(np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.9)


def _search_grid(times: Floats, typical: float) -> float | None:
    """The period near ``typical`` on whose multiples the times lie, if there is one.

    Under the right period, all the times in a group have about the same phase, so the mean of their unit phasors (the
    coherence) is long.
    """
    if len(times) < 2 * PHASE_ROWS:
        multiples = np.diff(times) / typical
        return typical if np.all(np.abs(multiples - np.maximum(1, np.round(multiples))) < 0.3) else None
    groups = times[: len(times) // PHASE_ROWS * PHASE_ROWS].reshape(-1, PHASE_ROWS)
    # Rows cannot be closer than the grid, which rules out the aliases that rounding creates.
    longest = min(1.5 * typical, 1.03 * float(np.median(groups[:, -1] - groups[:, 0])) / (PHASE_ROWS - 1))
    if longest < 0.7 * typical:
        return None
    periods = typical * np.exp(np.arange(np.log(0.6), np.log(longest / typical), SEARCH_STEP))
    coherence = [np.abs(np.exp(2j * np.pi * groups / period).mean(axis=1)).mean() for period in periods]
    if max(coherence) < MIN_COHERENCE:
        return None
    # Times in batches fit a grid too, but most of the time then passes between the batches.
    period = float(periods[np.argmax(coherence)])
    return period if np.median(groups[:, -1] - groups[:, 0]) < 4 * PHASE_ROWS * period else None


def _lost_between(position: Floats) -> Floats:
    """How many rows are missing between each two, from their times in periods."""
    whole = np.round(position)
    if np.abs(position - whole).max() < EXACT_PERIODS and np.all(whole[1:] > whole[:-1]):
        return np.diff(whole) - 1
    # The grid's phase drifts, since the period is rough. Follow it by a moving mean of unit phasors.
    phase = np.unwrap(np.angle(uniform_filter1d(np.exp(2j * np.pi * position), PHASE_ROWS))) / (2 * np.pi)
    lost_so_far = np.round(position - phase) - np.arange(len(position))
    # A median keeps every lasting step and removes the excursion that a stray stamp makes.
    steady: Floats = median_filter(lost_so_far, 2 * STRAY_ROWS + 1, mode="nearest")
    return np.diff(steady)


def _moments(slots: Integers, times: Floats) -> tuple[float, float, float]:
    """The centred sums of slot² and slot × time, and the sum of the squared residuals from their line."""
    x = slots - slots.mean()
    y = times - times[0]
    y = y - y.mean()
    xx, xy = float(x @ x), float(x @ y)
    squares = float(np.sum((y - x * xy / xx) ** 2)) if xx else 0.0
    return xx, xy, squares
