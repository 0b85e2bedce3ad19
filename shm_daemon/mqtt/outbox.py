"""Retained messages on their way to the broker, kept in bounded memory across connections.

Alerts go ahead of results, and each topic keeps its order. A topic that the broker will not take is set aside with
its messages, and holds up no other.
"""

import asyncio
import itertools
import logging
import math
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from shm_daemon.model.outbox import OutboxChanges, OutboxEntry
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.connection import MqttConnection
from shm_daemon.mqtt.refusals import Refusals
from shm_daemon.util.logs import Throttle

log = logging.getLogger(__name__)

# In memory: for results, for alerts, and for what is set aside. Each is some 20 MB, or two hours of a dozen cables.
MAX_WAITING = 20_000
# Results that stay in memory although they are stored, and that are read back in one go.
PAGE = 500
# The wait of results is known to about this.
MARK_PERIOD_S = 1.0
# Of a message that is only ever repeated, and so comes before all that are queued.
_NO_SERIAL = -1

# Reads the first stored results among some serials, up to a limit.
Fetch = Callable[[range, int], Awaitable[Sequence[OutboxEntry]]]


@dataclass(frozen=True, eq=False, slots=True)
class _Sending:
    """One try at an entry. A ``repeat`` is of a topic's latest message, which is in no queue and no store."""

    entry: OutboxEntry
    repeat: bool = False

    @property
    def topic(self) -> str:
        return self.entry.message.topic


