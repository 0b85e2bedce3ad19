"""How a sensor's samples depend on each other, learnt inside its blocks and applied to the joints between them.

Times here are in sample periods. A ``gap`` is what lies between two blocks beyond the usual one period.
"""

import math

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.linalg import toeplitz

from shm_daemon.util.arrays import MAD_TO_SIGMA, Floats, Integers

SIDE = 24  # samples on either side of a joint that are weighed: two for each of a dozen lines
POOLED_HZ, MOST_POOLED = 80.0, 6  # faster samples are averaged to about this rate, so that the sides last long enough
ORDER = 32  # of the autoregression, in such averages, if the blocks are half as long again
SAMPLES_PER_ORDER = 12  # with fewer, it would learn the noise
BINS = 4096  # of its spectrum, which is also the lag at which its covariance repeats
FAR = BINS / 8  # across a longer gap, nothing is known
LEAST_NOISE = 0.002  # of the variance: no single joint is trusted to be smoother than this
OFFSET = 10.0  # the variance of an unknown offset, against that of the samples
SPIKE_SIGMAS = 5.0  # larger samples are cut off, or they would hide the lines
FINER = 4  # likelihoods are computed at some gaps, and interpolated to this many times more

_RADIANS = 2 * np.pi * fft.rfftfreq(BINS)


class Motion:
    """A Gaussian process of unit variance, whose spectrum is that of ``pieces``: one row from each block."""

    def __init__(self, pieces: Floats, rate_hz: float) -> None:
        self.side = min(SIDE, pieces.shape[1])
        self.pool = min(max(1, round(rate_hz / POOLED_HZ)), MOST_POOLED, pieces.shape[1] // self.side)
        """A joint is weighed by ``side`` means of so many samples on either side."""
        centred = pieces - pieces.mean()
        reach = SPIKE_SIGMAS * (MAD_TO_SIGMA * float(np.median(np.abs(centred))) or float(centred.std()))
        centred = centred.clip(-reach, reach)
        order = min(ORDER * self.pool, 2 * pieces.shape[1] // 3, pieces.size // SAMPLES_PER_ORDER)
        filtered = fft.rfft(prediction_filter(centred / centred.std(), order), BINS)
        spectrum = 1 / np.maximum(np.abs(filtered) ** 2, 1e-12)
        self._spectrum: Floats = spectrum / spectrum.mean()
        self._whole = _lags(self._spectrum, 0.0)[:SIDE]
        pooling = np.abs(fft.rfft(np.full(self.pool, 1 / self.pool), BINS)) ** 2
        self._shared = (self._spectrum - self._spectrum.min()) * pooling  # white noise is no link between two blocks
        within = _lags(self._spectrum * pooling, 0.0)[: self.side * self.pool : self.pool]
        self._within = toeplitz(within) + LEAST_NOISE * np.eye(self.side) + OFFSET
        lines = np.maximum(self._spectrum - 2 * np.median(self._spectrum), 0)
        self.radians = math.sqrt(lines @ _RADIANS**2 / lines.sum()) if lines.any() else 0.0
        """By which its lines typically turn from one sample to the next."""

    def covariance(self, gap: float) -> Floats:
        """Of the means before a gap and those after it. Each half has an offset of its own."""
        places = self.pool * np.arange(self.side)
        across = _lags(self._shared, gap)[self.pool * self.side + places - places[:, None]]
        return np.block([[self._within, across], [across.T, self._within]])

    def between(self, before: Floats, after: Floats, gap: float, first: float, count: int) -> tuple[Floats, Floats]:
        """The likeliest values, and their variances, at ``count`` times from ``first`` on. ``after`` starts at 0."""
        early, late, wanted = np.arange(-len(before), 0), np.arange(len(after)), np.arange(count)[:, None]
        across = _lags(self._spectrum, gap)[late - early[:, None]]
        known = np.block(
            [[toeplitz(self._whole[: len(early)]), across], [across.T, toeplitz(self._whole[: len(late)])]]
        )
        links = np.hstack([self._at(first + gap, wanted - early), self._at(first, wanted - late)])
        weights = np.linalg.solve(known + LEAST_NOISE * np.eye(len(known)), links.T).T
        samples = np.concatenate([before, after])
        mean = samples.mean()
        return mean + weights @ (samples - mean), 1 - (weights * links).sum(axis=1)

    def _at(self, shift: float, lags: Integers) -> Floats:
        whole = math.floor(shift)
        return np.where(np.abs(lags + whole) < FAR, _lags(self._spectrum, shift - whole)[(lags + whole) % BINS], 0.0)


class GapScale:
    """Weighs joints against evenly spaced ``gaps``. A joint is a row of ``span`` samples before and as many after."""

    def __init__(self, motion: Motion, gaps: Floats) -> None:
        self.span, self._side, self._given = motion.side * motion.pool, motion.side, gaps
        self.gaps: Floats = np.linspace(gaps[0], gaps[-1], FINER * (len(gaps) - 1) + 1)
        factors = np.linalg.cholesky([motion.covariance(gap) for gap in (*gaps, math.inf)])
        self._whiteners = np.linalg.inv(factors)
        self._volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)

    def roughness(self, joints: Floats) -> Floats:
        """For each joint and given gap, the errors of prediction over those of unrelated halves: about 1 if true."""
        halves = joints.reshape(len(joints), 2, self._side, -1).mean(axis=3)
        centred = (halves - halves.mean(axis=2, keepdims=True)).reshape(len(joints), -1)
        squares = ((self._whiteners @ centred.T) ** 2).sum(axis=1).T + 1e-300
        ratios: Floats = squares[:, :-1] / squares[:, -1:]
        return ratios

    def support(self, joints: Floats) -> Floats:
        """For each joint and each of ``gaps``, the log-likelihood over that of unrelated halves, at any amplitude."""
        ratios, volumes = self.roughness(joints), self._volumes[:-1] - self._volumes[-1]
        if len(self._given) > 1:
            finer = CubicSpline(self._given, np.vstack([ratios, volumes]), axis=1)(self.gaps)
            ratios, volumes = np.maximum(finer[:-1], ratios.min(axis=1, keepdims=True).clip(max=1)), finer[-1]
        support: Floats = -self._side * np.log(ratios) - volumes
        return support


def prediction_filter(pieces: Floats, order: int) -> Floats:
    """The filter that leaves the errors of prediction, by Burg's method over all rows of unit variance."""
    forward, backward, taps = pieces.T.copy(), pieces.T.copy(), np.zeros(order + 1)
    taps[0] = 1.0
    for step in range(1, order + 1):
        forward, backward = forward[1:], backward[:-1]
        power = np.vdot(forward, forward) + np.vdot(backward, backward) + 1e-6 * pieces.size
        reflection = -2 * np.vdot(forward, backward) / power
        forward, backward = forward + reflection * backward, backward + reflection * forward
        taps[: step + 1] += reflection * taps[step::-1]
    return taps


def _lags(spectrum: Floats, shift: float) -> Floats:
    """The covariance at ``shift``, ``shift + 1`` and so on."""
    if shift > FAR:
        return np.zeros(BINS)
    lags: Floats = fft.irfft(spectrum * np.exp(1j * shift * _RADIANS))
    return lags
