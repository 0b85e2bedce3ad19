"""Rows that share a stamp in batches, from a logger that may have paused its sampling after each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.stream.blocks import Arrival, Block
from shm_daemon.stream.motion import Motion
from shm_daemon.stream.pauses import KEPT_SAMPLES, LEAST_SAMPLES, Pauses
from shm_daemon.stream.regrid import Regrid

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
    for channel in values[:JUDGED_CHANNELS]:
        pauses = Pauses()
        for start in starts[:-1].tolist():
            t = start / rate_hz
            pauses.take(Arrival(Block("", t, rate_hz, channel[start : start + size]), t), 0.0)
        if pauses.pause and pauses.motion:
            return BatchPause(size, size - int(starts[0]), pauses.pause.mean, pauses.motion)
    return None
