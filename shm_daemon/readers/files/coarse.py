"""The period and the outages of rows whose stamps do not show single samples.

Such stamps are cut to a tick, such as a second, or taken when a burst of rows arrives. Either way the last row before
the stamp moves on, an *edge*, is the least late. An edge's *lateness* is its stamp less its row number times the
period. A delay raises the lateness until the link has caught up, and lost rows raise it for good. So the lasting steps
in its lower envelope are the outages, and the slope between them corrects the period.

Times may be in any unit, and ``second`` is the length of a second in it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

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
STRETCH_EDGES = 16  # The least lateness among this many edges is free of stalls.
MAX_SHORT_GAPS = 6  # In such a stretch. More mean that others went unseen, or that the rate has fallen.
ROUNDING_TICKS = 32  # Over fewer, the half row by which each edge is rounded does not average out.
LEAST_GROUPS = 10  # With fewer points, a fit's own scatter says little of its error.
RATE_WANDER = 0.003  # A fraction by which a stretch's rate may differ from the whole file's.
MAX_UNSEEN_SHARE = 0.003  # Of the rows. Unseen losses lower the rate by their share.
MAX_MISFIT_SHARE = 0.1  # Of the stretches. Stalls and stray stamps spoil fewer.
MAX_JUMP_PERIODS = 2**40  # No record is this long, and the stamps after such a jump have lost their last digits.

_TOO_FEW = "the times are too coarse or too few to tell the sample rate"


class TimesError(ValueError):
    """The stamps do not describe even sampling, as seen at ``line``."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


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
    """``error`` is the period's standard error as a fraction. ``lost[i]`` rows are missing before row ``before[i]``.

    A loss of less than ``least_gap`` rows does not show.
    """

    period: float
    error: float
    least_gap: int
    before: Integers
    lost: Integers


class Stamps:
    """Collects the edges of a file's stamps, batch by batch."""

    def __init__(self, second: float) -> None:
        self.second = second
        self.rows = 0
        self.last = 0.0
        self.backs: list[tuple[float, int, int]] = []
        """The largest step back in each batch, with its row and line."""
        self._batches: list[tuple[Integers, Integers, Floats, Floats]] = []

    def add(self, lines: Integers, times: Floats) -> None:
        steps = np.diff(times, prepend=self.last if self.rows else times[0])
        groups = np.pad(steps, (0, -len(steps) % EDGE_ROWS)).reshape(-1, EDGE_ROWS)
        at = groups.argmax(axis=1) + EDGE_ROWS * np.arange(len(groups))
        at = at[groups.max(axis=1) > 0]
        self._batches.append((self.rows + at - 1, lines[at], times[at] - steps[at], steps[at]))
        back = int(steps.argmin())
        self.backs.append((-float(steps[back]), self.rows + back, int(lines[back])))
        self.rows, self.last = self.rows + len(times), float(times[-1])

    def edges(self) -> Edges | None:
        """The edges, less the small steps inside bursts. None if the stamps never advance."""
        if not any(len(batch[0]) for batch in self._batches):
            return None
        edges = Edges(*(np.concatenate(parts) for parts in zip(*self._batches, strict=True)))
        marks = np.unique(np.searchsorted(edges.rows, np.arange(0, edges.rows[-1], min(PACE_ROWS, self.rows / 8))))
        if len(marks) < 2:
            return edges
        pace = float(np.median(np.diff(edges.times[marks]) / np.diff(edges.rows[marks])))
        onward = np.diff(edges.times, append=self.last) / np.diff(edges.rows, append=self.rows - 1)
        ends_burst = (onward > pace / 2) & (edges.steps > pace / 2)
        kept = np.flatnonzero(ends_burst | (edges.steps > LONGEST_BURST_STEP_S * self.second))
        return edges.pick(kept) if len(kept) else edges


