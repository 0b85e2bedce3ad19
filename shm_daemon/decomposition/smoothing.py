"""The projection onto V(θ; η), made soft, with η chosen from the data.

The paper cuts the frequency's spectrum off at a fixed η. Here the frequency is a smooth random curve seen through
noise of known strength, and the projection is its posterior mean. That has three gains: weak or missing stretches
count for less, η can follow from the likelihood, and the posterior variance is an error bar.

The curve's slope is a first-order random process, so the curve is whitened by a three-tap filter L. With noise
covariance C and roughness s, everything follows from the banded matrix ``diag(s) + L C Lᵀ``.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d

from shm_daemon.arrays import Floats

BANDWIDTHS = np.geomspace(0.01, 2.2, 19)  # The values of η tried, in radians per step.
SLOPE_DECAY = 0.25  # The slope forgets at this share of η, so a quiet curve levels off where the data end.
LOCAL_REACH = 3.5  # Half-width of the stretch that sets the local roughness, in units of 1/η.
PRIOR_FREEDOM = 0.5  # Degrees of freedom that hold the local roughness up where the curve is flat.
QUIET_ROUGHNESS = 0.03  # The roughness that a flat stretch tends to, as a share of the window's.
_PROBE_STEP = 12  # The variance is worked out at every so many steps,
_PROBES = 32  # and of those, points this many apart are unrelated enough to share one solve.
_ANGLES = np.pi * np.geomspace(1e-3, 1, 16)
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

    @cached_property
    def typical(self) -> tuple[float, float]:
        """The harmonic means of the diffusion and the jitter."""
        return len(self.diffusion) / (1 / self.diffusion).sum(), len(self.jitter) / (1 / self.jitter).sum()

    @cached_property
    def shifted(self) -> Floats:
        """The diffusion shifted by 0 to 2 steps and the jitter by 0 to 3, as rows: what L C Lᵀ is a sum of."""
        count = len(self.diffusion) - 2
        rows = [self.diffusion[lag : lag + count] for lag in range(3)]
        return np.array(rows + [self.jitter[lag : lag + count] for lag in range(4)])

    def times(self, values: Floats) -> Floats:
        """Return the covariance C times ``values`` (..., steps)."""
        product = (self.diffusion + self.jitter[:-1] + self.jitter[1:]) * values
        product[..., 1:] -= self.jitter[1:-1] * values[..., :-1]
        product[..., :-1] -= self.jitter[1:-1] * values[..., 1:]
        return product


@dataclass(frozen=True)
class _Whitener:
    """The filter L for one η: its ``taps``, its power ``gain`` at `_ANGLES`, and the ``products`` of taps that turn
    `Noise.shifted` into the bands of L C Lᵀ."""

    taps: Floats
    gain: Floats
    products: Floats


@lru_cache(maxsize=64)
def _whitener(bandwidth: float) -> _Whitener:
    memory = math.exp(-SLOPE_DECAY * bandwidth)
    taps = np.array([memory, -1 - memory, 1.0])
    products = np.zeros((7, 4))
    for first, kernel in ((0, taps), (3, np.convolve(taps, [-1.0, 1.0]))):
        for lag in range(len(kernel)):
            products[first + lag : first + len(kernel), lag] = kernel[lag:] * kernel[: len(kernel) - lag]
    return _Whitener(taps, _DIFFERENCE_GAIN * (1 + memory**2 - 2 * memory * np.cos(_ANGLES)), products)


class Smoother:
    """The posterior of a curve with bandwidth ``bandwidth`` (η) and, if given, a ``relative`` local roughness."""

    def __init__(self, noise: Noise, bandwidth: float, relative: Floats | float = 1.0) -> None:
        self._noise, self.bandwidth, self._relative = noise, bandwidth, relative
        whitener = _whitener(bandwidth)
        self._taps, self._gain = whitener.taps, whitener.gain
        # The roughness at which the curve and the typical noise have equal power at η.
        memory, difference_gain = self._taps[0], 2 - 2 * math.cos(bandwidth)
        diffusion, jitter = noise.typical
        gain = difference_gain * (1 + memory**2 - 2 * memory * math.cos(bandwidth))
        self._level = gain * (diffusion + difference_gain * jitter)

        bands = (noise.shifted.T @ whitener.products).T
        bands[0] += self._level * relative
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
        roughness = np.full(len(observed) - 2, self._level) * self._relative
        noise = self._noise.shifted[[1, 4]].T @ np.array([self._gain, self._gain * _DIFFERENCE_GAIN])
        freedom = roughness * ((1 / (roughness[:, None] + noise)) @ _ANGLE_WIDTHS)
        seen = (roughness * self._dual(observed)) ** 2 / self._level
        reach = min(max(round(LOCAL_REACH / self.bandwidth), 2), len(observed)) | 1
        once = uniform_filter1d([seen, freedom], reach, mode="constant")
        seen, freedom = reach * np.abs(uniform_filter1d(once, reach, mode="constant"))
        relative: Floats = (seen + PRIOR_FREEDOM * QUIET_ROUGHNESS) / (freedom + PRIOR_FREEDOM)
        return relative

    def variance(self) -> Floats:
        """Return the posterior variance at each step, worked out at some of them and interpolated."""
        count = len(self._noise.diffusion)
        steps = np.concatenate([[0], np.arange(count - _PROBE_STEP // 2, 0, -_PROBE_STEP)[::-1], [count - 1]])
        rows = np.arange(len(steps)) % _PROBES
        probes = np.zeros((min(_PROBES, len(steps)), count))
        probes[rows, steps] = 1
        columns = self._noise.times(probes)
        first, middle, last = self._taps
        rough = first * columns[:, :-2] + middle * columns[:, 1:-1] + last * columns[:, 2:]
        dual = lapack.dpbtrs(self._factor, rough.T, lower=1)[0].T
        # A column of L C is non-zero only from three steps before its own to one after.
        near = steps[:, None] + np.arange(-3, 2)
        explained = (rough * dual)[rows[:, None], near.clip(0, count - 3)] * ((near >= 0) & (near < count - 2))
        variance = np.abs(columns[rows, steps] - explained.sum(axis=1)) + 1e-300
        interpolated: Floats = np.exp(np.interp(np.arange(count), steps, np.log(variance)))
        return interpolated

    def _dual(self, observed: Floats) -> Floats:
        dual: Floats = lapack.dpbtrs(self._factor, np.correlate(observed, self._taps, "valid"), lower=1)[0]
        return dual


def likeliest_bandwidth(observed: Floats, noise: Noise, near: float | None = None) -> float:
    """Return the η that makes ``observed`` most probable: the best of all, or the one uphill from ``near``."""
    scores: dict[int, float] = {}
    pending = range(len(BANDWIDTHS)) if near is None else _neighbours(int(np.argmin(np.abs(BANDWIDTHS - near))))
    while fresh := [index for index in pending if index not in scores]:
        scores.update({index: Smoother(noise, float(BANDWIDTHS[index])).log_likelihood(observed) for index in fresh})
        pending = _neighbours(max(scores, key=scores.__getitem__))
    return float(BANDWIDTHS[max(scores, key=scores.__getitem__)])


def _neighbours(index: int) -> range:
    return range(max(index - 1, 0), min(index + 2, len(BANDWIDTHS)))
