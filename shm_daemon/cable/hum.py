"""Mains hum. Its harmonics make a perfect string, and one of them beside a mode would hold the force still."""

import numpy as np

from shm_daemon.arrays import Flags, Floats

MAINS_HZ = (50.0, 60.0)
MAINS_TOLERANCE = 0.002  # Grids hold their frequency within this share.
HIGHEST_HZ = 400.0  # Harmonics above this are faint, and so close in relative terms that they would mask any mode.


def near_hum(frequency_hz: Floats, margin_hz: Floats) -> Flags:
    """Mark the frequencies that lie within ``margin_hz`` of a multiple of either mains frequency."""
    if frequency_hz.max(initial=0) < min(MAINS_HZ) / 2:
        return np.zeros(len(frequency_hz), dtype=bool)
    mains = np.array(MAINS_HZ)[:, None]
    miss = np.abs(frequency_hz - mains * np.maximum(np.rint(frequency_hz / mains), 1)).min(axis=0)
    near: Flags = (miss < MAINS_TOLERANCE * frequency_hz + margin_hz) & (frequency_hz < HIGHEST_HZ)
    return near
