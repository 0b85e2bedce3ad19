"""Retention. Each growing part of the store has a share of the quota, and gives up its oldest rows beyond it.

Size decides and not age, because neither the host's clock nor a sensor's is trusted to delete anything.
"""

import math
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from shm_daemon.store import longterm
from shm_daemon.store.history import STEPS_S
from shm_daemon.store.slots import Slots
from shm_daemon.util.units import MINUTE_S

# Rows removed in one go: a few pages.
STRIDE = 200
# So that a much lower quota is reached over several writes, none of which holds up an alert for long.
MAX_STRIDES = 500
# Pages handed back to the file system in one write, for the same reason.
MAX_RELEASED_PAGES = 2000


@dataclass(frozen=True)
class Part:
    """The rows of ``table`` that match ``only``. In the history, the column ``order`` is a date in ``unit_s``."""

    name: str
    share: float
    table: str
    order: str
    only: str = "1"
    unit_s: int = 1
    step_s: int = 0


RESULTS = Part("results", 0.38, "results", "minute", unit_s=MINUTE_S)
ROLLUPS = {
    step_s: Part(f"rollups {step_s}", share, "rollups", "start", f"step_s = {step_s}", step_s=step_s)
    for step_s, share in zip(STEPS_S, (0.15, 0.25, 0.05), strict=True)
}
OUTBOX = Part("outbox", 0.10, "outbox", "serial", "NOT urgent")
EPISODES = Part("episodes", 0.04, "episodes", "serial", "resolved IS NOT NULL")
COMMANDS = Part("commands", 0.01, "commands", "serial")

# These have no room set aside. What they hold comes out of the lenders' shares, so a site without them loses nothing.
MEASURES = {
    step_s: Part(f"measures {step_s}", share, "measures", "start", f"step_s = {step_s}", step_s=step_s)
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


def trim(db: sqlite3.Connection, part: Part, max_bytes: float) -> int:
    """Bring a part that is in the order of writing within its share, and return how many rows that took."""
    removed = 0
    for _ in range(MAX_STRIDES):
        if _booked(db, part) <= part.share * max_bytes:
            break
        with charged(db, part):
            if not (count := _remove_stride(db, part, -math.inf, math.inf)):
                break
        removed += count
    return removed


def trim_history(db: sqlite3.Connection, max_bytes: float, present: float) -> None:
    """``present`` is the date of most rows that are being written."""
    for part in MEASURES.values():
        _trim_dated(db, part, max_bytes, present)
    lent = sum(min(_booked(db, part), part.share * max_bytes) for part in MEASURES.values())
    lenders_max_bytes = max_bytes - lent / sum(part.share for part in LENDERS)
    for part in (RESULTS, *ROLLUPS.values()):
        _trim_dated(db, part, lenders_max_bytes if part in LENDERS else max_bytes, present)


def release(db: sqlite3.Connection, max_bytes: float) -> None:
    """Shrink a file that is over its quota. Below that, free pages are simply used again."""
    excess = _pragma(db, "page_count") - int(max_bytes // _pragma(db, "page_size"))
    for _ in range(min(excess, _pragma(db, "freelist_count"), MAX_RELEASED_PAGES)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()


def _trim_dated(db: sqlite3.Connection, part: Part, max_bytes: float, present: float) -> None:
    """The earliest dates go, unless the rows that were written first are dated after the ``present``.

    Then a clock has fallen back, or has been ahead. Either way, those rows are the oldest.
    """
    if _booked(db, part) <= part.share * max_bytes:
        return
    slots = Slots(db, part.table, part.step_s)
    written = deque(slots.in_order())
    known = set(written)
    for _ in range(MAX_STRIDES):
        with charged(db, part):
            while written and _first_from(db, part, written[0]) >= written[0] + slots.width_s:
                slots.forget(written.popleft())
            start, end = -math.inf, math.inf
            if written and written[0] > present:
                # Rows with no slot are older than any that have one.
                start = slots.start_of(present)
                while start < written[0] and (start <= present or start in known):
                    start = slots.start_of(_first_from(db, part, start + slots.width_s))
                end = start + slots.width_s
            removed = _remove_stride(db, part, start, end)
        if not removed or _booked(db, part) <= part.share * max_bytes:
            break


def _first_from(db: sqlite3.Connection, part: Part, start: float) -> float:
    """The date of the first row from ``start`` on. Infinity if there is none."""
    query = f"SELECT min({part.order}) FROM {part.table} WHERE {part.only} AND {part.order} >= ?"
    (found,) = db.execute(query, (start / part.unit_s,)).fetchone()
    return math.inf if found is None else float(found * part.unit_s)


def _remove_stride(db: sqlite3.Connection, part: Part, start: float, end: float) -> int:
    """Remove the first rows from ``start`` up to ``end``, and return how many."""
    rows = f"FROM {part.table} WHERE {part.only} AND {part.order} >= ?1"
    query = f"SELECT {part.order} {rows} AND {part.order} < ?2 ORDER BY 1 LIMIT {STRIDE}"
    if not (first := db.execute(query, (start / part.unit_s, end / part.unit_s)).fetchall()):
        return 0
    return db.execute(f"DELETE {rows} AND {part.order} <= ?2", (*first[0], *first[-1])).rowcount


def _booked(db: sqlite3.Connection, part: Part) -> int:
    row = db.execute("SELECT bytes FROM usage WHERE part = ?", (part.name,)).fetchone()
    return int(row[0]) if row else 0


def _used_bytes(db: sqlite3.Connection) -> int:
    return (_pragma(db, "page_count") - _pragma(db, "freelist_count")) * _pragma(db, "page_size")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    value: int = db.execute(f"PRAGMA {name}").fetchone()[0]
    return value
