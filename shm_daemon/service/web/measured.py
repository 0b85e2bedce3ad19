"""A cable's trend and a structure's modes as the points of a view. Every call with a store blocks."""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from shm_daemon.events import ModalResult, Trend
from shm_daemon.service.store import longterm
from shm_daemon.service.store.measures import M, ModeMeasure, TrendMeasure, from_event, joined, value_of
from shm_daemon.service.web import spans

# The shortest view that is drawn from each roll-up. Below two days, hours would be too few to show a day's course.
LEAST_VIEW_S = {longterm.EACH: 0.0, longterm.HOUR_S: 2 * 86400.0, longterm.DAY_S: 150 * 86400.0}
# A result is dated at its end, so one that is dated this long after a view may still reach into it.
REACH_S = 3600.0
# Of Hz: far below the error bar of the slowest mode.
HZ_DECIMALS = 6

_TREND_MEANS = ("level_kn", "compensated_kn", "temperature_c")


def source_step_s(seconds: float) -> int:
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
    stored = longterm.view(db, kind, name, source_step_s(end - start), start, end + REACH_S) if db else []
    after = max((each.t for each in stored), default=start)
    rest = (each for event in recent if event.t > after for each in from_event(event) if isinstance(each, kind))
    return [each for each in (*stored, *rest) if each.t > start and each.begin < end]


def trend_began(db: sqlite3.Connection | None, cable: str, recent: Iterable[Trend | ModalResult]) -> float:
    """Infinity if there has been no trend."""
    days = longterm.read(db, TrendMeasure, cable, longterm.DAY_S, 0.0, math.inf) if db else ()
    return min([math.inf, *(each.begin for each in days), *(each.t - each.seconds for each in recent)])


def trend_points(measures: Iterable[TrendMeasure], step_s: float) -> dict[str, list[float | None]]:
    rows = [
        (each.begin, each.t, *(value_of(getattr(each, name)) for name in _TREND_MEANS), each.reference_kn)
        for each in joined(measures, step_s)
    ]
    return {
        name: [None if (value := row[index]) is None else round(value, spans.DECIMALS) for row in rows]
        for index, name in enumerate(("start", "end", *_TREND_MEANS, "reference_kn"))
    }


def mode_points(measures: Sequence[ModeMeasure], step_s: float) -> list[dict[str, Any]]:
    rows = defaultdict(list)
    for each in measures:
        if (mean := each.frequency_hz) and mean.seconds:
            values = (each.min_hz, mean.value, each.max_hz, value_of(each.frequency_std_hz) or 0.0)
            rows[each.number].append((each.begin, each.t, mean.seconds, each.degraded_s, *values))
    return [
        {"mode": number, "points": spans.columns(spans.merge(np.array(found, dtype=float), step_s), "hz", HZ_DECIMALS)}
        for number, found in sorted(rows.items())
    ]
