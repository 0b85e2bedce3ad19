"""Reads what a store has recorded: both histories, the alerts and the commands.

The histories' tables are ordered by time first and cable second. A write for 1,000 cables then touches a few
neighbouring pages instead of 1,000 scattered ones, and the oldest rows leave in one piece. So a query for one cable
hops from each stored time to the next, and looks the cable up there.

Times are Unix seconds. ``cable`` is the id of a cable or a structure. An iterator keeps its read open until it is used
up, and an open read keeps the daemon's write-ahead log from shrinking: take a long range in ``History.pages``.
"""

import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from shm_daemon.store.measures import M, unpack
from shm_daemon.store.records import ForceRecord, Rollup
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# The step of the results themselves, which are not rolled up. They are filed by the minute.
EACH = 0
# Minutes of results, or roll-ups, in one page.
PAGE_STEPS = 60
# A view is drawn from the coarsest roll-up that gives it this many steps: a week from hours, a year from days.
LEAST_VIEW_STEPS = 150

RESULT_COLUMNS = """
t, series_t0, series_dt, force_kn, force_std_kn, frequency_hz, quality, reasons, modes, missing_fraction, series_kn
"""
_ROLLUP_COLUMNS = "start, known_s, degraded_s, min_kn, mean_kn, max_kn, std_kn"
_OF_CABLE = "cable = (SELECT number FROM cables WHERE id = :cable)"

_LAST_DAY_WITH_MEASURES = f"""
WITH RECURSIVE days (day) AS (
    SELECT max(start) FROM measures WHERE step_s = {DAY_S} AND start < :end
    UNION ALL
    SELECT (SELECT max(start) FROM measures WHERE step_s = {DAY_S} AND start < day) FROM days WHERE day NOT NULL
)
SELECT day FROM days
WHERE EXISTS (SELECT 1 FROM measures WHERE step_s = {DAY_S} AND start = day AND {_OF_CABLE} AND kind = :kind)
LIMIT 1
"""
_EPISODES_OF_CABLE = """
SELECT coalesce(firing_payload, resolved_payload), resolved FROM episodes
WHERE cable = ? AND since < ? AND (resolved IS NULL OR resolved > ?) ORDER BY since DESC LIMIT ?
"""


@dataclass(frozen=True)
class _Rows:
    """Where the rows of one step are: in ``table``, those that match ``condition``, dated by ``time`` in ``unit_s``."""

    table: str
    condition: str
    time: str
    unit_s: int
    width_s: int


@dataclass(frozen=True)
class History:
    """One of the two histories: which steps it has, and how far back each reaches. That holds for all cables alike.

    ``steps_s`` runs from ``EACH`` to a day. ``view_limits_s`` gives, for each step but the day, the length of view from
    which the next coarser one is used. The column ``weight`` sums to the same at every step, until rows are dropped.
    """

    steps_s: tuple[int, ...]
    view_limits_s: Mapping[int, float]
    table: str
    weight: str
    in_every_format: bool

    def coarser_than(self, step_s: int) -> tuple[int, ...]:
        return self.steps_s[self.steps_s.index(step_s) + 1 :]

    def finest_step(self, is_suitable: Callable[[int], bool]) -> int:
        """The finest step that is suitable, or else the day."""
        return next(filter(is_suitable, self.steps_s[:-1]), DAY_S)

    def view_step(self, seconds: float) -> int:
        """The step from which a view of this length is drawn."""
        return self.finest_step(lambda step_s: seconds < self.view_limits_s[step_s])

    def oldest(self, db: sqlite3.Connection, step_s: int, start: float = -math.inf) -> float:
        """Where the rows of this step begin, from ``start`` on. Infinity if there are none."""
        if not self.exists(db):
            return math.inf
        rows = _rows(self.table, step_s)
        query = f"SELECT min({rows.time}) FROM {rows.table} WHERE {rows.condition} AND {rows.time} >= ?"
        (found,) = db.execute(query, (start / rows.unit_s,)).fetchone()
        return math.inf if found is None else float(found * rows.unit_s)

    def kept_from(self, db: sqlite3.Connection, step_s: int) -> float:
        """The time before which retention has dropped the rows of this step; minus infinity if it has dropped none.

        It tells by what the first coarser row holds beyond the finer ones. So it cannot tell for days, nor for single
        force results, which have no weight.
        """
        coarser_s = self.coarser_than(step_s)[0]
        if coarser_s != DAY_S and self.kept_from(db, coarser_s) > -math.inf:
            return self.oldest(db, step_s)
        first = self.oldest(db, coarser_s)
        if first == math.inf:
            return -math.inf
        query = f"SELECT total({self.weight}) FROM {self.table} WHERE step_s = ? AND start < ?"
        (fine,) = db.execute(query, (step_s, first + coarser_s)).fetchone()
        (coarse,) = db.execute(query, (coarser_s, first + coarser_s)).fetchone()
        if fine < coarse and not math.isclose(fine, coarse):
            return self.oldest(db, step_s)
        return -math.inf

    def pages(self, db: sqlite3.Connection, step_s: int, start: float, end: float) -> Iterator[tuple[float, float]]:
        """Cut a range into pieces that are each one short read, skipping the times for which nothing is stored."""
        width_s = step_s or MINUTE_S
        while start < end:
            first = self.oldest(db, step_s, start - start % width_s)
            if first >= end:
                return
            page_end = min(first + PAGE_STEPS * width_s, end)
            yield max(first, start), page_end
            start = page_end

    def exists(self, db: sqlite3.Connection) -> bool:
        """A file in format 1 has no long-term history, and reads as if that were empty."""
        if self.in_every_format:
            return True
        return db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (self.table,)).fetchone() is not None


