"""Turns an exception in a cable's tracker into a window without a force.

The base of trackers that add something around another one.

Looks over a tracker's shoulder, in the worker.

Turns an exception in a structure's tracker into a window without modes.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from shm_daemon.config.members import StructureConfig
from shm_daemon.model.blocks import Window
from shm_daemon.model.track import Track
from shm_daemon.model.work import SolverEffort
from shm_daemon.monitor.cable import Tracker
from shm_daemon.structure.track import ModalTrack
from shm_daemon.structure.tracker import StructureTracker


class WrappedTracker:
    """Passes on everything but ``update``, which each wrapper has its own way of calling."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker

    @property
    def fundamental_hz(self) -> float:
        return self._tracker.fundamental_hz

    @property
    def locked(self) -> bool:
        return self._tracker.locked

    def snapshot(self) -> dict[str, Any]:
        return self._tracker.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._tracker.restore(snapshot)


class GuardedTracker(WrappedTracker):
    """If results merely stopped, the retained force would go on looking good and ``no_estimate`` would never fire.

    ``on_error`` is called while the exception is being handled. The tracker then starts cold. ``on_window`` is called
    for each window, as a sign of progress.
    """

    def __init__(
        self, new_tracker: Callable[[], Tracker], on_error: Callable[[], None], on_window: Callable[[], None]
    ) -> None:
        super().__init__(new_tracker())
        self._new_tracker = new_tracker
        self._on_error = on_error
        self._on_window = on_window

    def restore(self, snapshot: dict[str, Any]) -> None:
        """A lock that cannot be restored must not cost the cable its baseline and alerts too."""
        try:
            self._tracker.restore(snapshot)
        except Exception:
            self._start_over()

    def update(self, window: Window) -> Track:
        self._on_window()
        try:
            return self._tracker.update(window)
        except Exception:
            failed = self._tracker
            self._start_over()
            with suppress(Exception):  # Without its signature, the force would come back on another scale.
                self._tracker.restore(failed.snapshot())
            return Track("none", ("internal_error",))

    def _start_over(self) -> None:
        self._on_error()
        self._tracker = self._new_tracker()


@dataclass(frozen=True)
class Seen:
    """A window, what the tracker made of it, and the monotonic time at which it did."""

    window: Window
    track: Track
    at: float


class Probe(WrappedTracker):
    """A tracker that times another one. While ``keeps`` is set, it holds on to the last window."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__(tracker)
        self.keeps = False
        self.seen: Seen | None = None
        self._effort = SolverEffort()

    def update(self, window: Window) -> Track:
        began = time.monotonic()
        track = self._tracker.update(window)
        ended = time.monotonic()
        self._effort += SolverEffort(ended - began, int(track.warm), int(not track.warm))
        self.seen = Seen(window, track, ended) if self.keeps else None
        return track

    def take_effort(self) -> SolverEffort:
        """Since the last call."""
        effort, self._effort = self._effort, SolverEffort()
        return effort


class GuardedStructureTracker(StructureTracker):
    """As for a cable, the retained result must not go on looking good. This tracker is kept, for its modes' numbers.

    ``on_error`` is called while the exception is being handled.
    """

    def __init__(self, config: StructureConfig, on_error: Callable[[], None], on_progress: Callable[[], None]) -> None:
        super().__init__(config, on_progress)
        self._on_error = on_error
        self._effort = SolverEffort()

    def update(self, window: Window) -> ModalTrack:
        began = time.monotonic()
        try:
            track = super().update(window)
        except Exception:
            self._on_error()
            track = ModalTrack(("internal_error",))
        self._effort += SolverEffort(time.monotonic() - began, int(track.warm), int(not track.warm))
        return track

    def take_effort(self) -> SolverEffort:
        """Since the last call."""
        effort, self._effort = self._effort, SolverEffort()
        return effort
