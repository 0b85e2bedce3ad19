"""Which samples to keep around an alert, and when they are complete."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from shm_daemon.model.blocks import Window
from shm_daemon.model.events import AlertChange, Capture


@dataclass(frozen=True)
class _Request:
    alert: AlertChange
    start: float
    end: float


class Captures:
    """The captures that alerts of ``rules`` have asked for, and that are not yet complete.

    It holds no samples: the windower keeps them from ``start`` on until they are cut.
    """

    def __init__(self, rules: Collection[str]) -> None:
        self._rules = rules
        self._requests: dict[str, _Request] = {}

    @property
    def start(self) -> float:
        """The earliest time that is still wanted."""
        return min((request.start for request in self._requests.values()), default=math.inf)

    def want(self, alerts: Iterable[AlertChange], start: float, end: float) -> None:
        """Note those of ``alerts`` that are new, or have turned worse."""
        for alert in alerts:
            if alert.rule in self._rules and alert.news:
                self._requests.setdefault(alert.id, _Request(alert, start, end))

    def due(self, end: float, last: bool, cut: Callable[[float], Window]) -> list[Capture]:
        """The captures that are complete with the samples up to ``end``; all of them if those are the ``last``."""
        ready = [request for request in self._requests.values() if last or end >= request.end]
        for request in ready:
            del self._requests[request.alert.id]
        captures = []
        for request in ready:
            alert = request.alert
            if blocks := cut(request.start).blocks:
                captures.append(Capture(cable=alert.cable, rule=alert.rule, id=alert.id, t=alert.t, blocks=blocks))
        return captures