FORCES = History(
    steps_s=(EACH, MINUTE_S, HOUR_S, DAY_S),
    view_limits_s={
        EACH: LEAST_VIEW_STEPS * MINUTE_S,
        MINUTE_S: LEAST_VIEW_STEPS * HOUR_S,
        HOUR_S: LEAST_VIEW_STEPS * DAY_S,
    },
    table="rollups",
    weight="known_s",
    in_every_format=True,
)
MEASURES = History(
    steps_s=(EACH, HOUR_S, DAY_S),
    # Below two days, hours would be too few to show a day's course.
    view_limits_s={EACH: 2 * DAY_S, HOUR_S: LEAST_VIEW_STEPS * DAY_S},
    table="measures",
    weight="count",
    in_every_format=False,
)


class StoredEpisode(NamedTuple):
    """An alert from its start to its end. ``payload`` is its last message while it fired, if one is stored.

    ``critical`` is when it first became critical: None if it never did, and always in format 1.
    """

    id: str
    cable: str | None
    rule: str
    since: float
    resolved: float | None
    critical: float | None
    payload: str


class Rebaseline(NamedTuple):
    """An operator's command to take a new reference, which was carried out."""

    t: float
    cable: str
    user: str


def results(db: sqlite3.Connection, cable: str, start: float, end: float) -> Iterator[ForceRecord]:
    """A cable's force results with ``start <= t < end``, in order."""
    query = _range_query(FORCES.table, EACH, RESULT_COLUMNS, "t >= :start AND t < :end ORDER BY t, series_t0")
    return (ForceRecord(cable, *row) for row in db.execute(query, {"cable": cable, "start": start, "end": end}))


def rollups(db: sqlite3.Connection, cable: str, step_s: int, start: float, end: float) -> Iterator[Rollup]:
    """A cable's roll-ups of the force that overlap ``start`` to ``end``, in order."""
    query = _range_query(FORCES.table, step_s, _ROLLUP_COLUMNS, "start < :end ORDER BY start")
    return (Rollup(*row) for row in db.execute(query, {"cable": cable, "start": start, "end": end}))


def measures(db: sqlite3.Connection, kind: type[M], cable: str, step_s: int, start: float, end: float) -> Iterator[M]:
    """In order: the measures with ``start <= t < end``, or the roll-ups whose hour or day overlaps that time."""
    if not MEASURES.exists(db):
        return
    query = _range_query(MEASURES.table, step_s, "t, body", "kind = :kind AND moment < :end ORDER BY t, part")
    for t, body in db.execute(query, {"cable": cable, "kind": kind.KIND, "start": start, "end": end}):
        if step_s != EACH or start <= t < end:
            yield unpack(kind, t, body)


def latest(db: sqlite3.Connection, kind: type[M], cable: str, end: float = math.inf) -> M | None:
    """The last measure before ``end``. If retention has dropped it, the last hour or day that ends before then."""
    if not MEASURES.exists(db):
        return None
    day = end
    while row := db.execute(_LAST_DAY_WITH_MEASURES, {"cable": cable, "kind": kind.KIND, "end": day}).fetchone():
        (day,) = row
        found: M | None = None
        for step_s in reversed(MEASURES.steps_s):
            start = found.t if found else day
            rows = [each for each in measures(db, kind, cable, step_s, start, min(end, day + DAY_S)) if each.t < end]
            if rows and (found is None or rows[-1].t >= found.t):
                found = rows[-1]
        if found:
            return found
    return None


