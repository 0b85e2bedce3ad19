"""How many sample periods lie between rows: one, unless rows were lost."""

import numpy as np

from shm_daemon.util.arrays import MAD_TO_SIGMA, Floats, Integers

LEAST_INTERVALS = 8  # fewer tell neither the period nor the jitter
LEAST_FITTED = 125  # rows; in blurred stamps, fewer tell the period no better than rate_hz does
SHARP_JITTER = 0.1  # periods: below this deviation of the intervals, rounding each is safe to five sigma
SUSPECT_PERIODS = 1.2  # in blurred stamps, a shorter interval is not examined for a loss
EVIDENT_PERIODS = 4  # from this on, an interval is a gap whatever the jitter
LEAST_PAUSE_PERIODS, PAUSE_SIGMAS = 0.1, 5.0  # a shorter delay is rounding or jitter
LONGEST_PAUSE_S = 0.25  # over a longer gap, the period is not known well enough to tell a pause from a loss
RECURRING_RUNS = 3  # of one length, between gaps: chance losses seldom leave so many
WITNESS_ROWS = 25  # on either side of an interval: their median stamp has a quarter of the jitter


def sharp_period_s(times: Floats, nominal_s: float) -> float | None:
    """The rows' own period, if each interval shows by itself how many periods it spans."""
    intervals = np.diff(times)
    if len(intervals) < LEAST_INTERVALS:
        return nominal_s
    usual = float(np.sort(intervals)[len(intervals) // 2])
    if usual <= 0:
        return None
    period_s = float(intervals[np.abs(intervals - usual) < usual / 2].mean())
    # Rows stamped in bunches are regular within each bunch, at a period that has nothing to do with the sampling.
    if period_s < nominal_s / 2 and period_s * len(intervals) < float(times[-1] - times[0]) / 2:
        return None
    misfits = np.abs(intervals / period_s - np.maximum(np.rint(intervals / period_s), 1))
    return period_s if MAD_TO_SIGMA * float(np.median(misfits)) < SHARP_JITTER else None


def sharp_steps(times: Floats, period_s: float) -> Integers:
    """The periods from each row to the next. One stamp that is late or early is undone by those around it."""
    missing = np.concatenate([[0], np.cumsum(np.rint(np.diff(times) / period_s) - 1)])
    if len(missing) > 2:
        missing[1:-1] = np.median([missing[:-2], missing[1:-1], missing[2:]], axis=0)
    lasting = np.minimum.accumulate(missing[::-1])[::-1]
    steps: Integers = np.diff(np.maximum(lasting, 0)).astype(np.int64) + 1
    return steps


def pauses(times: Floats, period_s: float) -> Integers:
    """The rows that follow a pause in the sampling, if there are pauses.

    Lost rows leave a whole number of periods, at random places. A pause lasts any time, or comes after each so many
    rows. The newest row is not judged, since its stamp may only be late.
    """
    delays = np.diff(times) / period_s - 1
    jitter = MAD_TO_SIGMA * float(np.median(np.abs(delays))) if len(delays) else 0.0
    least = max(LEAST_PAUSE_PERIODS, PAUSE_SIGMAS * jitter)
    lasting = np.minimum(delays[1:-1], np.minimum(delays[1:-1] + delays[:-2], delays[1:-1] + delays[2:]))
    gaps = np.flatnonzero((lasting > least) & (delays[1:-1] * period_s < LONGEST_PAUSE_S)) + 1
    if not len(gaps):
        return gaps
    runs = np.diff(gaps)
    recurring = len(runs) >= RECURRING_RUNS and np.ptp(runs) <= 1
    odd = np.abs(delays[gaps] - np.rint(delays[gaps])) > least
    if len(runs) and np.median(runs) < LEAST_INTERVALS:  # the stamps are rounded, or many rows lost
        return gaps[:0]
    return (gaps if recurring or odd.mean() > 0.5 else gaps[odd]) + 1


def fitted_period_s(times: Floats, known: Integers) -> float | None:
    """The slope of the first stamps, whose steps are ``known``, if they are enough."""
    if len(known) < LEAST_FITTED:
        return None
    places = np.concatenate([[0.0], np.cumsum(known)])
    places -= places.mean()
    return float(places @ (times[: len(places)] - times[0]) / (places @ places))


def blurred_steps(times: Floats, known: Integers, period_s: float) -> Integers:
    """The same for stamps that jitter, of which the first have ``known`` steps. A loss delays all rows after it."""
    steps = np.ones(len(times) - 1, dtype=np.int64)
    steps[: len(known)] = known
    intervals = np.diff(times) / period_s
    delays = np.concatenate([[0.0], np.cumsum(intervals - steps)])
    suspects = np.flatnonzero(intervals[len(known) :] > SUSPECT_PERIODS) + len(known)
    # Evident gaps first, so that none is laid to the jitter beside it.
    for index in suspects[np.argsort(intervals[suspects] < EVIDENT_PERIODS, kind="stable")]:
        before = np.sort(delays[max(0, index + 1 - WITNESS_ROWS) : index + 1])
        after = np.sort(delays[index + 1 : index + 1 + WITNESS_ROWS])
        lost = round(min(after[len(after) // 2] - before[len(before) // 2], after[0] - before[0], intervals[index]))
        if lost > 0:
            steps[index] += lost
            delays[index + 1 :] -= lost
    return steps
