"""Retention: keeps the file within its quota. Each growing part has a share, and loses its oldest rows beyond that.

Size decides and not age, because neither the host's clock nor a sensor's is trusted to delete anything.
"""

import math
import sqlite3
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from shm_daemon.store.reader import EACH
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# Rows removed in one go: a few pages.
STRIDE = 200
# So that a much lower quota is reached over several writes, none of which holds up an alert for long.
MAX_STRIDES = 500
# Pages handed back to the file system in one write, for the same reason.
MAX_RELEASED_PAGES = 2000
# A slot holds this many roll-ups of a cable, or an hour of results. It then adds about 2% to a single cable's rows.
STEPS_PER_SLOT = 60

# The row of the table ``usage`` that counts the slots.
_SLOT_COUNTER = "slots"


@dataclass(frozen=True)
class Part:
    """A part of the store with a ``share`` of the quota: the rows of ``table`` that match ``only``.

    They leave in the order of the column ``order``, which in the histories is a date in ``unit_s``. The table ``usage``
    has the part's size under its ``name``.
    """

    name: str
    share: float
    table: str
    order: str
    only: str = "1"
    unit_s: int = 1
    step_s: int = EACH


RESULTS = Part("results", 0.38, "results", "minute", unit_s=MINUTE_S)
ROLLUPS = {
    step_s: Part(f"rollups {step_s}", share, "rollups", "start", f"step_s = {step_s}", step_s=step_s)
    for step_s, share in {MINUTE_S: 0.15, HOUR_S: 0.25, DAY_S: 0.05}.items()
}
OUTBOX = Part("outbox", 0.10, "outbox", "serial", "NOT urgent")
EPISODES = Part("episodes", 0.04, "episodes", "serial", "resolved IS NOT NULL")
COMMANDS = Part("commands", 0.01, "commands", "serial")

# These have no room set aside. What they hold comes out of the lenders' shares, so a site without them loses nothing.
MEASURES = {
    step_s: Part(f"measures {step_s}", share, "measures", "start", f"step_s = {step_s}", step_s=step_s)
    for step_s, share in {EACH: 0.05, HOUR_S: 0.08, DAY_S: 0.20}.items()
}
LENDERS = (RESULTS, ROLLUPS[MINUTE_S], ROLLUPS[HOUR_S])


class WriteOrder:
    """The order in which the times of one part of a history were first written, which no wrong clock can falsify.

    Time is cut into *slots*. Each is a row of ``usage``: its name is the key, and its place in the order the value.
    Rows of history with no slot come from a release that kept none.
    """

    def __init__(self, db: sqlite3.Connection, part: Part) -> None:
        self.slot_s = STEPS_PER_SLOT * max(part.step_s, MINUTE_S)
        self._db = db
        self._prefix = f"slot {part.table} {part.step_s} "

    def slot_of(self, t: float) -> int:
        """The start of the slot that holds ``t``."""
        return int(t // self.slot_s) * self.slot_s

    def note(self, times: Iterable[float]) -> None:
        """Record that rows with these times are being written."""
        for slot in sorted({self.slot_of(t) for t in times}):
            if not self._db.execute("SELECT 1 FROM usage WHERE part = ?", (self._key(slot),)).fetchone():
                self._db.execute(
                    "INSERT INTO usage (part, bytes) VALUES (?, 1) ON CONFLICT (part) DO UPDATE SET bytes = bytes + 1",
                    (_SLOT_COUNTER,),
                )
                self._db.execute(
                    "INSERT INTO usage (part, bytes) SELECT ?, bytes FROM usage WHERE part = ?",
                    (self._key(slot), _SLOT_COUNTER),
                )

    def slots(self) -> list[int]:
        """From the first written to the last."""
        rows = self._db.execute("SELECT part FROM usage WHERE part GLOB ? ORDER BY bytes", (f"{self._prefix}*",))
        return [int(key.removeprefix(self._prefix)) for (key,) in rows]

    def forget(self, slot: int) -> None:
        self._db.execute("DELETE FROM usage WHERE part = ?", (self._key(slot),))

    def _key(self, slot: int) -> str:
        return f"{self._prefix}{slot}"


@contextmanager
def charged(db: sqlite3.Connection, part: Part) -> Iterator[None]:
    """Count the pages that the block takes or frees towards the size of ``part``."""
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
        if _size(db, part) <= part.share * max_bytes:
            break
        with charged(db, part):
            count = _remove_stride(db, part, -math.inf, math.inf)
        if not count:
            break
        removed += count
    return removed


def trim_history(db: sqlite3.Connection, max_bytes: float, present: float) -> None:
    """Bring both histories within their shares. ``present`` is the date of most rows that are being written."""
    for part in MEASURES.values():
        _trim_dated(db, part, max_bytes, present)
    lent = sum(min(_size(db, part), part.share * max_bytes) for part in MEASURES.values())
    lenders_max_bytes = max_bytes - lent / sum(part.share for part in LENDERS)
    for part in (RESULTS, *ROLLUPS.values()):
        _trim_dated(db, part, lenders_max_bytes if part in LENDERS else max_bytes, present)


def release(db: sqlite3.Connection, max_bytes: float) -> None:
    """Shrink a file that is over its quota. Below that, free pages are simply used again."""
    excess = _pragma(db, "page_count") - int(max_bytes // _pragma(db, "page_size"))
    for _ in range(min(excess, _pragma(db, "freelist_count"), MAX_RELEASED_PAGES)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()


def _trim_dated(db: sqlite3.Connection, part: Part, max_bytes: float, present: float) -> None:
    """Drop the earliest dates, unless the rows that were written first are dated after the ``present``.

    Then a clock has fallen back, or has been ahead. Either way, those rows are the oldest.
    """
    if _size(db, part) <= part.share * max_bytes:
        return
    order = WriteOrder(db, part)
    written = deque(order.slots())
    known = set(written)
    for _ in range(MAX_STRIDES):
        with charged(db, part):
            while written and _first_from(db, part, written[0]) >= written[0] + order.slot_s:
                order.forget(written.popleft())
            start, end = -math.inf, math.inf
            if written and written[0] > present:
                # Rows with no slot are older than any that have one.
                start = order.slot_of(present)
                while start < written[0] and (start <= present or start in known):
                    start = order.slot_of(_first_from(db, part, start + order.slot_s))
                end = start + order.slot_s
            removed = _remove_stride(db, part, start, end)
        if not removed or _size(db, part) <= part.share * max_bytes:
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
    stride = [place for (place,) in db.execute(query, (start / part.unit_s, end / part.unit_s))]
    if not stride:
        return 0
    return db.execute(f"DELETE {rows} AND {part.order} <= ?2", (stride[0], stride[-1])).rowcount


def _size(db: sqlite3.Connection, part: Part) -> int:
    row = db.execute("SELECT bytes FROM usage WHERE part = ?", (part.name,)).fetchone()
    return int(row[0]) if row else 0


def _used_bytes(db: sqlite3.Connection) -> int:
    return (_pragma(db, "page_count") - _pragma(db, "freelist_count")) * _pragma(db, "page_size")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    value: int = db.execute(f"PRAGMA {name}").fetchone()[0]
    return value
