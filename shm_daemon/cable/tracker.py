"""The cable tracker, which follows one cable's force from window to window.

Each window takes the first of these that gives a force:

1. A warm start from the last window's lock.
2. A mean over as many windows as it takes, where the modes are too faint to follow.
3. A cold start, which numbers the peaks of this window.
4. A numbering of the spectrum that has accumulated since the force was lost.

A step that gives no force returns a string instead: one of the reason codes in `model.reasons`.

A window's time goes to some thousand small NumPy calls, with no single hot spot. To spare them, only the band in use is
resampled, the iteration works on envelopes, and all channels and modes share each FFT.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from shm_daemon.cable import state
from shm_daemon.cable.acquisition import SAME_FREQUENCY, KnownSignatures, cold_start, signature_from_peaks
from shm_daemon.cable.averaging import PROBE_CYCLES, Averager, MeanFrequency
from shm_daemon.cable.candidates import LEAST_CYCLES
from shm_daemon.cable.estimate import Estimate
from shm_daemon.cable.faults import FaultMemory, misleading_fault
from shm_daemon.cable.lock import LAPSE_CYCLES, Lock, Solved, solve
from shm_daemon.cable.numbering import LEAST_MODES
from shm_daemon.cable.priors import HINT_REACH, has_hint
from shm_daemon.cable.recheck import CERTAIN, Recheck
from shm_daemon.cable.scale import Scale
from shm_daemon.cable.search import agrees, findings_of, mean_hz, number_along, number_spectrum
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.events import Findings
from shm_daemon.model.mechanics import Cable, nominal_hz
from shm_daemon.model.track import SignatureSummary, Track

RETRY_SHARE = 0.12  # A search that found nothing is not repeated until this share of the window is new.
LOST_CYCLES = 20.0  # This long after a jump, a lapse or the last support, a cold start is tried on what has come since.
SETTLING_CYCLES = 3.0  # Successive windows place the start of one lapse this far apart.
LOUD = 50.0  # Evidence per cycle. Modes this clear do not fade between windows, so no mean is kept for them.
REPEATED_TESTS = 2.0  # Evidence that an accumulating spectrum pays for being numbered again and again.
SUMMARY_CYCLES = 600.0  # The signature is reported again after this much new data, or when its data have doubled.
NEVER_CYCLES = 1e30  # Cycles after which a scale that must never be revised is next checked.

_NOT_SEARCHED = ("no_signal", "too_short", "rate_too_low")
# These say that the lines are not the cable's, so no mean of the same lines would be any better.
_FALSE_LINES = ("steady_tones", "contradicts_signature", "distorted", "interleaved", "pulses")


class CableTracker:
    """Turns one cable's windows, given in order of time, into tracks of its force.

    ``fundamental_hz`` is the latest string frequency, or a nominal one until the first is measured.
    """

    def __init__(self, cable: Cable) -> None:
        self.fundamental_hz = nominal_hz(cable)
        self._cable = cable
        self._signatures = KnownSignatures(cable)
        self._faults = FaultMemory(cable)
        self._lock: Lock | None = None
        self._recheck: Recheck | None = None
        self._averager: Averager | None = None
        self._findings: Findings | None = None
        self._failure = Track("none")  # The result of the last window with no force.
        self._failed_at = -math.inf  # That window's end, if its result may be repeated for the next ones.
        self._faint = False  # Whether the present window left a lock in doubt.
        self._changed_at = -math.inf  # What came before this time was at another force, and is left out.
        self._summarised_cycles = 0.0
        self._published_until = -math.inf

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def signature(self) -> Signature | None:
        return self._signatures.present

    def snapshot(self) -> dict[str, Any]:
        """Return what is worth keeping over a restart, as JSON data."""
        return state.save(self._signatures.kept)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot`. The next window still starts cold, since the force may have changed meanwhile."""
        self._signatures.kept = state.load(snapshot, self._cable)
        if self.signature:
            self.fundamental_hz = self.signature.string_hz

    def foresee(self, signature: Signature) -> None:
        """Start with a ``signature`` that was learnt from the very data to come, and never revise its scale."""
        scale = Scale(signature.modal_model.stiffness_knm2, checked_cycles=NEVER_CYCLES)
        self._signatures.kept = [replace(signature, scale=scale)]
        self.fundamental_hz = signature.string_hz

    def update(self, window: Window) -> Track:
        """Return the force through ``window``, or the reason why there is none."""
        lock = self._lock
        self._lock = None
        if lock is None and 0 < window.end - self._failed_at < RETRY_SHARE * (window.end - window.start):
            return self._failure
        recording = self._faults.condition(window, self._changed_at, thorough=lock is None)
        outcome = self._follow(window, recording, lock) if recording.channels else "no_signal"
        if fault := self._faults.check(recording, outcome):
            outcome = fault
            self._averager = None
            self._findings = None
        if isinstance(outcome, str):
            return self._fail(window, recording, outcome, was_locked=lock is not None)
        result = self._publish(recording, outcome)
        # The lock is kept, since the modes may soon bear it out again.
        if fault := misleading_fault(recording, degraded=result.quality == "degraded"):
            return Track("none", (fault,), revision=result.revision, signature=result.signature)
        return result

    def _follow(self, window: Window, recording: Recording, lock: Lock | None) -> Solved | str:
        """Try the four ways to a force in turn."""
        # 1. A warm start.
        warm = None
        if lock:
            attempt = self._warm_start(window, recording, lock)
            if isinstance(attempt, Solved):
                warm = attempt
            elif attempt in _FALSE_LINES:
                self._averager = None
                return attempt

        # 2. A mean, which begins where the force falls into doubt.
        challenged_at = self._challenge_mean(recording)
        if warm:
            if challenged_at is not None and warm.lock.lapsed_at is None:
                warm = Solved(warm.estimate, replace(warm.lock, lapsed_at=challenged_at))
            doubtful_since = _doubtful_since(recording, warm)
        elif challenged_at is not None:
            doubtful_since = challenged_at
        elif lock:
            doubtful_since = max(float(lock.track.times[-1]), recording.start)
        else:
            doubtful_since = recording.start
        self._faint = lock is not None and doubtful_since is not None
        mean_has_grown = self._update_mean(recording, doubtful_since, warm)
        if lock and (filled := self._fill_from_mean(window, recording, warm)):
            return filled
        if warm and doubtful_since is None:
            return warm

        # 3. A cold start, on the whole window or on what has come since the doubt.
        outcome = self._reacquire(window, recording, warm, was_locked=lock is not None)
        if isinstance(outcome, Solved):
            if self._averager and not outcome.estimate.warm and _outdates(recording, outcome, self._averager):
                self._averager = None
            return self._fill_from_mean(window, recording, outcome) or outcome
        if outcome in _FALSE_LINES:
            self._averager = None
        if filled := self._fill_from_mean(window, recording, None):
            return filled

        # 4. The accumulated spectrum.
        if mean_has_grown and self._averager:
            return self._accumulated_start(window, recording, self._averager) or outcome
        return outcome

    def _warm_start(self, window: Window, recording: Recording, lock: Lock) -> Solved | str:
        overlaps = recording.start < lock.track.times[-1] and lock.track.times[0] < recording.end
        cycles = (recording.end - recording.start) * self.fundamental_hz
        if not overlaps or cycles < LEAST_CYCLES or not self._recheck:
            return "lock_lost"
        start = self._recheck.check(lock.extended(recording), recording)
        if start is None:
            self._averager = None  # It would go on finding the numbering that has just been refuted.
            return "lock_lost"
        return solve(window, recording, start)

    def _cold_start(self, window: Window, recording: Recording, hint_hz: float | None = None) -> Solved | str:
        outcome = cold_start(window, recording, self._signatures, hint_hz)
        if isinstance(outcome, str):
            return outcome
        solved, evidence = outcome
        self._start_rechecks(solved.lock, evidence)
        return solved

    def _accumulated_start(self, window: Window, recording: Recording, averager: Averager) -> Solved | str | None:
        """Number the peaks that have accumulated without a force, and lock on them. None if they do not tell yet."""
        spectrum = averager.unconfirmed()
        cable = self._signatures.hinted_cable()
        peaks, numbering = number_spectrum(spectrum, recording, cable, handicap=REPEATED_TESTS)
        self._findings = findings_of(spectrum, peaks, numbering, self._cable)
        if numbering is None or numbering.doubt or numbering.string_hz < LEAST_CYCLES * spectrum.resolution_hz:
            return None
        signature = signature_from_peaks(window, recording, self._signatures, peaks, numbering)
        if not isinstance(signature, Signature):
            return signature
        averager.find(signature, afresh=True)
        if averager.mean is None:
            return None
        solved = _with_mean(window, recording, averager.mean, signature, None)
        if solved:
            self._start_rechecks(solved.lock, CERTAIN)  # Each new mean must show the modes again.
        return solved

    def _start_rechecks(self, lock: Lock, evidence: float) -> None:
        """Begin to check the numbering of a new ``lock``."""
        if lock.signature.certain:
            evidence = max(evidence, CERTAIN)
        self._recheck = Recheck(lock, evidence, proved=not self._signatures.contradict(lock.track.usual_hz))

    def _reacquire(self, window: Window, recording: Recording, warm: Solved | None, was_locked: bool) -> Solved | str:
        """Settle the doubt about a ``warm`` start, or start cold if there is none."""
        if warm:
            return self._review(window, warm)
        if was_locked:  # The samples were conditioned only as far as a warm start needs.
            recording = self._faults.condition(window, self._changed_at, thorough=True)
        cold = self._cold_start(window, recording)
        return cold if isinstance(cold, str) else self._review(window, cold)

    def _review(self, window: Window, solved: Solved) -> Solved | str:
        """Judge a lock that has jumped, lapsed or ended by what has come since, which the data before would outvote."""
        estimate, lock = solved
        doubtful_from = lock.trusted_until
        last_hz = math.exp(lock.track.log_hz[-1])
        if (window.end - doubtful_from) * last_hz > LOST_CYCLES:
            since = condition(window.since(doubtful_from), pulses="all")
            if doubtful_from == lock.lapsed_at and _modes_are_back(window, since, lock, self._cable):
                return Solved(estimate, replace(lock, lapsed_at=None))
            # Two modes that have moved together show where the force went. One alone could be any mode.
            hint_hz = last_hz if len(lock.modes) > 1 and lock.signature.is_sparse else None
            cold = self._cold_start(window, since, hint_hz)
            if isinstance(cold, Solved):
                estimate, lock = cold
                before = self.signature
                if before and abs(math.log(lock.track.usual_hz / before.string_hz)) > 2 * SAME_FREQUENCY:
                    self._changed_at = doubtful_from
        if lock.lapsed_at is None:
            return Solved(estimate, lock)
        # One loud mode can confirm nothing, yet may keep the lock of a cable that has many.
        if lock.lapsed_at < window.start and (len(lock.modes) >= LEAST_MODES or lock.signature.is_sparse):
            return "lock_lost"
        return Solved(estimate.doubted("lapsed"), lock)

    def _challenge_mean(self, recording: Recording) -> float | None:
        """Drop the mean if the newest samples speak against it, and then return the time at which they begin."""
        if self._averager and self.signature and self._averager.is_challenged(recording, self.signature):
            self._averager = None
            return recording.end - PROBE_CYCLES / self.signature.string_hz
        return None

    def _update_mean(self, recording: Recording, doubtful_since: float | None, warm: Solved | None) -> bool:
        """Start, feed or end the mean that stands in for faint windows. Says whether it has grown."""
        if self._averager:
            time_went_back = recording.end < self._averager.spectrum.end
            if time_went_back or (warm and _outdates(recording, warm, self._averager)):
                self._averager = None
        if self._averager is None and doubtful_since is not None:
            self._averager = Averager(doubtful_since, self.fundamental_hz)
        if self._averager is None or not self._averager.add(recording, self._cable):
            return False
        if self.signature:
            self._averager.find(self.signature)
        return True

    def _fill_from_mean(self, window: Window, recording: Recording, solved: Solved | None) -> Solved | None:
        """Return what was ``solved`` with the mean in its gaps, if there is a mean and the two agree."""
        mean = self._averager.mean if self._averager else None
        signature = self.signature
        if mean is None or signature is None or self._signatures.contradict(math.exp(mean.log_hz)):
            return None
        if solved and abs(solved.lock.track.log_hz[-1] - mean.log_hz) > SAME_FREQUENCY:
            # Of two that disagree, the one that has found the modes somewhere new is the more believable.
            if solved.lock.lapsed_at is None or abs(mean.log_hz - math.log(signature.string_hz)) < SAME_FREQUENCY:
                return None
            solved = None
        filled = _with_mean(window, recording, mean, solved.lock.signature if solved else signature, solved)
        if filled and not (self._recheck and self._recheck.confirmed):
            self._start_rechecks(filled.lock, CERTAIN)
        return filled

    def _publish(self, recording: Recording, solved: Solved) -> Track:
        """Turn an estimate into force. Only a lock that is beyond doubt changes the lasting signature."""
        estimate, lock = solved
        new_s = min(recording.end - self._published_until, recording.end - recording.start)
        signature = lock.signature.learn_faintness(self._faint, max(new_s * lock.track.usual_hz, 0.0))
        revision = summary = None
        if (self._recheck and not self._recheck.proved) or self._is_far_fetched(signature):
            estimate = estimate.doubted("unproved")
        elif lock.jumped_at is None and lock.lapsed_at is None:
            scale, revision = signature.scale.checked(signature.modal_model, signature.string_hz, signature.cycles)
            signature = replace(signature, scale=scale)
            self._signatures.keep(signature)
            summary = self._summary_if_due(signature, revised=revision is not None)
        self._published_until = recording.end
        self._lock = replace(lock, signature=signature)
        self._findings = None
        self.fundamental_hz = lock.track.usual_hz
        return replace(estimate.force_track(recording, signature), revision=revision, signature=summary)

    def _summary_if_due(self, signature: Signature, revised: bool) -> SignatureSummary | None:
        new_cycles = signature.cycles - self._summarised_cycles
        if not revised and 0 <= new_cycles < min(self._summarised_cycles, SUMMARY_CYCLES):
            return None
        self._summarised_cycles = signature.cycles
        return signature.summary()

    def _is_far_fetched(self, signature: Signature) -> bool:
        """Say whether a first numbering, on weak evidence, is nothing like the force that the engineer expects."""
        if signature.certain or self._changed_at > -math.inf or not has_hint(self._cable):
            return False
        departure = math.log(signature.string_hz / nominal_hz(self._cable))
        return abs(departure) > math.log(HINT_REACH)

    def _fail(self, window: Window, recording: Recording, reason: str, was_locked: bool) -> Track:
        """Return the result of a window with no force, and remember it."""
        searched = reason not in _NOT_SEARCHED
        # A cable that has never shown its known modes may only need a longer mean, unless other peaks are there.
        modes_expected = self.signature or (self._cable.known_modes and reason != "no_modes")
        modes_gone = searched and modes_expected and reason not in _FALSE_LINES
        self._failure = Track(
            quality="none",
            reasons=(reason, "modes_gone") if modes_gone else (reason,),
            missing_fraction=recording.missing_fraction,
            findings=self._findings if searched else None,
        )
        # Only a full search is worth saving, and a lock that has just gone may be back at once.
        self._failed_at = window.end if searched and not was_locked else -math.inf
        return self._failure


