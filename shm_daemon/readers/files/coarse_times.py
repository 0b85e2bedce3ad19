"""Finds the period and the outages where the stamps are too coarse to show single samples.

Such stamps are cut to a *tick*, such as a second, or taken when a burst of rows arrives. Either way the last row before
the stamp moves on, an *edge*, is the least late. An edge's *lateness* is its stamp less its row number times the
period. A delay raises the lateness until the link has caught up, and lost rows raise it for good. So the lasting steps
in its lower envelope are the outages, and its slope in the *runs* between them corrects the period.

Times may be in any unit, and ``second`` is the length of a second in it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import find_peaks

from shm_daemon.readers.files.record import TimesError
from shm_daemon.util.arrays import Floats, Integers

EDGE_ROWS = 8  # One edge is kept for this many rows, which saves memory and loses no whole second at 10 Hz.
PACE_ROWS = 2048  # Longer than a burst, and shorter than most runs between outages.
LONGEST_BURST_STEP_S = 0.09  # Rows of one burst are stamped closer together than a tenth of a second.
MAX_DELAY_S = 2.0  # Of a stamp on arrival, assumed where there are too few to measure it.
DRIFTS = (0.2, 0.05, 0.01, 0.003, 0.003)  # Fractions by which the period may still be off, in each round of the fit.
MIN_GAP_PERIODS = 2.5  # Rounding alone moves an edge by one period each way.
GAP_JITTERS = 3.0  # Times the upper quartile of the changes in lateness: five standard deviations of normal jitter.
SIDE_EDGES = 8  # A mean of this many halves the least gap, and is too short to show an error of rate.
BACK_TICKS = 4  # Jitter does not take a stamp back further than this.
OUTAGE_TICKS = 16  # A longer step is no delay.
SEGMENT_EDGES = 16  # The least lateness among this many edges is free of stalls.
MAX_SHORT_GAPS = 6  # In such a segment. More mean that others went unseen, or that the rate has fallen.
ROUNDING_TICKS = 32  # Over fewer, the half row by which each edge is rounded does not average out.
LEAST_GROUPS = 10  # With fewer points, a fit's own scatter says little of its error.
RATE_WANDER = 0.003  # A fraction by which a segment's rate may differ from the whole file's.
MAX_UNSEEN_SHARE = 0.003  # Of the rows. Unseen losses lower the rate by their share.
MAX_MISFIT_SHARE = 0.1  # Of the segments. Stalls and stray stamps spoil fewer.
MAX_JUMP_PERIODS = 2**40  # No record is this long, and the stamps after such a jump have lost their last digits.

_TOO_FEW = "the times are too coarse or too few to tell the sample rate"


@dataclass(frozen=True)
class Edges:
    """The rows after which the stamp moves on: their numbers from 0, lines and stamps, and the steps that follow."""

    rows: Integers
    lines: Integers
    times: Floats
    steps: Floats

    @property
    def tick(self) -> float:
        """The stamps' ordinary step."""
        return float(np.quantile(self.steps, 0.5, method="lower"))

    def lateness(self, period: float) -> Floats:
        lateness: Floats = self.times - self.times[0] - self.rows * period
        return lateness

    def pick(self, chosen: Integers) -> "Edges":
        return Edges(self.rows[chosen], self.lines[chosen], self.times[chosen], self.steps[chosen])


@dataclass(frozen=True)
class CoarseFit:
    """The period and the outages of a file: ``lost[i]`` rows are missing before row ``before[i]``.

    ``error`` is the period's standard error as a fraction. A loss of less than ``least_gap`` rows does not show.
    """

    period: float
    error: float
    least_gap: int
    before: Integers
    lost: Integers


class _StepBack(NamedTuple):
    size: float
    row: int
    line: int


