"""Follows one cable from window to window: a cold start, then warm ones for as long as the lock holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shm_daemon.arrays import Floats, Integers
from shm_daemon.cable import expectation
from shm_daemon.cable.assessment import assess, supported
from shm_daemon.cable.conditioning import condition
from shm_daemon.cable.ladder import MAX_MODES, Ladder
from shm_daemon.cable.lines import DAMPINGS
from shm_daemon.cable.memory import Memory
from shm_daemon.cable.numbering import CONVINCING, LEAST_CYCLES
from shm_daemon.cable.path import Path
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.refinement import Pass, refine
from shm_daemon.cable.ridge import Comb, Ridges
from shm_daemon.cable.search import SPARE_MODES, agrees, read_modes, search
from shm_daemon.cable.track import Track
from shm_daemon.stream.blocks import Window

UNSETTLED_CYCLES = 3.0  # So much of the last window's end is searched again and not carried over.
EXTENSION_REACH = 0.45  # In log frequency. A warm start can follow a sudden change of force by a factor of 2.5.
MAX_PASSES = 4
STILL = 0.12  # A pass that moves the lines by less than this share of the mode spacing is the last.
RECHECK_SHARE = 0.75  # The mode numbering is read afresh whenever this share of the window is new.
CERTAIN = 12.0  # A lock made on less evidence than this is dropped unless fresh data read the same way.
LOST_CYCLES = 15.0  # After this long with data and without support, a cold start is tried.
DAMPING_MEMORY_WINDOWS = 4.0  # Wind changes the damping, so it is averaged over only this many windows' data.


@dataclass(frozen=True)
class _Lock:
    """What one window leaves for the next. ``path`` reaches only as far as the modes supported it."""

    path: Path
    ladder: Ladder
    top_mode: int
    modes: Integers
    damping_evidence: Floats
    bandwidth: float | None
    end: float
    checked: float
    confirmed: bool


class CableTracker:
    """Turns one cable's windows, given in order of time, into tracks."""

    def __init__(self, cable: Cable) -> None:
        self._cable = cable
        self._lock: _Lock | None = None
        self._memory: Memory | None = None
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
        recording = condition(window)
        lock, self._lock = self._lock, None
        outcome: tuple[Track, _Lock] | str = "no_signal"
        if recording.channels:
            outcome = self._track(window, recording, lock)
        if isinstance(outcome, str):
            return Track("none", (outcome,), missing_fraction=recording.missing_fraction)
        track, self._lock = outcome
        self.fundamental_hz = float(np.exp(np.median(self._lock.path.log_hz)))
        if self._lock.confirmed:
            self._memory = Memory(self.fundamental_hz, self._lock.ladder)
        return track

    def _track(self, window: Window, recording: Recording, lock: _Lock | None) -> tuple[Track, _Lock] | str:
        warm = None
        if lock and recording.start < lock.path.times[-1] and lock.path.times[0] < recording.end:
            warm = self._warm(window, recording, lock)
            if warm and (recording.end - warm[1].path.times[-1]) * self.fundamental_hz < LOST_CYCLES:
                return warm
        cold = self._cold(window, recording)
        if warm and (
            isinstance(cold, str) or cold[1].path.times[-1] <= warm[1].path.times[-1] + 1 / self.fundamental_hz
        ):
            return warm
        return cold

    def _cold(self, window: Window, recording: Recording) -> tuple[Track, _Lock] | str:
        memory = self._memory
        guess = search(recording, memory.hinted(self._cable) if memory else self._cable)
        if isinstance(guess, str):
            return guess
        known = memory and memory.suits(float(np.exp(np.median(guess.path.log_hz))))
        start = _Lock(
            path=guess.path,
            ladder=memory.ladder if memory and known else replace(guess.ladder, cable=self._cable),
            top_mode=guess.top_mode,
            modes=np.empty(0, dtype=int),
            damping_evidence=np.zeros(len(DAMPINGS)),
            bandwidth=None,
            end=-np.inf,
            checked=recording.end,
            confirmed=guess.evidence >= CERTAIN,
        )
        return _solve(window, recording, start, warm=False)

    def _warm(self, window: Window, recording: Recording, lock: _Lock) -> tuple[Track, _Lock] | None:
        if (recording.end - recording.start) * self.fundamental_hz < LEAST_CYCLES:
            return None
        recheck = abs(recording.end - lock.checked) >= RECHECK_SHARE * (recording.end - recording.start)
        start = replace(lock, path=_extended(lock, recording))
        if recheck:
            numbering = read_modes(recording, start.path, self._cable)
            evidence = numbering.evidence if numbering else -np.inf
            agreed = numbering is not None and agrees(numbering, start.path, start.ladder, recording)
            # A confirmed lock stands until it is contradicted. Any other must find support in the fresh data.
            if not agreed and evidence > CONVINCING:
                return None
            if not lock.confirmed and not (agreed and evidence > 0):
                return None
            start = replace(start, top_mode=MAX_MODES, checked=recording.end, confirmed=True)
        outcome = _solve(window, recording, start, warm=True)
        return None if isinstance(outcome, str) else outcome


