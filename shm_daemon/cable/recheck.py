"""Reads the mode numbers of a running lock afresh, from the spectrum that has accumulated since it was made."""

import math
from dataclasses import replace

from shm_daemon.cable.lock import Lock, top_mode_for
from shm_daemon.cable.numbering import CONVINCING, LEAST_CYCLES
from shm_daemon.cable.power import AccumulatedSpectrum
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.search import agrees, mean_hz, read_modes, read_spectrum

CERTAIN = 12.0  # A lock made on less evidence than this is dropped unless fresh data read the same way.
RECHECK_WINDOWS = (0.75, 30.0)  # The numbering is read afresh after this much new data, tripling while it holds,
RECHECK_SHIFT = 0.06  # and at once when the log frequency has moved this far since
RECHECK_HALF_WAY = 1.7  # or when so much power shows half-way between the lines,
RECHECK_VOICES = 0.65  # or when the lines that are heard have dwindled to this share.
RECHECK_EVIDENCE = 7.0  # Each so much evidence beyond certainty puts the first reading off by a factor of e.


class Recheck:
    """Watches a ``lock`` that was made on ``evidence``.

    One that is ``confirmed`` stands until it is contradicted, so one loud mode can keep it; any other needs support.
    One that is not ``proved`` contradicts a signature, and needs fresh data to be convincing on their own.
    """

    def __init__(self, lock: Lock, evidence: float, proved: bool = True) -> None:
        self.confirmed, self.proved = proved and evidence >= CERTAIN, proved
        self._t, self._string_hz, self._voices = lock.end, lock.path.usual_hz, lock.voices
        self._windows = _first_recheck(evidence, self._string_hz) if proved else RECHECK_WINDOWS[0]
        self._unit_hz = self._string_hz
        self._spectrum = AccumulatedSpectrum(lock.end, self._unit_hz)

    def passed(self, lock: Lock, recording: Recording) -> Lock | None:
        """Read the numbering afresh if that is due. Returns the lock unless the reading speaks against it."""
        signature, string_hz, spectrum = lock.signature, lock.path.usual_hz, self._spectrum
        age = abs(recording.end - self._t) / (recording.end - recording.start)
        moved = abs(math.log(string_hz / self._string_hz)) > RECHECK_SHIFT
        suspect = self.confirmed and (lock.half_way > RECHECK_HALF_WAY or lock.voices < RECHECK_VOICES * self._voices)
        due = age >= (RECHECK_WINDOWS[0] / 4 if moved or suspect else self._windows)
        new_s = recording.end - max(spectrum.end, recording.start)
        if moved or new_s < 0:
            self._unit_hz, self._spectrum = string_hz, AccumulatedSpectrum(recording.end, string_hz)
        elif recording.end - spectrum.end >= spectrum.segment_s or (due and new_s * string_hz >= LEAST_CYCLES):
            spectrum.add(recording, lock.path, signature.cable, self._unit_hz)
        if not due:
            return lock

        cable = signature.hinted(string_hz) if self.confirmed else signature.cable
        # What has just changed shows in the window alone, and older data would outvote it.
        peaks = None
        if moved or suspect or self._spectrum.end == self._spectrum.start:
            numbering, at_hz = read_modes(recording, lock.path, cable), mean_hz(lock.path, recording)
        else:
            (peaks, numbering), at_hz = read_spectrum(spectrum.whole(), cable, lock.path.travel), self._unit_hz
        evidence = numbering.evidence if numbering else -math.inf
        agreed = numbering is not None and agrees(numbering, signature.ladder, at_hz)
        if (not agreed and evidence > CONVINCING) or not (self.confirmed or (agreed and evidence > 0)):
            return None
        self._t, self._string_hz = recording.end, string_hz
        self.confirmed = self.proved = self.proved or evidence > CONVINCING
        if self.proved:
            self._windows = min(3 * self._windows, RECHECK_WINDOWS[1])
        if not (numbering and agreed):
            return lock
        self._voices = lock.voices
        signature = replace(signature, certain=signature.certain or evidence >= CERTAIN)
        if peaks and not numbering.doubt:
            signature, log_scale = signature.learn_peaks(at_hz, numbering, peaks)
            lock = replace(lock, path=lock.path.scaled(log_scale))
        return replace(lock, signature=signature, top_mode=max(lock.top_mode, top_mode_for(numbering.modes)))


def _first_recheck(evidence: float, string_hz: float) -> float:
    """Return how many windows of new data a lock made on ``evidence`` may go before its numbering is read again."""
    soonest, latest = RECHECK_WINDOWS
    windows = min(soonest * math.exp(min(max(evidence - CERTAIN, 0) / RECHECK_EVIDENCE, 10)), latest / 2)
    # Cables that start together must not all read again together. The frequency's last digits part them.
    return windows * (1 + 1e3 * math.log(string_hz) % 1)
