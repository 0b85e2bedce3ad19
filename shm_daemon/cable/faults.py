"""The faults of a sensor that can pass for a cable at another force.

`dsp` detects pulses, distortion and mixed axes in the samples. Aliasing shows only beside a lock. A sensor with no
anti-alias filter folds high modes down, and they are spaced like the true ones. Between them they make the comb of a
fraction of the fundamental, and beside them they pass for the broad, shifted lines of a damped cable.

Sidebands show only beside a numbering. Gaps that recur at a steady rate, and the errors of filling them, copy each mode
to either side at multiples of that rate. If the rate is near a half, a third or two thirds of the fundamental, the
modes and their copies make the comb of a half or a third of it.
"""

import math

import numpy as np
from scipy import fft
from scipy.signal import welch

from shm_daemon.cable.fitting import MODES
from shm_daemon.cable.lock import Lock, Solved
from shm_daemon.cable.numbering import LEAST_MODES, Numbering
from shm_daemon.cable.power import CLEAR_PEAK, find_peaks, power_along
from shm_daemon.cable.priors import has_hint, log_frequency_density
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.distortion import is_distorted, is_interleaved
from shm_daemon.dsp.pulses import is_on_pulses
from shm_daemon.dsp.recording import Channel, Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.mechanics import Cable, nominal_hz
from shm_daemon.util.arrays import Flags, Floats, Integers, quantile

ALIASED_WINDOWS = 3.0  # Folded modes come and go with the wind, so one sight of them counts for this long.
PULSE_SEARCH_SHARE = 0.5  # Of a window. A search that found no pulses holds for this long.

# These four are shares of the Nyquist frequency.
FOLD_REACH = 0.5  # Modes that die away below this send none back. Half as far is enough if both signs of folding show.
UPPER = 0.6  # The background is read above this.
EDGE = 0.92  # A filter leaves no line above this.
CLEAN = (0.3, 0.8)  # Above the deck's modes, and below what even a gentle filter lets fold.

SEGMENTS = 6  # Of a window, whose spectra are averaged to look for a line at the edge.
EDGE_HEIGHT = 4.0  # Over the background, in the mean of those segments. Noise reaches 3.
CROWDED_SPREAD = 0.42  # Crowded lines hide the background. They spread the log power more than noise's 0.3,
UNDIMMED = 0.8  # and keep this share of their power at the edge.
TRUE_MULTIPLES = np.arange(2.0, 6)  # Of a lock's fundamental, one of which may be the true one.
LIKELIER = -0.15  # Log odds from which a multiple of the fundamental is about as likely as the fundamental.
BROAD_LOW_MODE = 0.018  # In string frequencies. The half-width of a bare cable's low modes is a third of this.
AS_BROAD = 0.3  # Of the high modes' width. Widths grow with the true frequency, which is high for a folded mode.
STRAY = 0.1  # In mode spacings. A peak this far from any mode is a stray.
STRAY_SHARE = 0.3  # Strays are too many if they are this share of the peaks,
LEAST_STRAYS = 3  # and at least so many.

TOWERING_MULTIPLES = (2, 3)  # If the modes with such numbers stand above the rest
TOWERING = 1.5  # by this much in log power, the rest may be their sidebands,
LEAST_DEPTH = 0.7  # unless one of the rest comes this near to them.
KNOWN_TOWERING = 1.0  # This much is enough where those modes are a signature's own,
EXACT_FRACTION = 0.04  # within this share of its frequency,
KEPT_REACH = 0.75  # and reach this share of its highest mode. A true loss takes the high modes down too.
GAP_MULTIPLES = (1, 2, 3)  # Of a false fundamental, one of which is the rate of the gaps,
GAP_REACH = 0.06  # within this many mode spacings. For a high mode, that is a small share of its frequency.
LEAST_SIDEBAND = 0.05  # Of a mode's amplitude, before the gaps are repaired. Smaller ones are left to `TOWERING`.
REGULAR_GAPS = 4.0  # A line in the spectrum of the gaps stands this far above its median. Random losses reach 3.
SLOWEST_GAPS = 0.15  # In mode spacings. Below this, that spectrum shows outages.
OVERTONE = 0.8  # A line in it is an overtone if a slower one has this share of its height.