def _extended(lock: _Lock, recording: Recording) -> Path:
    """Return the last window's path, continued over the new data by the comb's best route from its end."""
    last_hz = float(np.exp(lock.path.log_hz[-1]))
    cut = min(lock.path.times[-1], recording.end) - UNSETTLED_CYCLES / last_hz
    anchor = float(lock.path.at(np.array([cut]))[0])
    usual_hz = float(np.exp(np.median(lock.path.log_hz)))
    comb = Comb.of(lock.ladder.rungs(usual_hz), lock.top_mode, lock.modes)
    tail = Ridges(recording, cut, usual_hz, 1.15 * comb.ratios[-1]).follow(comb, EXTENSION_REACH, anchor)
    kept = lock.path.times < min(cut, tail.times[0])
    return Path(
        np.concatenate([lock.path.times[kept], tail.times]), np.concatenate([lock.path.log_hz[kept], tail.log_hz])
    )


def _solve(window: Window, recording: Recording, start: _Lock, warm: bool) -> tuple[Track, _Lock] | str:
    """Run passes from ``start`` until the path stands still."""
    new_share = float(np.clip((recording.end - start.end) / (recording.end - recording.start), 0, 1))
    path, ladder, bandwidth, iterations = start.path, start.ladder, start.bandwidth, 0
    found: Pass | None = None
    for attempt in range(MAX_PASSES):
        rough = not warm and attempt == 0
        found = refine(recording, path, ladder, start.top_mode, start.damping_evidence, bandwidth, continuation=rough)
        if found is None:
            return "lock_lost"
        iterations += found.phase.iterations
        bandwidth = found.phase.smoother.bandwidth
        # Each pass measures the same data, so each learns from where the window started.
        ladder, log_scale = start.ladder.learn(found.string_hz, found.ratios, found.information, new_share)
        path = found.path.scaled(log_scale)
        if not rough and found.moved < STILL:
            break
    assert found is not None
    sound = supported(found)
    if not sound.any():
        return "lock_lost"
    track = assess(window, recording, replace(found, path=path), ladder, sound)
    if track.quality == "none":
        return track.reasons[0]
    evidence = np.exp(-new_share / DAMPING_MEMORY_WINDOWS) * start.damping_evidence
    lock = _Lock(
        path=Path(path.times[sound], path.log_hz[sound]),
        ladder=ladder,
        top_mode=min(
            max(int(found.modes.max()) + SPARE_MODES, start.top_mode * (start.top_mode < MAX_MODES)), MAX_MODES
        ),
        modes=found.modes,
        damping_evidence=evidence + new_share * found.lines.damping_evidence,
        bandwidth=bandwidth,
        end=recording.end,
        checked=start.checked,
        confirmed=start.confirmed,
    )
    return replace(track, warm=warm, iterations=iterations), lock
