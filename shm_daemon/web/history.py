"""The answer of ``/api/history``: what the store holds of a view, joined with the newest results from memory.

The store gets results only every 30 s, and there may be no store at all, so ``RecentResults`` keeps the newest.
"""

import math
import sqlite3
import time
from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, TypeVar

import msgspec
import numpy as np

from shm_daemon.model.alert import Alert
from shm_daemon.model.events import ModalResult, Trend
from shm_daemon.store import reader, views
from shm_daemon.store.database import open_for_reading
from shm_daemon.store.measures import M, ModeMeasure, StructureMeasure, TrendMeasure, from_event, joined, value_of
from shm_daemon.store.reader import EACH, FORCES, MEASURES
from shm_daemon.store.records import WRITE_PERIOD_S, ForceRecord
from shm_daemon.store.schema import DamagedError
from shm_daemon.store.views import DEGRADED, END, KNOWN, MAX, MEAN, MIN, START, STD
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S

# Steps in a view: about one for each pixel or two of a wide chart.
POINTS = 800
# The view of a request that names none.
DEFAULT_VIEW_S = 3600.0
# That of a trend is all there is, and at least as long as one of its points.
LEAST_TREND_VIEW_S = 600.0
# A measure is dated at its end, so one that is dated this long after a view may still reach into it.
MEASURE_REACH_S = 3600.0
# The newest episodes of a view. More could not be told apart on a chart.
MAX_EPISODES = 200
# Of kN and of seconds: a newton and a millisecond.
DECIMALS = 3
# Of Hz: far below the error bar of the slowest mode.
HZ_DECIMALS = 6

# A result stays in memory at least this long: enough for a write to come round and to stall.
KEEP_S = 2 * WRITE_PERIOD_S
# Shared among the cables, and kept however old. Some 15 MB, or two hours' results of a dozen cables.
SITE_RESULTS = 20_000
# For one cable, however new, as when a backlog is worked off.
MAX_RESULTS = 2000

_NO_AMPLITUDES = MappingProxyType[str, float]({})

Kind = Literal["force", "trend", "modes"]
R = TypeVar("R", ForceRecord, Trend, ModalResult)


@dataclass(frozen=True)
class View:
    """What a request asks for: the ``seconds`` up to ``end``. Without an end, up to the last that is stored.

    ``recent`` forces and other ``events`` are the newest results, which the store may or may not have.
    """

    cable: str
    seconds: float | None
    end: float | None
    recent: Sequence[ForceRecord] = ()
    open_alerts: Sequence[Alert] = ()
    kind: Kind = "force"
    events: Sequence[Trend | ModalResult] = ()


class RecentResults:
    """The newest forces, trends and modes of every cable and structure, in bounded memory."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, type], deque[tuple[float, Any]]] = defaultdict(lambda: deque(maxlen=MAX_RESULTS))

    def add(self, result: ForceRecord | Trend | ModalResult, now: float) -> None:
        if isinstance(result, ModalResult):  # No history shows the amplitudes, which are most of its size.
            result = replace(result, modes=tuple(replace(each, amplitudes=_NO_AMPLITUDES) for each in result.modes))
        kept = self._kept[result.cable, type(result)]
        kept.append((now, result))
        while len(kept) * len(self._kept) > SITE_RESULTS and kept[0][0] < now - KEEP_S:
            kept.popleft()

    def of(self, name: str, kind: type[R]) -> list[R]:
        return [result for _, result in self._kept.get((name, kind), ())]

    def keep_only(self, names: Collection[str]) -> None:
        for key in [each for each in self._kept if each[0] not in names]:
            del self._kept[key]


def read(state_dir: Path | None, view: View) -> dict[str, Any]:
    """The answer as JSON data. Blocks. A missing or broken store costs the older part, and ``note`` says so."""
    if state_dir is None:
        note = "The daemon has no state_dir, so it keeps only its latest results, and no alert that has resolved."
    else:
        try:
            with closing(open_for_reading(state_dir)) as db:
                db.execute("BEGIN")  # One state of the store, so that a write in between is neither lost nor doubled.
                return _answer(db, view) | {"note": None}
        except (OSError, ValueError, sqlite3.Error, DamagedError) as error:
            note = f"The store cannot be read ({error}), so only the latest results are shown."
    return _answer(None, view) | {"note": note}


def _answer(db: sqlite3.Connection | None, view: View) -> dict[str, Any]:
    end = view.end or _last_stored(db, view) or time.time()
    seconds = view.seconds or _default_seconds(db, view, end)
    start = end - seconds
    body = {"cable": view.cable, "start": start, "end": end, "alerts": _alerts(db, view, start, end)}
    step_s = seconds / POINTS
    if view.kind == "force":
        step_s = max(step_s, FORCES.view_step(seconds))
        return body | {"step_s": step_s, "points": _force_points(db, view, start, end, step_s)}
    stored_step_s = MEASURES.view_step(seconds)
    if stored_step_s != EACH:
        # Steps of two and of three hours in turn would draw a ripple into the day's course.
        step_s = stored_step_s * math.ceil(step_s / stored_step_s)
    if view.kind == "trend":
        trends = _measures(db, TrendMeasure, view, start, end)
        return body | {"step_s": step_s, "points": _trend_points(trends, step_s)}
    modes = _measures(db, ModeMeasure, view, start, end)
    return body | {"step_s": step_s, "modes": _mode_points(modes, step_s)}


def _last_stored(db: sqlite3.Connection | None, view: View) -> float | None:
    if db is None:
        return None
    if view.kind == "force":
        return reader.end_of_forces(db, view.cable)
    last = reader.latest(db, TrendMeasure if view.kind == "trend" else StructureMeasure, view.cable)
    return last.t if last else None


def _default_seconds(db: sqlite3.Connection | None, view: View, end: float) -> float:
    if view.kind != "trend":
        return DEFAULT_VIEW_S
    beginnings = [each.t - each.seconds for each in view.events]
    if db:
        beginnings += [day.begin for day in reader.measures(db, TrendMeasure, view.cable, DAY_S, 0.0, math.inf)]
    return max(end - min(beginnings, default=math.inf), LEAST_TREND_VIEW_S)


def _alerts(db: sqlite3.Connection | None, view: View, start: float, end: float) -> list[dict[str, Any]]:
    """Each episode's last message while it fired, with the time at which it ``resolved``. The newest come first."""
    stored = reader.newest_episodes(db, view.cable, start, end, MAX_EPISODES) if db else []
    still_open = [(each.payload, None) for each in view.open_alerts if each.since < end]
    episodes = [msgspec.json.decode(payload) | {"resolved": resolved} for payload, resolved in stored + still_open]
    by_id = {each["id"]: each for each in episodes}
    return sorted(by_id.values(), key=lambda each: -each["since"])


