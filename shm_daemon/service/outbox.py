"""Messages on their way to the broker, kept in order and in bounded memory across connections."""

import asyncio
import itertools
import logging
from collections import deque
from functools import partial

from shm_daemon.service.logs import Throttle
from shm_daemon.service.session import Message, Session
from shm_daemon.service.status import Faults

log = logging.getLogger(__name__)

# For force results and for alerts, each. Some 20 MB, or two hours' results of a dozen cables.
MAX_WAITING = 20_000

# A message behind its serial number.
_Entry = tuple[int, Message]


class Outbox:
    """Alerts wait apart from force results, so that results never crowd them out. When full, the oldest goes."""

    def __init__(self, faults: Faults, max_waiting: int = MAX_WAITING) -> None:
        self._faults = faults
        self._throttle = Throttle(log)
        self._serials = itertools.count()
        self._results: deque[_Entry] = deque(maxlen=max_waiting)
        self._alerts: deque[_Entry] = deque(maxlen=max_waiting)
        self._unacknowledged: dict[int, Message] = {}
        self._retained: dict[str, _Entry] = {}
        self._closed = False
        self._changed = asyncio.Event()

    def __len__(self) -> int:
        return len(self._results) + len(self._alerts) + len(self._unacknowledged)

    def put(self, message: Message, *, alert: bool) -> None:
        queue = self._alerts if alert else self._results
        if len(queue) == queue.maxlen:
            self._faults["dropped_messages"] += 1
            kind = "alerts" if alert else "force results"
            self._throttle.warning(kind, f"too many {kind} wait for the broker; dropping the oldest")
        entry = (next(self._serials), message)
        queue.append(entry)
        if message.retain:
            self._retained[message.topic] = entry
        self._changed.set()

    def close(self) -> None:
        """Nothing more will be put, so ``deliver`` may end."""
        self._closed = True
        self._changed.set()

    async def deliver(self, session: Session) -> None:
        """Publish through a new session, until the outbox is closed and the broker has everything.

        What the last session left unacknowledged goes again, and so does the latest message of each retained topic,
        since a broker that restarted may have forgotten it.
        """
        waiting = {serial for serial, _ in itertools.chain(self._results, self._alerts)}
        forgotten = {serial: message for serial, message in self._retained.values() if serial not in waiting}
        repeats = deque(sorted((forgotten | self._unacknowledged).items()))
        while True:
            if queues := [queue for queue in (repeats, self._results, self._alerts) if queue]:
                serial, message = min(queues, key=lambda queue: queue[0][0]).popleft()
                self._unacknowledged[serial] = message
                await session.publish(message, partial(self._unacknowledged.pop, serial, None))
            elif self._closed:
                return await session.flush()
            else:
                self._changed.clear()
                await self._changed.wait()