def fit_coarse(stamps: Stamps) -> CoarseFit:
    """Find the period and the outages together. Raises TimesError where no one period describes the stamps."""
    edges = stamps.edges()
    if edges is None:
        raise TimesError(stamps.backs[0][2], "the times do not advance")
    tick, (back, _, line) = edges.tick, max(stamps.backs)
    if back > BACK_TICKS * tick:
        raise TimesError(line, "the time goes back here; sort the rows, or split the file")
    period = _rough_period(edges)
    for drift in DRIFTS:
        lateness = edges.lateness(period)
        least_gap = _least_gap(edges, lateness, period)
        allowance = drift * period * edges.rows
        envelope = np.minimum.accumulate((lateness + allowance)[::-1])[::-1] - allowance
        cuts = outages = _outages(edges, lateness, envelope, least_gap)
        if drift <= RATE_WANDER:
            least_loss = max(least_gap * np.sqrt(2 / SIDE_EDGES), MIN_GAP_PERIODS * period)
            cuts = np.union1d(outages, _small_losses(lateness, envelope, outages, least_loss))
        runs = np.searchsorted(cuts, np.arange(len(lateness)))
        punctual = lateness - envelope <= least_gap
        punctual[cuts] &= np.bincount(runs)[:-1] == 1  # An outage cuts its last tick short.
        slope, error = _best_slope(edges.rows[punctual], lateness[punctual], runs[punctual], period)
        period += slope
        if not (np.isfinite(error) and period > 0):
            raise TimesError(int(edges.lines[0]), _TOO_FEW)
    if stamps.rows * period < ROUNDING_TICKS * tick:
        error = float(np.hypot(error, 0.5 / (edges.rows[-1] - edges.rows[0])))

    lateness = edges.lateness(period)
    parts = zip(np.split(lateness, cuts + 1), np.split(punctual, cuts + 1), strict=True)
    levels = np.array([np.median(late[kept]) if kept.any() else late.min() for late, kept in parts])
    before, lost = edges.rows[cuts] + 1, np.diff(levels)
    _check_steady(edges, lateness - levels[runs], cuts[lost < 2 * tick], period, least_gap)
    without_outages = lateness - np.append(0, np.cumsum(lost * np.isin(cuts, outages)))[runs]
    if _unseen_share(edges.rows[punctual], without_outages[punctual] / period, least_gap / period) > MAX_UNSEEN_SHARE:
        raise TimesError(int(edges.lines[0]), "many rows seem to be missing; the times are too coarse to show which")
    # The last tick is cut short too, so only a step longer than a tick shows an outage before it.
    at_end = stamps.last - edges.times[0] - (stamps.rows - 1) * period - levels[-1]
    if min(at_end, edges.steps[-1]) > 2 * tick + least_gap:
        before, lost = np.append(before, edges.rows[-1] + 1), np.append(lost, at_end - tick / 2)
    counts = np.clip(np.round(lost / period), 0, MAX_JUMP_PERIODS).astype(np.int64)
    return CoarseFit(period, error, int(np.ceil(least_gap / period)), before[counts > 0], counts[counts > 0])


def contradiction(stamps: Stamps, period: float) -> float | None:
    """The period that the stamps show, where they rule out that the rows follow each other at ``period``.

    It needs no fit, so it serves for stamps that go back, jump or are too few.
    """
    edges = stamps.edges()
    if edges is None:
        return None
    tick, lateness = edges.tick, edges.lateness(period)
    slack = min(tick, MAX_DELAY_S * stamps.second)
    if len(lateness) >= LEAST_GROUPS:
        own = float(np.median(np.diff(edges.times) / np.diff(edges.rows)))
        slack = _least_gap(edges, edges.lateness(own), period)
    broken = (edges.steps[:-1] > OUTAGE_TICKS * tick) | (np.diff(edges.times) < 0)
    backs = np.searchsorted(edges.rows, [row for back, row, _ in stamps.backs if back > BACK_TICKS * tick])
    broken[backs[(backs > 0) & (backs <= len(broken))] - 1] = True
    runs = np.concatenate(([0], np.cumsum(broken)))
    shown = None
    for lag in 2 ** np.arange((len(runs) - 1).bit_length()):
        whole = runs[lag:] == runs[:-lag]
        rows, excess = (edges.rows[lag:] - edges.rows[:-lag])[whole], (lateness[lag:] - lateness[:-lag])[whole]
        misfits = np.abs(excess) > slack + RATE_WANDER * period * rows
        if misfits.sum() > MAX_MISFIT_SHARE * len(misfits):
            shown = period + float(np.quantile(excess[misfits] / rows[misfits], 0.5, method="lower"))
            break
    # The ticks at the file's ends may be partial, but cannot hold more rows than a whole one.
    longest = max(int(edges.rows[0]), stamps.rows - 1 - int(edges.rows[-1]))
    if shown is None and len(runs) < LEAST_GROUPS and longest * period > edges.steps.max() + slack:
        return float(edges.steps.max()) / longest
    return shown


def _rough_period(edges: Edges) -> float:
    """The time per row over the intervals that are too short to hold an outage."""
    elapsed, rows = np.diff(edges.times), np.diff(edges.rows)
    if len(elapsed) > 1:
        ordinary = elapsed <= 3 * np.median(elapsed)
        if elapsed[ordinary].sum() > 0:
            return float(elapsed[ordinary].sum() / rows[ordinary].sum())
    raise TimesError(int(edges.lines[0]), _TOO_FEW)


def _least_gap(edges: Edges, lateness: Floats, period: float) -> float:
    """The smallest lasting rise in lateness that neither jitter nor rounding explains."""
    jitter = GAP_JITTERS * float(np.quantile(np.abs(np.diff(lateness)), 0.75, method="lower"))
    ticks = edges.steps / edges.steps.min()
    # Packets that slip against the ticks leave one tick a packet short now and then, with nothing lost.
    packet = int(np.gcd.reduce(np.diff(edges.rows))) if np.abs(ticks - np.round(ticks)).max() < 1e-3 else 1
    return max(jitter, MIN_GAP_PERIODS * period, 1.5 * packet * period)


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
    pairs = [a for a, b in pairwise(found) if b == a + 1]
    partial = [a for a in pairs if changes[a] < tick + least_gap and edges.steps[a + 1] > 1.5 * tick]
    return np.setdiff1d(found, np.array(partial, dtype=np.int64))


