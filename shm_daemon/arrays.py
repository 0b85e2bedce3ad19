"""The array types that the package passes around, and a constant of their statistics."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826  # The standard deviation of Gaussian values over their median size.
