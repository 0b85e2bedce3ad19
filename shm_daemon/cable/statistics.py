"""Order statistics without numpy's generality, which costs more than the sorting on arrays of a window's size."""

import numpy as np

from shm_daemon.arrays import Floats


def quantile(values: Floats, share: float = 0.5) -> float:
    """Return the value that ``share`` of ``values`` (finite, one axis) lie below."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
