"""The answer of ``/api/history``: what the store holds of a view, joined with what is still in memory."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.service.alert import Alert
from shm_daemon.service.store.database import open_for_reading
from shm_daemon.service.store.records import Reading
from shm_daemon.service.store.schema import DamagedError
from shm_daemon.service.web import archive, spans
from shm_daemon.service.web.spans import DEGRADED, END, KNOWN, MAX, MEAN, MIN, START, STD

# Steps in a view: about one for each pixel or two of a wide chart.
POINTS = 800
# Of kN and of seconds: a newton and a millisecond.
DECIMALS = 3


@dataclass(frozen=True)
class View:
    """The ``seconds`` up to ``end``. Without an end, up to the last that is stored."""

    cable: str
    seconds: float
    end: float | None
    recent: Sequence[Reading] = ()
    open_alerts: Sequence[Alert] = ()


def read(state_dir: Path | None, view: View) -> dict[str, Any]:
    """Blocks. A store that is missing or out of order costs the older part, and ``note`` says so."""
    if state_dir is None:
        note = "The daemon has no state_dir, so it keeps only its latest results, and no alert that has resolved."
    else:
        try:
            with closing(open_for_reading(state_dir)) as db:
                db.execute("BEGIN")  # One state of the store, so that a write in between is neither lost nor doubled.
                end = view.end or archive.newest(db, view.cable) or time.time()
                stored = archive.force(db, view.cable, end - view.seconds, end)
                episodes = archive.episodes(db, view.cable, end - view.seconds, end)
                return _answer(view, end, stored, archive.unwritten(db, view.recent), episodes, None)
        except (OSError, ValueError, sqlite3.Error, DamagedError) as error:
            note = f"The store cannot be read ({error}), so only the latest results are shown."
    return _answer(view, view.end or time.time(), spans.NO_SPANS, view.recent, [], note)


def _answer(
    view: View, end: float, stored: Floats, rest: Sequence[Reading], episodes: list[dict[str, Any]], note: str | None
) -> dict[str, Any]:
    start = end - view.seconds
    step_s = max(view.seconds / POINTS, archive.source_step_s(view.seconds))
    found = np.concatenate([stored, spans.from_readings(rest)])
    found = spans.merge(found[(found[:, END] > start) & (found[:, START] < end)], step_s)
    columns = {"start": START, "end": END, "min_kn": MIN, "mean_kn": MEAN, "max_kn": MAX, "std_kn": STD}
    points = {name: found[:, column].round(DECIMALS).tolist() for name, column in columns.items()}
    points["degraded_fraction"] = (found[:, DEGRADED] / found[:, KNOWN]).round(DECIMALS).tolist()
    still_open = [
        msgspec.json.decode(each.payload) | {"resolved": None} for each in view.open_alerts if each.since < end
    ]
    alerts = sorted({each["id"]: each for each in (*episodes, *still_open)}.values(), key=lambda each: -each["since"])
    body = {"cable": view.cable, "start": start, "end": end, "step_s": step_s}
    return body | {"points": points, "alerts": alerts, "note": note}
