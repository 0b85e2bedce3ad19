"""The base of trackers that add something around another one."""

from typing import Any

from shm_daemon.monitor import Tracker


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
