"""Adds force results and measures to the two histories, and keeps their roll-ups up to date.

What the store already has is left out, so that a replay is not rolled up twice. ``reader`` describes the tables' order.
"""

import math
import sqlite3
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from shm_daemon.model.events import ForceResult
from shm_daemon.store import measures, quota
from shm_daemon.store.measures import M, Measure
from shm_daemon.store.reader import EACH, MEASURES, RESULT_COLUMNS
from shm_daemon.store.records import ForceRecord, LongTermEvent, Rollup
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

_CABLE_NUMBER = "(SELECT number FROM cables WHERE id = ?)"
_ADD_RESULT = f"""
INSERT OR IGNORE INTO results (minute, cable, {RESULT_COLUMNS})
VALUES (?, {_CABLE_NUMBER}, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
"""
_MERGE_ROLLUP = f"""
INSERT INTO rollups (step_s, start, cable, known_s, degraded_s, min_kn, mean_kn, max_kn, std_kn)
VALUES (?, ?, {_CABLE_NUMBER}, ?, ?, ?, ?, ?, ?)
ON CONFLICT (step_s, start, cable) DO UPDATE SET
    known_s = known_s + excluded.known_s,
    degraded_s = degraded_s + excluded.degraded_s,
    min_kn = min(min_kn, excluded.min_kn),
    mean_kn = (mean_kn * known_s + excluded.mean_kn * excluded.known_s) / (known_s + excluded.known_s),
    max_kn = max(max_kn, excluded.max_kn),
    std_kn = (std_kn * known_s + excluded.std_kn * excluded.known_s) / (known_s + excluded.known_s)
"""
_ADD_MEASURE = f"""
INSERT OR IGNORE INTO measures (step_s, start, cable, kind, part, t, count, body)
VALUES (?, ?, {_CABLE_NUMBER}, ?, ?, ?, ?, ?)
"""
_HAS_KEY = f"step_s = ? AND start = ? AND cable = {_CABLE_NUMBER} AND kind = ? AND part = ?"

_Entry = tuple[str, Measure]
"""A measure with the id of its cable or structure."""


class _MeasureKey(NamedTuple):
    """Names one roll-up in the table ``measures``, or one minute of single measures."""

    step_s: int
    start: int
    cable: str
    kind: str
    part: int


def to_record(result: ForceResult) -> ForceRecord:
    """A force result as the store keeps it. The workers do this, to spare the network process."""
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
        minutes=_minute_rollups(result),
        compensation=result.compensation,
    )


def add(db: sqlite3.Connection, records: Sequence[ForceRecord], events: Sequence[LongTermEvent]) -> None:
    """Add to both histories, within the caller's transaction."""
    with quota.charged(db, quota.RESULTS):
        new_records = _add_results(db, records)
    for step_s, part in quota.ROLLUPS.items():
        with quota.charged(db, part):
            _add_rollups(db, new_records, step_s)

    entries = [(each.cable, measure) for each in new_records for measure in measures.from_record(each)]
    entries += [(each.cable, measure) for each in events for measure in measures.from_event(each)]
    new_entries = _not_yet_stored(db, entries) if entries else []
    if new_entries:
        for step_s, part in quota.MEASURES.items():
            with quota.charged(db, part):
                _add_measures(db, new_entries, step_s)


def _minute_rollups(result: ForceResult) -> tuple[Rollup, ...]:
    series = result.series
    known = np.flatnonzero(np.isfinite(series.force_kn) & np.isfinite(series.force_std_kn))
    minutes = (series.t0 + series.dt * known) // MINUTE_S
    rollups = []
    for minute in sorted(set(minutes.tolist())):
        chosen = known[minutes == minute]
        force = series.force_kn[chosen]
        seconds = float(len(chosen) * series.dt)
        rollup = Rollup(
            start=int(minute) * MINUTE_S,
            known_s=seconds,
            degraded_s=0.0 if result.quality == "good" else seconds,
            min_kn=float(force.min()),
            mean_kn=float(force.mean()),
            max_kn=float(force.max()),
            std_kn=float(series.force_std_kn[chosen].mean()),
        )
        rollups.append(rollup)
    return tuple(rollups)


def _add_cables(db: sqlite3.Connection, names: Iterable[str]) -> None:
    db.executemany("INSERT OR IGNORE INTO cables (id) VALUES (?)", [(name,) for name in sorted(set(names))])


