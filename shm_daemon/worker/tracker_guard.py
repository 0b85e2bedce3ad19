"""Times the trackers, and turns an exception in one into a window without a result.

If results merely stopped, the retained one would go on looking good, and ``no_estimate`` would never fire.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from shm_daemon.config.members import StructureConfig
from shm_daemon.model.blocks import Window
from shm_daemon.model.track import Track
from shm_daemon.model.work import SolverEffort
from shm_daemon.monitor.cable import Tracker
from shm_daemon.structure.track import ModalTrack
from shm_daemon.structure.tracker import StructureTracker

AnyTrack = TypeVar("AnyTrack", Track, ModalTrack)

_FAILED = ("internal_error",)


class TrackerGuard:
    """Runs one tracker's windows.

    ``on_error`` is called while an exception is being handled, and ``on_progress`` as a sign of life.
    """

    def __init__(self, on_error: Callable[[], None], on_progress: Callable[[], None]) -> None:
        self.on_error = on_error
        self.on_progress = on_progress
        self._effort = SolverEffort()

    def run(self, update: Callable[[Window], AnyTrack], window: Window, recover: Callable[[], AnyTrack]) -> AnyTrack:
        """The track that ``update`` gives, or after an exception the one that ``recover`` gives."""
        began = time.monotonic()
        self.on_progress()
        try:
            track = update(window)
        except Exception:
            self.on_error()
            track = recover()
        self._effort += SolverEffort(time.monotonic() - began, warm=int(track.warm), cold=int(not track.warm))
        return track

    def take_effort(self) -> SolverEffort:
        """Since the last call."""
        effort, self._effort = self._effort, SolverEffort()
        return effort


@dataclass(frozen=True)
class TrackedWindow:
    """A window, what the tracker made of it, and the monotonic time at which it did."""

    window: Window
    track: Track
    at: float


class GuardedCableTracker:
    """A cable's tracker under a guard. After an exception, a new one starts cold.

    While ``keeps_last`` is set, it holds on to the ``last`` window, for the page's spectrum.
    """

    def __init__(self, new_tracker: Callable[[], Tracker], guard: TrackerGuard) -> None:
        self.keeps_last = False
        self.last: TrackedWindow | None = None
        self._new_tracker = new_tracker
        self._tracker = new_tracker()
        self._guard = guard

    @property
    def fundamental_hz(self) -> float:
        return self._tracker.fundamental_hz

    @property
    def locked(self) -> bool:
        return self._tracker.locked

    def update(self, window: Window) -> Track:
        track = self._guard.run(self._tracker.update, window, self._recover)
        self.last = TrackedWindow(window, track, time.monotonic()) if self.keeps_last else None
        return track

    def snapshot(self) -> dict[str, Any]:
        return self._tracker.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        """A lock that cannot be restored must not cost the cable its baseline and alerts too."""
        try:
            self._tracker.restore(snapshot)
        except Exception:
            self._guard.on_error()
            self._tracker = self._new_tracker()

    def _recover(self) -> Track:
        failed, self._tracker = self._tracker, self._new_tracker()
        with suppress(Exception):  # Without its signature, the force would come back on another scale.
            self._tracker.restore(failed.snapshot())
        return Track("none", _FAILED)


class GuardedStructureTracker(StructureTracker):
    """A structure's tracker under a guard. It is kept after an exception, for its modes' numbers."""

    def __init__(self, config: StructureConfig, guard: TrackerGuard) -> None:
        super().__init__(config, guard.on_progress)
        self._guard = guard

    def update(self, window: Window) -> ModalTrack:
        return self._guard.run(super().update, window, lambda: ModalTrack(_FAILED))
