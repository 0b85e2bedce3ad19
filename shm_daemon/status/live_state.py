"""Each cable's and structure's latest result, and how old it is.

The sensors' clock may run fast, or months behind, so it says nothing about age. Age runs on the host's monotonic clock.
A force or mode from before a restart is history, never the present. Trends and fatigue totals carry their own date.

Puts the store's last trends and fatigue totals on the board, since new ones take minutes to come.
"""

import logging
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from shm_daemon.config.site import Config
from shm_daemon.model import messages
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import FatigueTotals, ModalResult, RuleStatus, Trend
from shm_daemon.model.topics import signature_topic
from shm_daemon.model.work import SolverEffort
from shm_daemon.store import longterm
from shm_daemon.store.database import open_for_reading
from shm_daemon.store.measures import FatigueMeasure, TrendMeasure
from shm_daemon.store.records import ForceRecord, Result
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.tasks import BackgroundThread

log = logging.getLogger(__name__)

Body = dict[str, Any]
"""A decoded message."""


@dataclass(frozen=True, slots=True)
class LatestResult:
    """``heard_at`` is the monotonic time at which the newest sample behind the ``result`` arrived."""

    result: ForceRecord | ModalResult
    payload: bytes
    heard_at: float
    stale_after_s: float


@dataclass(frozen=True)
class DaemonHealth:
    """The daemon's own state. ``lag_s`` is how far its slowest worker is behind the arriving samples.

    ``problems`` are those that the daemon's parts have put in words themselves.
    """

    connected: bool
    lag_s: float
    outbox: int
    faults: Mapping[str, int] = field(default_factory=dict)
    alerts: Sequence[Alert] = ()
    shard: str | None = None
    problems: Sequence[str] = ()


@dataclass(frozen=True)
class LiveSnapshot:
    """A copy of the board, which another thread may read. ``health`` holds payloads by sensor.

    A trend is marked ``stale`` if it is from before the start, or from before its cable was changed.
    """

    config: Config
    now: float
    wall_time: float
    vitals: DaemonHealth
    latest: Mapping[str, LatestResult]
    health: Mapping[str, bytes]
    efforts: Mapping[str, SolverEffort]
    trends: Mapping[str, Body]
    fatigue: Mapping[str, Body]
    rules: Mapping[str, Sequence[RuleStatus]] = field(default_factory=dict)


class LiveState:
    def __init__(self, config: Config, vitals: Callable[[], DaemonHealth]) -> None:
        self.config = config
        self.members = {member.id: member for member in config.members}
        self.vitals = vitals
        self.latest: dict[str, LatestResult] = {}
        self.trends: dict[str, Body] = {}
        self.fatigue: dict[str, Body] = {}
        self.signatures: dict[str, bytes] = {}
        self.rules: dict[str, Sequence[RuleStatus]] = {}
        self._health: dict[str, bytes] = {}
        self._efforts: dict[str, SolverEffort] = {}

    def reconfigure(self, config: Config) -> None:
        """The force of a changed cable was worked out from its old description, so it goes."""
        members = {member.id: member for member in config.members}
        same = {name for name, member in members.items() if member == self.members.get(name)}
        sensors = {sensor.id for name in same for sensor in members[name].sensors}
        self.config, self.members = config, members
        self.latest = {name: each for name, each in self.latest.items() if name in same}
        self.signatures = {name: each for name, each in self.signatures.items() if name in same}
        self.rules = {name: each for name, each in self.rules.items() if name in members}
        self._health = {name: each for name, each in self._health.items() if name in sensors}
        self._efforts = {name: each for name, each in self._efforts.items() if name in members}
        self.trends = {
            name: each if name in same else each | {"stale": True}
            for name, each in self.trends.items()
            if name in members
        }
        self.fatigue = {name: each for name, each in self.fatigue.items() if name in members}

    def note(self, result: Result, now: float) -> None:
        """``now`` is the monotonic time up to which the worker had been given the samples."""
        name, payload = result.cable, result.message.payload
        if result.sensor is not None:
            self._health[result.sensor] = payload
        elif result.message.topic == signature_topic(self.config.site, name):
            self.signatures[name] = payload
        elif isinstance(result.event, Trend):
            self.trends[name] = messages.message_keys(result.event) | {"stale": False}
        elif isinstance(result.event, FatigueTotals):
            self.fatigue[name] = messages.message_keys(result.event)
        elif (found := result.event or result.reading) and (making := result.making):
            self.latest[name] = LatestResult(found, payload, now - making.waited_s, making.stale_after_s)
            self._efforts[name] = self._efforts.get(name, SolverEffort()) + making.effort

    def note_rules(self, rules: Mapping[str, Sequence[RuleStatus]]) -> None:
        self.rules |= {name: each for name, each in rules.items() if name in self.members}

    def recall(self, stored: Iterable[Trend | FatigueTotals]) -> None:
        """What has come since the start is newer, whatever its date."""
        for each in stored:
            if isinstance(each, Trend):
                self.trends.setdefault(each.cable, messages.message_keys(each) | {"stale": True})
            else:
                self.fatigue.setdefault(each.cable, messages.message_keys(each))

    def moment(self) -> LiveSnapshot:
        copies = dict(self.latest), dict(self._health), dict(self._efforts), dict(self.trends), dict(self.fatigue)
        return LiveSnapshot(self.config, time.monotonic(), time.time(), self.vitals(), *copies, dict(self.rules))


async def recall(board: LiveState) -> None:
    cables, state_dir = board.config.cables, board.config.state_dir
    trends = [cable.id for cable in cables if cable.has_trend and cable.id not in board.trends]
    fatigue = [cable.id for cable in cables if cable.fatigue and cable.id not in board.fatigue]
    if not (state_dir and (trends or fatigue)):
        return
    try:
        with closing(BackgroundThread("recall")) as thread:
            board.recall(await thread.run(partial(_read, state_dir, trends, fatigue)))
    except (OSError, ValueError, sqlite3.Error, DamagedError) as error:
        # There is no store before the first write, and the keeper tells of a broken one.
        log.debug("no trend or fatigue totals are recalled: %s", error)


def _read(state_dir: Path, trends: Collection[str], fatigue: Collection[str]) -> list[Trend | FatigueTotals]:
    with closing(open_for_reading(state_dir)) as db:
        return [
            *(last.event(cable) for cable in trends if (last := longterm.latest(db, TrendMeasure, cable))),
            *(sums.event(cable) for cable in fatigue if (sums := longterm.latest(db, FatigueMeasure, cable))),
        ]
