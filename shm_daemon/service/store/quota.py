"""Retention. Each growing part of the store has a share of the quota, and gives up its oldest rows beyond it.

Size decides and not age, because neither the host's clock nor a sensor's is trusted to delete anything.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from shm_daemon.service.store import longterm
from shm_daemon.service.store.history import MINUTE_S, STEPS_S

# Rows removed in one go: a few pages.
STRIDE = 200
# So that a much lower quota is reached over several writes, none of which holds up an alert for long.
MAX_STRIDES = 500
# Pages handed back to the file system in one write, for the same reason.
MAX_RELEASED_PAGES = 2000


@dataclass(frozen=True)
class Part:
    """The rows of ``table`` that match ``only``. With a ``unit_s``, the column ``order`` is a time in that unit."""

    name: str
    share: float
    table: str
    order: str
    only: str = "1"
    unit_s: int | None = None


RESULTS = Part("results", 0.38, "results", "minute", unit_s=MINUTE_S)
ROLLUPS = {
    step_s: Part(f"rollups {step_s}", share, "rollups", "start", f"step_s = {step_s}", unit_s=1)
    for step_s, share in zip(STEPS_S, (0.15, 0.25, 0.05), strict=True)
}
OUTBOX = Part("outbox", 0.10, "outbox", "serial", "NOT urgent")
EPISODES = Part("episodes", 0.04, "episodes", "serial", "resolved IS NOT NULL")
COMMANDS = Part("commands", 0.01, "commands", "serial")

# These have no room set aside. What they hold comes out of the lenders' shares, so a site without them loses nothing.
MEASURES = {
    step_s: Part(f"measures {step_s}", share, "measures", "start", f"step_s = {step_s}", unit_s=1)
    for step_s, share in zip(longterm.STEPS_S, (0.05, 0.08, 0.20), strict=True)
}
LENDERS = (RESULTS, ROLLUPS[STEPS_S[0]], ROLLUPS[STEPS_S[1]])


@contextmanager
def charged(db: sqlite3.Connection, part: Part) -> Iterator[None]:
    """Books the pages that the block takes or frees to ``part``."""
    before = _used_bytes(db)
    yield
    if grown := _used_bytes(db) - before:
        db.execute(
            "INSERT INTO usage (part, bytes) VALUES (?1, max(0, ?2)) "
            "ON CONFLICT (part) DO UPDATE SET bytes = max(0, bytes + ?2)",
            (part.name, grown),
        )


def trim(db: sqlite3.Connection, part: Part, max_bytes: float, present: float | None = None) -> int:
    """Bring ``part`` within its share, and return how many rows that took.

    Of a part in time order, the end further from ``present`` goes, so that rows from 2099 do not stay for ever.
    """
    removed = 0
    rows = f"FROM {part.table} WHERE {part.only}"
    for _ in range(MAX_STRIDES):
        if _booked(db, part) <= part.share * max_bytes:
            break
        oldest, newest = (
            [key for (key,) in db.execute(f"SELECT {part.order} {rows} ORDER BY 1 {way} LIMIT {STRIDE}")]
            for way in ("ASC", "DESC")
        )
        if not oldest:
            break
        with charged(db, part):
            if part.unit_s and present and (newest[0] + oldest[0]) * part.unit_s > 2 * present:
                edge = max(newest[-1], min(newest[0], present / part.unit_s + 1))
                removed += db.execute(f"DELETE {rows} AND {part.order} >= ?", (edge,)).rowcount
            else:
                removed += db.execute(f"DELETE {rows} AND {part.order} <= ?", (oldest[-1],)).rowcount
    return removed


def trim_history(db: sqlite3.Connection, max_bytes: float, present: float) -> None:
    for part in MEASURES.values():
        trim(db, part, max_bytes, present)
    lent = sum(min(_booked(db, part), part.share * max_bytes) for part in MEASURES.values())
    lenders_max_bytes = max_bytes - lent / sum(part.share for part in LENDERS)
    for part in (RESULTS, *ROLLUPS.values()):
        trim(db, part, lenders_max_bytes if part in LENDERS else max_bytes, present)


def release(db: sqlite3.Connection, max_bytes: float) -> None:
    """Shrink a file that is over its quota. Below that, free pages are simply used again."""
    excess = _pragma(db, "page_count") - int(max_bytes // _pragma(db, "page_size"))
    for _ in range(min(excess, _pragma(db, "freelist_count"), MAX_RELEASED_PAGES)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()


def _booked(db: sqlite3.Connection, part: Part) -> int:
    row = db.execute("SELECT bytes FROM usage WHERE part = ?", (part.name,)).fetchone()
    return int(row[0]) if row else 0


def _used_bytes(db: sqlite3.Connection) -> int:
    return (_pragma(db, "page_count") - _pragma(db, "freelist_count")) * _pragma(db, "page_size")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    value: int = db.execute(f"PRAGMA {name}").fetchone()[0]
    return value
