"""Which topics the broker will not take, and when each is worth another try.

MQTT 5 answers a message with a refusal. A 3.1.1 broker may close the connection instead, which looks like any other
loss. So the topics that were in flight at a loss are suspects, and the next message on each is sent alone. A topic
counts as denied once it has ended connection after connection like that, while the broker took others in between.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from shm_daemon.util.logs import Throttle

log = logging.getLogger(__name__)

# The rest after a refusal doubles from the first to the longest. Another try costs only a message.
REFUSED_REST_S = (0.5, 30.0)
# The same for a topic that is denied by closing. Another try costs the connection, and with it samples sent at QoS 0.
DENIED_REST_S = (5.0, 300.0)
# The same while the broker takes nothing else either, so that the link may be at fault. It counts from connecting.
UNCLEAR_REST_S = (1.0, 10.0)
# Failures in a row from which a topic counts as failing. One can be chance.
REPEATED = 2
# Further closings, each after other messages were taken, before it counts as denied. A poor link rarely gives so many.
UNEXPLAINED_TO_DENY = 3
# Enough closings to find two denied topics at full speed. Each further one adds a second to the time for which a new
# connection is spared the likely failures, or an access list that denies a topic of every cable would keep us offline.
FREE_CLOSINGS = 10
LONGEST_CALM_S = 60.0


@dataclass
class _Failures:
    """A topic's failures since the broker last took it.

    ``unexplained`` counts the closings that a poor link cannot explain. ``taken`` is how many messages the broker had
    taken, on any topic, at the first refusal or the last closing.
    """

    refusals: int = 0
    closings: int = 0
    unexplained: int = 0
    taken: int = 0
    due: float = -math.inf

    @property
    def failures(self) -> int:
        return self.refusals + self.closings

    @property
    def refused(self) -> bool:
        return self.refusals >= REPEATED

    @property
    def denied(self) -> bool:
        return self.unexplained >= UNEXPLAINED_TO_DENY


class Refusals:
    """The failures of each topic. It is told the fate of each message, and says how the next one should be sent."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._throttle = Throttle(log)
        self._records: dict[str, _Failures] = {}
        self._taken = 0
        self._accepted: set[str] = set()
        self._closings_by_kind: Counter[str] = Counter()
        self._connected_at = self._calm_until = -math.inf

    @property
    def topics(self) -> list[str]:
        """Those that the operator should know of."""
        return sorted(topic for topic, record in self._records.items() if record.denied or record.refused)

    def connected(self) -> None:
        self._connected_at = self._clock()
        self._calm_until = self._connected_at + min(self._closings_by_kind.total() - FREE_CLOSINGS, LONGEST_CALM_S)
        self.end_rests(topic for topic, record in self._records.items() if not record.closings)

    def taken(self, topic: str) -> None:
        self._taken += 1
        self._accepted.add(topic)
        if record := self._records.pop(topic, None):
            if record.closings:
                self._closings_by_kind -= Counter({_kind(topic): record.closings})
                self._calm_until = -math.inf
                if not record.denied:  # So the link does break by itself, which may explain the others too.
                    for other in self._records.values():
                        if not other.denied:
                            other.unexplained = 0
            if record.denied or record.refused:
                self._throttle.log(logging.INFO, ("taken", topic), f"the broker takes our messages on {topic} again")

    def refused(self, topic: str) -> None:
        record = self._records.setdefault(topic, _Failures())
        if not record.refusals:
            record.taken = self._taken
        record.due = self._clock() + _doubled(REFUSED_REST_S, record.refusals)
        record.refusals += 1

    def suspect(self, topic: str) -> None:
        """The connection ended while this topic and others were in flight."""
        self._records.setdefault(topic, _Failures())

    def closed_on(self, topic: str) -> None:
        """The connection ended while this topic alone was in flight."""
        record = self._records.setdefault(topic, _Failures())
        if record.closings >= REPEATED and self._taken > record.taken:
            record.unexplained += 1
        record.closings += 1
        record.taken = self._taken
        self._closings_by_kind[_kind(topic)] += 1
        if record.denied:
            rest_s = _doubled(DENIED_REST_S, record.unexplained - UNEXPLAINED_TO_DENY)
            record.due = self._clock() + rest_s
            self._throttle.error(
                topic,
                f"the broker closes the connection on our messages on {topic}; check its access list. "
                f"They are kept, and tried again in {rest_s:g} s",
            )

    def end_rests(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if record := self._records.get(topic):
                record.due = -math.inf

    def goes_alone(self, topic: str) -> bool:
        return topic in self._records or self._is_like_a_failed_one(topic)

    def choose(self, topics: Iterable[str]) -> str:
        """The one to try next: that with the fewest failures, but first of all we want one that we can name."""
        failures = {topic: self._records.get(topic, _Failures()).failures for topic in sorted(topics)}
        if self._closings_by_kind.total() > FREE_CLOSINGS and not self._denied_kinds():
            return max(failures, key=failures.__getitem__)
        return min(failures, key=failures.__getitem__)

    def goes_last(self, topic: str, stopping: bool) -> bool:
        """Whether a try would tell nothing before another topic has had one, or would waste our last connection."""
        record = self._records.get(topic)
        return bool(record and (self._is_unclear(record) or (stopping and record.denied)))

    def singled_out(self, topics: Iterable[str]) -> list[str]:
        """Those that keep failing although the broker takes others, or that are like a denied one."""
        kinds = self._denied_kinds()
        refused = {topic for topic, each in self._records.items() if each.refused and self._taken > each.taken}
        return [topic for topic in topics if topic in refused or _kind(topic) in kinds]

    def rest_s(self, topic: str, alert: bool, stopping: bool) -> float:
        """How long the topic must still wait. When we are ``stopping``, only one that is known to fail does."""
        record = self._records.get(topic)
        due = -math.inf
        if stopping:
            if record and (record.denied or record.refusals > REPEATED):
                due = record.due
        elif record and record.closings:
            due = max(record.due, self._calm_until)
            if self._is_unclear(record):
                due = max(due, self._connected_at + _doubled(UNCLEAR_REST_S, record.closings - REPEATED))
        elif record and record.refusals:
            due = record.due
        elif not alert and self._is_like_a_failed_one(topic):
            due = self._calm_until
        return max(0.0, due - self._clock())

    def _is_unclear(self, record: _Failures) -> bool:
        return record.closings >= REPEATED and self._taken == record.taken

    def _denied_kinds(self) -> set[str]:
        return {_kind(topic) for topic, record in self._records.items() if record.denied}

    def _is_like_a_failed_one(self, topic: str) -> bool:
        return topic not in self._accepted and _kind(topic) in self._closings_by_kind


def _kind(topic: str) -> str:
    """An access list tends to deny the same last level, such as ``signature``, for every cable."""
    return topic.rpartition("/")[2]


def _doubled(rest_s: tuple[float, float], times: int) -> float:
    first_s, longest_s = rest_s
    return min(math.ldexp(first_s, min(times, 32)), longest_s)
