"""Turns an exception in a cable's tracker into a window without a force."""

from collections.abc import Callable

from shm_daemon.cable.track import Track
from shm_daemon.monitor import Tracker
from shm_daemon.stream.blocks import Window


class GuardedTracker:
    """If results merely stopped, the retained force would go on looking good and ``no_estimate`` would never fire.

    ``on_error`` is called while the exception is being handled. The tracker then starts cold.
    """

    def __init__(self, new_tracker: Callable[[], Tracker], on_error: Callable[[], None]) -> None:
        self._new_tracker = new_tracker
        self._on_error = on_error
        self._tracker = new_tracker()

    @property
    def fundamental_hz(self) -> float:
        return self._tracker.fundamental_hz

    @property
    def locked(self) -> bool:
        return self._tracker.locked

    def update(self, window: Window) -> Track:
        try:
            return self._tracker.update(window)
        except Exception:
            self._on_error()
            self._tracker = self._new_tracker()
            return Track("none", ("internal_error",))
