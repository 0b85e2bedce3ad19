"""Turns an exception in a structure's tracker into a window without modes."""

import time
from collections.abc import Callable

from shm_daemon.config.structures import StructureConfig
from shm_daemon.service.live.effort import Effort
from shm_daemon.stream.blocks import Window
from shm_daemon.structure.track import ModalTrack
from shm_daemon.structure.tracker import StructureTracker


class GuardedStructureTracker(StructureTracker):
    """As for a cable, the retained result must not go on looking good. This tracker is kept, for its modes' numbers.

    ``on_error`` is called while the exception is being handled.
    """

    def __init__(self, config: StructureConfig, on_error: Callable[[], None], on_progress: Callable[[], None]) -> None:
        super().__init__(config, on_progress)
        self._on_error = on_error
        self._effort = Effort()

    def update(self, window: Window) -> ModalTrack:
        began = time.monotonic()
        try:
            track = super().update(window)
        except Exception:
            self._on_error()
            track = ModalTrack(("internal_error",))
        self._effort += Effort(time.monotonic() - began, int(track.warm), int(not track.warm))
        return track

    def take_effort(self) -> Effort:
        """Since the last call."""
        effort, self._effort = self._effort, Effort()
        return effort