class FaultMemory:
    """The pulse trains and the aliasing that recent windows have shown, which any one window may miss."""

    def __init__(self, cable: Cable) -> None:
        self._cable = cable
        self._pulses_hz: list[float] = []  # The rates of the trains last seen. They count for a window.
        self._pulses_seen_at = -math.inf
        self._pulses_sought_at = -math.inf
        self._aliased_at = -math.inf

    def condition(self, window: Window, since: float, thorough: bool) -> Recording:
        """Condition ``window`` from ``since`` on, and note the pulses that were taken out of it.

        Faint pulses need time to make lines. So until some are found, not every window is searched for them,
        unless it must be ``thorough``.
        """
        length_s = window.end - window.start
        if not 0 <= window.end - self._pulses_seen_at < length_s:
            self._pulses_hz = []
        sought_lately = 0 <= window.end - self._pulses_sought_at < PULSE_SEARCH_SHARE * length_s
        due = thorough or self._pulses_hz or not sought_lately
        current = window.since(since) if window.start < since < window.end else window
        recording = condition(current, thorough, pulses="all" if due else "tall")
        if due:
            self._pulses_sought_at = window.end
        if found := [hz for each in recording.channels for hz in each.pulses_hz]:
            self._pulses_hz = found
            self._pulses_seen_at = window.end
        return recording

    def check(self, recording: Recording, outcome: Solved | str) -> str | None:
        """Return the reason code of the fault, if any, that overrules a window's ``outcome``."""
        if isinstance(outcome, Solved):
            cold = not outcome.estimate.warm
            if _is_aliased(recording, outcome.lock, self._cable, thorough=cold):
                self._aliased_at = recording.end
        if 0 <= recording.end - self._aliased_at < ALIASED_WINDOWS * (recording.end - recording.start):
            return "aliased"
        if isinstance(outcome, Solved) and is_on_pulses(self._pulses_hz, outcome.lock.track.usual_hz):
            return "pulses"
        return None


def misleading_fault(recording: Recording, degraded: bool) -> str | None:
    """Return the fault, if any, whose lines could have led a lock astray. A ``degraded`` lock needs less."""
    channels = recording.channels
    all_clip = all(each.railed is not None for each in channels)
    if (degraded or all_clip) and without_distorted(recording) is None:
        return "distorted"
    if degraded and all(each.held > 1 for each in channels):
        return "aliased"
    if degraded and any(map(is_interleaved, channels)):
        return "interleaved"
    return None


def without_distorted(recording: Recording) -> Recording | None:
    """Return ``recording`` itself if no channel makes harmonics, None if all do, and otherwise the rest of it."""
    kept = [each for each in recording.channels if not is_distorted(each)]
    if len(kept) == len(recording.channels):
        return recording
    return Recording(kept, recording.missing_fraction, recording.outlier_fraction) if kept else None


def may_be_sidebands(numbering: Numbering, recording: Recording, cable: Cable) -> bool:
    """Say whether only some of the modes in ``numbering`` may be true ones, and the rest their sidebands.

    Long gaps make sidebands as tall as the modes, but show in the ``recording``. Gaps that were filled before it was
    cut do not show, but make low ones. Neither counts where the ``cable``'s hint speaks against a multiple.
    """
    if has_hint(cable) and nominal_hz(cable) < math.sqrt(2) * numbering.string_hz:
        return False
    if any(_gaps_recur_at(each, numbering.string_hz) for each in recording.channels):
        return True
    return any(_towers(numbering, multiple) for multiple in TOWERING_MULTIPLES)


def adds_sidebands(numbering: Numbering, signature: Signature, string_hz: float) -> bool:
    """Say whether ``numbering`` is of the ``signature``'s modes, still at ``string_hz``, with lower peaks between.

    A pause that is filled to the wrong length spoils the high modes wholly, so only the lowest need stand out.
    """
    ratio = string_hz / numbering.string_hz
    multiple = round(ratio)
    if multiple not in TOWERING_MULTIPLES or abs(ratio / multiple - 1) > EXACT_FRACTION:
        return False
    if numbering.modes.max(initial=0) < KEPT_REACH * multiple * signature.modes.max(initial=1):
        return False
    modes, heights = _heights(numbering)
    true = modes % multiple == 0
    if np.count_nonzero(true) < LEAST_MODES:
        return False
    return bool(np.median(_depths(heights, true)[: LEAST_MODES * (multiple - 1)]) > KNOWN_TOWERING)


def _gaps_recur_at(channel: Channel, string_hz: float) -> bool:
    """Say whether the gaps come at a steady rate that is a whole number of mode spacings."""
    observed = channel.observed
    if observed.mean() > 1 - LEAST_SIDEBAND:
        return False
    length = fft.next_fast_len(2 * len(observed), real=True)
    sidebands = np.abs(fft.rfft(observed - observed.mean(), length)) / observed.sum()
    spacings = fft.rfftfreq(length, string_hz / channel.rate_hz)
    for multiple in GAP_MULTIPLES:
        distance = np.abs(spacings - multiple)
        tallest = sidebands[distance < GAP_REACH].max(initial=0)
        if tallest > LEAST_SIDEBAND and tallest > REGULAR_GAPS * quantile(sidebands[distance < 0.5]):
            # An overtone of slower gaps is harmless: their taller sidebands would lie between these modes.
            slower = sidebands[(spacings > SLOWEST_GAPS) & (spacings < multiple - SLOWEST_GAPS)]
            return bool(slower.max(initial=0) < OVERTONE * tallest)
    return False


