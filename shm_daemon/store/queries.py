"""One cable's past, read from the store at the resolution that a view needs. Every call here blocks.

Stretches of a force or frequency, of any length in one form, so that samples and roll-ups are drawn together.

A cable's trend and a structure's modes as the points of a view. Every call with a store blocks.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from shm_daemon.model.events import ModalResult, Trend
from shm_daemon.store import history, longterm
from shm_daemon.store.measures import M, ModeMeasure, TrendMeasure, from_event, joined, value_of
from shm_daemon.store.records import ForceRecord, Rollup
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# The columns of an array of spans. Each span has a value for KNOWN seconds, DEGRADED of them not good.
START, END, KNOWN, DEGRADED, MIN, MEAN, MAX, STD = range(8)
NO_SPANS: Floats = np.empty((0, 8))
# Of kN and of seconds: a newton and a millisecond.
DECIMALS = 3


def from_readings(readings: Iterable[ForceRecord]) -> Floats:
    """One span for each known value of the series."""
    chosen = [each for each in readings if each.series_kn]
    if not chosen:
        return NO_SPANS
    force = np.frombuffer(b"".join(each.series_kn for each in chosen), "<f4").astype(float)
    counts = np.array([len(each.series_kn) // 4 for each in chosen])
    shared = [(each.series_t0, each.series_dt, each.quality != "good", each.force_std_kn or 0.0) for each in chosen]
    t0, dt, degraded, std = np.repeat(np.array(shared), counts, axis=0).T
    start = t0 + dt * (np.arange(len(force)) - np.repeat(counts.cumsum() - counts, counts))
    spans: Floats = np.column_stack([start, start + dt, dt, dt * degraded, force, force, force, std])[
        np.isfinite(force)
    ]
    return spans


def from_rollups(rollups: Iterable[Rollup], step_s: int) -> Floats:
    rows = [
        (r.start, r.start + step_s, r.known_s, r.degraded_s, r.min_kn, r.mean_kn, r.max_kn, r.std_kn) for r in rollups
    ]
    return np.array(rows, dtype=float) if rows else NO_SPANS


def merge(spans: Floats, step_s: float) -> Floats:
    """Join the spans that start within one step, keeping their extremes. The steps do not move with the view."""
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, START], kind="stable")]
    firsts = np.flatnonzero(np.diff(spans[:, START] // step_s, prepend=-np.inf))
    weighted = spans.copy()
    weighted[:, [MEAN, STD]] *= spans[:, [KNOWN]]
    merged: Floats = np.add.reduceat(weighted, firsts)
    merged[:, [MEAN, STD]] /= merged[:, [KNOWN]]
    merged[:, [START, MIN]] = np.minimum.reduceat(spans[:, [START, MIN]], firsts)
    merged[:, [END, MAX]] = np.maximum.reduceat(spans[:, [END, MAX]], firsts)
    return merged


def columns(spans: Floats, unit: str, decimals: int) -> dict[str, list[float]]:
    """The ``points`` of the API, with the values rounded to ``decimals`` and named by their ``unit``."""
    values = {"min": MIN, "mean": MEAN, "max": MAX, "std": STD}
    return {
        "start": spans[:, START].round(DECIMALS).tolist(),
        "end": spans[:, END].round(DECIMALS).tolist(),
        **{f"{name}_{unit}": spans[:, column].round(decimals).tolist() for name, column in values.items()},
        "degraded_fraction": (spans[:, DEGRADED] / spans[:, KNOWN]).round(DECIMALS).tolist(),
    }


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
        parts = [from_readings(history.results(db, cable, start, end + SERIES_LAG_S))]
    else:
        parts = [from_rollups(history.rollups(db, cable, finest, start, end), finest)]
    edge = min(_oldest(db, finest), parts[0][:, START].min(initial=math.inf))
    for step_s in (step for step in history.STEPS_S if step > finest):
        if edge <= start:
            break
        rows = from_rollups(history.rollups(db, cable, step_s, start, min(end, edge)), step_s)
        # A row across the edge tells of the time before it only if it holds more seconds than fit after it.
        rows = rows[(rows[:, END] <= edge) | (rows[:, KNOWN] > rows[:, END] - edge + COUNT_SLACK_S)]
        rows[:, END] = np.minimum(rows[:, END], edge)
        parts.append(rows)
        edge = min(edge, _oldest(db, step_s))
    return np.concatenate(parts)


def unwritten(db: sqlite3.Connection, recent: Sequence[ForceRecord]) -> list[ForceRecord]:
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


def _has(db: sqlite3.Connection, reading: ForceRecord) -> bool:
    found = history.results(db, reading.cable, reading.t, math.nextafter(reading.t, math.inf))
    return any(each.series_t0 == reading.series_t0 for each in found)


def _oldest(db: sqlite3.Connection, step_s: int) -> float:
    if step_s == _RESULTS:
        (oldest,) = db.execute("SELECT min(minute) * ? FROM results", (MINUTE_S,)).fetchone()
    else:
        (oldest,) = db.execute("SELECT min(start) FROM rollups WHERE step_s = ?", (step_s,)).fetchone()
    return math.inf if oldest is None else float(oldest)


# The shortest view that is drawn from each roll-up. Below two days, hours would be too few to show a day's course.
LEAST_VIEW_S = {longterm.EACH: 0.0, HOUR_S: 2 * 86400.0, DAY_S: 150 * 86400.0}
# A result is dated at its end, so one that is dated this long after a view may still reach into it.
REACH_S = 3600.0
# Of Hz: far below the error bar of the slowest mode.
HZ_DECIMALS = 6

_TREND_MEANS = ("level_kn", "compensated_kn", "temperature_c")


def measured_source_step_s(seconds: float) -> int:
    return max(step_s for step_s, least_s in LEAST_VIEW_S.items() if seconds >= least_s)


def within(
    db: sqlite3.Connection | None,
    kind: type[M],
    name: str,
    recent: Iterable[Trend | ModalResult],
    start: float,
    end: float,
) -> list[M]:
    """What the store has of a view, and then those of the ``recent`` events that it has yet to get."""
    stored = longterm.view(db, kind, name, measured_source_step_s(end - start), start, end + REACH_S) if db else []
    after = max((each.t for each in stored), default=start)
    rest = (each for event in recent if event.t > after for each in from_event(event) if isinstance(each, kind))
    return [each for each in (*stored, *rest) if each.t > start and each.begin < end]


def trend_began(db: sqlite3.Connection | None, cable: str, recent: Iterable[Trend | ModalResult]) -> float:
    """Infinity if there has been no trend."""
    days = longterm.read(db, TrendMeasure, cable, DAY_S, 0.0, math.inf) if db else ()
    return min([math.inf, *(each.begin for each in days), *(each.t - each.seconds for each in recent)])


def trend_points(measures: Iterable[TrendMeasure], step_s: float) -> dict[str, list[float | None]]:
    rows = [
        (each.begin, each.t, *(value_of(getattr(each, name)) for name in _TREND_MEANS), each.reference_kn)
        for each in joined(measures, step_s)
    ]
    return {
        name: [None if (value := row[index]) is None else round(value, DECIMALS) for row in rows]
        for index, name in enumerate(("start", "end", *_TREND_MEANS, "reference_kn"))
    }


def mode_points(measures: Sequence[ModeMeasure], step_s: float) -> list[dict[str, Any]]:
    rows = defaultdict(list)
    for each in measures:
        if (mean := each.frequency_hz) and mean.seconds:
            values = (each.min_hz, mean.value, each.max_hz, value_of(each.frequency_std_hz) or 0.0)
            rows[each.number].append((each.begin, each.t, mean.seconds, each.degraded_s, *values))
    return [
        {"mode": number, "points": columns(merge(np.array(found, dtype=float), step_s), "hz", HZ_DECIMALS)}
        for number, found in sorted(rows.items())
    ]
