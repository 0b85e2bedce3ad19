"""The rows of ``analyze --out``: a cable's force or a structure's modes through time, and each row as CSV.

``ForceRows`` and ``ModeRows`` are used alike: write the ``header``, ``add`` all that the pipeline gives, and
``finish``.
"""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from shm_daemon.analysis.pipeline import Progress
from shm_daemon.model.events import Event, ForceResult, ModalResult, Quality
from shm_daemon.store.export import cell

FORCE_COLUMNS = "time_s,force_kn,force_std_kn,frequency_hz,quality,reasons"
MODE_COLUMNS = "time_s,mode,frequency_hz,frequency_std_hz,quality,reasons,reference_hz,shift_percent"
FIRST_STEP_S = 0.5  # Between the rows of a record that gave no result at all.


@dataclass(frozen=True)
class ForceRow:
    """A cable's estimate at ``t``, which stands for ``dt`` seconds. With quality ``none`` the values are NaN."""

    t: float
    dt: float
    quality: Quality
    reasons: tuple[str, ...]
    force_kn: float = math.nan
    force_std_kn: float = math.nan
    frequency_hz: float = math.nan

    def as_csv(self) -> str:
        values = f"{self.force_kn:.7g},{self.force_std_kn:.4g},{self.frequency_hz:.7g}"
        return f"{_time_cell(self.t)},{values.replace('nan', '')},{self.quality},{' '.join(self.reasons)}\n"


class ForceRows:
    """Turns the series of a cable's results into rows that cover the record from end to end.

    The series skip a long outage and may stop short of the record's end. Rows with quality ``none`` fill both.
    """

    header = f"{FORCE_COLUMNS}\n"

    def __init__(self) -> None:
        self._next_t = 0.0
        self._played_t = 0.0
        self._dt = FIRST_STEP_S

    def add(self, item: Event | Progress) -> Iterator[ForceRow]:
        if isinstance(item, ForceResult):
            yield from self._of_result(item)
        elif isinstance(item, Progress):
            self._played_t = item.t

    def finish(self) -> Iterator[ForceRow]:
        return self._fill(self._played_t)

    def _of_result(self, result: ForceResult) -> Iterator[ForceRow]:
        series = result.series
        self._dt = series.dt
        if not len(series.force_kn):
            return
        yield from self._fill(series.t0)
        self._next_t = series.end
        columns = (series.force_kn.tolist(), series.force_std_kn.tolist(), series.frequency_hz.tolist())
        for index, (force_kn, force_std_kn, frequency_hz) in enumerate(zip(*columns, strict=True)):
            t = series.t0 + index * series.dt
            if result.quality == "none":
                yield ForceRow(t, series.dt, "none", result.reasons)
            elif math.isnan(force_kn):
                yield ForceRow(t, series.dt, "none", ("gap",))
            elif result.series_is_good:
                yield ForceRow(t, series.dt, "good", (), force_kn, force_std_kn, frequency_hz)
            else:
                yield ForceRow(t, series.dt, result.quality, result.reasons, force_kn, force_std_kn, frequency_hz)

    def _fill(self, until: float) -> Iterator[ForceRow]:
        start = self._next_t
        for index in range(math.ceil((until - start) / self._dt - 1e-3)):
            t = start + index * self._dt
            self._next_t = min(t + self._dt, until)
            yield ForceRow(t, self._next_t - t, "none", ("no_data",))


@dataclass(frozen=True)
class ModeRow:
    """One mode of a structure in one window: the ``MODE_COLUMNS``, then its amplitude at each sensor."""

    cells: Sequence[float | str | None]

    def as_csv(self) -> str:
        return _csv_line(self.cells)


class ModeRows:
    """Turns a structure's results into a row for each mode. A result with no modes has a row too, which says why."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self.header = _csv_line([*MODE_COLUMNS.split(","), *(f"amplitude_{sensor}" for sensor in sensors)])
        self._no_amplitudes = [None] * len(sensors)

    def add(self, item: Event | Progress) -> Iterator[ModeRow]:
        if not isinstance(item, ModalResult):
            return
        t = _time_cell(item.t)
        if not item.modes:
            yield ModeRow([t, None, None, None, item.quality, " ".join(item.reasons), None, None, *self._no_amplitudes])
        for mode in item.modes:
            estimate = (mode.frequency_hz, mode.frequency_std_hz, mode.quality, " ".join(mode.reasons))
            yield ModeRow([t, mode.number, *estimate, mode.reference_hz, mode.shift_percent, *mode.amplitudes.values()])

    def finish(self) -> Iterator[ModeRow]:
        """No more rows: the time between a structure's windows is not filled."""
        return iter(())


def _time_cell(t: float) -> str:
    return f"{round(t, 6):.15g}"


def _csv_line(cells: Iterable[float | str | None]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(cell, cells))
    return text.getvalue()
