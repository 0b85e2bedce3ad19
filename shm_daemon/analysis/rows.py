"""The results' series as rows that cover a record from end to end, and those rows as CSV."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from shm_daemon.model.events import ForceResult, Quality

HEADER = "time_s,force_kn,force_std_kn,frequency_hz,quality,reasons\n"
FIRST_STEP_S = 0.5  # Between the rows of a record that gave no result at all.

_NO_DATA = ("no_data",)


@dataclass(frozen=True)
class Row:
    """The estimate at ``t``, which stands for the next ``dt`` seconds. With quality ``none`` the values are NaN."""

    t: float
    dt: float
    quality: Quality
    reasons: tuple[str, ...]
    force_kn: float = math.nan
    force_std_kn: float = math.nan
    frequency_hz: float = math.nan

    def as_csv(self) -> str:
        values = f"{self.force_kn:.7g},{self.force_std_kn:.4g},{self.frequency_hz:.7g}"
        return f"{round(self.t, 6):.15g},{values.replace('nan', '')},{self.quality},{' '.join(self.reasons)}\n"


class RowMaker:
    """Series skip a long outage and may stop short of the record's end; rows with quality ``none`` fill both."""

    def __init__(self) -> None:
        self._next = 0.0
        self._dt = FIRST_STEP_S

    def rows(self, result: ForceResult) -> Iterator[Row]:
        series = result.series
        self._dt = series.dt
        if not len(series.force_kn):
            return
        yield from self.fill(series.t0)
        self._next = series.end
        columns = (series.force_kn.tolist(), series.force_std_kn.tolist(), series.frequency_hz.tolist())
        for index, values in enumerate(zip(*columns, strict=True)):
            t = series.t0 + index * series.dt
            if result.quality == "none":
                yield Row(t, series.dt, "none", result.reasons)
            elif math.isnan(values[0]):
                yield Row(t, series.dt, "none", ("gap",))
            elif result.series_is_good:
                yield Row(t, series.dt, "good", (), *values)
            else:
                yield Row(t, series.dt, result.quality, result.reasons, *values)

    def fill(self, until: float) -> Iterator[Row]:
        start = self._next
        for index in range(math.ceil((until - start) / self._dt - 1e-3)):
            t = start + index * self._dt
            self._next = min(t + self._dt, until)
            yield Row(t, self._next - t, "none", _NO_DATA)
