"""Tells a cable's force from spectra averaged over as long as it takes, where single windows are too faint."""

import math
from dataclasses import dataclass

from shm_daemon.cable.matching import Match, match
from shm_daemon.cable.numbering import LEAST_CYCLES
from shm_daemon.cable.path import Path
from shm_daemon.cable.power import SEGMENT_CYCLES, AccumulatedSpectrum
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.signature import Signature

NEW_SHARE = 0.24  # A segment is added when this share of it is new.
LONGER = 1.4  # Each span that is tried is this much longer than the one before.
PRECISE = 3e-4  # In log frequency. A span is lengthened until its level is known this well,
AGREE_SIGMAS = 2.5  # as long as that agrees with the shorter spans' within so many of their standard errors.
PATIENCE = 4.0  # A level whose evidence lies this many times further back than usual may be a thing of the past.
USUAL_MEMORY_CYCLES = 1800.0  # The usual span is a mean over this long.
CREDIT, MOST_CREDIT_CYCLES = 4.0, 600.0  # Averaging goes on through clear spells this much longer than it was needed.


@dataclass(frozen=True)
class Level:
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
        self.level: Level | None = None
        self._around_hz = around_hz
        self._usual_s: float | None = None
        self._credit_s, self._credited_until = 0.0, start

    def is_worth_keeping(self, end: float, needed: bool) -> bool:
        """Note whether the time up to ``end`` had need of it. Where only traffic shows the modes, it soon will again."""
        credit_s = self._credit_s + (end - self._credited_until) * (CREDIT if needed else -1)
        self._credit_s, self._credited_until = min(credit_s, MOST_CREDIT_CYCLES / self._around_hz), end
        return credit_s >= 0

    def add(self, recording: Recording, cable: Cable) -> bool:
        """Take the newest segment of ``recording``, if enough of it is new. Says whether it was."""
        spectrum = self.spectrum
        length_s = min(recording.end - max(recording.start, spectrum.start), spectrum.segment_s)
        if recording.end - spectrum.end < NEW_SHARE * length_s or length_s * self._around_hz < LEAST_CYCLES:
            return False
        spectrum.add(recording, Path.steady(self._around_hz), cable)
        return True

    def find(self, signature: Signature) -> None:
        """Set ``level`` by the shortest span in which ``signature`` shows, refined by longer ones that agree."""
        self.level, tried_s = None, 0.0
        matches: list[Match] = []
        spans = list(self.spectrum.spans())
        for start, power in spans:
            if power.seconds < LONGER * tried_s and start > spans[-1][0]:
                continue
            tried_s, found = power.seconds, match(power, signature)
            if matches:
                if any(abs(found.log_hz - each.log_hz) > AGREE_SIGMAS * each.std for each in matches):
                    return
            elif not found.sure:
                if found.rival:  # The newest data speak for another force, and older data must not outvote them.
                    return
                continue
            elif not self._is_recent(power.seconds):
                return
            matches.append(found)
            self.level = Level(found.log_hz, found.std, start, power.seconds)
            if found.std < PRECISE:
                return

    def _is_recent(self, seconds: float) -> bool:
        usual_s = self._usual_s or seconds
        if seconds > PATIENCE * usual_s:
            return False
        self._usual_s = usual_s * math.pow(seconds / usual_s, NEW_SHARE * SEGMENT_CYCLES / USUAL_MEMORY_CYCLES)
        return True
