"""From the time stamps of rows to their places on a uniform grid.

A sensor samples evenly, but its stamps are rounded, jittered or shared by a batch, and rows get lost. So the stamps
are only used to number the rows and to measure the period; samples are never interpolated. Times may be in any
unit here, and periods are in the same.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import isotonic_regression

from shm_daemon.arrays import Floats, Integers
from shm_daemon.formats.files.record import CHUNK_SAMPLES

PHASE_ROWS = 64  # Rows over which the grid's phase is averaged: this tames jitter and still follows drift.
MIN_COHERENCE = 0.4  # Stamps with no grid reach about 0.1, and jitter of a third of a period leaves 0.4.
SEARCH_ROWS = 4096  # Enough to tell the period to within the search's step.
SEARCH_STEP = 0.003  # A fraction of the period: it turns the phase by a fifth of a cycle over PHASE_ROWS.
EXACT_PERIODS = 0.1  # Stamps that all lie this near the grid need no averaging to show their places.
STRAY_ROWS = 7  # Up to this many rows in a run may be stamped late or early and still count as consecutive.
MIN_BLURRED_GAP = 2.5  # Periods. Stamps that do not resolve single rows cannot show a shorter gap.
BREAK_TICKS = 16  # After a gap of this many ordinary steps, the sampling may resume at any phase.
SHORT_GAP_TICKS = 2  # Such stamps barely show a gap this short, so others like it will have gone unseen.
MAX_SHORT_GAP_SHARE = 1e-4  # Of the rows. With more short gaps, the unseen ones would bias the rate.
STRETCH_ROWS = 1024  # The rate is compared between stretches at least this long.
RATE_PRECISION = 0.001  # A fraction; twice this goes into the force.
RATE_WANDER = 0.003  # A fraction by which a stretch's rate may differ from the whole file's.
MAX_LOST_PER_ROW = 50  # Admits a node that records two minutes in each hour.
MAX_LOST_ANYWAY = 10**6  # Samples. A gap this short costs little, however short the file.


class TimesError(ValueError):
    """The stamps do not describe even sampling, as seen at ``line``."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a file: their line numbers, their times, and (channels, rows) values."""

    lines: Integers
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Sampling:
    """``tick`` is the stamps' ordinary step. ``sharp`` stamps show each row's place; others only show long gaps."""

    period: float
    tick: float
    sharp: bool


@dataclass(frozen=True)
class Survey:
    """What a whole file's stamps show. ``span`` runs from the first row to one period past the last.

    ``even_rows`` is the number of rows if none is missing or repeated, and otherwise None.
    """

    sampling: Sampling
    first: float
    span: float
    repeated_rows: int
    even_rows: int | None


def survey(batches: Iterable[Rows]) -> Survey:
    """Measure the period over the whole file. Raises TimesError where the stamps cannot be trusted."""
    fit = _Fit()
    sampling = None
    for rows, times, own in _with_context(batches):
        if sampling is None:
            sampling = _first_guess(times, int(rows.lines[0]))
        fit.add(rows, _steps(times, own, rows, sampling), np.diff(times, prepend=times[0])[own], sampling)
    if sampling is None:
        raise TimesError(1, "no row has a time")
    return fit.finish(sampling)


def place(batches: Iterable[Rows], sampling: Sampling) -> Iterator[Floats]:
    """The rows' values on the grid, in bounded chunks, with NaN where rows are missing."""
    for rows, times, own in _with_context(batches):
        steps = _steps(times, own, rows, sampling)
        slots, values = (np.cumsum(steps) - 1)[steps > 0], rows.values[:, steps > 0]
        total = int(steps.sum())
        for begin in range(0, total, CHUNK_SAMPLES):
            chunk = np.full((len(values), min(CHUNK_SAMPLES, total - begin)), np.nan)
            inside = slice(*np.searchsorted(slots, (begin, begin + CHUNK_SAMPLES)))
            chunk[:, slots[inside] - begin] = values[:, inside]
            yield chunk


def _with_context(batches: Iterable[Rows]) -> Iterator[tuple[Rows, Floats, slice]]:
    """Each batch, the times of it and its two neighbours, and where its own are among them."""
    before: Floats = np.empty(0)
    filled = (rows for rows in batches if len(rows.times))
    current = next(filled, None)
    while current is not None:
        following = next(filled, None)
        after = np.empty(0) if following is None else following.times
        yield (
            current,
            np.concatenate((before, current.times, after)),
            slice(len(before), len(before) + len(current.times)),
        )
        before, current = current.times, following


