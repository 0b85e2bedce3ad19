"""Measures a file's sampling from its times, and puts its rows on a uniform grid.

A sensor samples evenly, but its stamps are rounded, jittered or shared by a batch, and rows get lost. So the stamps
are only used to number the rows and to measure the period. ``measure_sampling`` tries three descriptions, in order:

1. Each row has its true time, and the logger pauses now and then (``RowPauses``).
2. The stamps lie on a grid, and so show each row's place (``grid_times``).
3. They are too coarse for that (``coarse_times``). The logger may also pause after each batch (``BatchPause``).

Samples are interpolated only for a logger that pauses. Times may be in any unit here, and periods are in the same.
``second`` is the length of a second in that unit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from shm_daemon.model.blocks import Arrival, Block
from shm_daemon.readers.files.coarse_times import MAX_JUMP_PERIODS, CoarseFit, EdgeCollector, fit_coarse
from shm_daemon.readers.files.grid_times import EXACT_PERIODS, GridFit, LineValue, catches_up, grid_period, grid_steps
from shm_daemon.readers.files.record import CHUNK_SAMPLES, Rows, TimesError
from shm_daemon.readers.payloads.rows import LEAST_PAUSE_PERIODS, rows_after_pauses
from shm_daemon.stream.motion import MotionModel
from shm_daemon.stream.pauses import KEPT_SAMPLES, LEAST_BLOCK_SAMPLES, PauseDetector
from shm_daemon.stream.regrid import LONGEST_FILL_S, Regrid
from shm_daemon.util.arrays import Floats, Integers

MAX_SHARED_STAMPS = 1e-3  # Of the rows. If more differ from a row with the same stamp, the rows outrun the ticks.
MAX_LOST_PER_ROW = 50  # Admits a node that records two minutes in each hour.
MAX_LOST_ANYWAY = 10**6  # Samples. A gap this short costs little, however short the file.
JUDGED_ROWS = KEPT_SAMPLES  # A pause is judged by this many rows at the file's start.
JUDGED_CHANNELS = 3  # The first ones: a logger pauses them all, but one may show only noise.


@dataclass(frozen=True)
class Sampling:
    """How a file was sampled, as all its stamps show."""

    period: float
    error: float  # The period's standard error, as a fraction.
    first: float  # The first row's time.
    samples: float  # On the grid, with the lost ones.
    even_rows: int | None  # The number of rows, if none is missing or repeated.
    repeated_rows: int = 0
    coarse: CoarseFit | None = None  # The outages, where the stamps do not show each row's place.
    pause: "BatchPause | RowPauses | None" = None


def measure_sampling(batches: Iterable[Rows], second: float = 1.0) -> Sampling:
    """Measure the period over the whole file. Raises TimesError where the stamps cannot be trusted."""
    statistics = _TimeStatistics(second)
    for rows, times, own in _with_neighbours(batches):
        statistics.add(rows, times, own)
    row_count = statistics.collector.rows
    if not row_count:
        raise TimesError(1, "no row has a time")
    sampling = statistics.as_paused_rows() or statistics.as_grid() or statistics.as_coarse()
    if sampling.samples > row_count * MAX_LOST_PER_ROW + MAX_LOST_ANYWAY:
        raise statistics.jump_error(sampling.period)
    return sampling


def place_on_grid(batches: Iterable[Rows], sampling: Sampling) -> Iterator[Floats]:
    """The rows' values on the grid, in bounded chunks, with NaN where rows are missing."""
    if isinstance(sampling.pause, RowPauses):
        return sampling.pause.regrid((rows.times, rows.values) for rows in batches if len(rows.times))
    chunks = _with_gaps(batches, sampling)
    return sampling.pause.regrid(chunks) if sampling.pause else chunks