class EdgeCollector:
    """Collects the edges of a file's stamps, batch by batch. ``last`` is the last stamp so far."""

    def __init__(self, second: float) -> None:
        self.second = second
        self.rows = 0
        self.last = 0.0
        self.steps_back: list[_StepBack] = []  # The largest in each batch.
        self._batches: list[Edges] = []

    def add(self, lines: Integers, times: Floats) -> None:
        steps = np.diff(times, prepend=self.last if self.rows else times[0])
        # In each group of rows, keep the largest step, if the stamp moves on at all.
        groups = np.pad(steps, (0, -len(steps) % EDGE_ROWS)).reshape(-1, EDGE_ROWS)
        at = groups.argmax(axis=1) + EDGE_ROWS * np.arange(len(groups))
        at = at[groups.max(axis=1) > 0]
        self._batches.append(
            Edges(rows=self.rows + at - 1, lines=lines[at], times=times[at] - steps[at], steps=steps[at])
        )
        back = int(steps.argmin())
        self.steps_back.append(_StepBack(size=-float(steps[back]), row=self.rows + back, line=int(lines[back])))
        self.rows += len(times)
        self.last = float(times[-1])

    def edges(self) -> Edges | None:
        """The edges, less the small steps inside bursts. None if the stamps never advance."""
        if not any(len(batch.rows) for batch in self._batches):
            return None
        edges = Edges(
            rows=np.concatenate([batch.rows for batch in self._batches]),
            lines=np.concatenate([batch.lines for batch in self._batches]),
            times=np.concatenate([batch.times for batch in self._batches]),
            steps=np.concatenate([batch.steps for batch in self._batches]),
        )
        spaced = np.unique(np.searchsorted(edges.rows, np.arange(0, edges.rows[-1], min(PACE_ROWS, self.rows / 8))))
        if len(spaced) < 2:
            return edges
        # A pace is a time per row. Inside a burst it is far below the usual one.
        pace = float(np.median(np.diff(edges.times[spaced]) / np.diff(edges.rows[spaced])))
        pace_after = np.diff(edges.times, append=self.last) / np.diff(edges.rows, append=self.rows - 1)
        ends_burst = (pace_after > pace / 2) & (edges.steps > pace / 2)
        kept = np.flatnonzero(ends_burst | (edges.steps > LONGEST_BURST_STEP_S * self.second))
        return edges.pick(kept) if len(kept) else edges


@dataclass(frozen=True)
class _Runs:
    """The edges, cut into runs in which no row is missing."""

    least_gap: float  # The smallest rise in lateness that counts as an outage.
    outages: Integers  # The edges after which one comes.
    cuts: Integers  # The same, with the smaller losses. Each ends a run.
    numbers: Integers  # For each edge, its run.
    punctual: NDArray[np.bool_]  # For each edge, whether it is free of delay.


def fit_coarse(collector: EdgeCollector) -> CoarseFit:
    """Find the period and the outages together. Raises TimesError where no one period describes the stamps."""
    edges = collector.edges()
    if edges is None:
        raise TimesError(collector.steps_back[0].line, "the times do not advance")
    tick = edges.tick
    back = max(collector.steps_back)
    if back.size > BACK_TICKS * tick:
        raise TimesError(back.line, "the time goes back here; sort the rows, or split the file")

    # A better period shows the outages better, and the other way round.
    period = _rough_period(edges)
    for drift in DRIFTS:
        lateness = edges.lateness(period)
        runs = _find_runs(edges, lateness, period, drift)
        punctual = runs.punctual
        slope, error = _best_slope(edges.rows[punctual], lateness[punctual], runs.numbers[punctual], period)
        period += slope
        if not (np.isfinite(error) and period > 0):
            raise TimesError(int(edges.lines[0]), _TOO_FEW)
    if collector.rows * period < ROUNDING_TICKS * tick:
        error = float(np.hypot(error, 0.5 / (edges.rows[-1] - edges.rows[0])))

    # The time lost at a cut is the rise from one run's usual lateness, its offset, to the next one's.
    lateness = edges.lateness(period)
    offsets = _run_offsets(lateness, runs)
    lost_time = np.diff(offsets)
    before = edges.rows[runs.cuts] + 1
    short_gaps = runs.cuts[lost_time < 2 * tick]
    _check_steady(edges, lateness - offsets[runs.numbers], short_gaps, period, runs.least_gap)
    _check_unseen_losses(edges, lateness, runs, lost_time, period)

    # The last tick is cut short too, so only a step longer than a tick shows an outage before it.
    lost_at_end = collector.last - edges.times[0] - (collector.rows - 1) * period - offsets[-1]
    if min(lost_at_end, edges.steps[-1]) > 2 * tick + runs.least_gap:
        before = np.append(before, edges.rows[-1] + 1)
        lost_time = np.append(lost_time, lost_at_end - tick / 2)

    lost_rows = np.clip(np.round(lost_time / period), 0, MAX_JUMP_PERIODS).astype(np.int64)
    return CoarseFit(
        period=period,
        error=error,
        least_gap=int(np.ceil(runs.least_gap / period)),
        before=before[lost_rows > 0],
        lost=lost_rows[lost_rows > 0],
    )


