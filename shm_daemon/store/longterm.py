"""The long-term history: every measure, and its roll-ups by hour and day, in one table that is ordered as the force's.

A file in format 1 has no such table, and reads as if it were empty.
"""

import math
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import msgspec

from shm_daemon.store.measures import M, Measure
from shm_daemon.store.schema import DamagedError
from shm_daemon.store.slots import Slots
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

EACH = 0
STEPS_S = (EACH, HOUR_S, DAY_S)
"""At the step ``EACH``, a record is one result."""

# A body longer than this holds a histogram or many sensors, and shrinks by half or more.
COMPRESS_BYTES = 200

Entry = tuple[str, Measure]
"""With the id of its cable or structure."""

_OWNER = "cable = (SELECT number FROM cables WHERE id = :cable) AND kind = :kind"
_PLACE = f"step_s = :step AND start = :start AND {_OWNER} AND part = :part"
_ADD = """
INSERT OR IGNORE INTO measures (step_s, start, cable, kind, part, t, count, body)
VALUES (:step, :start, (SELECT number FROM cables WHERE id = :cable), :kind, :part, :t, :count, :body)
"""
_FORWARDS = f"""
WITH RECURSIVE slots (slot) AS (
    SELECT min(start) FROM measures WHERE step_s = :step AND start > :start - :width
    UNION ALL
    SELECT (SELECT min(start) FROM measures WHERE step_s = :step AND start > slot) FROM slots WHERE slot < :end
)
SELECT t, body FROM slots CROSS JOIN measures
WHERE step_s = :step AND start = slot AND {_OWNER} AND slot < :end
ORDER BY t, part
"""
_LAST_DAY = f"""
WITH RECURSIVE slots (slot) AS (
    SELECT max(start) FROM measures WHERE step_s = {DAY_S} AND start < :end
    UNION ALL
    SELECT (SELECT max(start) FROM measures WHERE step_s = {DAY_S} AND start < slot) FROM slots WHERE slot NOT NULL
)
SELECT slot FROM slots WHERE EXISTS (SELECT 1 FROM measures WHERE step_s = {DAY_S} AND start = slot AND {_OWNER})
LIMIT 1
"""
_ZLIB_MARK = b"x"  # No MessagePack array starts with it.


def unseen(db: sqlite3.Connection, entries: Iterable[Entry]) -> list[Entry]:
    """Those, in order, whose time no roll-up spans yet. A replay's times differ a little from the first run's."""
    hours_from = oldest(db, HOUR_S)

    @cache
    def span(kind: type[Measure], *place: tuple[str, object]) -> tuple[float, float]:
        _, stored = _stored(db, kind, dict(place))
        return (stored.begin, stored.t) if stored else (math.inf, -math.inf)

    def seen(cable: str, measure: Measure) -> bool:
        step_s = DAY_S if measure.t < hours_from < math.inf else HOUR_S
        # The next roll-up's first result may reach back into this one.
        places = (_place(cable, measure, step_s, t) for t in (measure.t, measure.t + step_s))
        return any(begin <= measure.t <= end for begin, end in (span(type(measure), *p.items()) for p in places))

    distinct = {(each.t, cable, each.KIND, each.part): (cable, each) for cable, each in entries}
    return [distinct[key] for key in sorted(distinct) if not seen(*distinct[key])]


def add(db: sqlite3.Connection, entries: Sequence[Entry], step_s: int) -> None:
    db.executemany("INSERT OR IGNORE INTO cables (id) VALUES (?)", sorted({(cable,) for cable, _ in entries}))
    Slots(db, "measures", step_s).note(measure.t for _, measure in entries)
    groups: dict[tuple[object, ...], list[Entry]] = {}
    for cable, measure in entries:
        key = (*_place(cable, measure, step_s, measure.t).values(), 0 if step_s else measure.t)
        groups.setdefault(key, []).append((cable, measure))
    for _, ((cable, whole), *others) in sorted(groups.items()):
        place = _place(cable, whole, step_s, whole.t)
        count, stored = _stored(db, type(whole), place) if step_s else (0, None)
        for _, measure in others:
            whole = whole.join(measure)
        if stored:
            whole = stored.join(whole)
            db.execute(f"DELETE FROM measures WHERE {_PLACE}", place)
        db.execute(_ADD, place | {"t": whole.t, "count": count + 1 + len(others), "body": _pack(whole)})


