"""Statistics for short arrays, where the generality of numpy and scipy costs more than the arithmetic."""

import numpy as np

from shm_daemon.arrays import Floats


def quantile(values: Floats, share: float = 0.5) -> float:
    """Return the value that ``share`` of ``values`` (finite, one axis) lie below."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def running_mean(values: Floats, points: int) -> Floats:
    """Return the mean of the ``points`` (odd) around each of ``values``, counting zeros beyond the ends."""
    mean: Floats = np.convolve(values, np.full(points, 1 / points))[points // 2 : points // 2 + len(values)]
    return mean
