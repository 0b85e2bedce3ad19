"""From the time stamps of rows to their places on a uniform grid.

A sensor samples evenly, but its stamps are rounded, jittered or shared by a batch, and rows get lost. So the stamps
are only used to number the rows and to measure the period; samples are interpolated only across pauses
(``batches``). Times may be in any unit here, and periods are in the same. Stamps that lie on a grid are read here, and
all others in ``coarse``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from shm_daemon.readers.files.batches import HEAD_ROWS, BatchPause, RowPauses, find_pause, find_row_pauses
from shm_daemon.readers.files.coarse import MAX_JUMP_PERIODS, RATE_WANDER, CoarseFit, Stamps, TimesError, fit_coarse
from shm_daemon.readers.files.record import CHUNK_SAMPLES
from shm_daemon.stream.regrid import LONGEST_FILL_S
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
MAX_SHARED_STAMPS = 1e-3  # Of the rows. If more differ from a row with the same stamp, the rows outrun the ticks.
STRETCH_ROWS = 1024  # The rate is compared between stretches at least this long.
MAX_LOST_PER_ROW = 50  # Admits a node that records two minutes in each hour.
MAX_LOST_ANYWAY = 10**6  # Samples. A gap this short costs little, however short the file.


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a file: their line numbers, their times, and (channels, rows) values."""

    lines: Integers
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Survey:
    """What a whole file's stamps show. ``error`` is the period's standard error, as a fraction.

    ``samples`` counts the lost ones too, and ``even_rows`` is the number of rows if none is missing or repeated.
    ``coarse`` holds the outages of stamps that do not show each row's place.
    """

    period: float
    error: float
    first: float
    samples: float
    even_rows: int | None
    repeated_rows: int = 0
    coarse: CoarseFit | None = None
    pause: BatchPause | RowPauses | None = None


def survey(batches: Iterable[Rows], second: float = 1.0) -> Survey:
    """Measure the period over the whole file. Raises TimesError where the stamps cannot be trusted.

    ``second`` is the length of a second in the stamps' unit.
    """
    stamps, grid, first, shared = Stamps(second), None, 0.0, 0
    jump = (0.0, 0)  # The largest step in time, and its line.
    head: list[Rows] = []
    shortest = np.inf  # The least step in time.
    for rows, times, own in _with_context(batches):
        if stamps.rows < HEAD_ROWS:
            head.append(rows)
        if not stamps.rows:
            first, period = float(times[0]), _grid_period(times, int(rows.lines[0]), second)
            grid = _GridFit(period) if period else None
        stamps.add(rows.lines, rows.times)
        elapsed = np.diff(times, prepend=times[0])[own]
        shortest = min(shortest, np.diff(times).min(initial=np.inf))
        jump = max(jump, (float(elapsed.max()), int(rows.lines[elapsed.argmax()])))
        if grid and jump[0] > MAX_JUMP_PERIODS * grid.period:
            raise _jump_error(jump, grid.period)
        if grid and _catches_up(elapsed, grid.period):
            grid = None
        if grid:
            steps = _steps(times, own, rows, grid.period)
            grid.add(rows, steps)
            ties = np.flatnonzero(elapsed[1:] == 0)
            differ = np.nan_to_num(rows.values[:, ties]) != np.nan_to_num(rows.values[:, ties + 1])
            shared += min(int(differ.any(axis=0).sum()), int(np.sum(steps == 0)))
    if not stamps.rows:
        raise TimesError(1, "no row has a time")
    times = np.concatenate([rows.times for rows in head])[:HEAD_ROWS]
    values = np.hstack([rows.values for rows in head])[:, :HEAD_ROWS]
    runs = find_row_pauses(times, values, second) if shortest > 0 and jump[0] < LONGEST_FILL_S * second else None
    if runs and shortest > (1 - EXACT_PERIODS) * runs.period:
        found = Survey(runs.period, 0.0, first, (stamps.last - first) / runs.period + 1, None, pause=runs)
    elif grid and shared <= max(2, MAX_SHARED_STAMPS * stamps.rows):
        found = grid.finish(first, stamps.last, jump[1])
    else:
        fit = fit_coarse(stamps)
        lost = int(fit.lost.sum())
        found = Survey(fit.period, fit.error, first, stamps.rows + lost, None if lost else stamps.rows, coarse=fit)
        found = _with_pause(found, fit, find_pause(times, values, second / fit.period))
    if found.samples > stamps.rows * MAX_LOST_PER_ROW + MAX_LOST_ANYWAY:
        raise _jump_error(jump, found.period)
    return found