def _with_mean(
    window: Window, recording: Recording, mean: MeanFrequency, signature: Signature, solved: Solved | None
) -> Solved | None:
    """Fill what was ``solved``, if anything was, with ``mean``, and return it with a lock that goes on from there."""
    estimate = solved.estimate if solved else Estimate.unknown(window, signature)
    estimate = estimate.filled(recording, mean, signature.swing)
    known = np.isfinite(estimate.log_hz)
    if not known.any():
        return None
    track = FrequencyTrack(estimate.times[known], estimate.log_hz[known])
    string_hz = math.exp(mean.log_hz)
    signature = replace(signature, string_hz=string_hz, cycles=max(signature.cycles, mean.seconds * string_hz))
    lock = solved.lock if solved else Lock.first(track, signature, signature.modes)
    return Solved(estimate, lock.resumed(track, signature, rest_variance=mean.std**2, end=recording.end))


def _doubtful_since(recording: Recording, solved: Solved) -> float | None:
    """Return the time from which the force or its numbering is in doubt, if it is."""
    estimate, lock = solved
    string_hz = lock.track.usual_hz
    supported_until = float(lock.track.times[-1])
    times = [lock.jumped_at, lock.lapsed_at, estimate.unclear_since(recording, string_hz)]
    if "few_modes" in estimate.reasons:
        times.append(recording.start)
    if (recording.end - supported_until) * string_hz > LOST_CYCLES:
        times.append(supported_until)
    return max((t for t in times if t is not None), default=None)


