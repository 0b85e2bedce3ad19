"""Envelopes by direct least squares, as in the paper's Algorithm 2: the slow reference for the FFT solvers."""

import math

import numpy as np

from shm_daemon.decomposition.envelopes import Demodulated, Envelopes
from shm_daemon.util.arrays import Complexes, Flags, Floats

RANK_TOLERANCE = 1e-4  # The two-fold basis is nearly dependent. Directions weaker than this would only amplify noise.


def direct_envelopes(signals: Floats, observed: Flags, phase: Floats, view: Demodulated) -> Envelopes:
    """Minimise ``‖f − a·cos θ − b·sin θ‖`` over the observed samples, with a and b in the paper's V(θ, λ).

    Nothing is resampled, extended or filtered; of ``view`` only the basis's period is used. The cost grows with the
    cube of the record's length.
    """
    own_turns = (phase - phase[0]) / math.tau

    def envelopes(band: float, turns: Floats) -> Complexes:
        highest = int(band * view.period / view.cycles)
        rates = 1j * math.tau * np.arange(-highest, highest + 1) / view.period
        atoms = np.exp(np.outer(own_turns, rates) + 1j * phase[:, None])
        design = np.hstack([atoms.real, -atoms.imag])
        fits = [
            np.linalg.lstsq(design[known], signal[known], rcond=RANK_TOLERANCE)[0]
            for signal, known in zip(signals, observed, strict=True)
        ]
        real, imaginary = np.hsplit(np.array(fits), 2)
        values: Complexes = (real + 1j * imaginary) @ np.exp(np.outer(rates, turns))
        return values

    return envelopes
