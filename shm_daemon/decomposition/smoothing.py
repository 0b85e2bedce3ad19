"""The projection onto V(θ; η), made soft, with η chosen from the data.

The paper cuts the frequency's spectrum off at a fixed η. Here the frequency is a smooth random curve seen through
noise of known strength, and the projection is its posterior mean. That has three gains: weak or missing stretches
count for less, η can follow from the likelihood, and the posterior variance is an error bar.

The curve's slope is a first-order random process, so the curve is whitened by a three-tap filter L. With noise
covariance C and roughness s, everything follows from the banded matrix ``diag(s) + L C Lᵀ``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d

from shm_daemon.arrays import Floats

BANDWIDTHS = np.geomspace(0.01, 2.2, 19)  # The values of η tried, in radians per step.
SLOPE_DECAY = 0.25  # The slope forgets at this share of η, so a quiet curve levels off where the data end.
LOCAL_REACH = 3.5  # Half-width of the stretch that sets the local roughness, in units of 1/η.
PRIOR_FREEDOM = 0.5  # Degrees of freedom that hold the local roughness up where the curve is flat.
QUIET_ROUGHNESS = 0.03  # The roughness that a flat stretch tends to, as a share of the window's.
_PROBES = 192  # Points this many steps apart share one solve for the variance.
_ANGLES = np.pi * np.geomspace(1e-3, 1, 24)
_ANGLE_WIDTHS = np.gradient(_ANGLES) / np.pi
_DIFFERENCE_GAIN = 2 - 2 * np.cos(_ANGLES)


@dataclass(frozen=True)
class Noise:
    """The error of a frequency read from phase steps.

    ``diffusion`` (steps,) is the variance that the phase's own wandering adds to each step. ``jitter``
    (steps + 1,) is that of the phase at the points between, which enters neighbouring steps with opposite signs.
    """

    diffusion: Floats
    jitter: Floats

    def times(self, values: Floats) -> Floats:
        """Return the covariance C times ``values`` (..., steps)."""
        product = (self.diffusion + self.jitter[:-1] + self.jitter[1:]) * values
        product[..., 1:] -= self.jitter[1:-1] * values[..., :-1]
        product[..., :-1] -= self.jitter[1:-1] * values[..., 1:]
        return product


class Smoother:
    """The posterior of a curve with bandwidth ``bandwidth`` (η) and, if given, a ``relative`` local roughness."""

    def __init__(self, noise: Noise, bandwidth: float, relative: Floats | float = 1.0) -> None:
        self._noise, self.bandwidth, self._relative = noise, bandwidth, relative
        memory = np.exp(-SLOPE_DECAY * bandwidth)
        self._taps = taps = np.array([memory, -1 - memory, 1.0])
        self._gain = _DIFFERENCE_GAIN * (1 + memory**2 - 2 * memory * np.cos(_ANGLES))
        # The roughness at which the curve and the typical noise have equal power at η.
        difference_gain = 2 - 2 * np.cos(bandwidth)
        typical = 1 / np.mean(1 / noise.diffusion) + difference_gain / np.mean(1 / noise.jitter)
        self._level = typical * difference_gain * (1 + memory**2 - 2 * memory * np.cos(bandwidth))

        count = len(noise.diffusion) - 2
        bands = np.zeros((4, count), order="F")
        bands[0] = self._level * relative
        for variance, kernel in ((noise.diffusion, taps), (noise.jitter, np.convolve(taps, [-1.0, 1.0]))):
            for lag in range(len(kernel)):
                bands[lag] += np.correlate(variance[lag:], kernel[lag:] * kernel[: len(kernel) - lag], "valid")
        self._factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the smoother's matrix is not positive definite")

    def smooth(self, observed: Floats) -> Floats:
        """Return the posterior mean of the curve behind ``observed`` (steps,)."""
        return observed - self._noise.times(np.convolve(self._dual(observed), self._taps))

    def log_likelihood(self, observed: Floats) -> float:
        """Return how probable ``observed`` is at this bandwidth and roughness, up to a constant."""
        misfit = np.correlate(observed, self._taps, "valid") @ self._dual(observed)
        return float(-np.log(self._factor[0]).sum() - misfit / 2)

    def local_roughness(self, observed: Floats) -> Floats:
        """Return a better ``relative`` roughness: that seen near each point, per degree of freedom spent there."""
        reach = max(round(LOCAL_REACH / self.bandwidth), 2)

        def around(values: Floats) -> Floats:
            once = uniform_filter1d(values, reach | 1, mode="constant")
            total: Floats = reach * np.maximum(uniform_filter1d(once, reach | 1, mode="constant"), 0)
            return total

        roughness = self._level * self._relative * np.ones(len(observed) - 2)
        diffusion, jitter = self._noise.diffusion[1:-1, None], self._noise.jitter[1:-2, None]
        noise = self._gain * (diffusion + jitter * _DIFFERENCE_GAIN)
        freedom = (roughness[:, None] / (roughness[:, None] + noise)) @ _ANGLE_WIDTHS
        seen = (roughness * self._dual(observed)) ** 2 / self._level
        return (around(seen) + PRIOR_FREEDOM * QUIET_ROUGHNESS) / (around(freedom) + PRIOR_FREEDOM)

    def variance(self) -> Floats:
        """Return the posterior variance at each step."""
        steps = np.arange(len(self._noise.diffusion))
        probes = np.zeros((min(_PROBES, len(steps)), len(steps)))
        probes[steps % _PROBES, steps] = 1
        columns = self._noise.times(probes)
        first, middle, last = self._taps
        rough = first * columns[:, :-2] + middle * columns[:, 1:-1] + last * columns[:, 2:]
        dual = lapack.dpbtrs(self._factor, rough.T, lower=1)[0].T
        spread = np.zeros_like(columns)
        for lag, tap in enumerate(self._taps):
            spread[:, lag : lag + dual.shape[1]] += tap * dual
        variance: Floats = np.abs((columns - self._noise.times(spread))[steps % _PROBES, steps])
        return variance

    def _dual(self, observed: Floats) -> Floats:
        dual: Floats = lapack.dpbtrs(self._factor, np.correlate(observed, self._taps, "valid"), lower=1)[0]
        return dual


def likeliest_bandwidth(observed: Floats, noise: Noise, near: float | None = None) -> float:
    """Return the η that makes ``observed`` most probable: the best of all, or the one uphill from ``near``."""
    scores: dict[int, float] = {}
    pending = range(len(BANDWIDTHS)) if near is None else _neighbours(int(np.argmin(np.abs(BANDWIDTHS - near))))
    while fresh := [index for index in pending if index not in scores]:
        scores.update({index: Smoother(noise, BANDWIDTHS[index]).log_likelihood(observed) for index in fresh})
        pending = _neighbours(max(scores, key=scores.__getitem__))
    return float(BANDWIDTHS[max(scores, key=scores.__getitem__)])


def _neighbours(index: int) -> range:
    return range(max(index - 1, 0), min(index + 2, len(BANDWIDTHS)))
