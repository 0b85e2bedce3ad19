"""Keeps an exception in one part of a monitor from the others, and raises ``part_failed`` if it lasts."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.model.events import AlertChange

log = logging.getLogger(__name__)

T = TypeVar("T")

FAILED_S = 60.0  # a part that works again in the next windows has cost little, and is only logged and counted


class Guard:
    """Runs the parts of a monitor, each under a name, and catches their exceptions.

    ``on_error`` is called while each exception is being handled. ``failing`` has the type of the last exception of each
    part that has not worked since.
    """

    def __init__(self, cable: str, episodes: Episodes) -> None:
        self.alarm = Alarm(cable, "part_failed", "warning", on=Delay(FAILED_S), off=Delay(FAILED_S))
        self.on_error: Callable[[], None] = partial(_log, cable)
        self.failing: dict[str, str] = {}
        self.tripped = False
        """Set by each exception, which may have left an alarm and its episode at odds."""
        self._episodes = episodes
        self._judged_at: float | None = None

    def run(self, part: str, step: Callable[[], Iterable[T] | None]) -> list[T | AlertChange]:
        """The events of ``step``. If it fails, the alerts that it had raised by then."""
        journal = self._episodes.journal
        mark = len(journal)
        try:
            events: list[T | AlertChange] = list(step() or ())
        except Exception as error:
            self.failing[part] = type(error).__name__
            self.tripped = True
            self.on_error()
            return list(journal[mark:])
        self.failing.pop(part, None)
        return events

    def on_tick(self, now: float, t: float) -> list[AlertChange]:
        """Judge ``part_failed`` at the host's time ``now``, which is the sensors' time ``t``."""
        seconds = 0.0 if self._judged_at is None else now - self._judged_at
        self._judged_at = now
        alarm = self.alarm
        if not alarm.observe(t - seconds, seconds, bool(self.failing)):
            return []
        parts = ", ".join(f"{part} ({error})" for part, error in self.failing.items())
        news = f"an internal error has stopped {parts}; the log has the details" if parts else "every part works again"
        return [alarm.change(t, t - (alarm.since or t), FAILED_S, f"{alarm.cable}: {news}")]


def _log(cable: str) -> None:
    log.exception("%s: the computation failed", cable)
