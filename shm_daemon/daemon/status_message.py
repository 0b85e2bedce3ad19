"""The retained status message: whether the daemon is there and keeps up, and what it has had to drop."""

from collections.abc import Sequence

from shm_daemon.config.shards import Shard
from shm_daemon.daemon.overload import LATE_S, OverloadController
from shm_daemon.model.events import DaemonStatus
from shm_daemon.model.messages import published_keys, to_json
from shm_daemon.model.topics import Message, status_topic
from shm_daemon.model.work import FaultCounts

# Enough to show what an access list lacks, where it denies a topic of every cable.
MAX_LISTED_TOPICS = 10


class StatusMessages:
    """Makes the status message, for the MQTT client to publish and to leave as its last will."""

    def __init__(
        self, site: str, faults: FaultCounts, controller: OverloadController, shard: Shard | None = None
    ) -> None:
        self._topic = f"{status_topic(site)}/{shard.number}" if shard else status_topic(site)
        self._faults = faults
        self._controller = controller
        self._shard = str(shard) if shard else None

    def online(self, refused_topics: Sequence[str] = ()) -> Message:
        """Only what is amiss is listed: the faults since the start, overload, lag and refusals."""
        controller, faults = self._controller, self._faults
        status = DaemonStatus(
            state="online",
            shard=self._shard,
            bad_payloads=faults["bad_payloads"] or None,
            dropped_messages=faults["dropped_messages"] or None,
            dropped_payloads=faults["dropped_payloads"] or None,
            internal_errors=faults["internal_errors"] or None,
            hop_factor=controller.hop_factor if controller.overloaded else None,
            lag_s=round(controller.lag_s) if controller.lag_s >= LATE_S else None,
            refused_topics=tuple(refused_topics[:MAX_LISTED_TOPICS]) or None,
        )
        return self._message(status)

    def offline(self) -> Message:
        return self._message(DaemonStatus(state="offline", shard=self._shard))

    def _message(self, status: DaemonStatus) -> Message:
        return Message(self._topic, to_json(published_keys(status)), retain=True)
