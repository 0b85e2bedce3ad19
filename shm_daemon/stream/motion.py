"""A statistical model of a sensor's vibration, learnt inside its blocks and applied to the boundaries between them.

Times here are in sample periods. A ``gap`` is what lies between two blocks beyond the usual one period.
"""

import math

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.linalg import toeplitz

from shm_daemon.util.arrays import MAD_TO_SIGMA, Floats, Integers

SIDE_SAMPLES = 24  # samples on either side of a boundary that are weighed: two for each of a dozen lines
POOLED_HZ, MAX_POOLED = 80.0, 6  # faster samples are averaged to about this rate, so that the sides last long enough
ORDER = 32  # of the autoregression, in such averages, if the blocks are half as long again
SAMPLES_PER_ORDER = 12  # with fewer, it would learn the noise
BINS = 4096  # of its spectrum, which is also the lag at which its covariance repeats
FAR_LAG = BINS / 8  # across a longer gap, nothing is known
LEAST_NOISE = 0.002  # of the variance: no single boundary is trusted to be smoother than this
OFFSET_VARIANCE = 10.0  # the variance of an unknown offset, against that of the samples
SPIKE_SIGMAS = 5.0  # larger samples are cut off, or they would hide the lines
REFINEMENT = 4  # likelihoods are computed at some gaps, and interpolated to this many times more

_RADIANS = 2 * np.pi * fft.rfftfreq(BINS)


class MotionModel:
    """The vibration as a Gaussian process of unit variance, with the spectrum of an autoregression.

    It is fitted to ``pieces``, which has one row from each block. A boundary is weighed by ``side`` values on either
    side, each of which is the mean of ``pool`` samples.
    """

    def __init__(self, pieces: Floats, rate_hz: float) -> None:
        self.side = min(SIDE_SAMPLES, pieces.shape[1])
        self.pool = min(max(1, round(rate_hz / POOLED_HZ)), MAX_POOLED, pieces.shape[1] // self.side)
        self._spectrum = _autoregressive_spectrum(pieces, ORDER * self.pool)
        self._at_whole_lags = _autocovariance(self._spectrum, 0.0)[:SIDE_SAMPLES]
        pooling = np.abs(fft.rfft(np.full(self.pool, 1 / self.pool), BINS)) ** 2
        # White noise is no link between two blocks.
        self._across_spectrum = (self._spectrum - self._spectrum.min()) * pooling
        within = _autocovariance(self._spectrum * pooling, 0.0)[: self.side * self.pool : self.pool]
        self._within = toeplitz(within) + LEAST_NOISE * np.eye(self.side) + OFFSET_VARIANCE
        lines = np.maximum(self._spectrum - 2 * np.median(self._spectrum), 0)
        self.radians = math.sqrt(lines @ _RADIANS**2 / lines.sum()) if lines.any() else 0.0
        """The phase by which its spectral lines typically advance from one sample to the next."""

    def covariance(self, gap: float) -> Floats:
        """The covariance matrix of the values before a gap and those after it. Each half has its own offset."""
        places = self.pool * np.arange(self.side)
        across = _autocovariance(self._across_spectrum, gap)[self.pool * self.side + places - places[:, None]]
        return np.block([[self._within, across], [across.T, self._within]])

    def interpolate(self, before: Floats, after: Floats, gap: float, first: float, count: int) -> tuple[Floats, Floats]:
        """The likeliest values, and their variances, at ``count`` times from ``first`` on. ``after`` starts at 0."""
        early, late = np.arange(-len(before), 0), np.arange(len(after))
        wanted = np.arange(count)[:, None]
        across = _autocovariance(self._spectrum, gap)[late - early[:, None]]
        within_early = toeplitz(self._at_whole_lags[: len(early)])
        within_late = toeplitz(self._at_whole_lags[: len(late)])
        known = np.block([[within_early, across], [across.T, within_late]])
        cross = np.hstack([self._covariance_at(first + gap, wanted - early), self._covariance_at(first, wanted - late)])
        weights = np.linalg.solve(known + LEAST_NOISE * np.eye(len(known)), cross.T).T
        samples = np.concatenate([before, after])
        mean = samples.mean()
        return mean + weights @ (samples - mean), 1 - (weights * cross).sum(axis=1)

    def _covariance_at(self, shift: float, lags: Integers) -> Floats:
        whole = math.floor(shift)
        covariance = _autocovariance(self._spectrum, shift - whole)[(lags + whole) % BINS]
        return np.where(np.abs(lags + whole) < FAR_LAG, covariance, 0.0)


class GapLikelihood:
    """How likely each of some evenly spaced ``gaps`` is, given the samples at a block boundary.

    A boundary is a row of ``span`` samples before it and as many after it.
    """

    def __init__(self, motion: MotionModel, gaps: Floats) -> None:
        self.span = motion.side * motion.pool
        self._side = motion.side
        self._computed_gaps = gaps
        self.gaps: Floats = np.linspace(gaps[0], gaps[-1], REFINEMENT * (len(gaps) - 1) + 1)
        # The last is for unrelated halves.
        factors = np.linalg.cholesky([motion.covariance(gap) for gap in (*gaps, math.inf)])
        self._whiteners = np.linalg.inv(factors)
        self._log_volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)

    def roughness(self, boundaries: Floats) -> Floats:
        """For each boundary and computed gap, the prediction errors over those of unrelated halves. 1 if it fits."""
        halves = boundaries.reshape(len(boundaries), 2, self._side, -1).mean(axis=3)
        centred = (halves - halves.mean(axis=2, keepdims=True)).reshape(len(boundaries), -1)
        squares = ((self._whiteners @ centred.T) ** 2).sum(axis=1).T + 1e-300
        ratios: Floats = squares[:, :-1] / squares[:, -1:]
        return ratios

    def support(self, boundaries: Floats) -> Floats:
        """For each boundary and gap, the log-likelihood over that of unrelated halves, at any amplitude."""
        ratios = self.roughness(boundaries)
        volumes = self._log_volumes[:-1] - self._log_volumes[-1]
        if len(self._computed_gaps) > 1:
            finer = CubicSpline(self._computed_gaps, np.vstack([ratios, volumes]), axis=1)(self.gaps)
            ratios = np.maximum(finer[:-1], ratios.min(axis=1, keepdims=True).clip(max=1))
            volumes = finer[-1]
        support: Floats = -self._side * np.log(ratios) - volumes
        return support