def _first_guess(times: Floats, line: int) -> Sampling:
    steps = np.diff(times)
    if np.sum(steps < 0) > 0.9 * np.count_nonzero(steps):
        raise TimesError(line, "the times run backwards; sort the rows with the oldest first")
    parts = [part for part in np.array_split(steps, min(9, 1 + len(steps) // PHASE_ROWS)) if part.sum() > 0]
    if not parts:
        raise TimesError(line, "the times do not advance")
    typical = float(np.median(steps))
    if typical > 0 and not _rounding_pattern(steps, typical):
        period = _search_grid(times[:SEARCH_ROWS] - times[0], typical)
        if period:
            return Sampling(period, period, sharp=True)
    tick = float(np.median([_time_weighted_median(part) for part in parts]))
    # From one change of stamp to another, so that a batch cut by the file's start or end does not count.
    changes = np.flatnonzero(steps > 0)
    inner = steps[changes[0] + 1 : changes[-1] + 1]
    ordinary = inner[np.abs(inner) < BREAK_TICKS * tick]
    if ordinary.sum() <= 0:
        raise TimesError(line, "the times are too coarse to tell the sample rate")
    return Sampling(_pace(times, float(ordinary.mean()), tick), tick, sharp=False)


def _pace(times: Floats, rough: float, tick: float) -> float:
    """The time per row between gaps: the lower quartile over spans of several ticks, since a gap only adds time."""
    changes = np.flatnonzero(np.diff(times) > tick / 2) + 1
    lag = min(max(8, round(4 * PHASE_ROWS * rough / tick)), len(changes) // 8)
    if lag < 1:
        return rough
    paces = (times[changes[lag:]] - times[changes[:-lag]]) / (changes[lag:] - changes[:-lag])
    pace = float(np.quantile(paces, 0.25))
    return pace if pace > 0 else rough


def _time_weighted_median(steps: Floats) -> float:
    """The step in which half of the time passes: for stamps shared by a batch, the step between batches."""
    ordered = np.sort(steps[steps > 0])
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def _rounding_pattern(steps: Floats, typical: float) -> bool:
    """Whether double steps come like clockwork, as 80 Hz in hundredths gives. Lost rows would come at random."""
    last_digit = 10.0 ** round(np.log10(typical))
    spacing = np.diff(np.flatnonzero(np.abs(steps / last_digit - 2) < 0.01))
    if abs(typical / last_digit - 1) > 0.01 or len(spacing) < 8 or np.median(spacing) < 2:
        return False
    return bool(np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.9)


def _search_grid(times: Floats, typical: float) -> float | None:
    """The period near ``typical`` on whose multiples the times lie, if there is one."""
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


def _steps(times: Floats, own: slice, rows: Rows, sampling: Sampling) -> Integers:
    """How many periods after the one before it each of ``rows`` lies: 1 as a rule, and 0 for a repeated row."""
    elapsed = np.diff(times, prepend=times[0] - sampling.period)
    backwards = elapsed < -(0.5 if sampling.sharp else 4) * sampling.tick
    if backwards[own].any():
        line = int(rows.lines[np.argmax(backwards[own])])
        raise TimesError(line, "the time goes back here; sort the rows, or split the file")
    steps = np.round(elapsed / sampling.period)
    breaks = np.flatnonzero(backwards | (sampling.sharp & (elapsed > BREAK_TICKS * sampling.tick)))
    for begin, end in pairwise((0, *breaks, len(times))):
        if end - begin > 1 and begin < own.stop and end > own.start:
            position = (times[begin:end] - times[begin]) / sampling.period
            lost = _lost_sharp(position) if sampling.sharp else _lost_blurred(position, sampling.tick / sampling.period)
            steps[begin + 1 : end] = 1 + lost
    return np.clip(steps[own], 0, 2**40).astype(np.int64)  # The cap keeps sums of absurd jumps in range.


def _lost_sharp(position: Floats) -> Floats:
    whole = np.round(position)
    if np.abs(position - whole).max() < EXACT_PERIODS and np.all(whole[1:] > whole[:-1]):
        return np.diff(whole) - 1
    phase = np.unwrap(np.angle(uniform_filter1d(np.exp(2j * np.pi * position), PHASE_ROWS))) / (2 * np.pi)
    lost_so_far = np.round(position - phase) - np.arange(len(position))
    # A median keeps every lasting step and removes the excursion that a stray stamp makes.
    steady: Floats = median_filter(lost_so_far, 2 * STRAY_ROWS + 1, mode="nearest")
    return np.diff(steady)


def _lost_blurred(position: Floats, rows_per_tick: float) -> Floats:
    # The count of lost rows can only rise, so the best rising fit to the stamps' lead separates it from their noise.
    rise = np.diff(isotonic_regression(position - np.arange(len(position))).x)
    least = np.full(len(rise), MIN_BLURRED_GAP)
    edge = int(2 * rows_per_tick) + STRAY_ROWS  # The fit has too few rows to average over at each end.
    least[:edge] = least[-edge:] = MIN_BLURRED_GAP + rows_per_tick
    return np.where(rise > least, np.round(rise), 0)


class _Fit:
    """A least-squares line of time against place on the grid, with a new intercept after each gap of unsure length."""

    def __init__(self) -> None:
        self._xx = self._xy = self._squares = 0.0
        self._rows = self._repeated = self._longest_run = self._short_gaps = self._gap_line = 0
        self._first = self._last = 0.0
        self._consecutive = True
        self._jump = (0.0, 0)  # The largest step in time, and its line.
        self._slowest, self._fastest = (0.0, 0), (np.inf, 0)  # Periods that a stretch surely has, and its line.

    def add(self, rows: Rows, steps: Integers, elapsed: Floats, sampling: Sampling) -> None:
        if not self._rows:
            self._first = float(rows.times[0])
        self._last = float(rows.times[-1])
        self._rows += len(steps)
        self._consecutive &= bool(np.all(steps == 1))
        self._repeated += int(np.sum(steps == 0))
        self._jump = max(self._jump, (float(elapsed.max()), int(rows.lines[elapsed.argmax()])))
        unsure = np.flatnonzero(steps > (BREAK_TICKS if sampling.sharp else 1))
        if not sampling.sharp:
            short = unsure[steps[unsure] * sampling.period < SHORT_GAP_TICKS * sampling.tick]
            self._short_gaps += len(short)
            self._gap_line = self._gap_line or int(rows.lines[short[0]] if len(short) else 0)
        for begin, end in pairwise((0, *unsure, len(steps))):
            if end - begin < 2:
                continue
            slots, times = np.cumsum(steps[begin:end]) - steps[begin], rows.times[begin:end]
            xx, xy, squares = _moments(slots, times)
            self._xx, self._xy, self._squares = self._xx + xx, self._xy + xy, self._squares + squares
            self._longest_run = max(self._longest_run, int(slots[-1]))
            for at in range(0, end - begin - STRETCH_ROWS // 4, STRETCH_ROWS):
                stretch = slice(at, at + STRETCH_ROWS)
                self._compare(slots[stretch], times[stretch], int(rows.lines[begin + at]), sampling)

    def _compare(self, slots: Integers, times: Floats, line: int, sampling: Sampling) -> None:
        xx, xy, _ = _moments(slots, times)
        if xx:
            # The slope of n stamps that are each about a tick off is uncertain by n ** -1.5.
            ticks = float(slots[-1] - slots[0]) * sampling.period / sampling.tick
            doubt = 2 * sampling.period * ticks**-1.5
            self._slowest = max(self._slowest, (xy / xx - doubt, line))
            self._fastest = min(self._fastest, (xy / xx + doubt, line))

    def finish(self, guess: Sampling) -> Survey:
        if self._xy <= 0:
            raise TimesError(self._jump[1], "the times are too few or too uneven to tell the sample rate")
        period = self._xy / self._xx
        span = self._last - self._first + period
        if span / period > self._rows * MAX_LOST_PER_ROW + MAX_LOST_ANYWAY:
            jump = self._jump[0] / period
            raise TimesError(self._jump[1], f"the time jumps by {jump:,.0f} samples here; mend it, or split the file")
        if self._short_gaps > MAX_SHORT_GAP_SHARE * self._rows:
            raise TimesError(
                self._gap_line, "rows are missing from here on, and the times are too coarse to show which"
            )
        if self._slowest[0] > self._fastest[0] * (1 + 2 * RATE_WANDER):
            earlier, later = sorted((self._slowest[1], self._fastest[1]))
            raise TimesError(later, f"the rows come at another rate here than at line {earlier}; split the file")
        # Random jitter averages out over the rows. The sawtooth of shared stamps only does over its teeth.
        scatter = np.sqrt(self._squares / self._rows) / period
        if scatter / np.sqrt(self._xx) + 12 * (scatter / self._longest_run) ** 2 > RATE_PRECISION:
            raise TimesError(self._jump[1], "the times are too coarse or too uneven to tell the sample rate")
        sampling = Sampling(period, period if guess.sharp else guess.tick, guess.sharp)
        even = self._consecutive and round(span / period) == self._rows
        return Survey(sampling, self._first, span, self._repeated, self._rows if even else None)


def _moments(slots: Integers, times: Floats) -> tuple[float, float, float]:
    """The centred sums of slot² and slot × time, and the sum of the squared residuals from their line."""
    x, y = slots - slots.mean(), times - times[0]
    y = y - y.mean()
    xx, xy = float(x @ x), float(x @ y)
    return xx, xy, float(np.sum((y - x * xy / xx) ** 2)) if xx else 0.0
