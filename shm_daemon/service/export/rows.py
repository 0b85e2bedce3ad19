"""One cable's stored history as rows, each starting with its time."""

import math
import sqlite3
import struct
from collections.abc import Iterator

from shm_daemon.service.store import history
from shm_daemon.service.web.archive import SERIES_LAG_S

Row = tuple[float, *tuple[float | str | None, ...]]

ROLLUP_STEPS_S = dict(zip(("minute", "hour", "day"), history.STEPS_S, strict=True))
COLUMNS = {
    "series": ("force_kn", "quality"),
    "result": ("force_kn", "force_std_kn", "frequency_hz", "quality", "reasons", "missing_fraction"),
    **dict.fromkeys(ROLLUP_STEPS_S, ("min_kn", "mean_kn", "max_kn", "std_kn", "known_s", "degraded_s")),
}

# Minutes of results, or roll-ups, in one read. No read stays open while the rows are written, so a slow pipe cannot
# keep the daemon's log from shrinking.
PAGE_STEPS = 60


def rows(db: sqlite3.Connection, cable: str, step: str, start: float, end: float) -> Iterator[Row]:
    """Those with ``start <= t < end``, and for roll-ups also the one that holds ``start``."""
    if step_s := ROLLUP_STEPS_S.get(step):
        for first, last in _pages(db, step_s, start - start % step_s, end):
            for each in list(history.rollups(db, cable, step_s, first, last)):
                yield each.start, each.min_kn, each.mean_kn, each.max_kn, each.std_kn, each.known_s, each.degraded_s
        return
    for first, last in _pages(db, None, start, end + (SERIES_LAG_S if step == "series" else 0)):
        for r in list(history.results(db, cable, first, last)):
            if step == "result":
                yield r.t, r.force_kn, r.force_std_kn, r.frequency_hz, r.quality, r.reasons, r.missing_fraction
                continue
            for index, (force,) in enumerate(struct.iter_unpack("<f", r.series_kn)):
                if start <= (t := r.series_t0 + index * r.series_dt) < end:
                    # As in the roll-ups, a value from a window that was not good is degraded.
                    quality = "good" if r.quality == "good" else "degraded"
                    yield (t, force, quality) if math.isfinite(force) else (t, None, "none")


def dropped_before(db: sqlite3.Connection, cable: str, step: str, start: float) -> float | None:
    """When the rows of this step begin, if retention has dropped whole hours of them since ``start``."""
    oldest = _next(db, ROLLUP_STEPS_S.get(step), 0)
    if oldest is None or oldest <= start:
        return None
    coarser = (step_s for step_s in history.STEPS_S[1:] if step_s > ROLLUP_STEPS_S.get(step, 0))
    until = oldest - SERIES_LAG_S
    lost = (
        each.start + step_s <= until for step_s in coarser for each in history.rollups(db, cable, step_s, start, until)
    )
    return oldest if any(lost) else None


def has_cable(db: sqlite3.Connection, cable: str) -> bool:
    return db.execute("SELECT 1 FROM cables WHERE id = ?", (cable,)).fetchone() is not None


def _pages(db: sqlite3.Connection, step_s: int | None, start: float, end: float) -> Iterator[tuple[float, float]]:
    while (first := _next(db, step_s, start)) is not None and max(first, start) < end:
        last = min(first + PAGE_STEPS * (step_s or history.MINUTE_S), end)
        yield max(first, start), last
        start = last


def _next(db: sqlite3.Connection, step_s: int | None, start: float) -> float | None:
    """The first minute of results, or roll-up, of any cable from ``start`` on."""
    if step_s is None:
        query = "SELECT min(minute) * ? FROM results WHERE minute >= ?", (history.MINUTE_S, start // history.MINUTE_S)
    else:
        query = "SELECT min(start) FROM rollups WHERE step_s = ? AND start >= ?", (step_s, start)
    found: float | None = db.execute(*query).fetchone()[0]
    return found
