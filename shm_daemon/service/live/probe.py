"""Looks over a tracker's shoulder, in the worker."""

import time
from dataclasses import dataclass

from shm_daemon.cable.track import Track
from shm_daemon.monitor import Tracker
from shm_daemon.service.live.effort import Effort
from shm_daemon.service.wrapped_tracker import WrappedTracker
from shm_daemon.stream.blocks import Window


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
        self._effort = Effort()

    def update(self, window: Window) -> Track:
        began = time.monotonic()
        track = self._tracker.update(window)
        ended = time.monotonic()
        self._effort += Effort(ended - began, int(track.warm), int(not track.warm))
        self.seen = Seen(window, track, ended) if self.keeps else None
        return track

    def take_effort(self) -> Effort:
        """Since the last call."""
        effort, self._effort = self._effort, Effort()
        return effort