class Outbox:
    """The queues of messages that the broker has not yet acknowledged.

    Each entry gets a serial number. Alerts wait apart from results, so that results never crowd them out. When a queue
    is full, its oldest goes. An empty message, which clears a topic, is urgent but keeps its place among the results,
    or an older one would fill the topic again.

    With a store, an alert is held until it has been written. Only what still waits at a write ever reaches the disk,
    and a long queue of results lives there alone. Their order is then: the page read back, the stored ones, and those
    in memory.

    ``clock`` times the rests of refused topics. Once closed, the outbox never waits for it.
    """

    def __init__(
        self,
        faults: FaultCounts,
        max_waiting: int = MAX_WAITING,
        page: int = PAGE,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._faults = faults
        self._max_waiting = max_waiting
        self._page_size = page
        self._clock = clock
        self._throttle = Throttle(log)
        self._refusals = Refusals(clock)
        self._next = 0  # the next serial

        # What waits, each in order of serial.
        self._alerts: deque[OutboxEntry] = deque()
        self._clearings: deque[OutboxEntry] = deque()
        self._page: deque[OutboxEntry] = deque()  # results that were read back from the store, or put back
        self._on_disk = range(0)  # the serials of results that only the store has
        self._results: deque[OutboxEntry] = deque()

        # What waits for a refused topic's next try.
        self._aside: dict[str, deque[OutboxEntry]] = {}
        self._aside_count = 0
        self._alerts_aside: set[str] = set()  # the topics among them that have an alert

        # What has been sent and not acknowledged. A topic under suspicion is sent alone.
        self._in_flight: dict[str, list[_Sending]] = {}
        self._alone: _Sending | None = None

        # Each topic's latest message, and the topics on which this connection has yet to repeat it.
        self._retained: dict[str, OutboxEntry] = {}
        self._status_topic = ""
        self._urgent_repeats: OrderedDict[str, None] = OrderedDict()
        self._result_repeats: OrderedDict[str, None] = OrderedDict()

        # When entries were put, by serial: every alert, and while connected a result now and then.
        self._alert_times: OrderedDict[int, float] = OrderedDict()
        self._marks: deque[tuple[int, float]] | None = None

        # What the store knows.
        self._fetch: Fetch | None = None
        self._offered_below = 0  # entries before this serial have been handed to a write
        self._stored_below = 0  # and before this one, the write has succeeded
        self._done: set[int] = set()  # those of them that have since been delivered or dropped
        self._held_from: int | None = None  # urgent entries from this serial on wait for a write

        self._closed = False
        self._changed = asyncio.Event()
        self.ended_on_trial = False
        """Whether the last connection ended on a message that was sent alone, so that the link may well be sound."""

    def __len__(self) -> int:
        """The messages not yet acknowledged. While some are on the disk alone, it may be too many."""
        return sum(map(len, self._queues())) + len(self._on_disk) + self._aside_count + len(self._unacknowledged())

    @property
    def refused_topics(self) -> list[str]:
        return self._refusals.topics

    @property
    def alert_wait_s(self) -> float:
        """How long the oldest alert has waited for the broker's acknowledgement."""
        return self._clock() - next(iter(self._alert_times.values())) if self._alert_times else 0.0

    @property
    def result_wait_s(self) -> float:
        """How long the oldest queued result has waited during this connection."""
        while self._marks and self._marks[0][0] < self._first_result():
            self._marks.popleft()
        return self._clock() - self._marks[0][1] if self._marks else 0.0

    def resume(
        self, fetch: Fetch, *, serials: range, urgent: Iterable[OutboxEntry], last_alerts: Iterable[Message]
    ) -> None:
        """Take up what the last run left, before anything is put.

        ``serials`` spans the stored entries. The ``urgent`` ones are given, and ``fetch`` reads the others when their
        turn comes. ``last_alerts`` are repeated on each connection.
        """
        self._fetch = fetch
        self._on_disk = serials
        self._next = self._offered_below = self._stored_below = serials.stop
        for message in last_alerts:
            self._retained[message.topic] = OutboxEntry(_NO_SERIAL, message, urgent=True)
        for entry in urgent:
            self._enqueue(entry)

    def put(self, message: Message, *, urgent: bool) -> None:
        self._enqueue(OutboxEntry(self._next, message, urgent))
        if not urgent:
            self._mark(self._next)
        self._next += 1
        self._changed.set()

    def put_status(self, message: Message) -> None:
        """For the present connection alone. It replaces one that still waits, and is never stored."""
        self._status_topic = message.topic
        self._retained[message.topic] = OutboxEntry(_NO_SERIAL, message, urgent=True)
        self._repeat_first(message.topic)
        self._changed.set()

    def note_dropped(self, count: int, kind: str = "results") -> None:
        if count:
            self._faults["dropped_messages"] += count
            self._throttle.warning(kind, f"too many {kind} wait for the broker; dropping the oldest")

    def retry_refused(self) -> None:
        """End the rests, since the broker's access list may have been mended."""
        self._refusals.end_rests(self._aside)
        self._changed.set()

    def wait_for_store(self, wait: bool) -> None:
        """Whether an urgent message put from now on is held, with all that follows it, until it is stored."""
        if not wait:
            self._held_from = None
        elif self._held_from is None:
            self._held_from = self._next
        self._changed.set()

    def unstored(self, whole: bool = False) -> OutboxChanges:
        """What the store lacks; with ``whole``, if it has nothing."""
        if whole:
            self._on_disk = range(0)
            self._stored_below = 0
        queues = [queue for queue in (*self._queues(), *self._aside.values(), self._unacknowledged()) if queue]
        new = [
            entry
            for queue in queues
            for entry in itertools.takewhile(lambda entry: entry.serial >= self._stored_below, reversed(queue))
        ]
        done_below = min([self._next, *self._on_disk[:1], *(queue[0].serial for queue in queues)])
        self._done = {serial for serial in self._done if serial >= done_below}
        self._offered_below = self._next
        return OutboxChanges(sorted(new, key=_serial), done_below, self._next, frozenset(self._done))

    def note_stored(self, changes: OutboxChanges) -> None:
        """Release the alerts that were held for this write, and leave a long queue of results to the store."""
        self._stored_below = changes.next
        self._done -= changes.done
        if self._held_from is not None:
            self._held_from = max(self._held_from, changes.next)
        while self._fetch and len(self._results) > self._page_size and self._results[0].serial < changes.next:
            serial = self._results.popleft().serial
            self._on_disk = range(self._on_disk.start if self._on_disk else serial, serial + 1)
        self._changed.set()

    def close(self) -> None:
        """Nothing more will be put, so ``deliver`` may end. Alerts that are set aside get one more try."""
        self._closed = True
        self._refusals.end_rests(self._alerts_aside)
        self._changed.set()

    async def deliver(self, connection: MqttConnection) -> None:
        """Publish through a new connection, until the outbox is closed and the broker has all that it will take.

        What the last connection left unacknowledged goes again, and so does the latest message of each topic, since a
        broker that restarted may have forgotten it.
        """
        self._refusals.connected()
        self._marks = deque(maxlen=self._max_waiting)
        self._mark(self._next - 1)
        # Connections that are too short for all the repeats must not be spent on them alone.
        repeats_first = not (self._urgent_repeats or self._result_repeats)
        for topic, entry in sorted(self._retained.items(), key=lambda item: item[1].serial):
            if self._has_left_its_queue(entry):
                self._repeats_for(entry)[topic] = None
        try:
            while True:
                sending = self._next_alert()
                if not sending and repeats_first:
                    sending = self._next_repeat()
                if sending:
                    await self._send(connection, sending)
                elif self._on_disk and not self._page:
                    await self._read_page()
                elif sending := self._next_result() or self._next_repeat():
                    await self._send(connection, sending)
                elif not self._take_up(self._aside) and not await self._wait(connection):
                    return
        finally:
            self._end_connection()

    def _queues(self) -> tuple[deque[OutboxEntry], ...]:
        return self._alerts, self._clearings, self._page, self._results

    def _unacknowledged(self) -> list[OutboxEntry]:
        return sorted(
            (each.entry for sent in self._in_flight.values() for each in sent if not each.repeat), key=_serial
        )

    def _enqueue(self, entry: OutboxEntry) -> None:
        topic = entry.message.topic
        queue = self._clearings if entry.urgent else self._results
        if _is_alert(entry):
            queue = self._alerts
            self._alert_times[entry.serial] = self._clock()
            if topic not in self._retained:  # A clearing that the alert overtook would wipe it out.
                for clearing in [each for each in self._clearings if each.message.topic == topic]:
                    self._clearings.remove(clearing)
                    self._finish(clearing)
        if len(queue) >= self._max_waiting:
            self._drop(queue.popleft())
        queue.append(entry)
        if entry.message.payload:
            self._retained[topic] = entry
        else:
            self._retained.pop(topic, None)

    def _finish(self, entry: OutboxEntry) -> None:
        self._alert_times.pop(entry.serial, None)
        if entry.serial < self._offered_below:
            self._done.add(entry.serial)

    def _drop(self, entry: OutboxEntry) -> None:
        self._finish(entry)
        self.note_dropped(1, "alerts" if entry.urgent else "results")

    def _is_held(self, entry: OutboxEntry) -> bool:
        return entry.urgent and self._held_from is not None and entry.serial >= self._held_from

    def _has_left_its_queue(self, entry: OutboxEntry) -> bool:
        if entry.urgent:
            return not self._alerts or entry.serial < self._alerts[0].serial
        return entry.serial < self._first_result()

    def _first_result(self) -> int:
        firsts = [queue[0].serial for queue in (self._page, self._results) if queue]
        return min([self._next, *firsts, *self._on_disk[:1]])

    def _mark(self, serial: int) -> None:
        """Note the time of a result now and then, since those on the disk have none."""
        if self._marks is not None and (not self._marks or self._clock() - self._marks[-1][1] >= MARK_PERIOD_S):
            self._marks.append((serial, self._clock()))

    def _next_alert(self) -> _Sending | None:
        """The next alert to send. A topic that has failed goes after the others, and the status after all of them."""
        if not self._alerts or self._is_held(self._alerts[0]):
            self._take_up(topic for topic in self._alerts_aside if not self._refusals.goes_last(topic, self._closed))
        if self._alerts and not self._is_held(self._alerts[0]):
            return _Sending(self._alerts.popleft())
        if self._status_topic in self._urgent_repeats:
            del self._urgent_repeats[self._status_topic]
            return _Sending(self._retained[self._status_topic], repeat=True)
        return None

    def _next_result(self) -> _Sending | None:
        queues = [queue for queue in (self._page, self._results, self._clearings, self._alerts) if queue]
        queue = min(queues, key=lambda queue: queue[0].serial, default=None)
        if not queue or self._is_held(queue[0]) or not self._make_room_aside():
            return None
        return _Sending(queue.popleft())

    def _next_repeat(self) -> _Sending | None:
        for repeats in (self._urgent_repeats, self._result_repeats):
            while repeats:
                topic, _ = repeats.popitem(last=False)
                entry = self._retained.get(topic)
                if entry and self._has_left_its_queue(entry) and topic not in self._in_flight:
                    return _Sending(entry, repeat=True)
        return None

    def _repeats_for(self, entry: OutboxEntry) -> OrderedDict[str, None]:
        return self._urgent_repeats if entry.urgent else self._result_repeats

    def _repeat_first(self, topic: str) -> None:
        if entry := self._retained.get(topic):
            repeats = self._repeats_for(entry)
            repeats[topic] = None
            repeats.move_to_end(topic, last=False)

    async def _send(self, connection: MqttConnection, sending: _Sending) -> None:
        topic = sending.topic
        alert = _is_alert(sending.entry) and not sending.repeat
        if topic in self._aside or self._refusals.rest_s(topic, alert, self._closed):
            self._set_aside(topic, [sending])
            return
        alone = self._refusals.goes_alone(topic)
        # An alert waits for the answer to the one before it, so that it cannot get through ahead of a refused one.
        wait = alone or (sending.entry.urgent and topic in self._in_flight)
        self._in_flight.setdefault(topic, []).append(sending)
        if wait:
            await connection.flush()
            if topic in self._aside:
                return
        self._alone = sending if alone else None
        await connection.publish(sending.entry.message, partial(self._answered, sending))
        if alone:
            await connection.flush()

    def _answered(self, sending: _Sending, taken: bool) -> None:
        """Take the broker's answer. After a refusal, all that followed on the topic goes again too, in order."""
        topic = sending.topic
        sent = self._in_flight.get(topic, [])
        if sending not in sent:
            return
        if self._alone is sending:
            self._alone = None
        if not taken:
            self._refusals.refused(topic)
            self._set_aside(topic, self._in_flight.pop(topic))
            self._changed.set()
            return
        self._refusals.taken(topic)
        sent.remove(sending)
        if not sent:
            del self._in_flight[topic]
        if not sending.repeat:
            self._finish(sending.entry)
        if self._aside:
            self._changed.set()

    def _end_connection(self) -> None:
        self.ended_on_trial = self._alone is not None
        if self._alone:
            self._refusals.closed_on(self._alone.topic)
            self._set_aside(self._alone.topic, self._in_flight.pop(self._alone.topic, []))
        for topic in self._in_flight:
            self._refusals.suspect(topic)
        self._put_back(self._unacknowledged())
        self._in_flight = {}
        self._alone = None
        self._marks = None
        self._retained.pop(self._status_topic, None)
        self._urgent_repeats.pop(self._status_topic, None)

    def _set_aside(self, topic: str, sendings: Iterable[_Sending]) -> None:
        """A topic that is aside with no entry has its latest message repeated when it is taken up."""
        entries = [each.entry for each in sendings if not each.repeat]
        self._aside.setdefault(topic, deque()).extend(entries)
        self._aside_count += len(entries)
        if any(map(_is_alert, entries)):
            self._alerts_aside.add(topic)
            if len(self._aside[topic]) > self._max_waiting:
                self._drop_aside(topic)

    def _drop_aside(self, topic: str) -> None:
        self._drop(self._aside[topic].popleft())
        self._aside_count -= 1

    def _make_room_aside(self) -> bool:
        """False if the results had better stay in their queue, which has the disk: the broker takes none for now."""
        if self._aside_count < self._max_waiting:
            return True
        topics = self._aside.keys() - self._alerts_aside
        if sum(len(self._aside[topic]) for topic in topics) < self._max_waiting:
            return True
        full = self._refusals.singled_out(topic for topic in topics if len(self._aside[topic]) > 1)
        for topic in full:
            self._drop_aside(topic)
        return bool(full)

    def _take_up(self, topics: Iterable[str]) -> bool:
        """Queue the entries of one of these topics again, if any has rested enough."""
        rested = [topic for topic in topics if not self._rest_s(topic)]
        if not rested:
            return False
        topic = self._refusals.choose(rested)
        entries = self._aside.pop(topic)
        self._alerts_aside.discard(topic)
        self._aside_count -= len(entries)
        if entries:
            self._put_back(entries)
        else:
            self._repeat_first(topic)
        return True

    def _rest_s(self, topic: str) -> float:
        return self._refusals.rest_s(topic, topic in self._alerts_aside, self._closed)

    def _put_back(self, entries: Sequence[OutboxEntry]) -> None:
        """Queue entries again. A clearing on a topic with an alert goes among the alerts, to keep the topic's order."""
        alert_topics = {each.message.topic for each in (*entries, *self._alerts) if _is_alert(each)}
        alerts = [each for each in entries if each.message.topic in alert_topics]
        others = [each for each in entries if each.message.topic not in alert_topics]
        clearings = [each for each in others if each.urgent]
        results = [each for each in others if not each.urgent]
        for queue, returned in ((self._alerts, alerts), (self._clearings, clearings), (self._page, results)):
            if returned:
                merged = sorted((*returned, *queue), key=_serial)
                queue.clear()
                queue.extend(merged)

    async def _wait(self, connection: MqttConnection) -> bool:
        """Until there may be more to send. False if there never will be."""
        self._changed.clear()
        if self._closed and not any(self._is_held(queue[-1]) for queue in self._queues() if queue):
            await connection.flush()
            return self._changed.is_set()
        rest_s = min(map(self._rest_s, self._aside), default=math.inf)
        with suppress(TimeoutError):
            async with asyncio.timeout(None if rest_s == math.inf else rest_s):
                await self._changed.wait()
        return True

    async def _read_page(self) -> None:
        assert self._fetch
        asked = self._on_disk
        entries = await self._fetch(asked, self._page_size)
        self._page.extend(entries)
        read_below = entries[-1].serial + 1 if len(entries) == self._page_size else asked.stop
        self._on_disk = range(max(read_below, self._on_disk.start), self._on_disk.stop)


def _is_alert(entry: OutboxEntry) -> bool:
    return entry.urgent and bool(entry.message.payload)


def _serial(entry: OutboxEntry) -> int:
    return entry.serial
