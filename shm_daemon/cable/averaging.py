"""Tells a cable's force from spectra averaged over as long as it takes, where single windows are too faint.

A long mean goes on showing modes that have gone. So the modes must keep being confirmed, each time by data that came
after the last confirmation, and a mean counts only while the wait for the next is no longer than usual.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from shm_daemon.cable.matching import NEAR, Match, match
from shm_daemon.cable.numbering import LEAST_CYCLES
from shm_daemon.cable.power import AccumulatedSpectrum, PowerSpectrum, find_peaks, power_along
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.mechanics import Cable

NEW_SHARE = 0.24  # A segment is added when this share of it is new.
LONGER = 1.4  # Each span that is tried is this much longer than the one before.
PRECISE = 3e-4  # In log frequency. A span is lengthened until its level is known this well,
AGREE_SIGMAS = 2.5  # as long as that agrees with the shorter spans' within so many of their standard errors.
RETURNS, WAITS = 4, 12  # The longest of at least and at most so many waits for a confirmation counts as usual.
PATIENCE = (1.25, 2.0)  # So much longer may one be, if its newer half shows nothing of the modes, and if it does:
SOMETHING = 1.5  # that is, this many standard deviations.
PROBE_CYCLES = 20  # A change of force shows first in a spectrum of the newest samples alone.
NOVEL_STRENGTH, NOVEL_HEIGHT = 18.0, 6.0  # A peak this strong is new if it is this many times as tall as in the mean.


@dataclass(frozen=True)
class MeanFrequency:
    """The log string frequency and its standard error, as a mean over ``seconds`` of data from ``start`` on."""

    log_hz: float
    std: float
    start: float
    seconds: float


class Averager:
    """Accumulates the spectrum of the data since ``start``, for a fundamental near ``around_hz``.

    ``level`` is the last one that it could tell, and None whenever the newest segment left it in doubt.
    """

    def __init__(self, start: float, around_hz: float) -> None:
        self.spectrum = AccumulatedSpectrum(start, around_hz)
        self.level: MeanFrequency | None = None
        self._around_hz = around_hz
        self._centre: float | None = None  # The last level told, however long ago.
        self._confirmed_at = start
        self._earlier: deque[PowerSpectrum] = deque(
            maxlen=5
        )  # The whole mean, back to before the newest segment began.
        self._waits_s: deque[float] = deque(maxlen=WAITS)

    def add(self, recording: Recording, cable: Cable) -> bool:
        """Take the newest segment of ``recording``, if enough of it is new. Says whether it was."""
        spectrum = self.spectrum
        length_s = min(recording.end - max(recording.start, spectrum.start), spectrum.segment_s)
        if recording.end - spectrum.end < NEW_SHARE * length_s or length_s * self._around_hz < LEAST_CYCLES:
            return False
        spectrum.add(recording, FrequencyTrack.steady(self._around_hz), cable)
        self._earlier.append(spectrum.whole())
        return True

    def unconfirmed(self) -> PowerSpectrum:
        """Return the mean spectrum of all that has come since the modes were last confirmed."""
        spans = list(self.spectrum.spans())
        return next((power for start, power in reversed(spans) if start >= self._confirmed_at), spans[0][1])

    def is_challenged(self, recording: Recording, signature: Signature) -> bool:
        """Say whether the newest samples show the modes at another force, or a clear peak that was never there."""
        if self._centre is None:
            return False
        start = max(recording.end - PROBE_CYCLES / signature.string_hz, recording.start)
        probe = power_along(recording, FrequencyTrack.steady(self._around_hz), signature.cable, start)
        if match(probe, signature, self._centre).rival:
            return True
        if not signature.is_sparse:  # Only few modes need this, and a deck that vehicles shake is full of such peaks.
            return False
        # The probe is too short to part the low modes of a slack cable, which the newest segment does.
        return any(self._has_novel_peak(each, signature) for each in (probe, next(self.spectrum.spans())[1]))

    def find(self, signature: Signature, afresh: bool = False) -> None:
        """Set ``level`` by the shortest span in which ``signature`` shows, refined by longer ones that agree.

        The search starts from the last level, or ``afresh`` from the signature's.
        """
        centre = None if afresh else self._centre
        self.level, tried_s, brief = None, 0.0, False
        matches: list[Match] = []
        spans = list(self.spectrum.spans())
        for start, power in spans:
            if power.seconds < LONGER * tried_s and start > spans[-1][0]:
                continue
            tried_s, found = power.seconds, match(power, signature, centre)
            if matches:
                if len(matches) == 1 and brief and found.sure and 0 < matches[0].log_hz - found.log_hz < NEAR:
                    matches = []  # One segment may have been all vehicle, and a rise must last to be believed.
                if any(abs(found.log_hz - each.log_hz) > AGREE_SIGMAS * each.std for each in matches):
                    break
            elif found.sure:
                if not self._is_current(start, found, signature, spans):
                    break
            elif found.rival:  # The newest data speak for another force.
                break
            if found.sure:
                matches.append(found)
                brief = power.seconds < LONGER * self.spectrum.segment_s
                self.level = MeanFrequency(found.log_hz, found.std, start, power.seconds)
                if found.std < PRECISE:
                    break
        if self.level:
            self._centre = self.level.log_hz

    def _is_current(
        self, start: float, found: Match, signature: Signature, spans: list[tuple[float, PowerSpectrum]]
    ) -> bool:
        """Say whether modes that were ``found`` in no shorter span than from ``start`` on are still there."""
        end, segment_s = self.spectrum.end, self.spectrum.segment_s
        newer = min((power for _, power in spans), key=lambda each: abs(each.seconds - (end - start) / 2))
        shows = match(newer, signature, found.log_hz).significance > SOMETHING
        wait_s, usual_s = end - self._confirmed_at, max(self._waits_s, default=0.0)
        if shows and start >= self._confirmed_at - segment_s / 2:
            # After a long silence, the wait says nothing of how long the cable needs.
            self._waits_s.append(min(wait_s, PATIENCE[1] * (usual_s or end - start)))
            self._confirmed_at = end
            return True
        # Only a cable that has come back several times is known to fall silent between vehicles.
        return (shows or len(self._waits_s) >= RETURNS) and wait_s <= PATIENCE[shows] * usual_s

    def _has_novel_peak(self, probe: PowerSpectrum, signature: Signature) -> bool:
        peaks, whole = find_peaks(probe), self._earlier[0]
        reach = round(probe.resolution_hz / whole.bin_hz)
        heights = maximum_filter1d(whole.values, 2 * reach + 1) / np.median(whole.values)
        familiar = heights.take(np.rint(peaks.frequency_hz / whole.bin_hz).astype(np.intp), mode="clip")
        modes_hz = signature.string_hz * signature.ladder.rungs(signature.string_hz).ratios
        # A vehicle may lift a mode that was too faint before, and shifts it.
        own = np.abs(peaks.frequency_hz[:, None] / modes_hz - 1).min(axis=1, initial=1) < 2 * NEAR
        novel = (peaks.strength > NOVEL_STRENGTH) & (np.exp(peaks.prominence) > NOVEL_HEIGHT * familiar)
        return bool(np.any(novel & ~own))
