"""Force history: every result, and roll-ups by minute, hour and day.

The tables are ordered by time first and cable second. A write for 1,000 cables then touches a few neighbouring pages
instead of 1,000 scattered ones, and the oldest rows leave in one piece. A reader hops from one time to the next.

A force result as the store keeps it. The workers do this, to spare the network process.
"""

import math
import sqlite3
from collections.abc import Iterator, Sequence

import numpy as np

from shm_daemon.model.events import ForceResult
from shm_daemon.store.records import ForceRecord, Rollup
from shm_daemon.store.slots import Slots
from shm_daemon.util.units import MINUTE_S

STEPS_S = (MINUTE_S, 3600, 86400)

_NUMBER = "(SELECT number FROM cables WHERE id = :cable)"

_MERGE = """
INSERT INTO rollups (step_s, start, cable, known_s, degraded_s, min_kn, mean_kn, max_kn, std_kn)
VALUES (?, ?, (SELECT number FROM cables WHERE id = ?), ?, ?, ?, ?, ?, ?)
ON CONFLICT (step_s, start, cable) DO UPDATE SET
    known_s = known_s + excluded.known_s,
    degraded_s = degraded_s + excluded.degraded_s,
    min_kn = min(min_kn, excluded.min_kn),
    mean_kn = (mean_kn * known_s + excluded.mean_kn * excluded.known_s) / (known_s + excluded.known_s),
    max_kn = max(max_kn, excluded.max_kn),
    std_kn = (std_kn * known_s + excluded.std_kn * excluded.known_s) / (known_s + excluded.known_s)
"""

_FIELDS = """
t, series_t0, series_dt, force_kn, force_std_kn, frequency_hz, quality, reasons, modes, missing_fraction, series_kn
"""

_ADD = f"""
INSERT OR IGNORE INTO results (minute, cable, {_FIELDS})
VALUES (?, (SELECT number FROM cables WHERE id = ?), ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
"""

_RESULTS = f"""
WITH RECURSIVE slots (slot) AS (
    SELECT min(minute) FROM results WHERE minute > :start / {MINUTE_S} - 1
    UNION ALL
    SELECT (SELECT min(minute) FROM results WHERE minute > slot) FROM slots WHERE slot * {MINUTE_S} < :end
)
SELECT {_FIELDS} FROM slots CROSS JOIN results
WHERE minute = slot AND cable = {_NUMBER} AND t >= :start AND t < :end
ORDER BY t, series_t0
"""

_ROLLUPS = f"""
WITH RECURSIVE slots (slot) AS (
    SELECT min(start) FROM rollups WHERE step_s = :step AND start > :start - :step
    UNION ALL
    SELECT (SELECT min(start) FROM rollups WHERE step_s = :step AND start > slot) FROM slots WHERE slot < :end
)
SELECT start, known_s, degraded_s, min_kn, mean_kn, max_kn, std_kn FROM slots CROSS JOIN rollups
WHERE step_s = :step AND start = slot AND cable = {_NUMBER} AND start < :end
ORDER BY start
"""


def add_results(db: sqlite3.Connection, readings: Sequence[ForceRecord]) -> list[ForceRecord]:
    """Returns those that were new, so that a replay is not rolled up twice."""
    db.executemany("INSERT OR IGNORE INTO cables (id) VALUES (?)", sorted({(each.cable,) for each in readings}))
    Slots(db, "results", 0).note(each.t for each in readings)
    return [each for each in readings if db.execute(_ADD, _row(each)).rowcount]


def add_rollups(db: sqlite3.Connection, readings: Sequence[ForceRecord], step_s: int) -> None:
    Slots(db, "rollups", step_s).note(minute.start for each in readings for minute in each.minutes)
    rows = (
        (step_s, m.start - m.start % step_s, r.cable, m.known_s, m.degraded_s, m.min_kn, m.mean_kn, m.max_kn, m.std_kn)
        for r in readings
        for m in r.minutes
    )
    db.executemany(_MERGE, rows)


