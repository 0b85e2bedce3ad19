"""Tells a cable's force from spectra averaged over as long as it takes, where single windows are too faint."""

import math
from dataclasses import dataclass

from shm_daemon.cable.matching import NEAR, Match, match
from shm_daemon.cable.numbering import LEAST_CYCLES
from shm_daemon.cable.path import Path
from shm_daemon.cable.power import AccumulatedSpectrum, power_along
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.signature import Signature

NEW_SHARE = 0.24  # A segment is added when this share of it is new.
LONGER = 1.4  # Each span that is tried is this much longer than the one before.
PRECISE = 3e-4  # In log frequency. A span is lengthened until its level is known this well,
AGREE_SIGMAS = 2.5  # as long as that agrees with the shorter spans' within so many of their standard errors.
PATIENCE = 2.0  # A level whose evidence lies this many times further back than ever before may be a thing of the past.
LEAST_PATIENCE_CYCLES = 240.0  # Any faint cable is granted this long.
PROBE_CYCLES = 20  # A change of force shows first in a spectrum of the newest samples alone.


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
        self._needed_s = math.inf  # The shortest span that showed the modes, when last they did.
        self._longest_s = 0.0  # The longest such span after which they showed again.

    def is_challenged(self, recording: Recording, signature: Signature) -> bool:
        """Say whether the newest samples show the modes at another force, which older ones must not outvote."""
        if self.level is None:
            return False
        start = max(recording.end - PROBE_CYCLES / signature.string_hz, recording.start)
        return match(power_along(recording, Path.steady(self._around_hz), signature.cable, start), signature).rival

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
        self.level, tried_s, brief = None, 0.0, False
        matches: list[Match] = []
        spans = list(self.spectrum.spans())
        for start, power in spans:
            if power.seconds < LONGER * tried_s and start > spans[-1][0]:
                continue
            tried_s, found = power.seconds, match(power, signature)
            if matches:
                if len(matches) == 1 and brief and 0 < matches[0].log_hz - found.log_hz < NEAR:
                    matches = []  # One segment may have been all vehicle, and a rise must last to be believed.
                if any(abs(found.log_hz - each.log_hz) > AGREE_SIGMAS * each.std for each in matches):
                    return
            elif not found.sure:
                if found.rival:  # The newest data speak for another force, and older data must not outvote them.
                    return
                continue
            elif not self._is_recent(power.seconds):
                return
            matches.append(found)
            brief = power.seconds < LONGER * self.spectrum.segment_s
            self.level = Level(found.log_hz, found.std, start, power.seconds)
            if found.std < PRECISE:
                return

    def _is_recent(self, seconds: float) -> bool:
        """Say whether modes that show only in a span this long are still there, for all we can tell."""
        if seconds < self._needed_s:
            self._longest_s = max(self._longest_s, seconds if math.isinf(self._needed_s) else self._needed_s)
        self._needed_s = seconds
        return seconds <= max(PATIENCE * self._longest_s, LEAST_PATIENCE_CYCLES / self._around_hz)
