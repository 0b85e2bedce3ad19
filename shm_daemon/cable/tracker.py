"""Follows one cable from window to window: a cold start, then warm ones for as long as the lock holds."""

import math
from dataclasses import dataclass, replace
from typing import Any

from shm_daemon.cable import expectation
from shm_daemon.cable.conditioning import condition
from shm_daemon.cable.lock import LAPSE_CYCLES, Lock, solve, top_mode_for
from shm_daemon.cable.memory import Memory
from shm_daemon.cable.numbering import CONVINCING, LEAST_CYCLES, LEAST_MODES
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.search import agrees, read_modes, search
from shm_daemon.cable.track import Track
from shm_daemon.stream.blocks import Window

CERTAIN = 12.0  # A lock made on less evidence than this is dropped unless fresh data read the same way.
RECHECK_WINDOWS = (0.75, 30.0)  # The numbering is read afresh after this much new data, tripling while it holds,
RECHECK_SHIFT = 0.06  # and at once when the log frequency has moved this far since
RECHECK_HALF_WAY = 1.7  # or when so much power shows half-way between the lines,
RECHECK_VOICES = 0.65  # or when the lines that are heard have dwindled to this share.
RECHECK_EVIDENCE = 7.0  # Each so much evidence beyond certainty puts the first reading off by a factor of e.
RETRY_SHARE = 0.12  # A search that found nothing is not repeated until this share of the window is new.
LOST_CYCLES = 20.0  # This long after a jump, a lapse or the last support, a cold start is tried on what has come since.


@dataclass(frozen=True)
class _Check:
    """The numbering was last read at time ``t`` and ``string_hz``, and is due again after ``windows``.

    The lock had ``voices`` when a reading last agreed with it.
    """

    t: float
    string_hz: float
    windows: float
    confirmed: bool
    voices: float = 0.0


