"""The fast answer to the paper's linear least-squares problem: envelopes by FFT, as in Algorithms 3 and 5."""

import math
from typing import Protocol

import numpy as np
from scipy import fft

from shm_daemon.decomposition.coordinates import Demodulated
from shm_daemon.decomposition.cutoff import cut_envelopes
from shm_daemon.decomposition.extension import extend
from shm_daemon.decomposition.resampling import Spline
from shm_daemon.util.arrays import Complexes, Flags, Floats

FLAT_SHARE = 0.7  # The cut-off χ passes this share of its band untouched, so that it does not flatten envelopes.
EXTENSION_STEPS = 20  # Of Algorithm 4. More no longer improve the ends of a record.


class Envelopes(Protocol):
    """The envelopes of some signals for one phase, at any bandwidth."""

    def __call__(self, band: float, turns: Floats) -> Complexes:
        """Return ``a − ib`` (channels, points) after ``turns`` turns, for a ``band`` in cycles per record (λ·L)."""


class EnvelopeSolver(Protocol):
    """A way to find envelopes. ``view`` is the same ``signals`` in the θ coordinates of ``phase``."""

    def __call__(self, signals: Floats, observed: Flags, phase: Floats, view: Demodulated) -> Envelopes: ...


def fourier_envelopes(signals: Floats, observed: Flags, phase: Floats, view: Demodulated) -> Envelopes:
    """Find envelopes by a cut-off around the carrier in θ coordinates.

    A periodic record with nothing lost needs one FFT (Algorithm 3). Any other is first completed to a whole period
    by the group-sparse extension (Algorithm 5).
    """
    completed = view.rest
    if completed.shape[1] < view.length or not view.observed.all():
        scales = completed.std(axis=1, keepdims=True) + 1e-30
        completed = scales * extend(completed / scales, view.observed, view.length, False, EXTENSION_STEPS).completed
    spectrum = fft.rfft(completed, norm="forward") * np.exp(-1j * phase[0])

    def envelopes(band: float, turns: Floats) -> Complexes:
        steady = np.repeat(view.steady[:, None], len(turns), axis=1)
        if band == 0:
            return steady
        edge = band * view.period / view.cycles
        points = fft.next_fast_len(6 * math.ceil(edge) + 16)  # Dense enough for a spline to be exact to 0.01%.
        grid = cut_envelopes(spectrum, np.array([view.period]), FLAT_SHARE * edge, edge, points)[:, 0]
        real, imaginary = Spline(np.array([grid.real, grid.imag]), periodic=True)(turns * points / view.period)
        values: Complexes = steady + real + 1j * imaginary
        return values

    return envelopes
