"""The answer of ``/api/history``: what the store holds of a view, joined with what is still in memory.

The newest results, in memory: the store gets them only every 30 s, and there may be no store.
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
from shm_daemon.store import longterm, queries
from shm_daemon.store.database import open_for_reading
from shm_daemon.store.measures import ModeMeasure, StructureMeasure, TrendMeasure
from shm_daemon.store.queries import END, START
from shm_daemon.store.records import WRITE_PERIOD_S, ForceRecord
from shm_daemon.store.schema import DamagedError

R = TypeVar("R", ForceRecord, Trend, ModalResult)

# Long enough for a write to come round and to stall.
KEEP_S = 2 * WRITE_PERIOD_S
# Shared among the cables, and kept however old. Some 15 MB, or two hours' results of a dozen cables.
SITE_RESULTS = 20_000
# For one cable, however new, as when a backlog is worked off.
MAX_RESULTS = 2000

_NO_AMPLITUDES = MappingProxyType[str, float]({})


class RecentResults:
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


# Steps in a view: about one for each pixel or two of a wide chart.
POINTS = 800
# The view of a request that names none.
DEFAULT_VIEW_S = 3600.0
# That of a trend is all there is, and at least as long as one of its points.
LEAST_TREND_VIEW_S = 600.0

Kind = Literal["force", "trend", "modes"]


@dataclass(frozen=True)
class View:
    """The ``seconds`` up to ``end``. Without an end, up to the last that is stored.

    ``recent`` and ``events`` are the newest results, which the store may or may not have.
    """

    cable: str
    seconds: float | None
    end: float | None
    recent: Sequence[ForceRecord] = ()
    open_alerts: Sequence[Alert] = ()
    kind: Kind = "force"
    events: Sequence[Trend | ModalResult] = ()


def read(state_dir: Path | None, view: View) -> dict[str, Any]:
    """Blocks. A store that is missing or out of order costs the older part, and ``note`` says so."""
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
    end = view.end or (db and _newest(db, view)) or time.time()
    seconds = view.seconds or _default_seconds(db, view, end)
    start = end - seconds
    body = {"cable": view.cable, "start": start, "end": end, "alerts": _alerts(db, view, start, end)}
    if view.kind == "force":
        step_s = max(seconds / POINTS, queries.source_step_s(seconds))
        return body | {"step_s": step_s, "points": _force(db, view, start, end, step_s)}
    source_s = queries.measured_source_step_s(seconds)
    # Steps of two and of three hours in turn would draw a ripple into the day's course.
    step_s = source_s * math.ceil(seconds / POINTS / source_s) if source_s else seconds / POINTS
    if view.kind == "trend":
        trends = queries.within(db, TrendMeasure, view.cable, view.events, start, end)
        return body | {"step_s": step_s, "points": queries.trend_points(trends, step_s)}
    modes = queries.within(db, ModeMeasure, view.cable, view.events, start, end)
    return body | {"step_s": step_s, "modes": queries.mode_points(modes, step_s)}


def _newest(db: sqlite3.Connection, view: View) -> float | None:
    if view.kind == "force":
        return queries.newest(db, view.cable)
    last = longterm.latest(db, TrendMeasure if view.kind == "trend" else StructureMeasure, view.cable)
    return last.t if last else None


def _default_seconds(db: sqlite3.Connection | None, view: View, end: float) -> float:
    if view.kind != "trend":
        return DEFAULT_VIEW_S
    return max(end - queries.trend_began(db, view.cable, view.events), LEAST_TREND_VIEW_S)


def _force(db: sqlite3.Connection | None, view: View, start: float, end: float, step_s: float) -> dict[str, Any]:
    stored = queries.force(db, view.cable, start, end) if db else queries.NO_SPANS
    found = np.concatenate([stored, queries.from_readings(queries.unwritten(db, view.recent) if db else view.recent)])
    found = queries.merge(found[(found[:, END] > start) & (found[:, START] < end)], step_s)
    return queries.columns(found, "kn", queries.DECIMALS)


def _alerts(db: sqlite3.Connection | None, view: View, start: float, end: float) -> list[dict[str, Any]]:
    episodes = queries.episodes(db, view.cable, start, end) if db else []
    still_open = [
        msgspec.json.decode(each.payload) | {"resolved": None} for each in view.open_alerts if each.since < end
    ]
    return sorted({each["id"]: each for each in (*episodes, *still_open)}.values(), key=lambda each: -each["since"])
