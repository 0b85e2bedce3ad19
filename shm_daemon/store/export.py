"""The histories as tables for ``shm-daemon export``: their columns, their rows, and the text of a cell.

Rows are read a page at a time. No read stays open while they are written, so a slow pipe cannot hold up the daemon.
"""

import math
import re
import sqlite3
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Generic

from shm_daemon.store import reader
from shm_daemon.store.measures import CompensationMeasure, FatigueMeasure, M, ModeMeasure, TrendMeasure, value_of
from shm_daemon.store.reader import EACH, FORCES, MEASURES
from shm_daemon.store.records import SERIES_LAG_S
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# The stored step behind each value of --step. A series has a row for every value within a result.
STEPS_S = {"series": EACH, "result": EACH, "minute": MINUTE_S, "hour": HOUR_S, "day": DAY_S}
# What a double holds of the store's 32-bit series, and more than any force is known to.
DIGITS = 7
# For a running total, since what a reader wants is the difference of two.
TOTAL_DIGITS = 12

# Where a formula could start: at the start of the text, or after what a spreadsheet in another locale takes for the
# end of a cell. The signs include their full-width forms.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[-=+@－＝＋＠])""")

Value = float | str | None
Row = tuple[float, *tuple[Value, ...]]
"""A time in Unix seconds, and then a value for each column."""


class ForceTable:
    """The force history, whose columns depend on the step."""

    steps = tuple(STEPS_S)

    def columns(self, step: str) -> list[str]:
        if step == "series":
            return ["force_kn", "quality"]
        if step == "result":
            return ["force_kn", "force_std_kn", "frequency_hz", "quality", "reasons", "missing_fraction"]
        return ["min_kn", "mean_kn", "max_kn", "std_kn", "known_s", "degraded_s"]

    def rows(self, db: sqlite3.Connection, cable: str, step: str, start: float, end: float) -> Iterator[Row]:
        """Those with ``start <= t < end``, and for roll-ups also the one that holds ``start``."""
        if step == "series":
            return _series_rows(db, cable, start, end)
        if step == "result":
            return _result_rows(db, cable, start, end)
        return _rollup_rows(db, cable, STEPS_S[step], start, end)

    def dropped_before(self, db: sqlite3.Connection, cable: str, step: str, start: float) -> float | None:
        """When the rows of this step begin, if retention has dropped whole hours of them since ``start``."""
        oldest = FORCES.oldest(db, STEPS_S[step], 0)
        if not start < oldest < math.inf:
            return None
        until = oldest - SERIES_LAG_S
        for step_s in FORCES.coarser_than(max(STEPS_S[step], MINUTE_S)):
            if any(each.start + step_s <= until for each in reader.rollups(db, cable, step_s, start, until)):
                return oldest
        return None


@dataclass(frozen=True)
class MeasureTable(Generic[M]):
    """One kind of measure from the long-term history. ``values`` turns a measure into its rows, without their time."""

    kind: type[M]
    header: str
    values: Callable[[M], Iterator[tuple[Value, ...]]]

    steps = ("result", "hour", "day")

    def columns(self, step: str) -> list[str]:
        return self.header.split(",")

    def rows(self, db: sqlite3.Connection, cable: str, step: str, start: float, end: float) -> Iterator[Row]:
        """Those with ``start <= t < end``, and for roll-ups also the one that holds ``start``."""
        step_s = STEPS_S[step]
        for page in MEASURES.pages(db, step_s, start, end):
            for measure in list(reader.measures(db, self.kind, cable, step_s, *page)):
                t = measure.t if step_s == EACH else measure.t - measure.t % step_s
                for values in self.values(measure):
                    yield t, *values

    def dropped_before(self, db: sqlite3.Connection, cable: str, step: str, start: float) -> float | None:
        """When the rows of this step begin, if retention has dropped some of them since ``start``."""
        if step == "day":
            return None
        kept_from = MEASURES.kept_from(db, STEPS_S[step])
        if kept_from <= start:
            return None
        days = reader.measures(db, self.kind, cable, DAY_S, start, kept_from)
        return kept_from if any(each.begin < kept_from for each in days) else None


def cell(value: Value) -> str:
    """The text of a cell, which a spreadsheet shows and never runs: an apostrophe marks what follows it as text."""
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return "" if value is None else f"{value:.{DIGITS}g}"