def prediction_filter(pieces: Floats, order: int) -> Floats:
    """The filter that leaves the errors of prediction, by Burg's method over all rows of unit variance."""
    forward, backward = pieces.T.copy(), pieces.T.copy()
    taps = np.zeros(order + 1)
    taps[0] = 1.0
    for step in range(1, order + 1):
        forward, backward = forward[1:], backward[:-1]
        power = np.vdot(forward, forward) + np.vdot(backward, backward) + 1e-6 * pieces.size
        reflection = -2 * np.vdot(forward, backward) / power
        forward, backward = forward + reflection * backward, backward + reflection * forward
        taps[: step + 1] += reflection * taps[step::-1]
    return taps


def _autoregressive_spectrum(pieces: Floats, max_order: int) -> Floats:
    """The power at each of ``_RADIANS``, with a mean of 1."""
    centred = pieces - pieces.mean()
    limit = SPIKE_SIGMAS * (MAD_TO_SIGMA * float(np.median(np.abs(centred))) or float(centred.std()))
    centred = centred.clip(-limit, limit)
    order = min(max_order, 2 * pieces.shape[1] // 3, pieces.size // SAMPLES_PER_ORDER)
    response = fft.rfft(prediction_filter(centred / centred.std(), order), BINS)
    spectrum: Floats = 1 / np.maximum(np.abs(response) ** 2, 1e-12)
    spectrum /= spectrum.mean()
    return spectrum


def _autocovariance(spectrum: Floats, shift: float) -> Floats:
    """The covariance at ``shift``, ``shift + 1`` and so on."""
    if shift > FAR_LAG:
        return np.zeros(BINS)
    lags: Floats = fft.irfft(spectrum * np.exp(1j * shift * _RADIANS))
    return lags
