"""The answer of ``/api/history``: what the store holds of a view, joined with what is still in memory."""

import math
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from shm_daemon.events import ModalResult, Trend
from shm_daemon.service.alert import Alert
from shm_daemon.service.store import longterm
from shm_daemon.service.store.database import open_for_reading
from shm_daemon.service.store.measures import ModeMeasure, StructureMeasure, TrendMeasure
from shm_daemon.service.store.records import Reading
from shm_daemon.service.store.schema import DamagedError
from shm_daemon.service.web import archive, measured, spans
from shm_daemon.service.web.spans import END, START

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
    recent: Sequence[Reading] = ()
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
        step_s = max(seconds / POINTS, archive.source_step_s(seconds))
        return body | {"step_s": step_s, "points": _force(db, view, start, end, step_s)}
    source_s = measured.source_step_s(seconds)
    # Steps of two and of three hours in turn would draw a ripple into the day's course.
    step_s = source_s * math.ceil(seconds / POINTS / source_s) if source_s else seconds / POINTS
    if view.kind == "trend":
        trends = measured.within(db, TrendMeasure, view.cable, view.events, start, end)
        return body | {"step_s": step_s, "points": measured.trend_points(trends, step_s)}
    modes = measured.within(db, ModeMeasure, view.cable, view.events, start, end)
    return body | {"step_s": step_s, "modes": measured.mode_points(modes, step_s)}


def _newest(db: sqlite3.Connection, view: View) -> float | None:
    if view.kind == "force":
        return archive.newest(db, view.cable)
    last = longterm.latest(db, TrendMeasure if view.kind == "trend" else StructureMeasure, view.cable)
    return last.t if last else None


def _default_seconds(db: sqlite3.Connection | None, view: View, end: float) -> float:
    if view.kind != "trend":
        return DEFAULT_VIEW_S
    return max(end - measured.trend_began(db, view.cable, view.events), LEAST_TREND_VIEW_S)


def _force(db: sqlite3.Connection | None, view: View, start: float, end: float, step_s: float) -> dict[str, Any]:
    stored = archive.force(db, view.cable, start, end) if db else spans.NO_SPANS
    found = np.concatenate([stored, spans.from_readings(archive.unwritten(db, view.recent) if db else view.recent)])
    found = spans.merge(found[(found[:, END] > start) & (found[:, START] < end)], step_s)
    return spans.columns(found, "kn", spans.DECIMALS)


def _alerts(db: sqlite3.Connection | None, view: View, start: float, end: float) -> list[dict[str, Any]]:
    episodes = archive.episodes(db, view.cable, start, end) if db else []
    still_open = [
        msgspec.json.decode(each.payload) | {"resolved": None} for each in view.open_alerts if each.since < end
    ]
    return sorted({each["id"]: each for each in (*episodes, *still_open)}.values(), key=lambda each: -each["since"])