def time_utc(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _series_rows(db: sqlite3.Connection, cable: str, start: float, end: float) -> Iterator[Row]:
    for page in FORCES.pages(db, EACH, start, end + SERIES_LAG_S):
        for result in list(reader.results(db, cable, *page)):
            # As in the roll-ups, a value from a window that was not good is degraded.
            quality = "good" if result.quality == "good" else "degraded"
            for index, (force,) in enumerate(struct.iter_unpack("<f", result.series_kn)):
                t = result.series_t0 + index * result.series_dt
                if start <= t < end:
                    yield (t, force, quality) if math.isfinite(force) else (t, None, "none")


def _result_rows(db: sqlite3.Connection, cable: str, start: float, end: float) -> Iterator[Row]:
    for page in FORCES.pages(db, EACH, start, end):
        for r in list(reader.results(db, cable, *page)):
            yield r.t, r.force_kn, r.force_std_kn, r.frequency_hz, r.quality, r.reasons, r.missing_fraction


def _rollup_rows(db: sqlite3.Connection, cable: str, step_s: int, start: float, end: float) -> Iterator[Row]:
    for page in FORCES.pages(db, step_s, start, end):
        for each in list(reader.rollups(db, cable, step_s, *page)):
            yield each.start, each.min_kn, each.mean_kn, each.max_kn, each.std_kn, each.known_s, each.degraded_s


def _compensation(found: CompensationMeasure) -> Iterator[tuple[Value, ...]]:
    yield (
        found.seconds,
        value_of(found.temperature_c),
        value_of(found.force_kn),
        value_of(found.force_std_kn),
        found.state,
    )


def _trend(trend: TrendMeasure) -> Iterator[tuple[Value, ...]]:
    yield (
        trend.seconds,
        value_of(trend.level_kn),
        value_of(trend.temperature_c),
        value_of(trend.compensated_kn),
        trend.compensation,
        trend.kn_per_c,
        trend.reference_kn,
        trend.reference_c,
        None if trend.reference_t is None else time_utc(trend.reference_t),
        trend.drift_percent,
        trend.drift_std_percent,
    )


def _fatigue(totals: FatigueMeasure) -> Iterator[tuple[Value, ...]]:
    yield (
        time_utc(totals.since),
        _total(totals.counted_s),
        _total(totals.cycles),
        _total(totals.damage),
        totals.max_range_mpa,
        totals.noise_mpa,
        totals.bandwidth_hz,
    )


def _histogram(totals: FatigueMeasure) -> Iterator[tuple[Value, ...]]:
    for from_mpa, to_mpa, cycles in totals.histogram:
        yield time_utc(totals.since), from_mpa, to_mpa, _total(cycles)


def _mode(mode: ModeMeasure) -> Iterator[tuple[Value, ...]]:
    """A row for each sensor, or one row if none has an amplitude."""
    shared = (
        mode.number,
        mode.frequency_hz.seconds if mode.frequency_hz else 0,
        mode.degraded_s,
        value_of(mode.frequency_hz),
        value_of(mode.frequency_std_hz),
        mode.min_hz,
        mode.max_hz,
        mode.reference_hz,
        mode.shift_percent,
    )
    for sensor, amplitude in mode.amplitudes.items() or [(None, None)]:
        yield *shared, sensor, value_of(amplitude)


def _total(value: float) -> str:
    return f"{value:.{TOTAL_DIGITS}g}"


# By the value of --history.
TABLES: dict[str, ForceTable | MeasureTable[Any]] = {
    "force": ForceTable(),
    "compensation": MeasureTable(
        CompensationMeasure,
        "seconds,temperature_c,compensated_force_kn,compensated_force_std_kn,compensation",
        _compensation,
    ),
    "trend": MeasureTable(
        TrendMeasure,
        "seconds,level_kn,temperature_c,compensated_kn,compensation,kn_per_c,"
        "reference_kn,reference_c,reference_utc,drift_percent,drift_std_percent",
        _trend,
    ),
    "fatigue": MeasureTable(
        FatigueMeasure, "since_utc,counted_s,cycles,damage,max_range_mpa,noise_mpa,bandwidth_hz", _fatigue
    ),
    "histogram": MeasureTable(FatigueMeasure, "since_utc,from_mpa,to_mpa,cycles", _histogram),
    "modes": MeasureTable(
        ModeMeasure,
        "mode,known_s,degraded_s,frequency_hz,frequency_std_hz,min_hz,max_hz,reference_hz,shift_percent,sensor,amplitude",
        _mode,
    ),
}
