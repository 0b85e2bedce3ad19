"""Tells when a reading may rest on high modes that a sensor with no anti-alias filter has folded down.

Folded modes are spaced like the true ones. Between them they make the comb of a fraction of the fundamental, and
beside them they pass for the broad, shifted lines of a damped cable.
"""

import numpy as np
from scipy.signal import welch

from shm_daemon.cable import fitting
from shm_daemon.cable.fitting import MODES
from shm_daemon.cable.lock import Lock
from shm_daemon.cable.power import CLEAR, find_peaks, power_along
from shm_daemon.dsp.recording import Channel, Recording
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Floats, quantile

# All of these are shares of the Nyquist frequency.
REACH = 0.5  # Modes that die away below this send none back. Half as far is enough if both signs of folding show.
UPPER, EDGE = 0.6, 0.92  # The background is read above the first, and a filter leaves no line above the second.
CLEAN = (0.3, 0.8)  # Above the deck's modes, and below what even a gentle filter lets fold.

SEGMENTS = 6
EDGE_HEIGHT = 4.0  # Over the background, in the mean of those segments. Noise reaches 3.
# Crowded lines hide the background. They make the log power more uneven than noise's 0.3, and do not dim at the edge.
UNEVEN, UNDIMMED = 0.42, 0.8
MULTIPLES = np.arange(2.0, 6)
LIKELIER = -0.15  # Log odds from which a multiple of the fundamental is about as likely as the fundamental.
BROAD = 0.018  # In string frequencies. The half-width of a bare cable's low modes is a third of this.
AS_BROAD = 0.3  # Of the high modes' width. Widths grow with the true frequency, which is high for a folded mode.
STRAY, STRAY_SHARE, LEAST_STRAYS = 0.1, 0.3, 3  # In mode spacings from any mode, and how many such peaks are too many.


def is_aliased(recording: Recording, lock: Lock, cable: Cable, thorough: bool) -> bool:
    """Say whether modes reach a sensor's Nyquist frequency, and ``lock`` looks as it would if they folded there.

    Neither is enough alone, since a gentle filter passes lines there too and folds none far.
    """
    string_hz, nyquist_hz = lock.path.usual_hz, recording.nyquist_hz
    # Values that come twice may as well stand for half the time, and so for twice the frequency.
    held = min(each.held for each in recording.channels)
    if held > 1 and _is_as_likely(cable, string_hz, np.array([held])):
        return True
    top_hz = string_hz * lock.signature.ladder.rungs(string_hz).ratios[lock.modes.max(initial=1) - 1]
    if top_hz < REACH / 2 * nyquist_hz.min():
        return False
    signs = _is_as_likely(cable, string_hz, MULTIPLES), _has_broad_low_modes(lock)
    if top_hz < REACH * nyquist_hz.min() and not all(signs):
        return False
    suspect = any(signs)
    if not (suspect or thorough) or not any(map(_has_line_at_edge, recording.channels)):
        return False
    return suspect or _has_strays(recording, lock)


def _is_as_likely(cable: Cable, string_hz: float, multiples: Floats) -> bool:
    odds = fitting.log_frequency_density(cable, string_hz * np.append(1, multiples))
    return bool(odds[1:].max() - odds[0] > LIKELIER)


def _has_line_at_edge(channel: Channel) -> bool:
    frequency_hz, power = welch(channel.samples, channel.rate_hz, nperseg=len(channel.samples) // SEGMENTS)
    share = frequency_hz / channel.nyquist_hz
    upper, edge = power[(share > UPPER) & (share <= 1)], power[(share > EDGE) & (share <= 1)]
    if not len(edge):
        return False
    crowded = np.log(upper + 1e-30).std() > UNEVEN and edge.mean() > UNDIMMED * upper.mean()
    return bool(crowded or edge.max() > EDGE_HEIGHT * quantile(upper, 0.25))


def _has_broad_low_modes(lock: Lock) -> bool:
    widths = lock.signature.half_widths[lock.modes - 1]
    third = max(len(widths) // 3, 1)
    return len(widths) > 1 and float(np.median(widths[:third])) > max(
        BROAD, AS_BROAD * float(np.median(widths[-third:]))
    )


def _has_strays(recording: Recording, lock: Lock) -> bool:
    string_hz, signature = lock.path.usual_hz, lock.signature
    peaks = find_peaks(power_along(recording, lock.path, signature.cable, recording.start, string_hz))
    share = peaks.frequency_hz / recording.nyquist_hz.min()
    clear_hz = peaks.frequency_hz[(peaks.strength >= CLEAR) & (share > CLEAN[0]) & (share < CLEAN[1])]
    numbers = np.interp(clear_hz / string_hz, signature.ladder.rungs(string_hz).ratios, MODES)
    strays = int(np.count_nonzero(np.abs(numbers - np.rint(numbers)) > STRAY))
    return strays >= max(LEAST_STRAYS, STRAY_SHARE * len(numbers))