def results(db: sqlite3.Connection, cable: str, start: float, end: float) -> Iterator[ForceRecord]:
    """A cable's results with ``start <= t < end``, in order."""
    return (ForceRecord(cable, *row) for row in db.execute(_RESULTS, {"cable": cable, "start": start, "end": end}))


def rollups(db: sqlite3.Connection, cable: str, step_s: int, start: float, end: float) -> Iterator[Rollup]:
    """A cable's roll-ups that overlap ``start`` to ``end``, in order. ``step_s`` is one of ``STEPS_S``."""
    return (Rollup(*row) for row in db.execute(_ROLLUPS, {"cable": cable, "step": step_s, "start": start, "end": end}))


def oldest(db: sqlite3.Connection, step_s: int) -> float:
    """Where the roll-ups of this step begin, for any cable. Infinity if there are none."""
    (found,) = db.execute("SELECT min(start) FROM rollups WHERE step_s = ?", (step_s,)).fetchone()
    return math.inf if found is None else float(found)


def newest(db: sqlite3.Connection) -> float:
    """Where the last minute with a force ends, for any cable. Minus infinity if there is none."""
    (found,) = db.execute("SELECT max(start) FROM rollups WHERE step_s = ?", (MINUTE_S,)).fetchone()
    return -math.inf if found is None else float(found + MINUTE_S)


def kept_from(db: sqlite3.Connection, step_s: int) -> float:
    """The time before which retention has dropped the minutes or hours; minus infinity if it has dropped none."""
    coarser_s = STEPS_S[STEPS_S.index(step_s) + 1]
    if coarser_s != STEPS_S[-1] and kept_from(db, coarser_s) > -math.inf:
        return oldest(db, step_s)
    query, end = "SELECT total(known_s) FROM rollups WHERE step_s = ? AND start < ?", oldest(db, coarser_s) + coarser_s
    fine, coarse = (db.execute(query, (step, end)).fetchone()[0] for step in (step_s, coarser_s))
    return oldest(db, step_s) if fine < coarse and not math.isclose(fine, coarse) else -math.inf


def _row(r: ForceRecord) -> tuple[object, ...]:
    place = (int(r.t // MINUTE_S), r.cable, r.t, r.series_t0, r.series_dt)
    force = (r.force_kn, r.force_std_kn, r.frequency_hz, r.quality)
    return *place, *force, r.reasons, r.modes, r.missing_fraction, r.series_kn


def to_record(result: ForceResult) -> ForceRecord:
    series = result.series
    return ForceRecord(
        cable=result.cable,
        t=float(result.t),
        series_t0=float(series.t0),
        series_dt=float(series.dt),
        force_kn=result.force_kn,
        force_std_kn=result.force_std_kn,
        frequency_hz=result.frequency_hz,
        quality=result.quality,
        reasons=" ".join(result.reasons),
        modes=" ".join(map(str, result.modes)),
        missing_fraction=float(result.missing_fraction),
        series_kn=series.force_kn.astype("<f4").tobytes(),
        minutes=_minutes(result),
        compensation=result.compensation,
    )


def _minutes(result: ForceResult) -> tuple[Rollup, ...]:
    series = result.series
    known = np.flatnonzero(np.isfinite(series.force_kn) & np.isfinite(series.force_std_kn))
    minutes = (series.t0 + series.dt * known) // MINUTE_S
    rollups = []
    for minute in sorted(set(minutes.tolist())):
        chosen = known[minutes == minute]
        force, seconds = series.force_kn[chosen], float(len(chosen) * series.dt)
        degraded_s = 0.0 if result.quality == "good" else seconds
        values = (force.min(), force.mean(), force.max(), series.force_std_kn[chosen].mean())
        rollups.append(Rollup(int(minute) * MINUTE_S, seconds, degraded_s, *map(float, values)))
    return tuple(rollups)
