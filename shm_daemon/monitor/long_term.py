"""A cable's optional long-term parts: its trend and its fatigue count."""

import copy
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.failures import Guard
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import CableConfig
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.fatigue.state import FatigueState
from shm_daemon.model.events import Event, FatigueTotals, ForceResult
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.model.track import Revision
from shm_daemon.trend.monitor import TrendMonitor
from shm_daemon.trend.state import TrendState

# As the alert part_failed names them.
_TREND = "the trend"
_FATIGUE = "the fatigue count"


class LongTermParts:
    """The trend and the fatigue count, where they are configured. An exception in either costs no force or alert.

    A saved state is kept even while its part is not configured, so that years of it outlast a spell without its keys.
    """

    def __init__(self, cable: CableConfig, episodes: Episodes, guard: Guard) -> None:
        self.trend = TrendMonitor(cable, episodes, TrendState()) if cable.has_trend else None
        self._fatigue = FatigueCounter(cable.id, cable.fatigue) if cable.fatigue else None
        self._cable = cable
        self._episodes = episodes
        self._guard = guard
        self._saved: dict[str, Any] = {}

    @property
    def alarms(self) -> list[Alarm]:
        return self.trend.alarms if self.trend else []

    def on_result(self, result: ForceResult, seconds: float, last: bool) -> list[Event]:
        """Take a result that covers ``seconds`` of new data. After the ``last``, the data stop for now."""
        events: list[Event] = []
        if self.trend:
            events += self._guard.run(_TREND, partial(self.trend.on_result, result, seconds, last))
        if fatigue := self._fatigue:
            events += self._guard.run(_FATIGUE, lambda: _listed(fatigue.add(result)))
        return events

    def finish(self) -> list[Event]:
        """The fatigue totals at the end of a record."""
        if fatigue := self._fatigue:
            return [*self._guard.run(_FATIGUE, lambda: _listed(fatigue.totals()))]
        return []

    def readiness(self, result: ForceResult) -> Iterator[Readiness]:
        if self.trend:
            yield from self.trend.readiness(result, failing=_TREND in self._guard.failing)

    def shift(self, seconds: float) -> None:
        """The sensors' clock stepped while their samples went on."""
        if self._fatigue:
            self._guard.run(_FATIGUE, partial(self._fatigue.shift, seconds))

    def revise(self, revision: Revision) -> None:
        """Carry both over to a new scale of the force."""
        if self.trend:
            self._guard.run(_TREND, partial(self.trend.revise, revision))
        elif "trend" in self._saved:
            self._saved["trend"].revise(revision)
        if self._fatigue:
            self._guard.run(_FATIGUE, self._fatigue.revise)

    def rebaseline(self) -> None:
        self._saved.pop("trend", None)
        if self.trend:
            self.trend.rebaseline()

    def save(self) -> dict[str, Any]:
        """``Snapshot.parts``. One that could not be read back stays as last saved, or it would cost the whole state."""
        if self.trend:
            self._guard.run("the saving of the trend", partial(self._save_trend, self.trend))
        if self._fatigue:
            self._guard.run("the saving of the fatigue count", partial(self._save_fatigue, self._fatigue))
        return dict(self._saved)

    def restored(self, parts: Mapping[str, Any], same_mechanics: bool) -> "LongTermParts":
        """A copy that has taken up the saved ``parts``. Raises ValueError if they cannot be read."""
        cable = self._cable
        restored = copy.copy(self)
        restored._saved = dict(parts)
        if "trend" in parts:
            state = restored._saved["trend"] = from_data(parts["trend"], TrendState, "trend")
            if not same_mechanics:
                state.outdated = True
            if self.trend:
                restored.trend = TrendMonitor(cable, self._episodes, state)
        if "fatigue" in parts and cable.fatigue:
            restored._fatigue = FatigueCounter(cable.id, cable.fatigue)
            restored._fatigue.restore(parts["fatigue"], same_mechanics)
        return restored

    def _save_trend(self, trend: TrendMonitor) -> None:
        self._saved["trend"] = from_data(to_data(trend.state), TrendState, "trend")

    def _save_fatigue(self, fatigue: FatigueCounter) -> None:
        data = fatigue.snapshot()
        from_data(data, FatigueState, "fatigue count")  # raises if it could not be read back
        self._saved["fatigue"] = data


def _listed(totals: FatigueTotals | None) -> list[FatigueTotals]:
    return [totals] if totals else []
