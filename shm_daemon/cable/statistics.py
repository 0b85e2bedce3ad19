"""Order statistics without numpy's generality, which costs more than the sorting on arrays of a window's size."""

import numpy as np

from shm_daemon.arrays import Floats

_ENOUGH = 250  # Values that fix a quantile as well as any use here needs.


def quantile(values: Floats, share: float = 0.5) -> float:
    """Return about the value that ``share`` of ``values`` (finite, one axis) lie below."""
    sample = values[:: max(len(values) // _ENOUGH, 1) | 1]
    rank = int(share * len(sample))
    return float(np.partition(sample, rank)[rank])
