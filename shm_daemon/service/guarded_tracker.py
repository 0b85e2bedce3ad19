"""Turns an exception in a cable's tracker into a window without a force."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from shm_daemon.cable.track import Track
from shm_daemon.monitor import Tracker
from shm_daemon.service.wrapped_tracker import WrappedTracker
from shm_daemon.stream.blocks import Window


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