class _TimeStatistics:
    """Gathers, in one pass over a file's rows, what each of the three descriptions needs."""

    def __init__(self, second: float) -> None:
        self.collector = EdgeCollector(second)
        self._second = second
        self._first = 0.0
        self._first_batches: list[Rows] = []
        self._shortest_step = np.inf
        self._longest_step = LineValue(0.0, line=0)
        self._grid: GridFit | None = None  # None once the stamps prove to lie on no grid.
        self._shared_stamps = 0  # Rows with the stamp of the row before, but other values.

    def add(self, rows: Rows, times: Floats, own: slice) -> None:
        """Take the next batch. ``times`` includes its neighbours', and ``times[own]`` are its own."""
        if self.collector.rows < JUDGED_ROWS:
            self._first_batches.append(rows)
        if not self.collector.rows:
            self._first = float(times[0])
            period = grid_period(times, int(rows.lines[0]), self._second)
            self._grid = GridFit(period) if period else None
        self.collector.add(rows.lines, rows.times)
        elapsed = np.diff(times, prepend=times[0])[own]
        self._shortest_step = min(self._shortest_step, np.diff(times).min(initial=np.inf))
        longest = LineValue(float(elapsed.max()), line=int(rows.lines[elapsed.argmax()]))
        self._longest_step = max(self._longest_step, longest)

        if self._grid is None:
            return
        if self._longest_step.value > MAX_JUMP_PERIODS * self._grid.period:
            raise self.jump_error(self._grid.period)
        if catches_up(elapsed, self._grid.period):
            self._grid = None
            return
        steps = grid_steps(times, own, rows, self._grid.period)
        self._grid.add(rows, steps)
        ties = np.flatnonzero(elapsed[1:] == 0)
        differ = np.nan_to_num(rows.values[:, ties]) != np.nan_to_num(rows.values[:, ties + 1])
        self._shared_stamps += min(int(differ.any(axis=0).sum()), int(np.sum(steps == 0)))

    def as_paused_rows(self) -> Sampling | None:
        if not (self._shortest_step > 0 and self._longest_step.value < LONGEST_FILL_S * self._second):
            return None
        times, values = self._judged_rows()
        pause = _find_row_pauses(times, values, self._second)
        if not (pause and self._shortest_step > (1 - EXACT_PERIODS) * pause.period):
            return None
        samples = (self.collector.last - self._first) / pause.period + 1
        return Sampling(pause.period, error=0.0, first=self._first, samples=samples, even_rows=None, pause=pause)

    def as_grid(self) -> Sampling | None:
        grid = self._grid
        if grid is None or self._shared_stamps > max(2, MAX_SHARED_STAMPS * self.collector.rows):
            return None
        period, error = grid.finish(self._longest_step.line)
        samples = (self.collector.last - self._first) / period + 1
        even = grid.consecutive and round(samples) == grid.rows
        return Sampling(
            period=period,
            error=error,
            first=self._first,
            samples=samples,
            even_rows=grid.rows if even else None,
            repeated_rows=grid.repeated_rows,
        )

    def as_coarse(self) -> Sampling:
        fit = fit_coarse(self.collector)
        rows = self.collector.rows
        lost = int(fit.lost.sum())
        sampling = Sampling(
            period=fit.period,
            error=fit.error,
            first=self._first,
            samples=rows + lost,
            even_rows=None if lost else rows,
            coarse=fit,
        )
        times, values = self._judged_rows()
        pause = _find_batch_pause(times, values, rate_hz=self._second / fit.period)
        if pause is None:
            return sampling
        # Such a logger loses whole batches, and the joints after a gap must stay in their places.
        whole_batches = np.rint(fit.lost / pause.size).astype(np.int64) * pause.size
        return replace(
            sampling,
            period=sampling.period / pause.samples_per_row,
            samples=sampling.samples * pause.samples_per_row,
            even_rows=None,
            coarse=replace(fit, lost=whole_batches),
            pause=pause,
        )

    def jump_error(self, period: float) -> TimesError:
        step, line = self._longest_step
        return TimesError(line, f"the time jumps by {step / period:,.0f} samples here; mend it, or split the file")

    def _judged_rows(self) -> tuple[Floats, Floats]:
        times = np.concatenate([rows.times for rows in self._first_batches])
        values = np.hstack([rows.values for rows in self._first_batches])
        return times[:JUDGED_ROWS], values[:, :JUDGED_ROWS]


def _with_gaps(batches: Iterable[Rows], sampling: Sampling) -> Iterator[Floats]:
    """The rows' values, with NaN for each lost row and without the repeated ones."""
    coarse = sampling.coarse
    done = 0
    for rows, times, own in _with_neighbours(batches):
        if coarse:
            steps: Integers = np.ones(len(rows.times), dtype=np.int64)
            outages = slice(*np.searchsorted(coarse.before, (done, done + len(steps))))
            steps[coarse.before[outages] - done] += coarse.lost[outages]
            done += len(steps)
        else:
            steps = grid_steps(times, own, rows, sampling.period)
        slots = (np.cumsum(steps) - 1)[steps > 0]
        values = rows.values[:, steps > 0]
        total = int(steps.sum())
        for begin in range(0, total, CHUNK_SAMPLES):
            chunk = np.full((len(values), min(CHUNK_SAMPLES, total - begin)), np.nan)
            inside = slice(*np.searchsorted(slots, (begin, begin + CHUNK_SAMPLES)))
            chunk[:, slots[inside] - begin] = values[:, inside]
            yield chunk