def _with_pause(found: Survey, fit: CoarseFit, pause: BatchPause | None) -> Survey:
    if not pause:
        return found
    # Such a logger loses whole batches, and the joints after a gap must stay in their places.
    fit = replace(fit, lost=np.rint(fit.lost / pause.size).astype(np.int64) * pause.size)
    period, samples = found.period / pause.stretch, found.samples * pause.stretch
    return replace(found, period=period, samples=samples, even_rows=None, coarse=fit, pause=pause)


def _jump_error(jump: tuple[float, int], period: float) -> TimesError:
    return TimesError(jump[1], f"the time jumps by {jump[0] / period:,.0f} samples here; mend it, or split the file")


def place(batches: Iterable[Rows], found: Survey) -> Iterator[Floats]:
    """The rows' values on the grid, in bounded chunks, with NaN where rows are missing."""
    if isinstance(found.pause, RowPauses):
        return found.pause.bridge((rows.times, rows.values) for rows in batches if len(rows.times))
    chunks = _counted(batches, found)
    return found.pause.bridge(chunks) if found.pause else chunks


def _counted(batches: Iterable[Rows], found: Survey) -> Iterator[Floats]:
    done = 0
    for rows, times, own in _with_context(batches):
        if found.coarse:
            steps: Integers = np.ones(len(rows.times), dtype=np.int64)
            here = slice(*np.searchsorted(found.coarse.before, (done, done + len(steps))))
            steps[found.coarse.before[here] - done] += found.coarse.lost[here]
            done += len(steps)
        else:
            steps = _steps(times, own, rows, found.period)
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


def _grid_period(times: Floats, line: int, second: float) -> float | None:
    """The period of stamps that show each row's place."""
    steps = np.diff(times)
    if np.sum(steps < 0) > 0.9 * np.count_nonzero(steps):
        raise TimesError(line, "the times run backwards; sort the rows with the oldest first")
    typical = float(np.median(steps)) if len(steps) else 0.0
    if typical <= 0 or _rounding_pattern(steps, typical):
        return None
    pauses = steps[(steps > BREAK_PERIODS * typical) & (steps < LONGEST_BURST_S * second)]
    if typical * BURST_HZ < second and pauses.sum() > typical * len(steps):
        return None  # The steps are those of a computer that writes out a burst.
    return _search_grid(times[:SEARCH_ROWS] - times[0], typical)


def _catches_up(elapsed: Floats, period: float) -> bool:
    """Whether more rows come in a rush than may be strays, as they do after a stall."""
    unhurried = np.flatnonzero(np.abs(elapsed) > period / 2)
    return bool(np.diff(unhurried, prepend=-1, append=len(elapsed)).max() > STRAY_ROWS + 1)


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


def _steps(times: Floats, own: slice, rows: Rows, period: float) -> Integers:
    """How many periods after the one before it each of ``rows`` lies: 1 as a rule, and 0 for a repeated row."""
    elapsed = np.diff(times, prepend=times[0] - period)
    backwards = elapsed < -period / 2
    if backwards[own].any():
        line = int(rows.lines[np.argmax(backwards[own])])
        raise TimesError(line, "the time goes back here; sort the rows, or split the file")
    steps = np.round(elapsed / period)
    breaks = np.flatnonzero(backwards | (elapsed > BREAK_PERIODS * period))
    for begin, end in pairwise((0, *breaks, len(times))):
        if end - begin > 1 and begin < own.stop and end > own.start:
            steps[begin + 1 : end] = 1 + _lost((times[begin:end] - times[begin]) / period)
    return np.clip(steps[own], 0, MAX_JUMP_PERIODS).astype(np.int64)


