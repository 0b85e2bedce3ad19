"""Which samples to keep around an alert, and when they are complete."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from shm_daemon.model.blocks import Window
from shm_daemon.model.events import AlertChange, Capture

RULES = frozenset({"force_high", "force_low", "force_change", "vibration_high"})


@dataclass(frozen=True)
class _Wish:
    alert: AlertChange
    start: float
    end: float


class Captures:
    """Holds no samples: the windower keeps them from ``start`` on until they are cut."""

    def __init__(self) -> None:
        self._wishes: dict[str, _Wish] = {}

    @property
    def start(self) -> float:
        """The earliest time that is still wanted."""
        return min((wish.start for wish in self._wishes.values()), default=math.inf)

    def want(self, alerts: Iterable[AlertChange], start: float, end: float) -> None:
        """Note those of ``alerts`` that are new, or have turned worse."""
        for alert in alerts:
            if alert.rule in RULES and alert.news:
                self._wishes.setdefault(alert.id, _Wish(alert, start, end))

    def due(self, end: float, last: bool, cut: Callable[[float], Window]) -> list[Capture]:
        """The captures that are complete with the samples up to ``end``; all of them if those are the ``last``."""
        ready = [self._wishes.pop(key) for key, wish in list(self._wishes.items()) if last or end >= wish.end]
        return [
            Capture(wish.alert.cable, wish.alert.rule, wish.alert.id, wish.alert.t, blocks)
            for wish in ready
            if (blocks := cut(wish.start).blocks)
        ]