def _with_neighbours(batches: Iterable[Rows]) -> Iterator[tuple[Rows, Floats, slice]]:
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


@dataclass(frozen=True)
class BatchPause:
    """A logger that stamps its batches, and pauses its sampling for ``gap`` periods after each ``size`` rows.

    The file's first batch lacks ``skipped`` rows.
    """

    size: int
    skipped: int
    gap: float
    motion: MotionModel

    @property
    def samples_per_row(self) -> float:
        """The samples on the even grid for each row."""
        return 1 + self.gap / self.size

    def regrid(self, chunks: Iterable[Floats]) -> Iterator[Floats]:
        """Chunks of (channels, rows) on an even grid, less the last few samples."""
        grids: list[Regrid] = []
        for batch in self._batches(chunks):
            gap = self.gap if grids else None
            if not grids:
                grids = [Regrid() for _ in batch]
            yield np.array([grid.add(run, gap, self.motion)[1] for grid, run in zip(grids, batch, strict=True)])

    def _batches(self, chunks: Iterable[Floats]) -> Iterator[Floats]:
        """The chunks cut anew, into the logger's batches."""
        rest = None
        due = self.size - self.skipped
        for chunk in chunks:
            rest = chunk if rest is None else np.hstack([rest, chunk])
            while rest.shape[1] >= due:
                yield rest[:, :due]
                rest = rest[:, due:]
                due = self.size
        if rest is not None and rest.shape[1]:
            yield rest


@dataclass(frozen=True)
class RowPauses:
    """A logger that gives each row its true time. The rows follow each other by ``period`` unless it paused."""

    period: float
    motion: MotionModel

    def regrid(self, batches: Iterable[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """Put pairs of times and (channels, rows) values on an even grid."""
        grids: list[Regrid] = []
        last_time = 0.0
        for times, values in batches:
            resumes = np.flatnonzero(np.diff(times) > (1 + LEAST_PAUSE_PERIODS) * self.period) + 1
            for first, end in pairwise((0, *resumes.tolist(), len(times))):
                if grids:
                    gap = max(0.0, float(times[first] - last_time) / self.period - 1)
                else:
                    gap = None
                    grids = [Regrid() for _ in values]
                last_time = times[first] + (end - first - 1) * self.period
                runs = zip(grids, values[:, first:end], strict=True)
                yield np.array([grid.add(run, gap, self.motion)[1] for grid, run in runs])


def _find_batch_pause(times: Floats, values: Floats, rate_hz: float) -> BatchPause | None:
    """The pause between batches of one size, if a file's first rows show one. They come at ``rate_hz`` on average."""
    starts = np.flatnonzero(np.diff(times)) + 1
    sizes = np.diff(starts)
    if not len(sizes) or np.ptp(sizes):
        return None
    size = int(sizes[0])
    if size < max(LEAST_BLOCK_SAMPLES, starts[0]):
        return None
    found = _mean_pause(starts, starts / rate_hz, values, rate_hz)
    if found is None:
        return None
    gap, motion = found
    return BatchPause(size=size, skipped=size - int(starts[0]), gap=gap, motion=motion)


def _find_row_pauses(times: Floats, values: Floats, second: float) -> RowPauses | None:
    """The pauses that a file's first rows show. Those of whole periods need nothing, being just like lost rows."""
    intervals = np.diff(times)
    if len(intervals) < LEAST_BLOCK_SAMPLES:
        return None
    usual = float(np.median(intervals))
    if usual <= 0:
        return None
    unpaused = np.abs(intervals / usual - 1) < LEAST_PAUSE_PERIODS
    if not unpaused.any():
        return None
    period = float(intervals[unpaused].mean())
    starts = rows_after_pauses(times / second, period / second)
    gaps = intervals[starts - 1] / period
    if not len(starts) or np.mean(np.abs(gaps - np.rint(gaps)) > LEAST_PAUSE_PERIODS) < 0.5:
        return None
    found = _mean_pause(starts, times[starts] / second, values, rate_hz=second / period)
    if found is None:
        return None
    _, motion = found
    return RowPauses(period, motion)


def _mean_pause(starts: Integers, times_s: Floats, values: Floats, rate_hz: float) -> tuple[float, MotionModel] | None:
    """The mean pause before the rows ``starts``, in periods, and the motion that shows it. None if there is none."""
    for channel in values[:JUDGED_CHANNELS]:
        estimator = PauseDetector()
        for (start, end), t in zip(pairwise(starts.tolist()), times_s.tolist(), strict=False):
            estimator.take(Arrival(Block("", t, rate_hz, channel[start:end]), t), 0.0)
        if estimator.pause and estimator.motion:
            return estimator.pause.mean, estimator.motion
    return None
