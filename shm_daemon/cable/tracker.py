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

from shm_daemon.cable import fitting, state
from shm_daemon.cable.aliasing import is_aliased
from shm_daemon.cable.averaging import PROBE_CYCLES, Averager, MeanFrequency
from shm_daemon.cable.estimate import Estimate
from shm_daemon.cable.lock import LAPSE_CYCLES, Lock, Solved, solve
from shm_daemon.cable.numbering import LEAST_CYCLES, LEAST_MODES
from shm_daemon.cable.scale import Scale
from shm_daemon.cable.search import (
    CERTAIN,
    Recheck,
    agrees,
    aligned,
    findings_of,
    mean_hz,
    read_modes,
    read_spectrum,
    search,
)
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.distortion import is_distorted, is_interleaved
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.pulses import is_on_pulses
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.events import Findings
from shm_daemon.model.mechanics import Cable, nominal_hz
from shm_daemon.model.track import Track

RETRY_SHARE = 0.12  # A search that found nothing is not repeated until this share of the window is new.
LOST_CYCLES = 20.0  # This long after a jump, a lapse or the last support, a cold start is tried on what has come since.
SETTLING_CYCLES = 3.0  # Successive windows place the start of one lapse this far apart.
LOUD = 50.0  # Evidence per cycle. Modes this clear do not fade between windows, so no mean is kept for them.
SAME_LEVEL = 0.03  # In log frequency. A mean this close to a lock bears its numbering out.
REPEATED_LOOKS = 2.0  # Evidence that an accumulating spectrum pays for being numbered again and again.
SHOW_CYCLES = 600.0  # The signature is handed out again after this much new data, or when its data have doubled.
ALIASED_WINDOWS = 3.0  # Folded modes come and go with the wind, so one sight of them counts for this long.
SEARCH_SHARE = 0.5  # Of a window. A search that found no pulses holds for this long.
BORNE_OUT = 0.1  # In log frequency. Among a sensor's harmonics, only a reading this near the expected one is taken.
FOR_GOOD = 1e30  # Cycles after which a scale that must never be revised is next checked.