def contradicting_period(collector: EdgeCollector, period: float) -> float | None:
    """The period that the stamps show, where they rule out that the rows follow each other at ``period``.

    It needs no fit, so it serves for stamps that go back, jump or are too few.
    """
    edges = collector.edges()
    if edges is None:
        return None
    tick = edges.tick
    lateness = edges.lateness(period)
    slack = min(tick, MAX_DELAY_S * collector.second)
    if len(lateness) >= LEAST_GROUPS:
        own_period = float(np.median(np.diff(edges.times) / np.diff(edges.rows)))
        slack = _least_gap(edges, edges.lateness(own_period), period)

    # A run ends wherever the stamps jump or go back.
    broken = (edges.steps[:-1] > OUTAGE_TICKS * tick) | (np.diff(edges.times) < 0)
    backs = np.searchsorted(edges.rows, [back.row for back in collector.steps_back if back.size > BACK_TICKS * tick])
    broken[backs[(backs > 0) & (backs <= len(broken))] - 1] = True
    runs = np.concatenate(([0], np.cumsum(broken)))

    # Under the right period, two edges of one run are about equally late, however far apart.
    for lag in _doubling_lags(len(runs)):
        same_run = runs[lag:] == runs[:-lag]
        rows = (edges.rows[lag:] - edges.rows[:-lag])[same_run]
        excess = (lateness[lag:] - lateness[:-lag])[same_run]
        misfits = np.abs(excess) > slack + RATE_WANDER * period * rows
        if misfits.sum() > MAX_MISFIT_SHARE * len(misfits):
            return period + float(np.quantile(excess[misfits] / rows[misfits], 0.5, method="lower"))

    # The ticks at the file's ends may be partial, but cannot hold more rows than a whole one.
    end_rows = max(int(edges.rows[0]), collector.rows - 1 - int(edges.rows[-1]))
    if len(runs) < LEAST_GROUPS and end_rows * period > edges.steps.max() + slack:
        return float(edges.steps.max()) / end_rows
    return None


def _rough_period(edges: Edges) -> float:
    """The time per row over the intervals that are too short to hold an outage."""
    elapsed, rows = np.diff(edges.times), np.diff(edges.rows)
    if len(elapsed) > 1:
        ordinary = elapsed <= 3 * np.median(elapsed)
        if elapsed[ordinary].sum() > 0:
            return float(elapsed[ordinary].sum() / rows[ordinary].sum())
    raise TimesError(int(edges.lines[0]), _TOO_FEW)


def _find_runs(edges: Edges, lateness: Floats, period: float, drift: float) -> _Runs:
    """Cut the edges where rows are missing, given a period that may be off by the fraction ``drift``."""
    least_gap = _least_gap(edges, lateness, period)
    # The least lateness from each edge on, allowing for what the period's error may take off later ones.
    allowance = drift * period * edges.rows
    envelope = np.minimum.accumulate((lateness + allowance)[::-1])[::-1] - allowance
    outages = _outages(edges, lateness, envelope, least_gap)
    cuts = outages
    if drift <= RATE_WANDER:
        least_loss = max(least_gap * np.sqrt(2 / SIDE_EDGES), MIN_GAP_PERIODS * period)
        cuts = np.union1d(outages, _small_losses(lateness, envelope, outages, least_loss))
    numbers = np.searchsorted(cuts, np.arange(len(lateness)))
    punctual = lateness - envelope <= least_gap
    # An outage cuts its last tick short, so the edge before it counts only if its run has no other.
    punctual[cuts] &= np.bincount(numbers)[:-1] == 1
    return _Runs(least_gap=least_gap, outages=outages, cuts=cuts, numbers=numbers, punctual=punctual)


