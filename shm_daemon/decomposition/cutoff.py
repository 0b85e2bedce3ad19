"""Envelopes by cut-off: step 2 of the paper's FFT solver, for many carriers in one call."""

import numpy as np
from scipy import fft

from shm_daemon.util.arrays import Complexes, Floats, Integers


def cutoff(offsets: Floats, flat: float, edge: float) -> Floats:
    """Return the paper's χ: one out to ``±flat``, then a raised cosine that reaches zero at ``±edge``.

    With ``flat = 0`` and ``edge = λ`` this is the paper's own, at the corrected gain of one.
    """
    gain: Floats = 0.5 + 0.5 * np.cos(np.pi * np.clip((np.abs(offsets) - flat) / (edge - flat), 0, 1))
    return gain


def cut_envelopes(spectrum: Complexes, centres: Integers, flat: float, edge: float, points: int) -> Complexes:
    """Return the complex envelopes ``a − ib`` (channels, carriers, points) over one period.

    ``spectrum`` (channels, bins) is the real FFT in θ coordinates, with ``norm="forward"``. The carriers' ``centres``
    and the cut-off's ``flat`` and ``edge`` are in bins. An envelope is narrow, so ``points`` need only exceed twice
    ``edge``. The component is the real part of its envelope times its carrier.
    """
    reach = min(int(edge), (points - 1) // 2)
    offsets = np.arange(-reach, reach + 1)
    bins = centres[:, None] + offsets
    gain = 2 * cutoff(offsets.astype(float), flat, edge) * ((bins > 0) & (bins < spectrum.shape[1]))
    bands = np.zeros((len(spectrum), len(centres), points), dtype=spectrum.dtype)
    bands[:, :, offsets] = np.take(spectrum, bins, axis=1, mode="clip") * gain
    envelopes: Complexes = fft.ifft(bands, norm="forward")
    return envelopes
