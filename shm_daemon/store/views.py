"""One cable's history for a *view*: the time range of a chart, read at the resolution that its length needs.

Where retention has dropped the finer rows, coarser ones stand in. Forces come as *spans*, so that single values and
roll-ups can be drawn together: an array of shape (n, 8), in which each row sums up a value from one time to another.
"""

import math
import sqlite3
from collections.abc import Iterable, Sequence

import numpy as np

from shm_daemon.store import reader
from shm_daemon.store.measures import M
from shm_daemon.store.reader import EACH, FORCES, MEASURES
from shm_daemon.store.records import SERIES_LAG_S, ForceRecord
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S

# The columns of an array of spans. Each span has a value for KNOWN seconds, DEGRADED of them not good.
START, END, KNOWN, DEGRADED, MIN, MEAN, MAX, STD = range(8)
NO_SPANS: Floats = np.empty((0, 8))
# A roll-up may count a value too many at each end, and the slowest cables have one every few seconds.
COUNT_SLACK_S = 5.0


def forces(db: sqlite3.Connection, cable: str, start: float, end: float) -> Floats:
    """The spans of a view, in no order. Some may lie outside it."""
    finest_s = FORCES.view_step(end - start)
    if finest_s == EACH:
        finest = series_spans(reader.results(db, cable, start, end + SERIES_LAG_S))
    else:
        finest = rollup_spans(db, cable, finest_s, start, end)
    parts = [finest]
    edge = min(FORCES.oldest(db, finest_s), finest[:, START].min(initial=math.inf))
    for step_s in FORCES.coarser_than(finest_s):
        if edge <= start:
            break
        spans = rollup_spans(db, cable, step_s, start, min(end, edge))
        # A row across the edge tells of the time before it only if it holds more seconds than fit after it.
        spans = spans[(spans[:, END] <= edge) | (spans[:, KNOWN] > spans[:, END] - edge + COUNT_SLACK_S)]
        spans[:, END] = np.minimum(spans[:, END], edge)
        parts.append(spans)
        edge = min(edge, FORCES.oldest(db, step_s))
    return np.concatenate(parts)


def measures(db: sqlite3.Connection, kind: type[M], cable: str, step_s: int, start: float, end: float) -> list[M]:
    """The measures of a view in order, at ``step_s`` as far back as that is kept."""
    kept_from = -math.inf
    if step_s != DAY_S and MEASURES.oldest(db, step_s) > start:
        kept_from = MEASURES.kept_from(db, step_s)
    if kept_from <= start:
        return list(reader.measures(db, kind, cable, step_s, start, end))
    coarser_s = MEASURES.coarser_than(step_s)[0]
    edge = end if kept_from >= end else min(math.ceil(kept_from / coarser_s) * coarser_s, end)
    found = measures(db, kind, cable, coarser_s, start, edge)
    if edge < end:
        found += reader.measures(db, kind, cable, step_s, edge, end)
    return found


def unwritten(db: sqlite3.Connection, recent: Sequence[ForceRecord]) -> list[ForceRecord]:
    """Those of a cable's ``recent`` results that the store does not have. It gets them in order."""
    count = len(recent)
    while count and not _is_stored(db, recent[count - 1]):
        count -= 1
    return list(recent[count:])


def series_spans(records: Iterable[ForceRecord]) -> Floats:
    """One span for each known value of the results' series."""
    chosen = [each for each in records if each.series_kn]
    if not chosen:
        return NO_SPANS
    force = np.frombuffer(b"".join(each.series_kn for each in chosen), "<f4").astype(float)
    counts = np.array([each.series_length for each in chosen])
    shared = [(each.series_t0, each.series_dt, each.quality != "good", each.force_std_kn or 0.0) for each in chosen]
    t0, dt, degraded, std = np.repeat(np.array(shared), counts, axis=0).T
    index_in_series = np.arange(len(force)) - np.repeat(counts.cumsum() - counts, counts)
    start = t0 + dt * index_in_series
    spans = np.column_stack([start, start + dt, dt, dt * degraded, force, force, force, std])
    known: Floats = spans[np.isfinite(force)]
    return known


def rollup_spans(db: sqlite3.Connection, cable: str, step_s: int, start: float, end: float) -> Floats:
    """One span for each roll-up of this step that overlaps ``start`` to ``end``."""
    rows = [
        (r.start, r.start + step_s, r.known_s, r.degraded_s, r.min_kn, r.mean_kn, r.max_kn, r.std_kn)
        for r in reader.rollups(db, cable, step_s, start, end)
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


def _is_stored(db: sqlite3.Connection, record: ForceRecord) -> bool:
    same_time = reader.results(db, record.cable, record.t, math.nextafter(record.t, math.inf))
    return any(each.series_t0 == record.series_t0 for each in same_time)
