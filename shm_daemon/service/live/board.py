"""Each cable's latest result, and how old it is.

The sensors' clock may run fast, or months behind, so it says nothing about age. Age runs on the host's monotonic clock.
Nothing here outlives the daemon: a force from before a restart is history, never the present.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from shm_daemon.config.model import Config
from shm_daemon.service.alert import Alert
from shm_daemon.service.batches import Result
from shm_daemon.service.live.effort import Effort
from shm_daemon.service.store.records import Reading


@dataclass(frozen=True, slots=True)
class Latest:
    """``heard_at`` is the monotonic time at which the newest sample behind the ``reading`` arrived."""

    reading: Reading
    heard_at: float
    stale_after_s: float


@dataclass(frozen=True)
class Vitals:
    """The daemon's own state. ``lag_s`` is how far its slowest worker is behind the arriving samples."""

    connected: bool
    lag_s: float
    outbox: int
    faults: Mapping[str, int] = field(default_factory=dict)
    alerts: Sequence[Alert] = ()
    shard: str | None = None


@dataclass(frozen=True)
class Moment:
    """A copy of the board, which another thread may read. ``health`` holds payloads by sensor."""

    config: Config
    now: float
    wall_time: float
    vitals: Vitals
    latest: Mapping[str, Latest]
    health: Mapping[str, bytes]
    efforts: Mapping[str, Effort]


class Board:
    def __init__(self, config: Config, vitals: Callable[[], Vitals]) -> None:
        self.config = config
        self.cables = {cable.id: cable for cable in config.cables}
        self.vitals = vitals
        self.latest: dict[str, Latest] = {}
        self._health: dict[str, bytes] = {}
        self._efforts: dict[str, Effort] = {}

    def reconfigure(self, config: Config) -> None:
        """The force of a changed cable was worked out from its old description, so it goes."""
        cables = {cable.id: cable for cable in config.cables}
        same = {name for name, cable in cables.items() if cable == self.cables.get(name)}
        sensors = {sensor.id for name in same for sensor in cables[name].sensors}
        self.config, self.cables = config, cables
        self.latest = {name: each for name, each in self.latest.items() if name in same}
        self._health = {name: each for name, each in self._health.items() if name in sensors}
        self._efforts = {name: each for name, each in self._efforts.items() if name in cables}

    def note(self, result: Result, now: float) -> None:
        """``now`` is the monotonic time up to which the worker had been given the samples."""
        if result.sensor is not None:
            self._health[result.sensor] = result.message.payload
        elif result.reading and (making := result.making):
            self.latest[result.cable] = Latest(result.reading, now - making.waited_s, making.stale_after_s)
            self._efforts[result.cable] = self._efforts.get(result.cable, Effort()) + making.effort

    def moment(self) -> Moment:
        copies = dict(self.latest), dict(self._health), dict(self._efforts)
        return Moment(self.config, time.monotonic(), time.time(), self.vitals(), *copies)
