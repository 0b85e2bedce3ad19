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
from shm_daemon.store.records import StoredState
from shm_daemon.util.logs import Throttle

log = logging.getLogger(__name__)

# In memory: for results, for alerts, and for what is set aside. Each is some 20 MB, or two hours of a dozen cables.
MAX_WAITING = 20_000
# Results that stay in memory although they are stored, and that are read back in one go.
PAGE = 500
# The wait of results is known to about this.
MARK_PERIOD_S = 1.0

# Reads the first stored results among some serials, up to a limit.
Fetch = Callable[[range, int], Awaitable[Sequence[OutboxEntry]]]


@dataclass(frozen=True, eq=False, slots=True)
class _Sending:
    """One try at a letter. A ``repeat`` is of a topic's latest message, which is in no queue and no store."""

    letter: OutboxEntry
    repeat: bool = False

    @property
    def topic(self) -> str:
        return self.letter.message.topic


class Outbox:
    """Alerts wait apart from results, so that results never crowd them out. When full, the oldest goes.

    With a store, only what still waits at one of its writes ever reaches the disk, and a long queue of results lives
    there alone. Their order is then: the page read back, the stored ones, and those in memory. An empty message, which
    clears a topic, is urgent but keeps its place among the results, or an older one would fill the topic again.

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
        self._next = 0
        self._alerts: deque[OutboxEntry] = deque()
        self._clearings: deque[OutboxEntry] = deque()
        self._results: deque[OutboxEntry] = deque()
        self._page: deque[OutboxEntry] = deque()
        self._on_disk = range(0)
        self._fetch: Fetch | None = None
        self._aside: dict[str, deque[OutboxEntry]] = {}
        self._aside_count = 0
        self._alerts_aside: set[str] = set()
        self._in_flight: dict[str, list[_Sending]] = {}
        self._alone: _Sending | None = None
        self._retained: dict[str, OutboxEntry] = {}
        self._status_topic = ""
        self._urgent_repeats: OrderedDict[str, None] = OrderedDict()
        self._result_repeats: OrderedDict[str, None] = OrderedDict()
        self._alert_times: OrderedDict[int, float] = OrderedDict()
        self._marks: deque[tuple[int, float]] | None = None
        self._done: set[int] = set()
        self._mailed_below = self._stored_below = 0
        self._held_from: int | None = None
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

    def resume(self, recalled: StoredState, fetch: Fetch) -> None:
        """Take up what the last run left, before anything is put."""
        self._fetch = fetch
        self._on_disk = recalled.serials
        self._next = self._mailed_below = self._stored_below = recalled.serials.stop
        for topic, retained in recalled.retained.items():
            if retained.alert:
                self._retained[topic] = OutboxEntry(-1, retained.alert.retained, urgent=True)
        for letter in recalled.urgent:
            self._enqueue(letter)

    def put(self, message: Message, *, urgent: bool) -> None:
        self._enqueue(OutboxEntry(self._next, message, urgent))
        if not urgent:
            self._mark(self._next)
        self._next += 1
        self._changed.set()

    def put_status(self, message: Message) -> None:
        """For the present connection alone. It replaces one that still waits, and is never stored."""
        self._status_topic = message.topic
        self._retained[message.topic] = OutboxEntry(-1, message, urgent=True)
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
        """Whether an urgent message put from now on is held, with all that follows it, until it is ``stored``."""
        if not wait:
            self._held_from = None
        elif self._held_from is None:
            self._held_from = self._next
        self._changed.set()

    def mail(self, whole: bool = False) -> OutboxChanges:
        """What the store lacks; with ``whole``, if it has nothing."""
        if whole:
            self._on_disk = range(0)
            self._stored_below = 0
        queues = [queue for queue in (*self._queues(), *self._aside.values(), self._unacknowledged()) if queue]
        new = [
            letter
            for queue in queues
            for letter in itertools.takewhile(lambda letter: letter.serial >= self._stored_below, reversed(queue))
        ]
        done_below = min([self._next, *self._on_disk[:1], *(queue[0].serial for queue in queues)])
        self._done = {serial for serial in self._done if serial >= done_below}
        self._mailed_below = self._next
        return OutboxChanges(sorted(new, key=_serial), done_below, self._next, frozenset(self._done))

    def stored(self, mail: OutboxChanges) -> None:
        self._stored_below = mail.next
        self._done -= mail.done
        if self._held_from is not None:
            self._held_from = max(self._held_from, mail.next)
        while self._fetch and len(self._results) > self._page_size and self._results[0].serial < mail.next:
            serial = self._results.popleft().serial
            self._on_disk = range(self._on_disk.start if self._on_disk else serial, serial + 1)
        self._changed.set()

    def close(self) -> None:
        """Nothing more will be put, so ``deliver`` may end. Alerts that are set aside get one more try."""
        self._closed = True
        self._refusals.end_rests(self._alerts_aside)
        self._changed.set()

    async def deliver(self, session: MqttConnection) -> None:
        """Publish through a new session, until the outbox is closed and the broker has all that it will take.

        What the last session left unacknowledged goes again, and so does the latest message of each topic, since a
        broker that restarted may have forgotten it.
        """
        self._refusals.connected()
        self._marks = deque(maxlen=self._max_waiting)
        self._mark(self._next - 1)
        # Connections that are too short for all the repeats must not be spent on them alone.
        repeats_first = not (self._urgent_repeats or self._result_repeats)
        for topic, letter in sorted(self._retained.items(), key=lambda item: item[1].serial):
            if self._has_left_its_queue(letter):
                (self._urgent_repeats if letter.urgent else self._result_repeats)[topic] = None
        try:
            while True:
                if sending := self._next_alert() or (self._next_repeat() if repeats_first else None):
                    await self._send(session, sending)
                elif self._on_disk and not self._page:
                    await self._read_page()
                elif sending := self._next_result() or self._next_repeat():
                    await self._send(session, sending)
                elif not self._take_up(self._aside) and not await self._wait(session):
                    return
        finally:
            self._end_session()

    def _queues(self) -> tuple[deque[OutboxEntry], ...]:
        return self._alerts, self._clearings, self._page, self._results

    def _unacknowledged(self) -> list[OutboxEntry]:
        return sorted(
            (each.letter for sent in self._in_flight.values() for each in sent if not each.repeat), key=_serial
        )

    def _enqueue(self, letter: OutboxEntry) -> None:
        topic = letter.message.topic
        queue = self._clearings if letter.urgent else self._results
        if _is_alert(letter):
            queue = self._alerts
            self._alert_times[letter.serial] = self._clock()
            if topic not in self._retained:  # A clearing that the alert overtook would wipe it out.
                for clearing in [each for each in self._clearings if each.message.topic == topic]:
                    self._clearings.remove(clearing)
                    self._finish(clearing)
        if len(queue) >= self._max_waiting:
            self._drop(queue.popleft())
        queue.append(letter)
        if letter.message.payload:
            self._retained[topic] = letter
        else:
            self._retained.pop(topic, None)

    def _finish(self, letter: OutboxEntry) -> None:
        self._alert_times.pop(letter.serial, None)
        if letter.serial < self._mailed_below:
            self._done.add(letter.serial)

    def _drop(self, letter: OutboxEntry) -> None:
        self._finish(letter)
        self.note_dropped(1, "alerts" if letter.urgent else "results")

    def _is_held(self, letter: OutboxEntry) -> bool:
        return letter.urgent and self._held_from is not None and letter.serial >= self._held_from

    def _has_left_its_queue(self, letter: OutboxEntry) -> bool:
        if letter.urgent:
            return not self._alerts or letter.serial < self._alerts[0].serial
        return letter.serial < self._first_result()

    def _first_result(self) -> int:
        firsts = [queue[0].serial for queue in (self._page, self._results) if queue]
        return min([self._next, *firsts, *self._on_disk[:1]])

    def _mark(self, serial: int) -> None:
        """Note the time of a result now and then, since those on the disk have none."""
        if self._marks is not None and (not self._marks or self._clock() - self._marks[-1][1] >= MARK_PERIOD_S):
            self._marks.append((serial, self._clock()))

    def _next_alert(self) -> _Sending | None:
        """A topic that has failed goes after the other alerts, and the status after all of them."""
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
                letter = self._retained.get(topic)
                if letter and self._has_left_its_queue(letter) and topic not in self._in_flight:
                    return _Sending(letter, repeat=True)
        return None

    def _repeat_first(self, topic: str) -> None:
        if letter := self._retained.get(topic):
            repeats = self._urgent_repeats if letter.urgent else self._result_repeats
            repeats[topic] = None
            repeats.move_to_end(topic, last=False)

    async def _send(self, session: MqttConnection, sending: _Sending) -> None:
        topic, alert = sending.topic, _is_alert(sending.letter) and not sending.repeat
        if topic in self._aside or self._refusals.rest_s(topic, alert, self._closed):
            return self._set_aside(topic, [sending])
        alone = self._refusals.goes_alone(topic)
        # An alert waits for the answer to the one before it, so that it cannot get through ahead of a refused one.
        wait = alone or (sending.letter.urgent and topic in self._in_flight)
        self._in_flight.setdefault(topic, []).append(sending)
        if wait:
            await session.flush()
            if topic in self._aside:
                return
        self._alone = sending if alone else None
        await session.publish(sending.letter.message, partial(self._answered, sending))
        if alone:
            await session.flush()

    def _answered(self, sending: _Sending, taken: bool) -> None:
        """After a refusal, all that followed on the topic goes again too, so that the newest ends up retained."""
        topic = sending.topic
        if sending not in (sent := self._in_flight.get(topic, [])):
            return
        self._alone = None if self._alone is sending else self._alone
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
            self._finish(sending.letter)
        if self._aside:
            self._changed.set()

    def _end_session(self) -> None:
        self.ended_on_trial = self._alone is not None
        if self._alone:
            self._refusals.closed_on(self._alone.topic)
            self._set_aside(self._alone.topic, self._in_flight.pop(self._alone.topic, []))
        for topic in self._in_flight:
            self._refusals.suspect(topic)
        self._put_back(self._unacknowledged())
        self._in_flight, self._alone, self._marks = {}, None, None
        self._retained.pop(self._status_topic, None)
        self._urgent_repeats.pop(self._status_topic, None)

    def _set_aside(self, topic: str, sendings: Iterable[_Sending]) -> None:
        """A topic that is aside with no letter has its latest message repeated when it is taken up."""
        letters = [each.letter for each in sendings if not each.repeat]
        self._aside.setdefault(topic, deque()).extend(letters)
        self._aside_count += len(letters)
        if any(map(_is_alert, letters)):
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
        """Queue the letters of one of these topics again, if any has rested enough."""
        rested = [topic for topic in topics if not self._rest_s(topic)]
        if not rested:
            return False
        topic = self._refusals.choose(rested)
        letters = self._aside.pop(topic)
        self._alerts_aside.discard(topic)
        self._aside_count -= len(letters)
        if letters:
            self._put_back(letters)
        else:
            self._repeat_first(topic)
        return True

    def _rest_s(self, topic: str) -> float:
        return self._refusals.rest_s(topic, topic in self._alerts_aside, self._closed)

    def _put_back(self, letters: Sequence[OutboxEntry]) -> None:
        """A clearing that an alert has followed goes back among the alerts, so that the topic keeps its order."""
        alert_topics = {each.message.topic for each in (*letters, *self._alerts) if _is_alert(each)}
        back: tuple[list[OutboxEntry], ...] = [], [], []
        for letter in letters:
            back[0 if letter.message.topic in alert_topics else 1 if letter.urgent else 2].append(letter)
        for queue, returned in zip((self._alerts, self._clearings, self._page), back, strict=True):
            if returned:
                merged = sorted((*returned, *queue), key=_serial)
                queue.clear()
                queue.extend(merged)

    async def _wait(self, session: MqttConnection) -> bool:
        """Until there may be more to send. False if there never will be."""
        self._changed.clear()
        if self._closed and not any(self._is_held(queue[-1]) for queue in self._queues() if queue):
            await session.flush()
            return self._changed.is_set()
        rest_s = min(map(self._rest_s, self._aside), default=math.inf)
        with suppress(TimeoutError):
            async with asyncio.timeout(None if rest_s == math.inf else rest_s):
                await self._changed.wait()
        return True

    async def _read_page(self) -> None:
        assert self._fetch
        asked = self._on_disk
        letters = await self._fetch(asked, self._page_size)
        self._page.extend(letters)
        read_below = letters[-1].serial + 1 if len(letters) == self._page_size else asked.stop
        self._on_disk = range(max(read_below, self._on_disk.start), self._on_disk.stop)


def _is_alert(letter: OutboxEntry) -> bool:
    return letter.urgent and bool(letter.message.payload)


def _serial(letter: OutboxEntry) -> int:
    return letter.serial
