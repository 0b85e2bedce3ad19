"""The long-term histories as rows, each starting with its time."""

import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic

from shm_daemon.service.export.cells import time_utc
from shm_daemon.service.export.rows import PAGE_STEPS, Row
from shm_daemon.service.store import longterm
from shm_daemon.service.store.history import MINUTE_S
from shm_daemon.service.store.measures import (
    CompensationMeasure,
    FatigueMeasure,
    M,
    ModeMeasure,
    TrendMeasure,
    value_of,
)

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
        if STEPS_S[step] == longterm.DAY_S or (edge := longterm.kept_from(db, STEPS_S[step])) <= start:
            return None
        lost = any(each.begin < edge for each in longterm.read(db, self.kind, cable, longterm.DAY_S, start, edge))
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