def read(db: sqlite3.Connection, kind: type[M], cable: str, step_s: int, start: float, end: float) -> Iterator[M]:
    """In order: the results with ``start <= t < end``, or the roll-ups whose hour or day overlaps that time."""
    if exists(db):
        owner = {"cable": cable, "kind": kind.KIND}
        span = {"step": step_s, "width": step_s or MINUTE_S, "start": start, "end": end}
        for t, body in db.execute(_FORWARDS, owner | span):
            if step_s or start <= t < end:
                yield _unpack(kind, t, body)


def view(db: sqlite3.Connection, kind: type[M], cable: str, step_s: int, start: float, end: float) -> list[M]:
    """As ``read``, but where retention has dropped the rows of this step, coarser ones stand in."""
    if step_s == DAY_S or oldest(db, step_s) <= start or (edge := kept_from(db, step_s)) <= start:
        return list(read(db, kind, cable, step_s, start, end))
    coarser_s = STEPS_S[STEPS_S.index(step_s) + 1]
    edge = end if edge >= end else math.ceil(edge / coarser_s) * coarser_s
    finer = read(db, kind, cable, step_s, edge, end) if edge < end else ()
    return [*view(db, kind, cable, coarser_s, start, min(edge, end)), *finer]


def latest(db: sqlite3.Connection, kind: type[M], cable: str, end: float = math.inf) -> M | None:
    """The last result before ``end``. If retention has dropped it, the last hour or day that ends before then."""
    day: float = end
    while exists(db) and (row := db.execute(_LAST_DAY, {"cable": cable, "kind": kind.KIND, "end": day}).fetchone()):
        (day,) = row
        found, start = None, day
        for step_s in reversed(STEPS_S):
            if rows := [each for each in read(db, kind, cable, step_s, start, min(end, day + DAY_S)) if each.t < end]:
                found = rows[-1] if found is None or rows[-1].t >= found.t else found
                start = found.t
        if found:
            return found
    return None


def oldest(db: sqlite3.Connection, step_s: int, start: float = -math.inf) -> float:
    """Where the rows of this step begin, for any cable, from ``start`` on. Infinity if there are none."""
    query = "SELECT min(start) FROM measures WHERE step_s = ? AND start >= ?"
    (found,) = db.execute(query, (step_s, start)).fetchone() if exists(db) else (None,)
    return math.inf if found is None else float(found)


def kept_from(db: sqlite3.Connection, step_s: int) -> float:
    """The time before which retention has dropped the results or hours; minus infinity if it has dropped none."""
    coarser_s = STEPS_S[STEPS_S.index(step_s) + 1]
    if coarser_s != DAY_S and kept_from(db, coarser_s) > -math.inf:
        return oldest(db, step_s)
    if (first := oldest(db, coarser_s)) == math.inf:
        return -math.inf
    query = "SELECT total(count) FROM measures WHERE step_s = ? AND start < ?"
    fine, coarse = (db.execute(query, (step, first + coarser_s)).fetchone()[0] for step in (step_s, coarser_s))
    return oldest(db, step_s) if fine < coarse else -math.inf


def exists(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master WHERE name = 'measures'").fetchone() is not None


def _place(cable: str, measure: Measure, step_s: int, t: float) -> dict[str, object]:
    start = int(t - t % (step_s or MINUTE_S))
    return {"step": step_s, "start": start, "cable": cable, "kind": measure.KIND, "part": measure.part}


def _stored(db: sqlite3.Connection, kind: type[M], place: dict[str, object]) -> tuple[int, M | None]:
    row = db.execute(f"SELECT count, t, body FROM measures WHERE {_PLACE}", place).fetchone()
    try:
        return (row[0], _unpack(kind, *row[1:])) if row else (0, None)
    except ValueError as error:
        raise DamagedError(str(error)) from None


def _pack(measure: Measure) -> bytes:
    """Raises ValueError or TypeError for what could not be read back, and would then pass for damage."""
    body = msgspec.msgpack.encode(msgspec.structs.astuple(measure)[1:])
    _unpack(type(measure), measure.t, body)
    return zlib.compress(body) if len(body) > COMPRESS_BYTES else body


def _unpack(kind: type[M], t: float, body: bytes) -> M:
    """Raises ValueError for a damaged row."""
    try:
        values = msgspec.msgpack.decode(zlib.decompress(body) if body[:1] == _ZLIB_MARK else body)
        return msgspec.convert([t, *values], kind)
    except (msgspec.DecodeError, zlib.error, TypeError) as error:
        raise ValueError(f"a row of measures cannot be read: {error}") from None