class CableTracker:
    """Turns one cable's windows, given in order of time, into tracks."""

    def __init__(self, cable: Cable) -> None:
        self._cable = cable
        self._lock: Lock | None = None
        self._check = _Check(-math.inf, 1.0, 0.0, confirmed=False)
        self._memory: Memory | None = None
        self._failure = Track("none"), -math.inf  # The last window with no force, and its end.
        self.fundamental_hz = expectation.nominal_hz(cable)

    @property
    def locked(self) -> bool:
        return self._lock is not None

    def snapshot(self) -> dict[str, Any]:
        """Return what is worth keeping over a restart, as JSON data."""
        return self._memory.to_data() if self._memory else {}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot`. The next window still starts cold, since the force may have changed meanwhile."""
        self._memory = Memory.from_data(snapshot, self._cable)
        if self._memory:
            self.fundamental_hz = self._memory.string_hz

    def update(self, window: Window) -> Track:
        """Return the force through ``window``, or the reason why there is none."""
        lock, self._lock = self._lock, None
        failure, failed_at = self._failure
        if lock is None and 0 < window.end - failed_at < RETRY_SHARE * (window.end - window.start):
            return failure
        recording = condition(window, thorough=lock is None)
        outcome = self._track(window, recording, lock) if recording.channels else "no_signal"
        if isinstance(outcome, str):
            failure = Track("none", (outcome,), missing_fraction=recording.missing_fraction)
            # Only a full search is worth saving, and a lock that has just gone may be back at once.
            self._failure = failure, (-math.inf if lock or outcome in ("no_signal", "too_short") else window.end)
            return failure
        track, self._lock = outcome
        self.fundamental_hz = self._lock.path.usual_hz
        if self._check.confirmed and self._lock.lapsed_at is None:
            self._memory = Memory(self.fundamental_hz, self._lock.ladder)
        return track

    def _track(self, window: Window, recording: Recording, lock: Lock | None) -> tuple[Track, Lock] | str:
        warm = self._warm(window, recording, lock) if lock else None
        outcome = warm or self._cold(window, condition(window) if lock else recording)
        return outcome if isinstance(outcome, str) else self._questioned(window, *outcome)

    def _questioned(self, window: Window, track: Track, lock: Lock) -> tuple[Track, Lock] | str:
        """Judge a lock that has jumped, lapsed or ended by what has come since, which the data before would outvote."""
        doubtful_from = next(t for t in (lock.jumped_at, lock.lapsed_at, float(lock.path.times[-1])) if t is not None)
        if (window.end - doubtful_from) * math.exp(lock.path.log_hz[-1]) > LOST_CYCLES:
            since = condition(window.since(doubtful_from))
            if since.channels and doubtful_from == lock.lapsed_at and _has_resumed(lock, window):
                numbering = read_modes(since, lock.path, self._cable)
                if numbering and numbering.evidence > 0 and agrees(numbering, lock.path, lock.ladder, since):
                    return track, replace(lock, lapsed_at=None)
            if since.channels and not isinstance(cold := self._cold(window, since), str):
                track, lock = cold
        if lock.lapsed_at is None:
            return track, lock
        # One loud mode can confirm nothing, yet may keep a lock.
        if lock.lapsed_at < window.start and len(lock.modes) >= LEAST_MODES:
            return "lock_lost"
        return replace(track, quality="degraded", reasons=(*track.reasons, "lapsed")), lock

    def _cold(self, window: Window, recording: Recording) -> tuple[Track, Lock] | str:
        memory = self._memory
        guess = search(recording, memory.hinted(self._cable) if memory else self._cable)
        if isinstance(guess, str):
            return guess
        known = memory and memory.suits(guess.path.usual_hz)
        ladder = memory.ladder if memory and known else replace(guess.ladder, cable=self._cable)
        outcome = solve(window, recording, Lock(guess.path, ladder, guess.modes, top_mode_for(guess.modes)))
        if not isinstance(outcome, str):
            string_hz = outcome[1].path.usual_hz
            windows = _first_recheck(guess.evidence, string_hz)
            self._check = _Check(recording.end, string_hz, windows, guess.evidence >= CERTAIN, outcome[1].voices)
        return outcome

    def _warm(self, window: Window, recording: Recording, lock: Lock) -> tuple[Track, Lock] | None:
        overlaps = recording.start < lock.path.times[-1] and lock.path.times[0] < recording.end
        if not overlaps or (recording.end - recording.start) * self.fundamental_hz < LEAST_CYCLES:
            return None
        start = self._rechecked(lock.extended(recording), recording)
        outcome = solve(window, recording, start) if start else "lock_lost"
        return None if isinstance(outcome, str) else outcome

    def _rechecked(self, lock: Lock, recording: Recording) -> Lock | None:
        """Read the numbering afresh if that is due. Returns the lock unless the reading speaks against it."""
        check = self._check
        age = abs(recording.end - check.t) / (recording.end - recording.start)
        moved = abs(math.log(self.fundamental_hz / check.string_hz)) > RECHECK_SHIFT
        suspect = lock.half_way > RECHECK_HALF_WAY or lock.voices < RECHECK_VOICES * check.voices
        if age < (RECHECK_WINDOWS[0] / 4 if moved or (suspect and check.confirmed) else check.windows):
            return lock
        numbering = read_modes(recording, lock.path, self._cable)
        evidence = numbering.evidence if numbering else -math.inf
        agreed = numbering is not None and agrees(numbering, lock.path, lock.ladder, recording)
        # A confirmed lock stands until it is contradicted, so one loud mode can keep it. Any other needs support.
        if (not agreed and evidence > CONVINCING) or not (check.confirmed or (agreed and evidence > 0)):
            return None
        windows, voices = min(3 * check.windows, RECHECK_WINDOWS[1]), lock.voices if agreed else check.voices
        self._check = _Check(recording.end, self.fundamental_hz, windows, True, voices)
        if numbering and agreed:
            return replace(lock, top_mode=max(lock.top_mode, top_mode_for(numbering.modes)))
        return lock


def _first_recheck(evidence: float, string_hz: float) -> float:
    """Return how many windows of new data a lock made on ``evidence`` may go before its numbering is read again."""
    soonest, latest = RECHECK_WINDOWS
    windows = min(soonest * math.exp(min(max(evidence - CERTAIN, 0) / RECHECK_EVIDENCE, 10)), latest / 2)
    # Cables that start together must not all read again together. The frequency's last digits part them.
    return windows * (1 + 1e3 * math.log(string_hz) % 1)


def _has_resumed(lock: Lock, window: Window) -> bool:
    return bool((window.end - lock.path.times[-1]) * lock.path.usual_hz < LAPSE_CYCLES)