def _add_results(db: sqlite3.Connection, records: Sequence[ForceRecord]) -> list[ForceRecord]:
    """Returns those that were new."""
    # In the table's order, which fills its pages best.
    records = sorted(records, key=lambda each: (each.t // MINUTE_S, each.cable))
    _add_cables(db, (each.cable for each in records))
    quota.WriteOrder(db, quota.RESULTS).note(each.t for each in records)
    return [each for each in records if db.execute(_ADD_RESULT, _result_row(each)).rowcount]


def _result_row(record: ForceRecord) -> tuple[object, ...]:
    return (
        int(record.t // MINUTE_S),
        record.cable,
        record.t,
        record.series_t0,
        record.series_dt,
        record.force_kn,
        record.force_std_kn,
        record.frequency_hz,
        record.quality,
        record.reasons,
        record.modes,
        record.missing_fraction,
        record.series_kn,
    )


def _add_rollups(db: sqlite3.Connection, records: Sequence[ForceRecord], step_s: int) -> None:
    quota.WriteOrder(db, quota.ROLLUPS[step_s]).note(minute.start for each in records for minute in each.minutes)
    rows = (
        (step_s, m.start - m.start % step_s, r.cable, m.known_s, m.degraded_s, m.min_kn, m.mean_kn, m.max_kn, m.std_kn)
        for r in records
        for m in r.minutes
    )
    db.executemany(_MERGE_ROLLUP, rows)


def _not_yet_stored(db: sqlite3.Connection, entries: Iterable[_Entry]) -> list[_Entry]:
    """Those, in order, whose time no roll-up spans yet. A replay's times differ a little from the first run's."""
    hours_from = MEASURES.oldest(db, HOUR_S)

    @cache
    def stored_span(kind: type[Measure], key: _MeasureKey) -> tuple[float, float]:
        _, stored = _stored_rollup(db, kind, key)
        return (stored.begin, stored.t) if stored else (math.inf, -math.inf)

    def is_stored(cable: str, measure: Measure) -> bool:
        step_s = DAY_S if measure.t < hours_from < math.inf else HOUR_S
        # The next roll-up's first result may reach back into this one.
        for t in (measure.t, measure.t + step_s):
            begin, end = stored_span(type(measure), _key(cable, measure, step_s, t))
            if begin <= measure.t <= end:
                return True
        return False

    # Of several with one time, the longest stands.
    longest_last = sorted(entries, key=lambda entry: entry[1].seconds)
    distinct = {(each.t, cable, each.KIND, each.part): (cable, each) for cable, each in longest_last}
    return [distinct[key] for key in sorted(distinct) if not is_stored(*distinct[key])]


def _add_measures(db: sqlite3.Connection, entries: Sequence[_Entry], step_s: int) -> None:
    _add_cables(db, (cable for cable, _ in entries))
    quota.WriteOrder(db, quota.MEASURES[step_s]).note(measure.t for _, measure in entries)
    rows: dict[tuple[_MeasureKey, float], list[Measure]] = {}
    for cable, measure in entries:
        own_time = measure.t if step_s == EACH else 0
        rows.setdefault((_key(cable, measure, step_s, measure.t), own_time), []).append(measure)
    for (key, _), group in sorted(rows.items()):
        whole = reduce(Measure.join, group)
        count, stored = (0, None) if step_s == EACH else _stored_rollup(db, type(whole), key)
        if stored:
            whole = stored.join(whole)
            db.execute(f"DELETE FROM measures WHERE {_HAS_KEY}", key)
        db.execute(_ADD_MEASURE, (*key, whole.t, count + len(group), measures.pack(whole)))


def _key(cable: str, measure: Measure, step_s: int, t: float) -> _MeasureKey:
    start = int(t - t % (step_s or MINUTE_S))
    return _MeasureKey(step_s, start, cable, measure.KIND, measure.part)


def _stored_rollup(db: sqlite3.Connection, kind: type[M], key: _MeasureKey) -> tuple[int, M | None]:
    """How many measures the roll-up holds, and the roll-up."""
    row = db.execute(f"SELECT count, t, body FROM measures WHERE {_HAS_KEY}", key).fetchone()
    if row is None:
        return 0, None
    count, t, body = row
    try:
        return count, measures.unpack(kind, t, body)
    except ValueError as error:
        raise DamagedError(str(error)) from None
