"""Follows one cable from window to window, as a stretch against its signature.

Each window takes the first of these that gives a force:

1. A warm start from the last window's phase.
2. A mean over as many windows as it takes, where the modes are too faint to follow.
3. A cold start, which numbers the peaks of this window.
4. A numbering of the spectrum that has accumulated since the force was lost.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from shm_daemon.cable import expectation, memory
from shm_daemon.cable.averaging import Averager, Level
from shm_daemon.cable.conditioning import condition
from shm_daemon.cable.estimate import Estimate
from shm_daemon.cable.lock import LAPSE_CYCLES, Lock, solve, top_mode_for
from shm_daemon.cable.numbering import LEAST_CYCLES, LEAST_MODES
from shm_daemon.cable.path import Path
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recheck import CERTAIN, Recheck
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.scale import Scale
from shm_daemon.cable.search import agrees, findings_of, mean_hz, read_modes, read_spectrum, search
from shm_daemon.cable.signature import Signature
from shm_daemon.cable.track import Findings, Track
from shm_daemon.stream.blocks import Window

RETRY_SHARE = 0.12  # A search that found nothing is not repeated until this share of the window is new.
LOST_CYCLES = 20.0  # This long after a jump, a lapse or the last support, a cold start is tried on what has come since.
LOUD = (
    50.0  # Evidence per cycle. Modes this clear do not fade from one window to the next, so no mean is kept for them.
)
SAME_LEVEL = 0.03  # In log frequency. A mean this close to a lock bears its numbering out.
SHOW_CYCLES = 600.0  # The signature is handed out again after this much new data, or when its data have doubled.
FOR_GOOD = 1e30  # Cycles after which a scale that must never be revised is next checked.

_Outcome = tuple[Estimate, Lock] | str
_NOT_SEARCHED = ("no_signal", "too_short", "rate_too_low")


class CableTracker:
    """Turns one cable's windows, given in order of time, into tracks."""

    def __init__(self, cable: Cable) -> None:
        self._cable = cable
        self._signatures: list[Signature] = []  # The present one, and the one before the last great change of force.
        self._lock: Lock | None = None
        self._recheck: Recheck | None = None
        self._averager: Averager | None = None
        self._findings: Findings | None = None
        self._failure = Track("none"), -math.inf  # The last window with no force, and its end.
        self._shown_cycles = 0.0
        self.fundamental_hz = expectation.nominal_hz(cable)

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def signature(self) -> Signature | None:
        return self._signatures[0] if self._signatures else None

    def snapshot(self) -> dict[str, Any]:
        """Return what is worth keeping over a restart, as JSON data."""
        return memory.save(self._signatures)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot`. The next window still starts cold, since the force may have changed meanwhile."""
        self._signatures = memory.load(snapshot, self._cable)
        if self.signature:
            self.fundamental_hz = self.signature.string_hz

    def foresee(self, signature: Signature) -> None:
        """Start with a ``signature`` that was learnt from the very data to come, and never revise its scale."""
        self._signatures = [replace(signature, scale=Scale(signature.ladder.stiffness_knm2, 0.0, FOR_GOOD))]
        self.fundamental_hz = signature.string_hz

    def update(self, window: Window) -> Track:
        """Return the force through ``window``, or the reason why there is none."""
        lock, self._lock = self._lock, None
        failure, failed_at = self._failure
        if lock is None and 0 < window.end - failed_at < RETRY_SHARE * (window.end - window.start):
            return failure
        if self._averager and window.end < self._averager.spectrum.end:  # The clock went back.
            self._averager = None
        recording = condition(window, thorough=lock is None)
        outcome = self._follow(window, recording, lock) if recording.channels else "no_signal"
        if not isinstance(outcome, str):
            return self._publish(recording, *outcome)
        reasons, searched = (outcome,), outcome not in _NOT_SEARCHED
        if searched and outcome != "contradicts_signature" and (self.signature or self._cable.known_modes):
            reasons += ("modes_gone",)
        failure = Track(
            "none", reasons, missing_fraction=recording.missing_fraction, findings=self._findings if searched else None
        )
        # Only a full search is worth saving, and a lock that has just gone may be back at once.
        self._failure = failure, (-math.inf if lock or not searched else window.end)
        return failure

    def _follow(self, window: Window, recording: Recording, lock: Lock | None) -> _Outcome:
        warm = self._warm(window, recording, lock) if lock else None
        doubtful_since = self._doubtful_since(recording, warm, lock)
        grown = self._average(recording, doubtful_since, warm)
        if warm and doubtful_since is None:
            return warm
        # A lock that was made afresh is surer than a mean, but a cold start is too costly to try on every faint window.
        if lock and (bridged := self._bridged(window, recording, warm, lock)):
            return bridged
        outcome = warm or self._cold(window, condition(window) if lock else recording)
        if not isinstance(outcome, str):
            outcome = self._questioned(window, *outcome)
        if isinstance(outcome, str):
            return (
                self._bridged(window, recording, None, None) or self._accumulated(window, recording, grown) or outcome
            )
        return self._bridged(window, recording, outcome, outcome[1]) or outcome

    def _publish(self, recording: Recording, estimate: Estimate, lock: Lock) -> Track:
        """Turn an estimate into force. Only a lock that is beyond doubt has a say in the lasting signature."""
        signature, revision, summary = lock.signature, None, None
        if self._recheck and not self._recheck.proved:
            estimate = estimate.doubted("unproved")
        elif lock.jumped_at is None and lock.lapsed_at is None:
            scale, revision = signature.scale.checked(signature.ladder, signature.string_hz, signature.cycles)
            signature = replace(signature, scale=scale)
            others = (each for each in self._signatures if each.certain and not each.suits(signature.string_hz))
            self._signatures = [signature, *others][:2]
            if revision or not 0 <= signature.cycles - self._shown_cycles < min(self._shown_cycles, SHOW_CYCLES):
                summary, self._shown_cycles = signature.summary(), signature.cycles
        self._lock, self._findings = replace(lock, signature=signature), None
        self.fundamental_hz = lock.path.usual_hz
        return replace(estimate.track(recording, signature), revision=revision, signature=summary)

    def _warm(self, window: Window, recording: Recording, lock: Lock) -> tuple[Estimate, Lock] | None:
        overlaps = recording.start < lock.path.times[-1] and lock.path.times[0] < recording.end
        if not overlaps or (recording.end - recording.start) * self.fundamental_hz < LEAST_CYCLES or not self._recheck:
            return None
        if (start := self._recheck.passed(lock.extended(recording), recording)) is None:
            self._averager = None  # It would go on finding the numbering that has just been refuted.
            return None
        outcome = solve(window, recording, start)
        return None if isinstance(outcome, str) else outcome

    def _cold(self, window: Window, recording: Recording, hint_hz: float | None = None) -> _Outcome:
        present = self.signature
        guess = search(recording, present.hinted(hint_hz or present.string_hz) if present else self._cable)
        if isinstance(guess, str):
            return guess
        string_hz = guess.path.usual_hz
        known = self._known(string_hz)
        if present and not (known or present).is_shown_by(guess.modes):
            return "too_few_modes"
        contradicts = self._contradicts(string_hz)
        if contradicts and present and string_hz > present.string_hz:
            return "contradicts_signature"
        signature = known or replace(guess.signature, ladder=replace(guess.signature.ladder, cable=self._cable))
        signature = replace(signature, certain=signature.certain or guess.evidence >= CERTAIN)
        outcome = solve(window, recording, Lock(guess.path, signature, guess.modes, top_mode_for(guess.modes)))
        if not isinstance(outcome, str):
            evidence = max(guess.evidence, CERTAIN) if signature.certain else guess.evidence
            self._recheck = Recheck(outcome[1], evidence, proved=not contradicts)
        return outcome

    def _known(self, string_hz: float) -> Signature | None:
        return next((each for each in self._signatures if each.suits(string_hz)), None)

    def _contradicts(self, string_hz: float) -> bool:
        """Say whether a reading takes the known peaks for other modes, and no signature has ever been there."""
        present = self.signature
        if present is None or self._known(string_hz):
            return False
        return (present.certain or present.scale.settled) and present.is_whole_factor_from(string_hz)

    def _questioned(self, window: Window, estimate: Estimate, lock: Lock) -> _Outcome:
        """Judge a lock that has jumped, lapsed or ended by what has come since, which the data before would outvote."""
        doubtful_from = next(t for t in (lock.jumped_at, lock.lapsed_at, float(lock.path.times[-1])) if t is not None)
        last_hz = math.exp(lock.path.log_hz[-1])
        if (window.end - doubtful_from) * last_hz > LOST_CYCLES:
            since = condition(window.since(doubtful_from))
            if since.channels and doubtful_from == lock.lapsed_at and _has_resumed(lock, window):
                numbering = read_modes(since, lock.path, self._cable)
                ladder = lock.signature.ladder
                if numbering and numbering.evidence > 0 and agrees(numbering, ladder, mean_hz(lock.path, since)):
                    return estimate, replace(lock, lapsed_at=None)
            # Two modes that have moved together show where the force went. One alone could be any mode.
            hint_hz = last_hz if len(lock.modes) > 1 and len(lock.signature.modes) <= LEAST_MODES + 1 else None
            if since.channels and not isinstance(cold := self._cold(window, since, hint_hz), str):
                estimate, lock = cold
        if lock.lapsed_at is None:
            return estimate, lock
        # One loud mode can confirm nothing, yet may keep a lock.
        if lock.lapsed_at < window.start and len(lock.modes) >= LEAST_MODES:
            return "lock_lost"
        return estimate.doubted("lapsed"), lock

    def _doubtful_since(
        self, recording: Recording, warm: tuple[Estimate, Lock] | None, before: Lock | None
    ) -> float | None:
        """Return the time from which the warm start leaves the force or its numbering open, if it does."""
        if warm is None:
            return max(float(before.path.times[-1]), recording.start) if before else recording.start
        estimate, lock = warm
        times = [lock.jumped_at, lock.lapsed_at, estimate.unclear_since(recording, self.fundamental_hz)]
        if "few_modes" in estimate.reasons:
            times.append(recording.start)
        if (recording.end - lock.path.times[-1]) * self.fundamental_hz > LOST_CYCLES:
            times.append(float(lock.path.times[-1]))
        return max((t for t in times if t is not None), default=None)

    def _average(self, recording: Recording, doubtful_since: float | None, warm: tuple[Estimate, Lock] | None) -> bool:
        """Start, feed or end the mean that stands in for faint windows. Says whether it has grown."""
        averager = self._averager
        if averager:
            jumped_at = warm[1].jumped_at if warm else None
            loud = warm and warm[0].evidence > LOUD and (doubtful_since or math.inf) > averager.spectrum.start
            needed = averager.is_worth_keeping(recording.end, doubtful_since is not None)
            if loud or not needed or (jumped_at or -math.inf) > averager.spectrum.start:
                averager = None
        if averager is None and doubtful_since is not None:
            averager = Averager(doubtful_since, self.fundamental_hz)
        self._averager = averager
        if averager is None or not averager.add(recording, self._cable):
            return False
        if self.signature:
            averager.find(self.signature)
        return True

    def _bridged(
        self, window: Window, recording: Recording, solved: tuple[Estimate, Lock] | None, before: Lock | None
    ) -> tuple[Estimate, Lock] | None:
        """Return what was ``solved`` with the mean in its gaps, if there is a mean and the two agree."""
        level, signature = self._averager and self._averager.level, self.signature
        if not (level and signature) or (self._recheck and not self._recheck.proved):
            return None
        if self._contradicts(math.exp(level.log_hz)):
            return None
        if solved and abs(solved[1].path.log_hz[-1] - level.log_hz) > SAME_LEVEL:
            return None
        return self._averaged(window, recording, level, signature, solved, fresh=before is None)

    def _averaged(
        self,
        window: Window,
        recording: Recording,
        level: Level,
        signature: Signature,
        solved: tuple[Estimate, Lock] | None,
        fresh: bool,
    ) -> tuple[Estimate, Lock] | None:
        estimate = (solved[0] if solved else Estimate.unknown(window, signature)).filled(recording, level)
        known = np.isfinite(estimate.log_hz)
        if not known.any():
            return None
        path = Path(estimate.times[known], estimate.log_hz[known])
        lock = solved[1] if solved else Lock(path, signature, signature.modes, top_mode_for(signature.modes), LOWEST)
        cycles = max(lock.signature.cycles, level.seconds * math.exp(level.log_hz))
        signature = replace(lock.signature, string_hz=math.exp(level.log_hz), cycles=cycles)
        lock = replace(
            lock,
            path=path,
            signature=signature,
            rest_variance=level.std**2,
            end=recording.end,
            jumped_at=None,
            lapsed_at=None,
        )
        if fresh or not (self._recheck and self._recheck.confirmed):
            self._recheck = Recheck(lock, CERTAIN)
        return estimate, lock

    def _accumulated(self, window: Window, recording: Recording, grown: bool) -> tuple[Estimate, Lock] | None:
        """Number the peaks of the spectrum that has accumulated without a force, and start a signature from them."""
        averager, present = self._averager, self.signature
        if not (averager and grown):
            return None
        spectrum = averager.spectrum.whole()
        peaks, numbering = read_spectrum(spectrum, present.hinted(present.string_hz) if present else self._cable)
        self._findings = findings_of(spectrum, peaks, numbering, self._cable)
        if numbering is None or numbering.doubt or numbering.string_hz < LEAST_CYCLES * spectrum.resolution_hz:
            return None
        if self._contradicts(numbering.string_hz) and present and numbering.string_hz > present.string_hz:
            return None
        found = Signature.from_peaks(self._cable, numbering, peaks, spectrum.seconds)
        known = self._known(found.string_hz)
        signature = (
            replace(known, string_hz=found.string_hz)
            if known
            else replace(found, certain=numbering.evidence >= CERTAIN)
        )
        averager.find(signature)
        if averager.level is None:
            return None
        proved = not self._contradicts(found.string_hz)
        outcome = self._averaged(window, recording, averager.level, signature, None, fresh=True)
        if outcome and not proved:
            self._recheck = Recheck(outcome[1], numbering.evidence, proved=False)
        return outcome


LOWEST = 0.01


def _has_resumed(lock: Lock, window: Window) -> bool:
    return bool((window.end - lock.path.times[-1]) * lock.path.usual_hz < LAPSE_CYCLES)
