"""The Gauss-Newton phase update that many narrow-band lines share, worked on their envelopes alone.

A small change of θ only turns each envelope, so the iteration needs no new resampling or extension. An envelope
``z = a − ib`` is taken to be a randomly driven resonance seen through white noise. The likelihood's gradient with
respect to the frequency is then the paper's ``ab′ − ba′`` on the Wiener-filtered envelope, and each line's weight is
the paper's Γ = a² + b² over the strength of the line's drive: its information, however loud it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from shm_daemon.decomposition.smoothing import Noise, Smoother, likeliest_bandwidth, likeliest_prior
from shm_daemon.util.arrays import Complexes, Flags, Floats

CONTINUATION = (0.03, 0.08, 0.2)  # The η, in radians per step, to which a cold start's updates are held in turn.
CONVERGED = 0.25  # An update has converged when its RMS is this share of the estimate's own error.
MAX_UPDATES = 12  # Per value of η.
MAX_TURN = 0.6  # Radians per step by which one update may turn a typical line. This is the paper's β.
BURST_STEPS = 9  # The segment over which a burst of disturbance is measured.
BURST_ALLOWANCE = 1.6  # Disturbance within this factor of the window's mean is ordinary chance.
_LEAST_INFORMATION = 1e-4  # Share of the mean information that is granted even in a gap, to keep the solve regular.


@dataclass(frozen=True)
class Lines:
    """Narrow-band lines, as complex ``envelopes`` (lines, points) on a grid that is uniform in θ.

    ``precision`` (lines, points) is the reciprocal of the noise variance, and zero in a gap. The rest are (lines,):
    the line's mean ``power``, its ``decay`` in radians per step, and its ``sensitivity``: the radians per step that
    it gains per unit of log frequency. ``trusted`` is its weight, from 0 to 1; a line with none is still measured.
    """

    envelopes: Complexes
    precision: Floats
    power: Floats
    decay: Floats
    sensitivity: Floats
    trusted: Flags | Floats


@dataclass(frozen=True)
class SharedPhase:
    """The phase that the lines share, as the ``log_frequency`` (points − 1,) of each step.

    ``envelopes`` are the input's, turned to the new phase. Each line would prefer a log frequency higher by its
    ``offset``, which it knows with the reciprocal variance ``information``. ``surprise`` is the largest change
    made to the log frequency, in typical errors of the estimate.
    """

    log_frequency: Floats
    smoother: Smoother
    envelopes: Complexes
    offset: Floats
    information: Floats
    surprise: float
    iterations: int


def share_phase(
    lines: Lines, log_frequency: Floats, bandwidth: float | None, continuation: bool, rest: float | None = None
) -> SharedPhase:
    """Improve ``log_frequency``, the one that the envelopes were cut with.

    The search for η starts at ``bandwidth`` if that is known. With ``continuation``, the first updates are held to
    ever wider bands, which draws a rough guess in without locking on noise. ``rest`` is the log frequency to
    which it may return between loads, if that is known.
    """
    resonators = _Resonators(lines)
    current = log_frequency
    relative: Floats | float = 1.0
    iterations = 0
    stages = (*CONTINUATION, None) if continuation else (None,)  # In the last, η is chosen from the data.
    for fixed_bandwidth in stages:
        for update in range(MAX_UPDATES):
            iterations += 1
            gradient, noise = resonators.gradient(current - log_frequency)
            step = noise.times(gradient)
            if fixed_bandwidth is None:
                observed = current + step
                if update == 0 and rest is not None:
                    bandwidth, rest = likeliest_prior(observed, noise, bandwidth, rest)
                elif update % 2 == 0:
                    bandwidth = likeliest_bandwidth(observed, noise, bandwidth, rest)
                assert bandwidth is not None
                relative = Smoother(noise, bandwidth, relative, rest).local_roughness(observed)
                smoother = Smoother(noise, bandwidth, relative, rest)
                step = smoother.smooth(observed) - current
            else:
                smoother = Smoother(noise, fixed_bandwidth)
                step = smoother.smooth(step)
            step = resonators.largest_step * np.tanh(step / resonators.largest_step)
            current = current + step
            # The estimate averages about π/η steps, which sets its own error.
            if step @ (step / noise.diffusion) < len(step) * CONVERGED**2 * smoother.bandwidth / np.pi:
                break
    envelopes = resonators.turned(current - log_frequency)
    surprise = np.abs(current - log_frequency).max() / np.sqrt(noise.typical[0] * smoother.bandwidth / np.pi)
    offset, information = resonators.offsets(step)
    return SharedPhase(current, smoother, envelopes, offset, information, float(surprise), iterations)


def turn(angle: Floats) -> Complexes:
    """Return ``exp(i·angle)`` in single precision, whose sine and cosine are many times faster."""
    single = angle.astype(np.float32)
    unit = np.empty(angle.shape, dtype=np.complex64)
    unit.real = np.cos(single)
    unit.imag = np.sin(single)
    return unit


class _Resonators:
    """Wiener filters for all lines at once, as one tridiagonal system that is factorised once."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        memory = np.exp(-lines.decay)[:, None]
        drive = lines.power[:, None] * (1 - memory**2)
        diagonal = lines.precision + (1 + memory**2) / drive
        diagonal[:, [0, -1]] -= memory**2 / drive
        coupling = np.zeros(diagonal.shape, dtype=complex)
        coupling[:, :-1] = -memory / drive
        self._diagonal, self._coupling, _ = lapack.zpttrf(diagonal.ravel(), coupling.ravel()[:-1])
        self._gradient_gain = 2 * lines.sensitivity[:, None] * memory / drive

        # A filter that is barely wider than its line follows the guess more than the data, and so tells less.
        mean_precision = lines.precision.sum(axis=1) / diagonal.shape[1]
        width = np.sqrt(lines.decay**2 + drive[:, 0] * mean_precision)
        efficiency = (width - lines.decay) / (width + lines.decay)
        self._information_gain = self._gradient_gain * (lines.sensitivity * efficiency)[:, None]
        self._presence = lines.precision / mean_precision[:, None]
        self._sharpness = np.minimum(width + lines.decay, 2.0)[:, None] ** 2 * np.minimum(self._presence[:, 1:], 1.5)
        self._weights = lines.trusted.astype(float)
        self._possible = np.convolve(self._weights @ self._presence, np.ones(BURST_STEPS), "same")
        self.largest_step = MAX_TURN * self._weights.sum() / float(self._weights @ lines.sensitivity)

    def turned(self, change: Floats) -> Complexes:
        """Return the envelopes as they would have been cut at this ``change`` of log frequency."""
        lines = self._lines
        return lines.envelopes * turn(lines.sensitivity[:, None] * np.concatenate([[0.0], -change]).cumsum())

    def gradient(self, change: Floats) -> tuple[Floats, Noise]:
        """Return the log likelihood's gradient at this ``change``, and the inverse of its curvature."""
        turned = self.turned(change)
        weighted = (self._lines.precision * turned).reshape(-1, 1)
        filtered = lapack.zpttrs(self._diagonal, self._coupling, weighted, overwrite_b=1)[0].reshape(turned.shape)
        products = filtered[:, :-1].conj() * filtered[:, 1:]
        self._step_weights = 1 / self._disturbance(np.abs(turned) - np.abs(filtered))
        self._gradients = self._gradient_gain * products.imag
        self._information = self._information_gain * np.abs(products)

        information = self._weights @ self._information * self._step_weights
        sharpness = np.empty(turned.shape[1])
        sharpness[1:] = self._weights @ (self._information * self._sharpness) * self._step_weights
        sharpness[0] = sharpness[1]
        noise = Noise(diffusion=_variance(information), jitter=_variance(sharpness))
        return self._weights @ self._gradients * self._step_weights, noise

    def offsets(self, step: Floats) -> tuple[Floats, Floats]:
        """Return how much further each line would go after the last `gradient` and ``step``, and its information."""
        information = self._information @ self._step_weights
        return (
            self._gradients @ self._step_weights - self._information @ (self._step_weights * step)
        ) / information, information

    def _disturbance(self, residual: Floats) -> Floats:
        """Return how much more the lines are disturbed at each step than on average, as under an impact.

        The ``residual`` is in amplitude alone. An error in phase is what the update must see, and so is no excuse.
        """
        misfit = self._presence * residual**2
        weights = self._weights * misfit.shape[1] / (misfit.sum(axis=1) + 1e-30)
        # Where little was observed, the estimate falls back to the mean.
        prior = 0.05 * BURST_STEPS * self._weights.sum()
        local = ((np.convolve(weights @ misfit, np.ones(BURST_STEPS), "same") + prior) / (self._possible + prior))[1:]
        # One line alone fluctuates so much that a lull proves little.
        lull = local * BURST_ALLOWANCE + 1 / self._weights.sum() ** 1.5
        disturbance: Floats = np.maximum(local / BURST_ALLOWANCE, np.minimum(lull, 1.0))
        return disturbance


def _variance(information: Floats) -> Floats:
    variance: Floats = 1 / (information + _LEAST_INFORMATION / len(information) * information.sum())
    return variance