def _least_gap(edges: Edges, lateness: Floats, period: float) -> float:
    """The smallest lasting rise in lateness that neither jitter nor rounding explains."""
    jitter = GAP_JITTERS * float(np.quantile(np.abs(np.diff(lateness)), 0.75, method="lower"))
    ticks = edges.steps / edges.steps.min()
    # Packets that slip against the ticks leave one tick a packet short now and then, with nothing lost.
    whole_ticks = np.abs(ticks - np.round(ticks)).max() < 1e-3
    packet_rows = int(np.gcd.reduce(np.diff(edges.rows))) if whole_ticks else 1
    return max(jitter, MIN_GAP_PERIODS * period, 1.5 * packet_rows * period)


def _outages(edges: Edges, lateness: Floats, envelope: Floats, least_gap: float) -> Integers:
    """The edges after which rows are missing."""
    rises, changes = np.diff(envelope), np.diff(lateness)
    touches = np.append(np.flatnonzero(lateness - envelope <= least_gap / 2), len(lateness) - 1)
    cuts = []
    for at in np.flatnonzero(rises > least_gap):
        # The envelope rises as soon as it can. The outage is the largest jump before the edges are back on it.
        back_on = touches[np.searchsorted(touches, at + 1)]
        cuts.append(at + int(changes[at:back_on].argmax()))
    found = np.unique(np.array(cuts, dtype=np.int64))
    # A tick that an outage cut short looks like a loss of its own.
    tick = edges.tick
    just_before_another = [at for at, following in pairwise(found) if following == at + 1]
    cut_short = [
        at for at in just_before_another if changes[at] < tick + least_gap and edges.steps[at + 1] > 1.5 * tick
    ]
    return np.setdiff1d(found, np.array(cut_short, dtype=np.int64))


def _small_losses(lateness: Floats, envelope: Floats, cuts: Integers, least_loss: float) -> Integers:
    """The edges after which so few rows are missing that it shows only in the mean of those on either side."""
    if len(lateness) < 2 * SIDE_EDGES:
        return cuts[:0]
    sides = sliding_window_view(lateness, SIDE_EDGES)
    before, after = sides[:-SIDE_EDGES], sides[SIDE_EDGES:]
    at = np.arange(len(before)) + SIDE_EDGES - 1
    no_outage_near = np.searchsorted(cuts, at - SIDE_EDGES + 1) == np.searchsorted(cuts, at + SIDE_EDGES, side="right")
    rises = np.where(no_outage_near, after.mean(axis=1) - before.mean(axis=1), 0)
    lasting = envelope[at + 1] - before.min(axis=1) > least_loss / 2
    peaks, _ = find_peaks(rises, height=least_loss, distance=SIDE_EDGES)
    found: Integers = at[peaks[lasting[peaks]]]
    return found


def _run_offsets(lateness: Floats, runs: _Runs) -> Floats:
    """The usual lateness in each run: the median of its punctual edges, or failing those the least."""
    starts = runs.cuts + 1
    parts = zip(np.split(lateness, starts), np.split(runs.punctual, starts), strict=True)
    return np.array([np.median(late[punctual]) if punctual.any() else late.min() for late, punctual in parts])


def _best_slope(rows: Integers, lateness: Floats, runs: Integers, period: float) -> tuple[float, float]:
    """The slope of lateness against rows that the runs share, and its standard error as a share of the period.

    Where delays are long, the least late of each few edges tell it better than all of them do.
    """
    best_slope, best_error = _slope(rows, lateness, runs, period)
    size = 2
    while len(rows) and len(rows) >= size * (LEAST_GROUPS + runs[-1]):
        groups = np.arange(len(rows)) // size + runs
        order = np.lexsort((lateness - best_slope * rows, groups))
        least_late = order[np.flatnonzero(np.diff(groups, prepend=-1))]
        slope, error = _slope(rows[least_late], lateness[least_late], runs[least_late], period)
        if error < best_error:
            best_slope, best_error = slope, error
        size *= 2
    return best_slope, best_error


