"""The projection onto V(θ; η), made soft, with η chosen from the data.

The paper cuts the frequency's spectrum off at a fixed η. Here the frequency is a smooth random curve seen through
noise of known strength, and the projection is its posterior mean. That has three gains: weak or missing segments
count for less, η can follow from the likelihood, and the posterior variance is an error bar.

The curve's slope is a first-order random process, so the curve is whitened by a three-tap filter L. With noise
covariance C and roughness s, everything follows from the banded matrix ``diag(s) + L C Lᵀ``. A curve may also be
known to return to a level of ``rest``, and seldom to dip below it, as a cable's force does between vehicles.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d

from shm_daemon.util.arrays import Floats

BANDWIDTHS = np.geomspace(0.01, 2.2, 19)  # The values of η tried, in radians per step.
SLOPE_DECAY = 0.25  # The slope forgets at this share of η, so a quiet curve levels off where the data end.
LOCAL_REACH = 3.5  # Half-width of the segment that sets the local roughness, in units of 1/η.
PRIOR_FREEDOM = 0.5  # Degrees of freedom that hold the local roughness up where the curve is flat.
QUIET_ROUGHNESS = 0.03  # The roughness that a flat segment tends to, as a share of the window's.
RETURN_DECAY = 0.6  # A curve with a level of rest returns to it at this share of η.
RESTING_ROUGHNESS = 0.15  # That steadies it already, so a flat segment may stay ready for the next swing.
DIP_ROUGHNESS = 0.15  # Below the level of rest, roughness counts for this share: a faint dip is noise.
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
    """The whitening filter L for one η.

    It has ``taps``, a power ``gain`` at `_ANGLES` and a ``corner_gain`` at η. ``products`` of its taps turn
    `Noise.shifted` into the bands of L C Lᵀ.
    """

    taps: Floats
    gain: Floats
    corner_gain: float
    products: Floats


@lru_cache(maxsize=64)
def _whitener(bandwidth: float, returns: bool) -> _Whitener:
    decays = (RETURN_DECAY, RETURN_DECAY) if returns else (SLOPE_DECAY, 0.0)
    first, second = (math.exp(-decay * bandwidth) for decay in decays)
    taps = np.array([first * second, -first - second, 1.0])
    products = np.zeros((7, 4))
    for row, kernel in ((0, taps), (3, np.convolve(taps, [-1.0, 1.0]))):
        for lag in range(len(kernel)):
            products[row + lag : row + len(kernel), lag] = kernel[lag:] * kernel[: len(kernel) - lag]
    gains = np.abs(np.polyval(taps, np.exp(1j * np.append(_ANGLES, bandwidth)))) ** 2
    return _Whitener(taps, gains[:-1], float(gains[-1]), products)


class Smoother:
    """The posterior of a curve with bandwidth ``bandwidth`` (η) and, if given, a ``relative`` local roughness."""

    def __init__(
        self, noise: Noise, bandwidth: float, relative: Floats | float = 1.0, rest: float | None = None
    ) -> None:
        self._noise = noise
        self.bandwidth = bandwidth
        self._relative = relative
        self.rest = rest
        whitener = _whitener(bandwidth, rest is not None)
        self._taps = whitener.taps
        self._gain = whitener.gain
        # The roughness at which the curve and the typical noise have equal power at η.
        diffusion, jitter = noise.typical
        self._roughness = whitener.corner_gain * (diffusion + (2 - 2 * math.cos(bandwidth)) * jitter)

        bands = (noise.shifted.T @ whitener.products).T
        bands[0] += self._roughness * relative
        self._factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the smoother's matrix is not positive definite")

    def smooth(self, observed: Floats) -> Floats:
        """Return the posterior mean of the curve behind ``observed`` (steps,)."""
        return observed - self._noise.times(np.convolve(self._dual(observed), self._taps))

    def log_likelihood(self, observed: Floats) -> float:
        """Return how probable ``observed`` is at this bandwidth and roughness, up to a constant."""
        misfit = self._whitened(observed) @ self._dual(observed)
        return float(-np.log(self._factor[0]).sum() - misfit / 2)

    def local_roughness(self, observed: Floats) -> Floats:
        """Return a better ``relative`` roughness: that seen near each point, per degree of freedom spent there."""
        roughness = np.full(len(observed) - 2, self._roughness) * self._relative
        noise = self._noise.shifted[[1, 4]].T @ np.array([self._gain, self._gain * _DIFFERENCE_GAIN])
        freedom = roughness * ((1 / (roughness[:, None] + noise)) @ _ANGLE_WIDTHS)
        dual = self._dual(observed)
        seen = (roughness * dual) ** 2 / self._roughness
        quiet = QUIET_ROUGHNESS
        if self.rest is not None:
            below = (observed - self._noise.times(np.convolve(dual, self._taps)))[1:-1] < self.rest
            seen = np.where(below, DIP_ROUGHNESS * seen, seen)
            quiet = RESTING_ROUGHNESS
        reach = min(max(round(LOCAL_REACH / self.bandwidth), 2), len(observed)) | 1
        once = uniform_filter1d([seen, freedom], reach, mode="constant")
        seen, freedom = reach * np.abs(uniform_filter1d(once, reach, mode="constant"))
        relative: Floats = (seen + PRIOR_FREEDOM * quiet) / (freedom + PRIOR_FREEDOM)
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
        dual: Floats = lapack.dpbtrs(self._factor, self._whitened(observed), lower=1)[0]
        return dual

    def _whitened(self, observed: Floats) -> Floats:
        return np.correlate(observed - (self.rest or 0.0), self._taps, "valid")


def likeliest_bandwidth(observed: Floats, noise: Noise, near: float | None = None, rest: float | None = None) -> float:
    """Return the η that makes ``observed`` most probable: the best of all, or the one uphill from ``near``."""
    return _climb(observed, noise, near, rest)[1]


def likeliest_prior(observed: Floats, noise: Noise, near: float | None, rest: float) -> tuple[float, float | None]:
    """Return the likeliest η, with ``rest`` if brief swings from it explain ``observed`` better than a free curve."""
    free_score, free_bandwidth = _climb(observed, noise, near, None)
    score, bandwidth = _climb(observed, noise, near, rest)
    if score > free_score:
        return bandwidth, rest
    return free_bandwidth, None


def _climb(observed: Floats, noise: Noise, near: float | None, rest: float | None) -> tuple[float, float]:
    """Return the highest log likelihood and its η, among all of `BANDWIDTHS` or uphill from ``near``."""
    scores: dict[int, float] = {}
    pending = range(len(BANDWIDTHS)) if near is None else _neighbours(int(np.argmin(np.abs(BANDWIDTHS - near))))
    while fresh := [index for index in pending if index not in scores]:
        for index in fresh:
            scores[index] = Smoother(noise, float(BANDWIDTHS[index]), rest=rest).log_likelihood(observed)
        pending = _neighbours(max(scores, key=scores.__getitem__))
    best = max(scores, key=scores.__getitem__)
    return scores[best], float(BANDWIDTHS[best])


def _neighbours(index: int) -> range:
    return range(max(index - 1, 0), min(index + 2, len(BANDWIDTHS)))
