"""Rows from a logger that pauses its sampling after each batch, whether it stamps the batches or each row."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from shm_daemon.model.blocks import Arrival, Block
from shm_daemon.readers.payloads.row_steps import LEAST_PAUSE_PERIODS, pauses
from shm_daemon.stream.motion import Motion
from shm_daemon.stream.pauses import KEPT_SAMPLES, LEAST_SAMPLES, Pauses
from shm_daemon.stream.regrid import Regrid
from shm_daemon.util.arrays import Floats, Integers

HEAD_ROWS = KEPT_SAMPLES  # of a file, by which the pause is judged
JUDGED_CHANNELS = 3  # the first ones: a logger pauses them all, but one may show only noise


@dataclass(frozen=True)
class BatchPause:
    """``gap`` sample periods follow each ``size`` rows. The file's first batch lacks ``skipped`` rows."""

    size: int
    skipped: int
    gap: float
    motion: Motion

    @property
    def stretch(self) -> float:
        """The samples on the even grid for each row."""
        return 1 + self.gap / self.size

    def bridge(self, chunks: Iterable[Floats]) -> Iterator[Floats]:
        """Chunks of (channels, rows) on an even grid, less the last few samples."""
        grids: list[Regrid] = []
        for batch in self._batches(chunks):
            gap, grids = self.gap if grids else None, grids or [Regrid() for _ in batch]
            yield np.array([grid.add(row, gap, self.motion)[1] for grid, row in zip(grids, batch, strict=True)])

    def _batches(self, chunks: Iterable[Floats]) -> Iterator[Floats]:
        rest, due = None, self.size - self.skipped
        for chunk in chunks:
            rest = chunk if rest is None else np.hstack([rest, chunk])
            while rest.shape[1] >= due:
                yield rest[:, :due]
                rest, due = rest[:, due:], self.size
        if rest is not None and rest.shape[1]:
            yield rest


def find_pause(times: Floats, values: Floats, rate_hz: float) -> BatchPause | None:
    """From a file's first rows, which come at ``rate_hz`` on average."""
    starts = np.flatnonzero(np.diff(times)) + 1
    sizes = np.diff(starts)
    if not len(sizes) or np.ptp(sizes) or (size := int(sizes[0])) < max(LEAST_SAMPLES, starts[0]):
        return None
    if not (found := _judge(starts, starts / rate_hz, values, rate_hz)):
        return None
    return BatchPause(size, size - int(starts[0]), *found)


@dataclass(frozen=True)
class RowPauses:
    """Each row has its true time, and they follow each other by ``period`` unless the logger paused."""

    period: float
    motion: Motion

    def bridge(self, batches: Iterable[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """Times and their (channels, rows) values, on an even grid."""
        grids: list[Regrid] = []
        last = 0.0
        for times, values in batches:
            breaks = np.flatnonzero(np.diff(times) > (1 + LEAST_PAUSE_PERIODS) * self.period) + 1
            for first, end in pairwise((0, *breaks.tolist(), len(times))):
                gap = max(0.0, float(times[first] - last) / self.period - 1) if grids else None
                grids, last = grids or [Regrid() for _ in values], times[first] + (end - first - 1) * self.period
                runs = zip(grids, values[:, first:end], strict=True)
                yield np.array([grid.add(run, gap, self.motion)[1] for grid, run in runs])


def find_row_pauses(times: Floats, values: Floats, second: float) -> RowPauses | None:
    """From a file's first rows. Pauses of whole periods need nothing, as they are just like lost rows."""
    intervals = np.diff(times)
    if len(intervals) < LEAST_SAMPLES or (usual := float(np.median(intervals))) <= 0:
        return None
    if not (within := np.abs(intervals / usual - 1) < LEAST_PAUSE_PERIODS).any():
        return None
    period = float(intervals[within].mean())
    starts = pauses(times / second, period / second)
    gaps = intervals[starts - 1] / period
    if not len(starts) or np.mean(np.abs(gaps - np.rint(gaps)) > LEAST_PAUSE_PERIODS) < 0.5:
        return None
    found = _judge(starts, times[starts] / second, values, second / period)
    return RowPauses(period, found[1]) if found else None


def _judge(starts: Integers, times_s: Floats, values: Floats, rate_hz: float) -> tuple[float, Motion] | None:
    """The mean pause before the rows ``starts``, if the samples show one."""
    for channel in values[:JUDGED_CHANNELS]:
        judge = Pauses()
        for (start, end), t in zip(pairwise(starts.tolist()), times_s.tolist(), strict=False):
            judge.take(Arrival(Block("", t, rate_hz, channel[start:end]), t), 0.0)
        if judge.pause and judge.motion:
            return judge.pause.mean, judge.motion
    return None