def _force_points(
    db: sqlite3.Connection | None, view: View, start: float, end: float, step_s: float
) -> dict[str, list[float]]:
    stored = views.forces(db, view.cable, start, end) if db else views.NO_SPANS
    unwritten = views.unwritten(db, view.recent) if db else view.recent
    spans = np.concatenate([stored, views.series_spans(unwritten)])
    inside = spans[(spans[:, END] > start) & (spans[:, START] < end)]
    return _columns(views.merge(inside, step_s), "kn", DECIMALS)


def _measures(db: sqlite3.Connection | None, kind: type[M], view: View, start: float, end: float) -> list[M]:
    """What the store has of a view, and then those of the newest events that it has yet to get."""
    step_s = MEASURES.view_step(end - start)
    found = views.measures(db, kind, view.cable, step_s, start, end + MEASURE_REACH_S) if db else []
    stored_until = max((each.t for each in found), default=start)
    for event in view.events:
        if event.t > stored_until:
            found += [each for each in from_event(event) if isinstance(each, kind)]
    return [each for each in found if each.t > start and each.begin < end]


def _trend_points(trends: Sequence[TrendMeasure], step_s: float) -> dict[str, list[float | None]]:
    points = joined(trends, step_s)
    columns: dict[str, Sequence[float | None]] = {
        "start": [each.begin for each in points],
        "end": [each.t for each in points],
        "level_kn": [value_of(each.level_kn) for each in points],
        "compensated_kn": [value_of(each.compensated_kn) for each in points],
        "temperature_c": [value_of(each.temperature_c) for each in points],
        "reference_kn": [each.reference_kn for each in points],
    }
    return {
        name: [None if value is None else round(value, DECIMALS) for value in column]
        for name, column in columns.items()
    }


def _mode_points(modes: Sequence[ModeMeasure], step_s: float) -> list[dict[str, Any]]:
    spans = defaultdict(list)
    for each in modes:
        mean = each.frequency_hz
        if mean and mean.seconds:
            std_hz = value_of(each.frequency_std_hz) or 0.0
            span = (each.begin, each.t, mean.seconds, each.degraded_s, each.min_hz, mean.value, each.max_hz, std_hz)
            spans[each.number].append(span)
    return [
        {"mode": number, "points": _columns(views.merge(np.array(rows, dtype=float), step_s), "hz", HZ_DECIMALS)}
        for number, rows in sorted(spans.items())
    ]


def _columns(spans: Floats, unit: str, decimals: int) -> dict[str, list[float]]:
    """The ``points`` of the API, with the values rounded to ``decimals`` and named by their ``unit``."""
    values = {"min": MIN, "mean": MEAN, "max": MAX, "std": STD}
    return {
        "start": spans[:, START].round(DECIMALS).tolist(),
        "end": spans[:, END].round(DECIMALS).tolist(),
        **{f"{name}_{unit}": spans[:, column].round(decimals).tolist() for name, column in values.items()},
        "degraded_fraction": (spans[:, DEGRADED] / spans[:, KNOWN]).round(DECIMALS).tolist(),
    }