def _small_losses(lateness: Floats, envelope: Floats, cuts: Integers, least_loss: float) -> Integers:
    """The edges after which so few rows are missing that it shows only in the mean of those on either side."""
    if len(lateness) < 2 * SIDE_EDGES:
        return cuts[:0]
    sides = sliding_window_view(lateness, SIDE_EDGES)
    before, after = sides[:-SIDE_EDGES], sides[SIDE_EDGES:]
    at = np.arange(len(before)) + SIDE_EDGES - 1
    clear = np.searchsorted(cuts, at - SIDE_EDGES + 1) == np.searchsorted(cuts, at + SIDE_EDGES, side="right")
    rises = np.where(clear, after.mean(axis=1) - before.mean(axis=1), 0)
    lasting = envelope[at + 1] - before.min(axis=1) > least_loss / 2
    peaks, _ = find_peaks(rises, height=least_loss, distance=SIDE_EDGES)
    found: Integers = at[peaks[lasting[peaks]]]
    return found


def _best_slope(rows: Integers, lateness: Floats, runs: Integers, period: float) -> tuple[float, float]:
    """The slope of lateness against rows that the runs share, and its standard error as a share of the period.

    Where delays are long, the least late of each few edges tell it better than all of them do.
    """
    best = _slope(rows, lateness, runs, period)
    size = 2
    while len(rows) >= size * (LEAST_GROUPS + runs[-1] if len(rows) else 1):
        groups = np.arange(len(rows)) // size + runs
        order = np.lexsort((lateness - best[0] * rows, groups))
        least = order[np.flatnonzero(np.diff(groups, prepend=-1))]
        slope, error = _slope(rows[least], lateness[least], runs[least], period)
        if error < best[1]:
            best = slope, error
        size *= 2
    return best


def _slope(rows: Integers, lateness: Floats, runs: Integers, period: float) -> tuple[float, float]:
    """Least squares with an intercept for each run."""
    _, runs, counts = np.unique(runs, return_inverse=True, return_counts=True)
    freedom = len(rows) - len(counts) - 1
    if freedom < 1:
        return 0.0, np.inf
    x = rows - (np.bincount(runs, rows) / counts)[runs]
    y = lateness - (np.bincount(runs, lateness) / counts)[runs]
    slope = float(x @ y / (x @ x))
    residuals = (y - slope * x) / period
    squares = float(residuals @ residuals)
    # Residuals that follow each other, as unseen losses make them, count as fewer. So do few of them (Student's t).
    alike = max(0.0, float(residuals[1:] @ residuals[:-1]) / squares) if squares else 0.0
    variance = squares / freedom / float(x @ x) * (1 + alike) / (1 - alike) * (1 + 4 / freedom) ** 2
    return slope, float(np.sqrt(variance))


def _unseen_share(rows: Integers, residuals: Floats, least_gap: float) -> float:
    """The most that losses too small to see may be of the rows. ``residuals`` and ``least_gap`` are in rows.

    Jitter stays near the line. Losses at random walk away from it, by a variance of at least one for each lost row.
    """
    lag = min(2 * STRETCH_EDGES, len(rows) // 4)
    if lag < 1:
        return 0.0
    bends = residuals[2 * lag :] - 2 * residuals[lag:-lag] + residuals[: -2 * lag]
    variance = float(np.mean(bends**2))
    return variance / float(np.mean(rows[2 * lag :] - rows[: -2 * lag])) if variance > least_gap**2 else 0.0


def _check_steady(edges: Edges, residuals: Floats, short_gaps: Integers, period: float, least_gap: float) -> None:
    """Raise TimesError where the rows between the outages do not keep one pace."""
    crowded = np.flatnonzero(short_gaps[MAX_SHORT_GAPS:] - short_gaps[:-MAX_SHORT_GAPS] < STRETCH_EDGES)
    uneven = [int(short_gaps[crowded[0]])] if len(crowded) else []
    size = min(STRETCH_EDGES, max(1, len(residuals) // 4))
    starts = np.arange(0, len(residuals) - size + 1, size)
    levels, rows = np.minimum.reduceat(residuals, starts), edges.rows[starts]
    for lag in 2 ** np.arange((len(starts) - 1).bit_length()):
        limits = 2 * least_gap + RATE_WANDER * period * (rows[lag:] - rows[:-lag])
        uneven += starts[lag:][np.abs(levels[lag:] - levels[:-lag]) > limits][:1].tolist()
    if uneven:
        raise TimesError(
            int(edges.lines[min(uneven)]),
            "about here the rows come at another rate, or many are missing and the times are too coarse to show which",
        )
