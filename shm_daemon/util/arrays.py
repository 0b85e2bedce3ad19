"""The array types that the package passes around, and statistics that are quicker than numpy's on short arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826  # The standard deviation of Gaussian values over their median size.


def quantile(values: Floats, share: float = 0.5) -> float:
    """Return the value that ``share`` of ``values`` (finite, one axis) lie below."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def running_mean(values: Floats, points: int) -> Floats:
    """Return the mean of the ``points`` (odd) around each of ``values``, counting zeros beyond the ends."""
    mean: Floats = np.convolve(values, np.full(points, 1 / points))[points // 2 : points // 2 + len(values)]
    return mean