_NOT_SEARCHED = ("no_signal", "too_short", "rate_too_low")
# No mean of the same lines would be any better.
_FINAL = ("steady_tones", "contradicts_signature", "distorted", "interleaved", "pulses")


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
        self._faint = False  # Whether the present window left a lock in doubt.
        self._changed_at = -math.inf  # What came before this time was at another force, and is left out.
        self._aliased_at = self._pulsed_at = self._searched_at = -math.inf
        self._pulses_hz: list[float] = []  # The trains last seen. They count for a window, since a search may miss one.
        self._shown_cycles, self._published_until = 0.0, -math.inf
        self.fundamental_hz = nominal_hz(cable)

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def signature(self) -> Signature | None:
        return self._signatures[0] if self._signatures else None

    def snapshot(self) -> dict[str, Any]:
        """Return what is worth keeping over a restart, as JSON data."""
        return state.save(self._signatures)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot`. The next window still starts cold, since the force may have changed meanwhile."""
        self._signatures = state.load(snapshot, self._cable)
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
        recording = self._conditioned(window, thorough=lock is None)
        outcome = self._follow(window, recording, lock) if recording.channels else "no_signal"
        if self._is_aliased(recording, outcome):
            outcome, self._averager, self._findings = "aliased", None, None
        if not isinstance(outcome, str) and is_on_pulses(self._pulses_hz, outcome.lock.path.usual_hz):
            outcome, self._averager, self._findings = "pulses", None, None
        if not isinstance(outcome, str):
            track = self._publish(recording, outcome)
            # The lock is kept, since the modes may soon bear it out again.
            if fault := _misleading_fault(recording, weak=track.quality == "degraded"):
                return Track("none", (fault,), revision=track.revision, signature=track.signature)
            return track
        searched = outcome not in _NOT_SEARCHED
        # A cable that has never shown its known modes may only need a longer mean, unless other peaks are there.
        missed = self.signature or (self._cable.known_modes and outcome != "no_modes")
        failure = Track(
            quality="none",
            reasons=(outcome, "modes_gone") if searched and missed and outcome not in _FINAL else (outcome,),
            missing_fraction=recording.missing_fraction,
            findings=self._findings if searched else None,
        )
        # Only a full search is worth saving, and a lock that has just gone may be back at once.
        self._failure = failure, (-math.inf if lock or not searched else window.end)
        return failure

    def _conditioned(self, window: Window, thorough: bool) -> Recording:
        """Faint pulses need time to make lines. So under a lock, until some are found, not every window is searched."""
        length_s = window.end - window.start
        if not 0 <= window.end - self._pulsed_at < length_s:
            self._pulses_hz = []
        due = thorough or self._pulses_hz or not 0 <= window.end - self._searched_at < SEARCH_SHARE * length_s
        current = window.since(self._changed_at) if window.start < self._changed_at < window.end else window
        recording = condition(current, thorough, "all" if due else "tall")
        if due:
            self._searched_at = window.end
        if found := [hz for each in recording.channels for hz in each.pulses_hz]:
            self._pulses_hz, self._pulsed_at = found, window.end
        return recording

    def _is_aliased(self, recording: Recording, outcome: Solved | str) -> bool:
        if not isinstance(outcome, str) and is_aliased(recording, outcome.lock, self._cable, not outcome.estimate.warm):
            self._aliased_at = recording.end
        return 0 <= recording.end - self._aliased_at < ALIASED_WINDOWS * (recording.end - recording.start)

    def _follow(self, window: Window, recording: Recording, lock: Lock | None) -> Solved | str:
        """Try the four ways to a force in turn."""
        attempt = self._warm(window, recording, lock) if lock else "lock_lost"
        warm = None if isinstance(attempt, str) else attempt
        if isinstance(attempt, str) and attempt in _FINAL:
            self._averager = None
            return attempt
        doubtful_since: float | None = max(float(lock.path.times[-1]), recording.start) if lock else recording.start
        if self._averager and self.signature and self._averager.is_challenged(recording, self.signature):
            self._averager, doubtful_since = None, recording.end - PROBE_CYCLES / self.signature.string_hz
            if warm and warm.lock.lapsed_at is None:
                warm = Solved(warm.estimate, replace(warm.lock, lapsed_at=doubtful_since))
        if warm:
            doubtful_since = _doubtful_since(recording, warm)
        self._faint = lock is not None and doubtful_since is not None
        grown = self._average(recording, doubtful_since, warm)
        if lock and (bridged := self._bridged(window, recording, warm)):
            return bridged
        if warm and doubtful_since is None:
            return warm

        outcome = warm or self._cold(window, self._conditioned(window, thorough=True) if lock else recording)
        if not isinstance(outcome, str):
            outcome = self._questioned(window, outcome)
        if not isinstance(outcome, str):
            if self._averager and not outcome.estimate.warm and _outdates(recording, outcome, self._averager):
                self._averager = None
            return self._bridged(window, recording, outcome) or outcome
        if outcome in _FINAL:
            self._averager = None
        return self._bridged(window, recording, None) or (grown and self._accumulated(window, recording)) or outcome

    def _publish(self, recording: Recording, solved: Solved) -> Track:
        """Turn an estimate into force. Only a lock that is beyond doubt has a say in the lasting signature."""
        (estimate, lock), revision, summary = solved, None, None
        new_cycles = min(recording.end - self._published_until, recording.end - recording.start) * lock.path.usual_hz
        signature = lock.signature.learn_faintness(self._faint, max(new_cycles, 0.0))
        self._published_until = recording.end
        if (self._recheck and not self._recheck.proved) or self._is_far_fetched(signature):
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

    def _is_far_fetched(self, signature: Signature) -> bool:
        """Say whether a first reading, on weak evidence, is nothing like the force that the engineer expects."""
        expected = self._cable.design_force_kn or self._cable.known_modes
        if signature.certain or self._changed_at > -math.inf or not expected:
            return False
        departure = math.log(signature.string_hz / nominal_hz(self._cable))
        return abs(departure) > math.log(fitting.HINT_REACH)

    def _warm(self, window: Window, recording: Recording, lock: Lock) -> Solved | str:
        overlaps = recording.start < lock.path.times[-1] and lock.path.times[0] < recording.end
        if not overlaps or (recording.end - recording.start) * self.fundamental_hz < LEAST_CYCLES or not self._recheck:
            return "lock_lost"
        if (start := self._recheck.passed(lock.extended(recording), recording)) is None:
            self._averager = None  # It would go on finding the numbering that has just been refuted.
            return "lock_lost"
        return solve(window, recording, start)

    def _cold(self, window: Window, recording: Recording, hint_hz: float | None = None) -> Solved | str:
        if not recording.channels:
            return "no_signal"
        if any(map(is_interleaved, recording.channels)):
            return "interleaved"
        sound = _undistorted(recording)
        guess = search(sound or recording, self._hinted(hint_hz))
        if isinstance(guess, str):
            return guess
        if not sound and not self._is_expected(guess.path.usual_hz):
            return "distorted"
        if self._contradicts(guess.path.usual_hz) and all(each.held > 1 for each in recording.channels):
            return "contradicts_signature"  # Values that are each sent twice halve every frequency.
        signature = self._signature_for(guess.signature, guess.path.usual_hz, guess.evidence)
        if isinstance(signature, str):
            return signature
        if self.signature and not self.signature.is_shown_by(guess.modes):
            return "too_few_modes"
        path = aligned(guess, signature, recording) if signature.cycles else guess.path
        known, shift = self._known(guess.path.usual_hz), math.log(guess.path.usual_hz / path.usual_hz)
        renumbered = known and not known.certain and guess.evidence >= CERTAIN and abs(shift) > SAME_LEVEL
        if renumbered:
            path, signature = guess.path, self._as_own(guess.signature, guess.evidence)
        outcome = solve(window, recording, Lock.first(path, signature, guess.modes))
        if isinstance(outcome, str):
            return outcome
        lock = outcome.lock
        if known and renumbered:
            # The same peaks under better numbers are no change of force, and come in as a revision of the scale.
            scale = Scale(
                known.scale.stiffness_knm2, known.scale.drift + math.log(lock.path.usual_hz / path.usual_hz) + shift
            )
            lock = replace(lock, signature=replace(lock.signature, scale=scale))
        self._watch(lock, guess.evidence)
        return Solved(outcome.estimate, lock)

    def _accumulated(self, window: Window, recording: Recording) -> Solved | str | None:
        """Number the peaks of the spectrum that has accumulated without a force, and start a signature from them."""
        if (averager := self._averager) is None:
            return None
        spectrum = averager.unconfirmed()
        peaks, numbering = read_spectrum(spectrum, self._hinted(), handicap=REPEATED_LOOKS)
        self._findings = findings_of(spectrum, peaks, numbering, self._cable)
        if numbering is None or numbering.doubt or numbering.string_hz < LEAST_CYCLES * spectrum.resolution_hz:
            return None
        if _undistorted(recording) is not recording and not self._is_expected(numbering.string_hz):
            return "distorted"
        found = Signature.blank(self._cable, numbering)
        found = found.learn_peaks(found.string_hz, numbering, peaks)[0]
        signature = self._signature_for(found, found.string_hz, numbering.evidence)
        if isinstance(signature, str):
            return signature
        if self.signature and not self.signature.is_shown_by(numbering.modes):
            return None
        path = FrequencyTrack.steady(found.string_hz)
        if solve(window, recording, Lock.first(path, signature, numbering.modes)) == "steady_tones":
            return "steady_tones"
        signature = replace(signature, string_hz=found.string_hz, faint_share=1.0)
        averager.find(signature, afresh=True)
        solved = _averaged(window, recording, averager.level, signature) if averager.level else None
        if solved:
            self._watch(solved.lock, CERTAIN)  # Each new mean must show the modes again.
        return solved

    def _is_expected(self, string_hz: float) -> bool:
        cable = self._hinted()
        told = cable.design_force_kn or cable.known_modes
        return bool(told) and abs(math.log(string_hz / nominal_hz(cable))) < BORNE_OUT

    def _hinted(self, string_hz: float | None = None) -> Cable:
        return self.signature.hinted(string_hz or self.signature.string_hz) if self.signature else self._cable

    def _signature_for(self, new: Signature, string_hz: float, evidence: float) -> Signature | str:
        """Return the signature that a reading at ``string_hz`` goes on with: a known one, or else the ``new`` one."""
        if self.signature and self._contradicts(string_hz) and string_hz > self.signature.string_hz:
            return "contradicts_signature"  # No cable carries four times its force, and harmonics look just so.
        return self._as_own(self._known(string_hz) or new, evidence)

    def _as_own(self, signature: Signature, evidence: float) -> Signature:
        """Return ``signature`` without the search's hints, as read on this ``evidence``."""
        ladder = replace(signature.ladder, cable=self._cable)
        return replace(signature, ladder=ladder, certain=signature.certain or evidence >= CERTAIN)

    def _known(self, string_hz: float) -> Signature | None:
        return next((each for each in self._signatures if each.suits(string_hz)), None)

    def _contradicts(self, string_hz: float) -> bool:
        """Say whether a reading takes the known peaks for other modes, and no signature has ever been there."""
        present = self.signature
        if present is None or self._known(string_hz):
            return False
        return (present.certain or present.scale.settled) and present.is_whole_factor_from(string_hz)

    def _watch(self, lock: Lock, evidence: float) -> None:
        """Begin to check the numbering of a new ``lock``."""
        evidence = max(evidence, CERTAIN) if lock.signature.certain else evidence
        self._recheck = Recheck(lock, evidence, proved=not self._contradicts(lock.path.usual_hz))

    def _questioned(self, window: Window, solved: Solved) -> Solved | str:
        """Judge a lock that has jumped, lapsed or ended by what has come since, which the data before would outvote."""
        estimate, lock = solved
        doubtful_from = next(t for t in (lock.jumped_at, lock.lapsed_at, float(lock.path.times[-1])) if t is not None)
        last_hz = math.exp(lock.path.log_hz[-1])
        if (window.end - doubtful_from) * last_hz > LOST_CYCLES:
            since = condition(window.since(doubtful_from), pulses="all")
            if since.channels and doubtful_from == lock.lapsed_at and _has_resumed(lock, window):
                numbering = read_modes(since, lock.path, self._cable)
                shown = numbering and numbering.evidence > 0 and lock.signature.is_shown_by(numbering.modes)
                if numbering and shown and agrees(numbering, lock.signature.ladder, mean_hz(lock.path, since)):
                    return Solved(estimate, replace(lock, lapsed_at=None))
            # Two modes that have moved together show where the force went. One alone could be any mode.
            hint_hz = last_hz if len(lock.modes) > 1 and lock.signature.is_sparse else None
            if since.channels and not isinstance(cold := self._cold(window, since, hint_hz), str):
                estimate, lock = cold
                if self.signature and abs(math.log(lock.path.usual_hz / self.signature.string_hz)) > 2 * SAME_LEVEL:
                    self._changed_at = doubtful_from
        if lock.lapsed_at is None:
            return Solved(estimate, lock)
        # One loud mode can confirm nothing, yet may keep the lock of a cable that has many.
        if lock.lapsed_at < window.start and (len(lock.modes) >= LEAST_MODES or lock.signature.is_sparse):
            return "lock_lost"
        return Solved(estimate.doubted("lapsed"), lock)

    def _average(self, recording: Recording, doubtful_since: float | None, warm: Solved | None) -> bool:
        """Start, feed or end the mean that stands in for faint windows. Says whether it has grown."""
        averager = self._averager
        if averager and (recording.end < averager.spectrum.end or (warm and _outdates(recording, warm, averager))):
            averager = None
        if averager is None and doubtful_since is not None:
            averager = Averager(doubtful_since, self.fundamental_hz)
        self._averager = averager
        if averager is None or not averager.add(recording, self._cable):
            return False
        if self.signature:
            averager.find(self.signature)
        return True

    def _bridged(self, window: Window, recording: Recording, solved: Solved | None) -> Solved | None:
        """Return what was ``solved`` with the mean in its gaps, if there is a mean and the two agree."""
        level, signature = self._averager.level if self._averager else None, self.signature
        if level is None or signature is None or self._contradicts(math.exp(level.log_hz)):
            return None
        if solved and abs(solved.lock.path.log_hz[-1] - level.log_hz) > SAME_LEVEL:
            # Of two that disagree, the one that has found the modes somewhere new is the more believable.
            if solved.lock.lapsed_at is None or abs(level.log_hz - math.log(signature.string_hz)) < SAME_LEVEL:
                return None
            solved = None
        bridged = _averaged(window, recording, level, solved.lock.signature if solved else signature, solved)
        if bridged and not (self._recheck and self._recheck.confirmed):
            self._watch(bridged.lock, CERTAIN)
        return bridged


def _misleading_fault(recording: Recording, weak: bool) -> str | None:
    """Return the fault of the sensors, if any, whose lines could have led a lock astray. A ``weak`` one needs less."""
    channels = recording.channels
    if (weak or all(each.railed is not None for each in channels)) and not _undistorted(recording):
        return "distorted"
    if weak and all(each.held > 1 for each in channels):
        return "aliased"
    return "interleaved" if weak and any(map(is_interleaved, channels)) else None


def _undistorted(recording: Recording) -> Recording | None:
    """Return the ``recording`` itself, or what is left of it without the channels that make harmonics."""
    sound = [each for each in recording.channels if not is_distorted(each)]
    if len(sound) == len(recording.channels):
        return recording
    return Recording(sound, recording.missing_fraction, recording.outlier_fraction) if sound else None


def _averaged(
    window: Window, recording: Recording, level: MeanFrequency, signature: Signature, solved: Solved | None = None
) -> Solved | None:
    """Fill what was ``solved``, if anything was, with ``level``, and return it with a lock that goes on from there."""
    estimate = solved.estimate if solved else Estimate.unknown(window, signature)
    estimate = estimate.filled(recording, level, signature.swing)
    if not (known := np.isfinite(estimate.log_hz)).any():
        return None
    path, string_hz = FrequencyTrack(estimate.times[known], estimate.log_hz[known]), math.exp(level.log_hz)
    signature = replace(signature, string_hz=string_hz, cycles=max(signature.cycles, level.seconds * string_hz))
    lock = solved.lock if solved else Lock.first(path, signature, signature.modes)
    return Solved(estimate, lock.resumed(path, signature, level.std**2, recording.end))


def _doubtful_since(recording: Recording, solved: Solved) -> float | None:
    """Return the time from which the force or its numbering is left open, if it is."""
    estimate, lock = solved
    string_hz, last = lock.path.usual_hz, float(lock.path.times[-1])
    times = [lock.jumped_at, lock.lapsed_at, estimate.unclear_since(recording, string_hz)]
    if "few_modes" in estimate.reasons:
        times.append(recording.start)
    if (recording.end - last) * string_hz > LOST_CYCLES:
        times.append(last)
    return max((t for t in times if t is not None), default=None)


def _outdates(recording: Recording, solved: Solved, averager: Averager) -> bool:
    """Say whether a mean holds data that must not speak for the present."""
    estimate, lock = solved
    times = [lock.jumped_at]
    if not lock.signature.fades or estimate.evidence > LOUD:
        # Where modes do not fade, their absence is news, and only what has come since can tell what it means.
        if _doubtful_since(recording, solved) is None:
            return True
        times += [lock.lapsed_at, estimate.unclear_since(recording, lock.path.usual_hz)]
    return any(t is not None and t > averager.spectrum.start + SETTLING_CYCLES / lock.path.usual_hz for t in times)


def _has_resumed(lock: Lock, window: Window) -> bool:
    return bool((window.end - lock.path.times[-1]) * lock.path.usual_hz < LAPSE_CYCLES)
