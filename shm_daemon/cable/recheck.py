"""Rechecks of a running lock: its modes are numbered afresh now and then, and at once when it is suspect."""

import math
from dataclasses import replace

from shm_daemon.cable.candidates import LEAST_CYCLES
from shm_daemon.cable.faults import adds_sidebands
from shm_daemon.cable.lock import Lock, top_mode_for
from shm_daemon.cable.numbering import CONVINCING
from shm_daemon.cable.power import AccumulatedSpectrum
from shm_daemon.cable.search import agrees, mean_hz, number_along, number_spectrum
from shm_daemon.dsp.recording import Recording

CERTAIN = 12.0  # A lock made on less evidence than this is dropped unless fresh data read the same way.
RECHECK_WINDOWS = (0.75, 30.0)  # The numbering is read afresh after this much new data, tripling while it holds,
RECHECK_SHIFT = 0.06  # and at once when the log frequency has moved this far since
RECHECK_HALF_WAY = 1.7  # or when so much power shows half-way between the lines,
RECHECK_MODE_SHARE = 0.65  # or when the effective number of modes has dwindled to this share.
RECHECK_EVIDENCE = 7.0  # Each so much evidence beyond certainty puts the first recheck off by a factor of e.


class Recheck:
    """The repeated check of one ``lock``, which was made on ``evidence``.

    A ``confirmed`` lock stands until it is contradicted, so one loud mode can keep it; any other needs support.
    One that is not ``proved`` contradicts a signature, and needs fresh data to be convincing on their own.
    """

    def __init__(self, lock: Lock, evidence: float, proved: bool) -> None:
        self.proved = proved
        self.confirmed = proved and evidence >= CERTAIN
        # The lock as it was at the last check.
        self._checked_at = lock.end
        self._string_hz = lock.track.usual_hz
        self._effective_mode_count = lock.effective_mode_count
        self._interval_windows = _first_interval(evidence, self._string_hz) if proved else RECHECK_WINDOWS[0]
        self._unit_hz = self._string_hz  # The string frequency at which the spectrum shows the modes.
        self._spectrum = AccumulatedSpectrum(lock.end, self._unit_hz)

    def check(self, lock: Lock, recording: Recording) -> Lock | None:
        """Number the modes afresh if that is due. Returns the lock, or None if the numbering speaks against it."""
        moved = abs(math.log(lock.track.usual_hz / self._string_hz)) > RECHECK_SHIFT
        dwindled = lock.effective_mode_count < RECHECK_MODE_SHARE * self._effective_mode_count
        suspect = self.confirmed and (lock.half_way > RECHECK_HALF_WAY or dwindled)
        urgent = moved or suspect
        age_windows = abs(recording.end - self._checked_at) / (recording.end - recording.start)
        due = age_windows >= (RECHECK_WINDOWS[0] / 4 if urgent else self._interval_windows)
        self._accumulate(lock, recording, moved=moved, due=due)
        return self._renumber(lock, recording, urgent) if due else lock

    def _accumulate(self, lock: Lock, recording: Recording, moved: bool, due: bool) -> None:
        """Add to the spectrum when a whole segment is new or a check is ``due``. It restarts if the force ``moved``."""
        spectrum = self._spectrum
        string_hz = lock.track.usual_hz
        new_s = recording.end - max(spectrum.end, recording.start)
        if moved or new_s < 0:
            self._unit_hz = string_hz
            self._spectrum = AccumulatedSpectrum(recording.end, string_hz)
        elif recording.end - spectrum.end >= spectrum.segment_s or (due and new_s * string_hz >= LEAST_CYCLES):
            spectrum.add(recording, lock.track, lock.signature.cable, self._unit_hz)

    def _renumber(self, lock: Lock, recording: Recording, urgent: bool) -> Lock | None:
        signature = lock.signature
        string_hz = lock.track.usual_hz
        cable = signature.hinted(string_hz) if self.confirmed else signature.cable
        # What has just changed shows in the window alone, and older data would outvote it.
        if urgent or self._spectrum.end == self._spectrum.start:
            peaks = None
            numbering = number_along(recording, lock.track, cable)
            at_hz = mean_hz(lock.track, recording)
        else:
            peaks, numbering = number_spectrum(self._spectrum.whole(), recording, cable, lock.track.travel)
            at_hz = self._unit_hz
        if numbering and (numbering.doubt == "sidebands" or adds_sidebands(numbering, signature, at_hz)):
            numbering = None  # It speaks neither for the lock nor against it.
        evidence = numbering.evidence if numbering else -math.inf
        agreed = numbering is not None and agrees(numbering, signature.modal_model, at_hz)
        contradicted = not agreed and evidence > CONVINCING
        supported = self.confirmed or (agreed and evidence > 0)
        if contradicted or not supported:
            return None

        self._checked_at = recording.end
        self._string_hz = string_hz
        self.proved = self.proved or evidence > CONVINCING
        self.confirmed = self.proved
        if self.proved:
            self._interval_windows = min(3 * self._interval_windows, RECHECK_WINDOWS[1])
        if not (numbering and agreed):
            return lock
        self._effective_mode_count = lock.effective_mode_count
        signature = replace(signature, certain=signature.certain or evidence >= CERTAIN)
        if peaks and not numbering.doubt:
            signature, log_scale = signature.learn_peaks(at_hz, numbering, peaks)
            lock = replace(lock, track=lock.track.scaled(log_scale))
        return replace(lock, signature=signature, top_mode=max(lock.top_mode, top_mode_for(numbering.modes)))


def _first_interval(evidence: float, string_hz: float) -> float:
    """Return how many windows of new data a lock made on ``evidence`` may go before its numbering is read again."""
    soonest, latest = RECHECK_WINDOWS
    windows = min(soonest * math.exp(min(max(evidence - CERTAIN, 0) / RECHECK_EVIDENCE, 10)), latest / 2)
    # Cables that start together must not all read again together. The frequency's last digits part them.
    return windows * (1 + 1e3 * math.log(string_hz) % 1)
