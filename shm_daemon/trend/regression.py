"""A small linear regression with a prior, which a few wild rows cannot sway."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from shm_daemon.util.arrays import MAD_TO_SIGMA, Floats

OUTLIER_SIGMAS = 2.4  # Cauchy's weight is a half here; it costs 5% of the precision on normal errors
ROUNDS = 12
SETTLED = 0.2  # of the errors' size: the fit is done when no residual moves by more


@dataclass(frozen=True)
class RegressionFit:
    """A fit's posterior. ``influence`` (coefficients, rows) is what each row's value adds to each coefficient."""

    coefficients: Floats
    covariance: Floats
    influence: Floats


def robust_fit(design: Floats, values: Floats, mean: Floats, covariance: Floats, least_std: float) -> RegressionFit:
    """Fit ``values`` (rows,) by ``design`` (rows, coefficients), by least squares reweighted with Cauchy's weights.

    ``mean`` and ``covariance`` are the prior's. The rows' errors share one size, of at least ``least_std``.
    """
    rows, count = design.shape
    precision = np.linalg.inv(covariance)
    surplus = values - design @ mean
    # Least squares is the better start while the prior is far off, and the prior where a wild row has leverage.
    plain = np.linalg.solve(least_std**2 * precision + design.T @ design, design.T @ surplus)
    residual = min(surplus - design @ plain, surplus - median(surplus.tolist()), key=_typical)
    for _ in range(ROUNDS):
        std = max(MAD_TO_SIGMA * _typical(residual) * (rows / max(rows - count, 1)) ** 0.5, least_std)
        weighted = design.T / (std**2 + (residual / OUTLIER_SIGMAS) ** 2)
        posterior = np.linalg.inv(precision + weighted @ design)
        influence = posterior @ weighted
        before, residual = residual, surplus - design @ (influence @ surplus)
        if np.abs(residual - before).max() < SETTLED * std:
            break
    return RegressionFit(mean + influence @ surplus, (posterior + posterior.T) / 2, influence)


def _typical(residual: Floats) -> float:
    return float(median(np.abs(residual).tolist()))
