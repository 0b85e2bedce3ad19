"""Retained messages on their way to the broker, kept in order and in bounded memory across connections."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from shm_daemon.service.logs import Throttle
from shm_daemon.service.session import Message, Session
from shm_daemon.service.status import Faults
from shm_daemon.service.store.records import Letter, Mail, Recalled

log = logging.getLogger(__name__)

# In memory, for results and for urgent messages each. Some 20 MB, or two hours' results of a dozen cables.
MAX_WAITING = 20_000
# Results that stay in memory although they are stored, and that are read back in one go.
PAGE = 500

# Reads the first stored results among some serials, up to a limit.
Fetch = Callable[[range, int], Awaitable[Sequence[Letter]]]


class Outbox:
    """Urgent messages wait apart from results, so that results never crowd them out. When full, the oldest goes.

    With a store, only what still waits at one of its writes ever reaches the disk, and a long queue of results lives
    there alone. Their order is then: the page read back, the stored ones, and those in memory.
    """

    def __init__(self, faults: Faults, max_waiting: int = MAX_WAITING, page: int = PAGE) -> None:
        self._faults = faults
        self._page_size = page
        self._throttle = Throttle(log)
        self._next = 0
        self._urgent: deque[Letter] = deque(maxlen=max_waiting)
        self._results: deque[Letter] = deque(maxlen=max_waiting)
        self._page: deque[Letter] = deque()
        self._on_disk = range(0)
        self._fetch: Fetch | None = None
        self._unacknowledged: dict[int, Letter] = {}
        self._retained: dict[str, Letter] = {}
        self._stored_below = 0
        self._held_from: int | None = None
        self._closed = False
        self._changed = asyncio.Event()

    def __len__(self) -> int:
        """The messages not yet acknowledged. While some are on the disk alone, it may be a few too many."""
        return sum(map(len, (self._urgent, self._results, self._page, self._on_disk, self._unacknowledged)))

    def resume(self, recalled: Recalled, fetch: Fetch) -> None:
        """Take up what the last run left, before anything is put."""
        self._fetch = fetch
        self._urgent.extend(recalled.urgent)
        self._on_disk = recalled.serials
        self._next = self._stored_below = recalled.serials.stop
        for topic, retained in recalled.retained.items():
            if retained.alert:
                self._retained[topic] = Letter(-1, retained.alert.retained, urgent=True)
        for letter in recalled.urgent:
            self._retain(letter)

    def put(self, message: Message, *, urgent: bool) -> None:
        queue = self._urgent if urgent else self._results
        if len(queue) == queue.maxlen:
            self.note_dropped(1, "alerts" if urgent else "results")
        letter = Letter(self._next, message, urgent)
        self._next += 1
        queue.append(letter)
        self._retain(letter)
        self._changed.set()

    def note_dropped(self, count: int, kind: str = "results") -> None:
        if count:
            self._faults["dropped_messages"] += count
            self._throttle.warning(kind, f"too many {kind} wait for the broker; dropping the oldest")

    def wait_for_store(self, wait: bool) -> None:
        """Whether an urgent message put from now on is held, with all that follows it, until it is ``stored``."""
        if not wait:
            self._held_from = None
        elif self._held_from is None:
            self._held_from = self._next
        self._changed.set()

    def mail(self, whole: bool = False) -> Mail:
        """What the store lacks; with ``whole``, if it has nothing."""
        if whole:
            self._on_disk = range(0)
            self._stored_below = 0
        new = [
            letter
            for queue in (self._unacknowledged.values(), self._page, self._urgent, self._results)
            for letter in itertools.takewhile(lambda letter: letter.serial >= self._stored_below, reversed(queue))
        ]
        return Mail(sorted(new, key=_serial), self._done_below(), self._next)

    def stored(self, mail: Mail) -> None:
        self._stored_below = mail.next
        if self._held_from is not None:
            self._held_from = max(self._held_from, mail.next)
        while self._fetch and len(self._results) > self._page_size and self._results[0].serial < mail.next:
            serial = self._results.popleft().serial
            self._on_disk = range(self._on_disk.start if self._on_disk else serial, serial + 1)
        self._changed.set()

    def close(self) -> None:
        """Nothing more will be put, so ``deliver`` may end."""
        self._closed = True
        self._changed.set()

    async def deliver(self, session: Session) -> None:
        """Publish through a new session, until the outbox is closed and the broker has everything.

        What the last session left unacknowledged goes again, and so does the latest message of each topic, since a
        broker that restarted may have forgotten it.
        """
        done_below = self._done_below()
        for letter in sorted((each for each in self._retained.values() if each.serial < done_below), key=_serial):
            await session.publish(letter.message)
        for letter in list(self._unacknowledged.values()):
            await session.publish(letter.message, partial(self._answered, letter.serial))
        while True:
            if self._on_disk and not self._page:
                await self._read_page()
            elif (queue := self._first_queue()) and not self._is_held(queue[0]):
                letter = queue.popleft()
                self._unacknowledged[letter.serial] = letter
                await session.publish(letter.message, partial(self._answered, letter.serial))
            elif self._closed and not queue:
                return await session.flush()
            else:
                self._changed.clear()
                await self._changed.wait()

    def _retain(self, letter: Letter) -> None:
        if letter.message.payload:
            self._retained[letter.message.topic] = letter
        else:
            self._retained.pop(letter.message.topic, None)

    def _answered(self, serial: int, taken: bool) -> None:
        """A refused message is not tried again on this connection, or it would hold up all the others for good."""
        if self._unacknowledged.pop(serial, None) and not taken:
            self._faults["dropped_messages"] += 1

    def _first_queue(self) -> deque[Letter] | None:
        queues = (queue for queue in (self._page, self._results, self._urgent) if queue)
        return min(queues, key=lambda queue: queue[0].serial, default=None)

    def _is_held(self, letter: Letter) -> bool:
        return letter.urgent and self._held_from is not None and letter.serial >= self._held_from

    def _done_below(self) -> int:
        firsts = [queue[0].serial for queue in (self._page, self._results, self._urgent) if queue]
        return min([self._next, *firsts, *self._on_disk[:1], *self._unacknowledged])

    async def _read_page(self) -> None:
        assert self._fetch
        asked = self._on_disk
        letters = await self._fetch(asked, self._page_size)
        self._page.extend(letters)
        read_below = letters[-1].serial + 1 if len(letters) == self._page_size else asked.stop
        self._on_disk = range(max(read_below, self._on_disk.start), self._on_disk.stop)


def _serial(letter: Letter) -> int:
    return letter.serial