def _towers(numbering: Numbering, multiple: int) -> bool:
    """Say whether each ``multiple``-th mode stands far above those between.

    A sensor's place can silence every second or third mode of a cable, but not all the others.
    """
    modes, heights = _heights(numbering)
    # Beyond the last true mode all are sidebands, so the comparison ends with the tallest quarter of the peaks.
    tallest = numbering.modes[np.argsort(-numbering.prominence)[: max(len(numbering.modes) // 4, LEAST_MODES)]]
    if len(tallest) < LEAST_MODES or np.any(tallest % multiple):
        return False
    within = modes <= tallest.max()
    true = modes % multiple == 0
    least_depth = np.median(heights[true & within]) - heights[~true].max()
    return bool(np.median(_depths(heights, true)[within[~true]]) > TOWERING and least_depth > LEAST_DEPTH)


def _heights(numbering: Numbering) -> tuple[Integers, Floats]:
    """Return all modes from the first that shows to the last, and their prominence, or the least where none shows."""
    modes = np.arange(numbering.modes.min(), numbering.modes.max() + 1)
    heights = np.full(len(modes), numbering.prominence.min())
    heights[numbering.modes - modes[0]] = numbering.prominence
    return modes, heights


def _depths(heights: Floats, true: Flags) -> Floats:
    """Return how far each of the other ``heights`` lies below the ``true`` ones beside it."""
    depths: Floats = np.interp(np.flatnonzero(~true), np.flatnonzero(true), heights[true]) - heights[~true]
    return depths


def _is_aliased(recording: Recording, lock: Lock, cable: Cable, thorough: bool) -> bool:
    """Say whether modes reach a sensor's Nyquist frequency, and ``lock`` looks as it would if they folded there.

    Neither is enough alone, since a gentle filter passes lines there too and folds none far.
    """
    string_hz = lock.track.usual_hz
    nyquist_hz = recording.nyquist_hz.min()
    # Values that come twice may as well stand for half the time, and so for twice the frequency.
    held = min(each.held for each in recording.channels)
    if held > 1 and _is_as_likely(cable, string_hz, np.array([held])):
        return True
    top_hz = string_hz * lock.signature.modal_model.modes_at(string_hz).ratios[lock.modes.max(initial=1) - 1]
    if top_hz < FOLD_REACH / 2 * nyquist_hz:
        return False
    signs = _is_as_likely(cable, string_hz, TRUE_MULTIPLES), _has_broad_low_modes(lock)
    if top_hz < FOLD_REACH * nyquist_hz and not all(signs):
        return False
    suspect = any(signs)
    if not (suspect or thorough) or not any(map(_has_line_at_edge, recording.channels)):
        return False
    return suspect or _has_strays(recording, lock)


def _is_as_likely(cable: Cable, string_hz: float, multiples: Floats) -> bool:
    """Say whether one of these ``multiples`` of ``string_hz`` is as likely a fundamental, before any data."""
    odds = log_frequency_density(cable, string_hz * np.append(1, multiples))
    return bool(odds[1:].max() - odds[0] > LIKELIER)


def _has_line_at_edge(channel: Channel) -> bool:
    frequency_hz, power = welch(channel.samples, channel.rate_hz, nperseg=len(channel.samples) // SEGMENTS)
    share = frequency_hz / channel.nyquist_hz
    upper = power[(share > UPPER) & (share <= 1)]
    edge = power[(share > EDGE) & (share <= 1)]
    if not len(edge):
        return False
    crowded = np.log(upper + 1e-30).std() > CROWDED_SPREAD and edge.mean() > UNDIMMED * upper.mean()
    return bool(crowded or edge.max() > EDGE_HEIGHT * quantile(upper, 0.25))


def _has_broad_low_modes(lock: Lock) -> bool:
    widths = lock.signature.half_widths[lock.modes - 1]
    if len(widths) < 2:
        return False
    third = max(len(widths) // 3, 1)
    low_width = float(np.median(widths[:third]))
    high_width = float(np.median(widths[-third:]))
    return low_width > max(BROAD_LOW_MODE, AS_BROAD * high_width)


def _has_strays(recording: Recording, lock: Lock) -> bool:
    """Say whether many clear peaks lie between the modes."""
    string_hz = lock.track.usual_hz
    signature = lock.signature
    peaks = find_peaks(power_along(recording, lock.track, signature.cable, recording.start, string_hz))
    share = peaks.frequency_hz / recording.nyquist_hz.min()
    clear_hz = peaks.frequency_hz[(peaks.strength >= CLEAR_PEAK) & (share > CLEAN[0]) & (share < CLEAN[1])]
    numbers = np.interp(clear_hz / string_hz, signature.modal_model.modes_at(string_hz).ratios, MODES)
    strays = int(np.count_nonzero(np.abs(numbers - np.rint(numbers)) > STRAY))
    return strays >= max(LEAST_STRAYS, STRAY_SHARE * len(numbers))
