"""One cable's past, read from the store at the resolution that a view needs. Every call here blocks."""

import math
import sqlite3
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.service.store import history
from shm_daemon.service.store.records import Reading
from shm_daemon.service.web import spans
from shm_daemon.service.web.spans import END, KNOWN, START

# A view is drawn from the coarsest roll-up that gives it this many steps: a week from hours, a year from days.
LEAST_STEPS = 150
# A series can end this long before its result: three windows of a slow cable whose modes were not yet found.
SERIES_LAG_S = 900.0
# A roll-up may count a value too many at each end, and the slowest cables have one every few seconds.
COUNT_SLACK_S = 5.0
# The newest episodes of a view. More could not be told apart on a chart.
MAX_EPISODES = 200

_RESULTS = 0  # In place of a roll-up's step.
_EPISODES = """
SELECT coalesce(firing_payload, resolved_payload), resolved FROM episodes
WHERE cable = ? AND since < ? AND (resolved IS NULL OR resolved > ?) ORDER BY since DESC LIMIT ?
"""


def source_step_s(seconds: float) -> int:
    """The roll-up for a view of this length, or 0 for the results themselves."""
    return max((step for step in history.STEPS_S if seconds >= LEAST_STEPS * step), default=_RESULTS)


def force(db: sqlite3.Connection, cable: str, start: float, end: float) -> Floats:
    """The spans of a view. Where retention has dropped the finer rows, coarser ones stand in."""
    finest = source_step_s(end - start)
    if finest == _RESULTS:
        parts = [spans.from_readings(history.results(db, cable, start, end + SERIES_LAG_S))]
    else:
        parts = [spans.from_rollups(history.rollups(db, cable, finest, start, end), finest)]
    edge = min(_oldest(db, finest), parts[0][:, START].min(initial=math.inf))
    for step_s in (step for step in history.STEPS_S if step > finest):
        if edge <= start:
            break
        rows = spans.from_rollups(history.rollups(db, cable, step_s, start, min(end, edge)), step_s)
        # A row across the edge tells of the time before it only if it holds more seconds than fit after it.
        rows = rows[(rows[:, END] <= edge) | (rows[:, KNOWN] > rows[:, END] - edge + COUNT_SLACK_S)]
        rows[:, END] = np.minimum(rows[:, END], edge)
        parts.append(rows)
        edge = min(edge, _oldest(db, step_s))
    return np.concatenate(parts)


def unwritten(db: sqlite3.Connection, recent: Sequence[Reading]) -> list[Reading]:
    """Those of a cable's ``recent`` results that the store does not have. It gets them in order."""
    count = len(recent)
    while count and not _has(db, recent[count - 1]):
        count -= 1
    return list(recent[count:])


def newest(db: sqlite3.Connection, cable: str) -> float | None:
    """The end of the cable's last minute with a force; of its last hour or day, if the minutes have been dropped."""
    start, end = 0.0, None
    for step_s in reversed(history.STEPS_S):
        if rows := list(history.rollups(db, cable, step_s, start, end or math.inf)):
            start, end = rows[-1].start, float(rows[-1].start + step_s)
    return end


def episodes(db: sqlite3.Connection, cable: str, start: float, end: float) -> list[dict[str, Any]]:
    """Each one's last message while it fired, with the time at which it ``resolved``."""
    rows = db.execute(_EPISODES, (cable, end, start, MAX_EPISODES))
    return [msgspec.json.decode(payload) | {"resolved": resolved} for payload, resolved in rows]


def _has(db: sqlite3.Connection, reading: Reading) -> bool:
    found = history.results(db, reading.cable, reading.t, math.nextafter(reading.t, math.inf))
    return any(each.series_t0 == reading.series_t0 for each in found)


def _oldest(db: sqlite3.Connection, step_s: int) -> float:
    if step_s == _RESULTS:
        (oldest,) = db.execute("SELECT min(minute) * ? FROM results", (history.MINUTE_S,)).fetchone()
    else:
        (oldest,) = db.execute("SELECT min(start) FROM rollups WHERE step_s = ?", (step_s,)).fetchone()
    return math.inf if oldest is None else float(oldest)
