"""Cells that a spreadsheet shows, and never runs.

One cable's stored history as rows, each starting with its time.

The long-term histories as rows, each starting with its time.
"""

import math
import re
import sqlite3
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Generic

from shm_daemon.store import history, longterm
from shm_daemon.store.measures import CompensationMeasure, FatigueMeasure, M, ModeMeasure, TrendMeasure, value_of
from shm_daemon.store.queries import SERIES_LAG_S
from shm_daemon.util.units import DAY_S, MINUTE_S

# What a double holds of the store's 32-bit series, and more than any force is known to.
DIGITS = 7

# Where a formula could start: at the start of the text, or after what a spreadsheet in another locale takes for the
# end of a cell. The signs include their full-width forms.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[-=+@－＝＋＠])""")


def cell(value: float | str | None) -> str:
    """An apostrophe marks what follows it as text."""
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return "" if value is None else f"{value:.{DIGITS}g}"


def time_utc(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


Row = tuple[float, *tuple[float | str | None, ...]]

ROLLUP_STEPS_S = dict(zip(("minute", "hour", "day"), history.STEPS_S, strict=True))
COLUMNS = {
    "series": ("force_kn", "quality"),
    "result": ("force_kn", "force_std_kn", "frequency_hz", "quality", "reasons", "missing_fraction"),
    **dict.fromkeys(ROLLUP_STEPS_S, ("min_kn", "mean_kn", "max_kn", "std_kn", "known_s", "degraded_s")),
}

# Minutes of results, or roll-ups, in one read. No read stays open while the rows are written, so a slow pipe cannot
# keep the daemon's log from shrinking.
PAGE_STEPS = 60


def rows(db: sqlite3.Connection, cable: str, step: str, start: float, end: float) -> Iterator[Row]:
    """Those with ``start <= t < end``, and for roll-ups also the one that holds ``start``."""
    if step_s := ROLLUP_STEPS_S.get(step):
        for first, last in _pages(db, step_s, start - start % step_s, end):
            for each in list(history.rollups(db, cable, step_s, first, last)):
                yield each.start, each.min_kn, each.mean_kn, each.max_kn, each.std_kn, each.known_s, each.degraded_s
        return
    for first, last in _pages(db, None, start, end + (SERIES_LAG_S if step == "series" else 0)):
        for r in list(history.results(db, cable, first, last)):
            if step == "result":
                yield r.t, r.force_kn, r.force_std_kn, r.frequency_hz, r.quality, r.reasons, r.missing_fraction
                continue
            for index, (force,) in enumerate(struct.iter_unpack("<f", r.series_kn)):
                if start <= (t := r.series_t0 + index * r.series_dt) < end:
                    # As in the roll-ups, a value from a window that was not good is degraded.
                    quality = "good" if r.quality == "good" else "degraded"
                    yield (t, force, quality) if math.isfinite(force) else (t, None, "none")


def dropped_before(db: sqlite3.Connection, cable: str, step: str, start: float) -> float | None:
    """When the rows of this step begin, if retention has dropped whole hours of them since ``start``."""
    oldest = _next(db, ROLLUP_STEPS_S.get(step), 0)
    if oldest is None or oldest <= start:
        return None
    coarser = (step_s for step_s in history.STEPS_S[1:] if step_s > ROLLUP_STEPS_S.get(step, 0))
    until = oldest - SERIES_LAG_S
    lost = (
        each.start + step_s <= until for step_s in coarser for each in history.rollups(db, cable, step_s, start, until)
    )
    return oldest if any(lost) else None


def has_cable(db: sqlite3.Connection, cable: str) -> bool:
    return db.execute("SELECT 1 FROM cables WHERE id = ?", (cable,)).fetchone() is not None


def _pages(db: sqlite3.Connection, step_s: int | None, start: float, end: float) -> Iterator[tuple[float, float]]:
    while (first := _next(db, step_s, start)) is not None and max(first, start) < end:
        last = min(first + PAGE_STEPS * (step_s or MINUTE_S), end)
        yield max(first, start), last
        start = last


def _next(db: sqlite3.Connection, step_s: int | None, start: float) -> float | None:
    """The first minute of results, or roll-up, of any cable from ``start`` on."""
    if step_s is None:
        query = "SELECT min(minute) * ? FROM results WHERE minute >= ?", (MINUTE_S, start // MINUTE_S)
    else:
        query = "SELECT min(start) FROM rollups WHERE step_s = ? AND start >= ?", (step_s, start)
    found: float | None = db.execute(*query).fetchone()[0]
    return found


STEPS_S = dict(zip(("result", "hour", "day"), longterm.STEPS_S, strict=True))

Cells = Iterator[tuple[float | str | None, ...]]


@dataclass(frozen=True)
class History(Generic[M]):
    kind: type[M]
    header: str
    cells: Callable[[M], Cells]

    def rows(self, db: sqlite3.Connection, cable: str, step: str, start: float, end: float) -> Iterator[Row]:
        """Those with ``start <= t < end``, and for roll-ups also the one that holds ``start``."""
        step_s = STEPS_S[step]
        width_s = step_s or MINUTE_S
        while (first := longterm.oldest(db, step_s, start - start % width_s)) < end and start < end:
            last = min(first + PAGE_STEPS * width_s, end)
            for each in list(longterm.read(db, self.kind, cable, step_s, max(first, start), last)):
                t = each.t - each.t % step_s if step_s else each.t
                for cells in self.cells(each):
                    yield t, *cells
            start = last

    def dropped_before(self, db: sqlite3.Connection, cable: str, step: str, start: float) -> float | None:
        """When the rows of this step begin, if retention has dropped some of them since ``start``."""
        if STEPS_S[step] == DAY_S or (edge := longterm.kept_from(db, STEPS_S[step])) <= start:
            return None
        lost = any(each.begin < edge for each in longterm.read(db, self.kind, cable, DAY_S, start, edge))
        return edge if lost else None


def _compensation(m: CompensationMeasure) -> Cells:
    yield m.seconds, *map(value_of, (m.temperature_c, m.force_kn, m.force_std_kn)), m.state


def _trend(m: TrendMeasure) -> Cells:
    means = map(value_of, (m.level_kn, m.temperature_c, m.compensated_kn))
    reference = m.reference_kn, m.reference_c, None if m.reference_t is None else time_utc(m.reference_t)
    yield m.seconds, *means, m.compensation, m.kn_per_c, *reference, m.drift_percent, m.drift_std_percent


def _fatigue(m: FatigueMeasure) -> Cells:
    yield time_utc(m.since), *map(_sum, (m.counted_s, m.cycles, m.damage)), m.max_range_mpa, m.noise_mpa, m.bandwidth_hz


def _histogram(m: FatigueMeasure) -> Cells:
    return ((time_utc(m.since), low, high, _sum(cycles)) for low, high, cycles in m.histogram)


def _modes(m: ModeMeasure) -> Cells:
    times = m.frequency_hz.seconds if m.frequency_hz else 0, m.degraded_s
    frequency = value_of(m.frequency_hz), value_of(m.frequency_std_hz), m.min_hz, m.max_hz
    for sensor, amplitude in m.amplitudes.items() or [(None, None)]:
        yield m.number, *times, *frequency, m.reference_hz, m.shift_percent, sensor, value_of(amplitude)


def _sum(value: float) -> str:
    """With more digits, since what a reader wants is the difference of two."""
    return f"{value:.12g}"


_REFERENCE = "reference_kn,reference_c,reference_utc,drift_percent,drift_std_percent"
_FREQUENCY = "frequency_hz,frequency_std_hz,min_hz,max_hz,reference_hz,shift_percent"
HISTORIES: dict[str, History[Any]] = {
    "compensation": History(
        CompensationMeasure,
        "seconds,temperature_c,compensated_force_kn,compensated_force_std_kn,compensation",
        _compensation,
    ),
    "trend": History(
        TrendMeasure, f"seconds,level_kn,temperature_c,compensated_kn,compensation,kn_per_c,{_REFERENCE}", _trend
    ),
    "fatigue": History(
        FatigueMeasure, "since_utc,counted_s,cycles,damage,max_range_mpa,noise_mpa,bandwidth_hz", _fatigue
    ),
    "histogram": History(FatigueMeasure, "since_utc,from_mpa,to_mpa,cycles", _histogram),
    "modes": History(ModeMeasure, f"mode,known_s,degraded_s,{_FREQUENCY},sensor,amplitude", _modes),
}
