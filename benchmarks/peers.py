"""Two other ways to follow a cable's force, each given every advantage.

Both are told which modes are there, their true ratios and a band around the true force. Both have spikes clipped and
gaps zeroed first, and are scored at whichever of their settings does best against the truth.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from shm_daemon.util.arrays import Floats

WINDOWS_S = (4, 6, 8, 11, 15, 20, 30)
HOP_S = 0.5
BAND_MARGIN = 0.015  # Beyond the true range of the frequency, as a share of it.

Ridge = tuple[Floats, Floats]  # Times, and the string frequency at each.


@dataclass(frozen=True)
class Hints:
    """What a peer is told: the modes' frequencies (modes, candidates) for each string frequency around the truth."""

    string_hz: Floats
    modes_hz: Floats


def cleaned(records: list[Floats]) -> Floats:
    """The records as (sensors, samples) at unit scale, with zero for spikes and lost samples."""
    signals = np.array(records)
    signals -= np.nanmedian(signals, axis=1, keepdims=True)
    signals /= 1.4826 * np.nanmedian(np.abs(signals), axis=1, keepdims=True)
    return np.where(np.abs(np.nan_to_num(signals, nan=np.inf)) < 6, signals, 0.0)


def tuned_ridges(signals: Floats, rate_hz: float, hints: Hints) -> Iterator[Ridge]:
    """A comb fitted to each short-time spectrum, with the teeth's power summed as it is, levelled, or as logarithms."""
    for window_s in WINDOWS_S:
        length = int(window_s * rate_hz)
        transform = signal.ShortTimeFFT(
            signal.get_window("hann", length), int(HOP_S * rate_hz), rate_hz, mfft=fft.next_fast_len(8 * length)
        )
        power = transform.spectrogram(signals).sum(axis=0)
        place = np.minimum(hints.modes_hz / transform.delta_f, len(power) - 2)
        low, above = place.astype(int), (place % 1)[:, :, None]
        teeth = (1 - above) * power[low] + above * power[low + 1]
        levelled = teeth / teeth.max(axis=1).mean(axis=1)[:, None, None]
        for scores in (teeth, levelled, np.log(levelled + 0.05)):
            yield transform.t(signals.shape[1]), hints.string_hz[scores.sum(axis=0).argmax(axis=0)]


def ssqueezepy_ridge(signals: Floats, rate_hz: float, hints: Hints, window_s: float) -> Ridge:
    """The median over the modes of each one's ridge in the synchrosqueezed transform."""
    from ssqueezepy import extract_ridges, ssq_stft

    length, hop = int(window_s * rate_hz), int(HOP_S * rate_hz)
    size = fft.next_fast_len(max(4 * length, int(60 * rate_hz)))
    squeezed, _, frequencies, _ = ssq_stft(signals, "hann", size, length, hop, rate_hz)
    magnitude = np.sqrt((np.abs(squeezed) ** 2).sum(axis=0))
    magnitude += 1e-6 * magnitude.max()  # Squeezing can leave a band empty, which the ridge search cannot take.
    estimates = []
    for mode_hz in hints.modes_hz:
        band = np.flatnonzero((frequencies >= mode_hz[0]) & (frequencies <= mode_hz[-1]))
        if len(band) >= 3:
            ridge = extract_ridges(magnitude[band], frequencies[band], 0.2 / frequencies[1] ** 2, 1, 2, "stft")
            estimates.append(np.interp(frequencies[band][ridge[:, 0]], mode_hz, hints.string_hz))
    return np.arange(magnitude.shape[1]) * hop / rate_hz, np.median(estimates, axis=0)


def ssqueezepy_ridges(signals: Floats, rate_hz: float, hints: Hints) -> Iterator[Ridge]:
    for window_s in WINDOWS_S:
        yield ssqueezepy_ridge(signals, rate_hz, hints, window_s)