def end_of_forces(db: sqlite3.Connection, cable: str) -> float | None:
    """The end of the cable's last minute with a force; of its last hour or day, if the minutes have been dropped."""
    start, end = 0.0, None
    for step_s in reversed(FORCES.coarser_than(EACH)):
        if rows := list(rollups(db, cable, step_s, start, end or math.inf)):
            start = rows[-1].start
            end = float(start + step_s)
    return end


def end_of_all_forces(db: sqlite3.Connection) -> float:
    """The end of the last minute in which any cable had a force. Minus infinity if there is none."""
    (found,) = db.execute("SELECT max(start) FROM rollups WHERE step_s = ?", (MINUTE_S,)).fetchone()
    return -math.inf if found is None else float(found + MINUTE_S)


def cables(db: sqlite3.Connection) -> set[str]:
    """The cables and structures that have ever had a history in this store."""
    return {name for (name,) in db.execute("SELECT id FROM cables")}


def saved_state(db: sqlite3.Connection, cable: str) -> str | None:
    """The cable's last snapshot, as JSON."""
    row = db.execute("SELECT state FROM snapshots WHERE cable = ?", (cable,)).fetchone()
    return row[0] if row else None


def newest_episodes(
    db: sqlite3.Connection, cable: str, start: float, end: float, limit: int
) -> list[tuple[str, float | None]]:
    """The ``payload`` and ``resolved`` of a cable's episodes that overlap ``start`` to ``end``, the newest first."""
    return db.execute(_EPISODES_OF_CABLE, (cable, end, start, limit)).fetchall()


def episodes_before(db: sqlite3.Connection, end: float) -> list[StoredEpisode]:
    """The episodes of the whole site that began before ``end``."""
    critical = "critical" if MEASURES.exists(db) else "NULL"  # The column came with that table, in format 2.
    columns = f"id, cable, rule, since, resolved, {critical}, coalesce(firing_payload, resolved_payload)"
    return [StoredEpisode(*row) for row in db.execute(f"SELECT {columns} FROM episodes WHERE since < ?", (end,))]


def rebaselines(db: sqlite3.Connection, start: float, end: float) -> list[Rebaseline]:
    query = "SELECT t, cable, user FROM commands WHERE action = 'rebaseline' AND done AND t >= ? AND t < ?"
    return [Rebaseline(*row) for row in db.execute(query, (start, end))]


def episodes_kept_from(db: sqlite3.Connection) -> float:
    """The time before which retention has dropped alerts or commands; minus infinity if it has dropped none."""
    edge = -math.inf
    for table, time, may_be_dropped in (("episodes", "since", "resolved NOT NULL"), ("commands", "t", "1")):
        first = f"SELECT serial, {time} FROM {table} WHERE {may_be_dropped} ORDER BY serial LIMIT 1"
        for serial, t in db.execute(first).fetchall():
            # Rows are numbered from 1 and leave in order, so a missing number is a dropped row.
            (count,) = db.execute(f"SELECT count(*) FROM {table} WHERE serial <= ?", (serial,)).fetchone()
            if count < serial:
                edge = max(edge, t)
    return edge


@cache
def _rows(table: str, step_s: int) -> _Rows:
    if (table, step_s) == (FORCES.table, EACH):  # Single force results have a table of their own.
        return _Rows("results", condition="1", time="minute", unit_s=MINUTE_S, width_s=MINUTE_S)
    return _Rows(table, condition=f"step_s = {step_s}", time="start", unit_s=1, width_s=step_s or MINUTE_S)


@cache
def _range_query(table: str, step_s: int, columns: str, filter_and_order: str) -> str:
    """The query for the rows of ``:cable`` at each stored ``moment`` from ``:start`` to the first one past ``:end``."""
    rows = _rows(table, step_s)
    next_after = f"SELECT min({rows.time}) FROM {rows.table} WHERE {rows.condition} AND {rows.time} >"
    return f"""
        WITH RECURSIVE moments (moment) AS (
            {next_after} :start / {rows.unit_s} - {rows.width_s // rows.unit_s}
            UNION ALL
            SELECT ({next_after} moment) FROM moments WHERE moment * {rows.unit_s} < :end
        )
        SELECT {columns} FROM moments CROSS JOIN {rows.table}
        WHERE {rows.condition} AND {rows.time} = moment AND {_OF_CABLE} AND {filter_and_order}
    """
