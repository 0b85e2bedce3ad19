"""The retained status message: whether the daemon is there and keeps up, and what it has had to drop."""

from collections.abc import Mapping, Sequence

import msgspec

from shm_daemon.config.shards import Shard
from shm_daemon.daemon.overload import LATE_S, OverloadController
from shm_daemon.model.topics import Message, status_topic
from shm_daemon.model.work import FaultCounts

# Enough to show what an access list lacks, where it denies a topic of every cable.
MAX_LISTED_TOPICS = 10


class StatusPublisher:
    def __init__(
        self, site: str, faults: FaultCounts, governor: OverloadController, shard: Shard | None = None
    ) -> None:
        self._topic = f"{status_topic(site)}/{shard.number}" if shard else status_topic(site)
        self._faults = faults
        self._governor = governor
        self._whose = {"shard": str(shard)} if shard else {}

    def online(self, refused_topics: Sequence[str] = ()) -> Message:
        """Only what is amiss is listed: the faults since the start, overload, lag and refusals."""
        governor = self._governor
        amiss: dict[str, object] = dict(sorted((+self._faults).items()))
        if governor.overloaded:
            amiss["hop_factor"] = governor.hop_factor
        if governor.lag_s >= LATE_S:
            amiss["lag_s"] = round(governor.lag_s)
        if refused_topics:
            amiss["refused_topics"] = refused_topics[:MAX_LISTED_TOPICS]
        return self._message("online", amiss)

    def offline(self) -> Message:
        return self._message("offline", {})

    def _message(self, state: str, figures: Mapping[str, object]) -> Message:
        return Message(self._topic, msgspec.json.encode({"state": state, **self._whose, **figures}), retain=True)
