"""Reading evenly spaced samples at arbitrary positions, as the move to θ coordinates needs."""

from functools import lru_cache

import numpy as np
from scipy import fft

from shm_daemon.util.arrays import Floats

OVERSAMPLING = 4  # Spline knots per period of the highest frequency kept. Images then stay 38 dB down or more.
ROLL_OFF = 0.1  # Share of the kept band over which a decimating filter closes.
_PADDING = 8  # Knots between the record's end and its periodic repeat.


class Spline:
    """A cubic spline through the band-limited signal that ``signals`` (..., samples) stands for.

    A spline through the samples themselves damps and mirrors whatever lies near the Nyquist frequency. Here one FFT
    keeps the frequencies below ``band`` (in cycles per sample), changes the rate to suit them, and undoes the
    spline's damping. The signal is taken as zero outside the record unless it is ``periodic``.
    """

    def __init__(self, signals: Floats, band: float = 0.5, periodic: bool = False) -> None:
        band = min(band, 0.5)
        samples = signals.shape[-1]
        period = samples if periodic else fft.next_fast_len(samples + int(_PADDING / (OVERSAMPLING * band)), real=True)
        knots = fft.next_fast_len(max(int(OVERSAMPLING * band * period), 8), real=True)
        gain = _gain(band, period, knots).astype(signals.dtype)
        values = fft.irfft(fft.rfft(signals, period, norm="forward")[..., : len(gain)] * gain, knots, norm="forward")
        self._knots = np.concatenate([values[..., -1:], values, values[..., :3]], axis=-1)
        self._count = knots
        self._knots_per_sample = knots / period

    def __call__(self, positions: Floats) -> Floats:
        """Return the signals (..., positions) at ``positions``, counted in samples from the first."""
        place = positions * self._knots_per_sample
        whole = np.floor(place)
        after = (place - whole).astype(self._knots.dtype)
        before = 1 - after
        # The four B-splines that overlap each position, which all signals share.
        first = before * before * before / 6
        last = after * after * after / 6
        second = 2 / 3 - after * after + 3 * last
        index = whole.astype(np.intp) % self._count
        values: Floats = first * self._knots.take(index, axis=-1)
        for shift, weight in enumerate((second, 1 - first - second - last, last), start=1):
            values += weight * self._knots.take(index + shift, axis=-1)
        return values


@lru_cache(maxsize=16)
def _gain(band: float, period: int, knots: int) -> Floats:
    """Return the gain of each bin that is kept: the inverse of the spline's own, times the decimating filter's."""
    bins = np.arange(int(band * period) + 1)
    gain: Floats = np.sinc(bins / knots) ** -4
    if band < 0.5:
        gain *= np.sin(np.pi / 2 * np.clip((1 - bins / (band * period)) / ROLL_OFF, 0, 1)) ** 2
    elif period % 2 == 0:
        gain[-1] /= 2  # The Nyquist bin has no mirror image in the input, but gains one at the higher rate.
    return gain
