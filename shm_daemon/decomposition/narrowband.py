"""The Gauss-Newton phase update that many narrow-band lines share, worked on their envelopes alone.

A small change of θ only turns each envelope, so the iteration needs no new resampling or extension. An envelope
``z = a − ib`` is taken to be a randomly driven resonance seen through white noise. The likelihood's gradient with
respect to the frequency is then the paper's ``ab′ − ba′`` on the Wiener-filtered envelope, and each line's weight is
the paper's Γ = a² + b² over the strength of the line's drive: its information, however loud it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d

from shm_daemon.arrays import Complexes, Flags, Floats
from shm_daemon.decomposition.smoothing import Noise, Smoother, likeliest_bandwidth

CONTINUATION = (0.03, 0.08, 0.2)  # The η, in radians per step, to which a cold start's updates are held in turn.
SETTLED = 0.25  # An update has converged when its RMS is this share of the estimate's own error.
MAX_UPDATES = 12  # Per value of η.
MAX_TURN = 0.6  # Radians per step by which one update may turn a typical line. This is the paper's β.
UNREST_STEPS = 9  # The stretch over which a burst of disturbance is measured.
UNREST_ALLOWANCE = 1.6  # Disturbance within this factor of the window's mean is ordinary chance.
_LEAST_INFORMATION = 1e-4  # Share of the mean information that is granted even in a gap, to keep the solve sound.


@dataclass(frozen=True)
class Lines:
    """Complex ``envelopes`` (lines, points) on a grid that is uniform in θ, and what is known of each.

    ``precision`` (lines, points) is the reciprocal of the noise variance, and zero in a gap. The rest are (lines,):
    the line's mean ``power``, its ``decay`` in radians per step, and its ``sensitivity``: the radians per step that
    it gains per unit of log frequency. Lines that are not ``trusted`` are measured but have no say.
    """

    envelopes: Complexes
    precision: Floats
    power: Floats
    decay: Floats
    sensitivity: Floats
    trusted: Flags


@dataclass(frozen=True)
class SharedPhase:
    """The ``log_frequency`` (points − 1,) of each step, and how it was reached.

    ``envelopes`` are the input's, turned to the new phase. Each line would prefer a log frequency higher by its
    ``offset``, which it knows with the reciprocal variance ``information``.
    """

    log_frequency: Floats
    smoother: Smoother
    envelopes: Complexes
    offset: Floats
    information: Floats
    iterations: int


def share_phase(lines: Lines, log_frequency: Floats, bandwidth: float | None, continuation: bool) -> SharedPhase:
    """Improve ``log_frequency``, the one that the envelopes were cut with.

    The search for η starts at ``bandwidth`` if that is known. With ``continuation``, the first updates are held to
    ever wider bands, which draws a rough guess in without locking on noise.
    """
    resonators = _Resonators(lines)
    current = log_frequency
    relative: Floats | float = 1.0
    iterations = 0
    for held in (*(CONTINUATION if continuation else ()), None):
        for _ in range(MAX_UPDATES):
            iterations += 1
            gradient, noise = resonators.pull(current - log_frequency)
            step = noise.times(gradient)
            if held is None:
                bandwidth = likeliest_bandwidth(current + step, noise, bandwidth)
                relative = Smoother(noise, bandwidth, relative).local_roughness(current + step)
                smoother = Smoother(noise, bandwidth, relative)
                step = smoother.smooth(current + step) - current
            else:
                smoother = Smoother(noise, held)
                step = smoother.smooth(step)
            current = current + resonators.largest_step * np.tanh(step / resonators.largest_step)
            # The estimate averages about π/η steps, which sets its own error.
            if np.mean(step**2 / noise.diffusion) < SETTLED**2 * smoother.bandwidth / np.pi:
                break
    resonators.pull(current - log_frequency)
    return SharedPhase(current, smoother, resonators.turned, *resonators.offsets(), iterations)


class _Resonators:
    """Wiener filters for all lines at once, as one tridiagonal system that is factorised once."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        memory = np.exp(-lines.decay)[:, None]
        drive = lines.power[:, None] * (1 - memory**2)
        diagonal = lines.precision + (1 + memory**2) / drive
        diagonal[:, [0, -1]] -= memory**2 / drive
        coupling = np.broadcast_to(-memory / drive, diagonal.shape).copy()
        coupling[:, -1] = 0
        self._diagonal, self._coupling, _ = lapack.zpttrf(diagonal.ravel(), coupling.ravel()[:-1].astype(complex))
        self._pull_gain = 2 * lines.sensitivity[:, None] * memory / drive

        # A filter that is barely wider than its line follows the guess more than the data, and so tells less.
        width = np.sqrt(lines.decay**2 + drive[:, 0] * lines.precision.mean(axis=1))
        self._information_gain = self._pull_gain * (lines.sensitivity * (width - lines.decay))[:, None]
        self._information_gain /= (width + lines.decay)[:, None]
        presence = lines.precision / lines.precision.mean(axis=1, keepdims=True)
        self._presence = presence
        self._sharpness = np.minimum(width + lines.decay, 2.0)[:, None] ** 2 * np.minimum(presence, 1.5)
        self._say = lines.trusted.astype(float)
        self.largest_step = MAX_TURN / float(np.median(lines.sensitivity[lines.trusted]))

    def pull(self, change: Floats) -> tuple[Floats, Noise]:
        """Return the log likelihood's gradient at this ``change`` of log frequency, and the inverse of its curvature."""
        lines = self._lines
        angle = (lines.sensitivity[:, None] * np.concatenate([[0.0], -np.cumsum(change)])).astype(np.float32)
        self.turned = lines.envelopes * (np.cos(angle) + 1j * np.sin(angle))
        weighted = (lines.precision * self.turned).reshape(-1, 1)
        filtered = lapack.zpttrs(self._diagonal, self._coupling, weighted)[0].reshape(self.turned.shape)
        products = filtered[:, :-1].conj() * filtered[:, 1:]
        calm = 1 / self._unrest(filtered)
        self._gradients = self._pull_gain * products.imag * calm
        self._information = self._information_gain * np.abs(products) * calm

        information = self._say @ self._information
        sharpness = self._say @ (self._information * self._sharpness[:, 1:])
        sharpness = np.concatenate([sharpness[:1], sharpness])
        noise = Noise(*(1 / (each + _LEAST_INFORMATION * each.mean()) for each in (information, sharpness)))
        return self._say @ self._gradients, noise

    def offsets(self) -> tuple[Floats, Floats]:
        """Return each line's own step in log frequency at the last pull, and its information."""
        information = self._information.sum(axis=1)
        return self._gradients.sum(axis=1) / information, information

    def _unrest(self, filtered: Complexes) -> Floats:
        """Return how much more the lines are disturbed at each step than on average, as under an impact."""
        misfit = self._presence * np.abs(self.turned - filtered) ** 2
        misfit /= misfit.mean(axis=1, keepdims=True) + 1e-30
        seen, possible = uniform_filter1d([self._say @ misfit, self._say @ self._presence], UNREST_STEPS)
        level = np.maximum(seen, 0) / np.maximum(possible, 1e-6)
        level = np.where(possible > 0.05 * possible.mean(), level, 1.0)[1:]
        # One line alone fluctuates so much that a lull proves little.
        lull = level * UNREST_ALLOWANCE + 1 / self._say.sum() ** 1.5
        unrest: Floats = np.maximum(level / UNREST_ALLOWANCE, np.minimum(lull, 1.0))
        return unrest
