"""The daemon's live state: each cable's and structure's latest result, and how old it is.

The sensors' clock may run fast, or months behind, so it says nothing about age. Age runs on the host's monotonic clock.
A force or mode from before a restart is history, never the present. Trends and fatigue totals carry their own date.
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
from shm_daemon.model.events import FatigueTotals, RuleStatus, Trend
from shm_daemon.model.topics import signature_topic
from shm_daemon.model.work import SolverEffort
from shm_daemon.store import reader
from shm_daemon.store.database import open_for_reading
from shm_daemon.store.measures import FatigueMeasure, TrendMeasure
from shm_daemon.store.records import Result
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.tasks import BackgroundThread

log = logging.getLogger(__name__)

MessageKeys = dict[str, Any]
"""A decoded message."""


@dataclass(frozen=True, slots=True)
class LatestResult:
    """A cable's last force message, or a structure's last modes message.

    ``t`` is on the sensors' clock. ``heard_at`` is the monotonic time at which the newest sample behind it arrived.
    """

    t: float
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
    """A copy of the live state at the monotonic time ``now``, which another thread may read.

    ``sensor_health`` holds payloads by sensor, and the other mappings go by cable or structure. A trend is marked
    ``stale`` if it is from before the start, or from before its cable was changed.
    """

    config: Config
    now: float
    wall_time: float
    daemon: DaemonHealth
    latest: Mapping[str, LatestResult]
    sensor_health: Mapping[str, bytes]
    efforts: Mapping[str, SolverEffort]
    trends: Mapping[str, MessageKeys]
    fatigue: Mapping[str, MessageKeys]
    rules: Mapping[str, Sequence[RuleStatus]]


class LiveState:
    """The latest that the workers have reported. Only the event loop uses it; a thread gets a ``LiveSnapshot``."""

    def __init__(self, config: Config, daemon_health: Callable[[], DaemonHealth]) -> None:
        self.config = config
        self.members = {member.id: member for member in config.members}
        self.daemon_health = daemon_health
        self.latest: dict[str, LatestResult] = {}
        self.trends: dict[str, MessageKeys] = {}
        self.fatigue: dict[str, MessageKeys] = {}
        self.signatures: dict[str, bytes] = {}
        self.rules: dict[str, Sequence[RuleStatus]] = {}
        self._sensor_health: dict[str, bytes] = {}
        self._efforts: dict[str, SolverEffort] = {}

    def reconfigure(self, config: Config) -> None:
        """Follow a reload. The force of a changed cable was worked out from its old description, so it goes."""
        members = {member.id: member for member in config.members}
        unchanged = {name for name, member in members.items() if member == self.members.get(name)}
        sensors = {sensor.id for name in unchanged for sensor in members[name].sensors}
        self.config = config
        self.members = members
        self.latest = {name: each for name, each in self.latest.items() if name in unchanged}
        self.signatures = {name: each for name, each in self.signatures.items() if name in unchanged}
        self.rules = {name: each for name, each in self.rules.items() if name in members}
        self._sensor_health = {name: each for name, each in self._sensor_health.items() if name in sensors}
        self._efforts = {name: each for name, each in self._efforts.items() if name in members}
        self.trends = {
            name: each if name in unchanged else each | {"stale": True}
            for name, each in self.trends.items()
            if name in members
        }
        self.fatigue = {name: each for name, each in self.fatigue.items() if name in members}

    def note(self, result: Result, now: float) -> None:
        """Take in a result. ``now`` is the monotonic time up to which the worker had been given the samples."""
        name = result.cable
        payload = result.message.payload
        force_or_modes = result.event or result.record
        timing = result.timing
        if result.sensor is not None:
            self._sensor_health[result.sensor] = payload
        elif result.message.topic == signature_topic(self.config.site, name):
            self.signatures[name] = payload
        elif isinstance(result.event, Trend):
            self.trends[name] = messages.message_keys(result.event) | {"stale": False}
        elif isinstance(result.event, FatigueTotals):
            self.fatigue[name] = messages.message_keys(result.event)
        elif force_or_modes and timing:
            self.latest[name] = LatestResult(force_or_modes.t, payload, now - timing.waited_s, timing.stale_after_s)
            self._efforts[name] = self._efforts.get(name, SolverEffort()) + timing.effort

    def note_rules(self, rules: Mapping[str, Sequence[RuleStatus]]) -> None:
        self.rules |= {name: each for name, each in rules.items() if name in self.members}

    def recall(self, stored: Iterable[Trend | FatigueTotals]) -> None:
        """Take in what the store had. What has come since the start is newer, whatever its date."""
        for each in stored:
            if isinstance(each, Trend):
                self.trends.setdefault(each.cable, messages.message_keys(each) | {"stale": True})
            else:
                self.fatigue.setdefault(each.cable, messages.message_keys(each))

    def snapshot(self) -> LiveSnapshot:
        return LiveSnapshot(
            config=self.config,
            now=time.monotonic(),
            wall_time=time.time(),
            daemon=self.daemon_health(),
            latest=dict(self.latest),
            sensor_health=dict(self._sensor_health),
            efforts=dict(self._efforts),
            trends=dict(self.trends),
            fatigue=dict(self.fatigue),
            rules=dict(self.rules),
        )


async def recall(live_state: LiveState) -> None:
    """Show the store's last trends and fatigue totals where there are none yet, since new ones take minutes to come."""
    cables = live_state.config.cables
    state_dir = live_state.config.state_dir
    trends = [cable.id for cable in cables if cable.has_trend and cable.id not in live_state.trends]
    fatigue = [cable.id for cable in cables if cable.fatigue and cable.id not in live_state.fatigue]
    if not (state_dir and (trends or fatigue)):
        return
    try:
        with closing(BackgroundThread("recall")) as thread:
            live_state.recall(await thread.run(partial(_read_latest, state_dir, trends, fatigue)))
    except (OSError, ValueError, sqlite3.Error, DamagedError) as error:
        # There is no store before the first write, and the store's writer tells of a broken one.
        log.debug("no trend or fatigue totals are recalled: %s", error)


def _read_latest(state_dir: Path, trends: Collection[str], fatigue: Collection[str]) -> list[Trend | FatigueTotals]:
    found: list[Trend | FatigueTotals] = []
    with closing(open_for_reading(state_dir)) as db:
        for cable in trends:
            if trend := reader.latest(db, TrendMeasure, cable):
                found.append(trend.event(cable))
        for cable in fatigue:
            if totals := reader.latest(db, FatigueMeasure, cable):
                found.append(totals.event(cable))
    return found