def _outdates(recording: Recording, solved: Solved, averager: Averager) -> bool:
    """Say whether what was ``solved`` shows that the mean holds data which must not speak for the present."""
    estimate, lock = solved
    times = [lock.jumped_at]
    if not lock.signature.fades or estimate.evidence > LOUD:
        # Where modes do not fade, their absence is news, and only what has come since can tell what it means.
        if _doubtful_since(recording, solved) is None:
            return True
        times += [lock.lapsed_at, estimate.unclear_since(recording, lock.track.usual_hz)]
    mean_start = averager.spectrum.start + SETTLING_CYCLES / lock.track.usual_hz
    return any(t is not None and t > mean_start for t in times)


def _modes_are_back(window: Window, since: Recording, lock: Lock, cable: Cable) -> bool:
    """Say whether the samples ``since`` a lapse show the modes again, under the numbers that ``lock`` gives them."""
    unsupported_cycles = (window.end - lock.track.times[-1]) * lock.track.usual_hz
    if not since.channels or unsupported_cycles >= LAPSE_CYCLES:
        return False
    numbering = number_along(since, lock.track, cable)
    return (
        numbering is not None
        and numbering.evidence > 0
        and lock.signature.is_shown_by(numbering.modes)
        and agrees(numbering, lock.signature.modal_model, mean_hz(lock.track, since))
    )