def _lost(position: Floats) -> Floats:
    whole = np.round(position)
    if np.abs(position - whole).max() < EXACT_PERIODS and np.all(whole[1:] > whole[:-1]):
        return np.diff(whole) - 1
    phase = np.unwrap(np.angle(uniform_filter1d(np.exp(2j * np.pi * position), PHASE_ROWS))) / (2 * np.pi)
    lost_so_far = np.round(position - phase) - np.arange(len(position))
    # A median keeps every lasting step and removes the excursion that a stray stamp makes.
    steady: Floats = median_filter(lost_so_far, 2 * STRAY_ROWS + 1, mode="nearest")
    return np.diff(steady)


class _GridFit:
    """A least-squares line of time against place on the grid, with a new intercept after each gap of unsure length."""

    def __init__(self, period: float) -> None:
        self.period = period
        self._xx = self._xy = self._squares = 0.0
        self._rows = self._repeated = self._longest_run = 0
        self._consecutive = True
        self._slowest, self._fastest = (0.0, 0), (np.inf, 0)  # Periods that a stretch surely has, and its line.

    def add(self, rows: Rows, steps: Integers) -> None:
        self._rows += len(steps)
        self._consecutive &= bool(np.all(steps == 1))
        self._repeated += int(np.sum(steps == 0))
        unsure = np.flatnonzero(steps > BREAK_PERIODS)
        for begin, end in pairwise((0, *unsure, len(steps))):
            if end - begin < 2:
                continue
            slots, times = np.cumsum(steps[begin:end]) - steps[begin], rows.times[begin:end]
            xx, xy, squares = _moments(slots, times)
            self._xx, self._xy, self._squares = self._xx + xx, self._xy + xy, self._squares + squares
            self._longest_run = max(self._longest_run, int(slots[-1]))
            for at in range(0, end - begin - STRETCH_ROWS // 4, STRETCH_ROWS):
                stretch = slice(at, at + STRETCH_ROWS)
                self._compare(slots[stretch], times[stretch], int(rows.lines[begin + at]))

    def _compare(self, slots: Integers, times: Floats, line: int) -> None:
        xx, xy, _ = _moments(slots, times)
        if xx:
            # The slope of n stamps that are each about a period off is uncertain by n ** -1.5.
            doubt = 2 * self.period * float(slots[-1] - slots[0]) ** -1.5
            self._slowest = max(self._slowest, (xy / xx - doubt, line))
            self._fastest = min(self._fastest, (xy / xx + doubt, line))

    def finish(self, first: float, last: float, line: int) -> Survey:
        if self._xy <= 0:
            raise TimesError(line, "the times are too few or too uneven to tell the sample rate")
        period = self._xy / self._xx
        if self._slowest[0] > self._fastest[0] * (1 + 2 * RATE_WANDER):
            earlier, later = sorted((self._slowest[1], self._fastest[1]))
            raise TimesError(later, f"the rows come at another rate here than at line {earlier}; split the file")
        # Random jitter averages out over the rows. The sawtooth of shared stamps only does over its teeth.
        scatter = np.sqrt(self._squares / self._rows) / period
        error = float(scatter / np.sqrt(self._xx) + 12 * (scatter / self._longest_run) ** 2)
        samples = (last - first) / period + 1
        even = self._consecutive and round(samples) == self._rows
        return Survey(period, error, first, samples, self._rows if even else None, self._repeated)


def _moments(slots: Integers, times: Floats) -> tuple[float, float, float]:
    """The centred sums of slot² and slot × time, and the sum of the squared residuals from their line."""
    x, y = slots - slots.mean(), times - times[0]
    y = y - y.mean()
    xx, xy = float(x @ x), float(x @ y)
    return xx, xy, float(np.sum((y - x * xy / xx) ** 2)) if xx else 0.0