def _slope(rows: Integers, lateness: Floats, runs: Integers, period: float) -> tuple[float, float]:
    """The least-squares slope with an intercept for each run, and its standard error as a share of the period."""
    _, runs, counts = np.unique(runs, return_inverse=True, return_counts=True)
    degrees_of_freedom = len(rows) - len(counts) - 1
    if degrees_of_freedom < 1:
        return 0.0, np.inf
    x = rows - (np.bincount(runs, rows) / counts)[runs]
    y = lateness - (np.bincount(runs, lateness) / counts)[runs]
    slope = float(x @ y / (x @ x))
    residuals = (y - slope * x) / period
    squares = float(residuals @ residuals)
    # Residuals that follow each other, as unseen losses make them, count as fewer. So do few of them (Student's t).
    autocorrelation = max(0.0, float(residuals[1:] @ residuals[:-1]) / squares) if squares else 0.0
    if_independent = squares / degrees_of_freedom / float(x @ x)
    variance = if_independent * (1 + autocorrelation) / (1 - autocorrelation) * (1 + 4 / degrees_of_freedom) ** 2
    return slope, float(np.sqrt(variance))


def _check_steady(edges: Edges, residuals: Floats, short_gaps: Integers, period: float, least_gap: float) -> None:
    """Raise TimesError where the rows between the outages do not keep one pace."""
    crowded = np.flatnonzero(short_gaps[MAX_SHORT_GAPS:] - short_gaps[:-MAX_SHORT_GAPS] < SEGMENT_EDGES)
    uneven = [int(short_gaps[crowded[0]])] if len(crowded) else []
    size = min(SEGMENT_EDGES, max(1, len(residuals) // 4))
    starts = np.arange(0, len(residuals) - size + 1, size)
    least = np.minimum.reduceat(residuals, starts)  # Of each segment.
    rows = edges.rows[starts]
    for lag in _doubling_lags(len(starts)):
        limits = 2 * least_gap + RATE_WANDER * period * (rows[lag:] - rows[:-lag])
        uneven += starts[lag:][np.abs(least[lag:] - least[:-lag]) > limits][:1].tolist()
    if uneven:
        raise TimesError(
            int(edges.lines[min(uneven)]),
            "about here the rows come at another rate, or many are missing and the times are too coarse to show which",
        )


def _check_unseen_losses(edges: Edges, lateness: Floats, runs: _Runs, lost_time: Floats, period: float) -> None:
    """Raise TimesError where so many losses may be too small to see that they would lower the rate."""
    outage_time = np.where(np.isin(runs.cuts, runs.outages), lost_time, 0.0)
    without_outages = lateness - np.append(0, np.cumsum(outage_time))[runs.numbers]
    share = _unseen_share(edges.rows[runs.punctual], without_outages[runs.punctual] / period, runs.least_gap / period)
    if share > MAX_UNSEEN_SHARE:
        raise TimesError(int(edges.lines[0]), "many rows seem to be missing; the times are too coarse to show which")


def _unseen_share(rows: Integers, residuals: Floats, least_gap: float) -> float:
    """The most that losses too small to see may be of the rows. ``residuals`` and ``least_gap`` are in rows.

    Jitter stays near the line. Losses at random walk away from it, by a variance of at least one for each lost row.
    """
    lag = min(2 * SEGMENT_EDGES, len(rows) // 4)
    if lag < 1:
        return 0.0
    second_differences = residuals[2 * lag :] - 2 * residuals[lag:-lag] + residuals[: -2 * lag]
    variance = float(np.mean(second_differences**2))
    return variance / float(np.mean(rows[2 * lag :] - rows[: -2 * lag])) if variance > least_gap**2 else 0.0


def _doubling_lags(count: int) -> list[int]:
    """The lags 1, 2, 4, … at which ``count`` values can be compared with each other."""
    return [2**power for power in range((count - 1).bit_length())]
