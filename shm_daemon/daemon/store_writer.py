"""Writes the state cache to the store, on a thread of its own, and keeps trying when the disk will not have it."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from shm_daemon.config.site import StoreConfig
from shm_daemon.daemon.handover import Handover, sites_aside
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.outbox import OutboxEntry
from shm_daemon.mqtt.outbox import Fetch, Outbox
from shm_daemon.store.database import Database, InUseError, LostError
from shm_daemon.store.records import WRITE_PERIOD_S, Changes, StoredState
from shm_daemon.store.schema import NewerFormatError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import BackgroundThread

log = logging.getLogger(__name__)

# The longest that an alert waits for the disk. A tired SD card can pause for seconds.
STALL_S = 10.0
# The same for reading and checking the store at the start.
START_STALL_S = 60.0
# Between attempts at a store that has failed.
RETRY_S = 5.0
# The least time between writes of a backlog's history.
BACKLOG_PERIOD_S = 1.0
# For folding the log into the file on a stop. If that is cut short, the next start does it.
CLOSE_S = 5.0
BYTES_PER_MB = 1_000_000


class StoreWriter:
    """Writes the cache's changes: at once after an alert, and otherwise every ``WRITE_PERIOD_S``.

    A fault of the store becomes an alert of the site, and nothing waits for the store until it works again.
    ``on_states_lost`` is called if the store is damaged and the daemon has started without its saved states.
    """

    def __init__(
        self,
        folder: Path,
        limits: StoreConfig,
        *,
        cache: StateCache,
        outbox: Outbox,
        site_alerts: SiteAlerts,
        on_states_lost: Callable[[], None] = lambda: None,
    ) -> None:
        self.limits = limits
        self.has_folder = False
        """Whether the folder is locked and its state has been read."""
        self.found_state = asyncio.Event()
        """Set if a state that could not be read at the start turns up. It is not written over."""
        self._database = Database(folder)
        self._cache = cache
        self._outbox = outbox
        self._site_alerts = site_alerts
        self._on_states_lost = on_states_lost
        self._thread = BackgroundThread("store")
        self._throttle = Throttle(log)
        self._working = True
        self._write_all = False  # whether the store is new, and must be given everything
        self._closing = False
        self._checked_at = time.monotonic()
        self._waiters: list[asyncio.Future[bool]] = []

    async def open(self, handover: Handover | None = None) -> None:
        """Fill the cache and the outbox. Raises InUseError or NewerFormatError; any other fault becomes an alert."""
        stored, fault = StoredState(), None
        try:
            stored = await asyncio.wait_for(self._thread.run(self._database.recall), START_STALL_S)
        except (InUseError, NewerFormatError):
            raise
        except Exception as error:
            fault = error
            if isinstance(error, LostError):
                stored = error.recalled
        adopted = Changes()
        # Without our own store, there is no telling whether another's state is the newer one.
        if handover and (fault is None or isinstance(fault, LostError)):
            stored, adopted = await self._thread.run(partial(handover.settle, stored))
        self._cache.resume(stored)
        resume_outbox(self._outbox, stored, self._fetch)
        self._outbox.wait_for_store(True)
        self._cache.adopt(adopted)
        self._cache.urgent.set()
        self.has_folder = fault is None
        if fault:
            self._note_fault(fault)
        if isinstance(fault, LostError) and not fault.recalled.snapshots:
            self._on_states_lost()

    async def run(self) -> None:
        """Write until ``finish`` is called, and once more then."""
        while True:
            await self._pause()
            last = self._closing
            await self._attempt()
            if last:
                return

    def finish(self) -> None:
        self._closing = True
        self._cache.urgent.set()

    async def close(self) -> None:
        with suppress(Exception):
            await asyncio.wait_for(self._thread.run(self._database.close), CLOSE_S)
        self._thread.close()

    async def flush(self) -> bool:
        """Wait until all that is in the state cache is on the disk. False if that cannot be done now."""
        if not self._working:
            return False
        waiter: asyncio.Future[bool] = asyncio.Future()
        self._waiters.append(waiter)
        self._cache.urgent.set()
        return await waiter

    async def _pause(self) -> None:
        due = time.monotonic() + (WRITE_PERIOD_S if self._working else RETRY_S)
        while time.monotonic() < due and not self._closing:
            if not self._working:
                self._cache.urgent.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._cache.urgent.wait(), BACKLOG_PERIOD_S)
            if self._working and (self._cache.urgent.is_set() or self._cache.history_due):
                return

    async def _attempt(self) -> None:
        waiters = len(self._waiters)
        timer = asyncio.get_running_loop().call_later(STALL_S, self._note_fault, TimeoutError())
        try:
            if self.has_folder or await self._take_folder():
                await self._write()
                self._wake_waiters(waiters, True)
        except Exception as error:
            self._note_fault(error)
        finally:
            timer.cancel()

    async def _take_folder(self) -> bool:
        """Try again at a store that could not be read at the start. True if it is ours to fill."""
        try:
            stored = await self._thread.run(self._database.recall)
        except LostError:
            self._on_states_lost()
            raise
        if stored.snapshots or stored.retained or sites_aside(stored.site):
            self.found_state.set()
        else:
            self.has_folder = self._write_all = True
        return self.has_folder

    async def _write(self) -> None:
        routine = time.monotonic() - self._checked_at >= WRITE_PERIOD_S
        changes = self._cache.take(self._write_all)
        write = partial(self._database.write, changes, self.limits.max_mb * BYTES_PER_MB, check=routine)
        try:
            self._outbox.note_dropped(await self._thread.run(write))
        except Exception:
            self._cache.give_back(changes)
            raise
        self._write_all = False
        self._outbox.note_stored(changes.outbox_changes)
        if routine:
            self._checked_at = time.monotonic()
            if not changes.whole:
                self._site_alerts.resolve("store_damaged", "a new store is in use")
        if self._working or await self._thread.run(self._database.has_room):
            self._working = True
            self._outbox.wait_for_store(True)
            self._site_alerts.resolve("store_failed", "the store can be written again")

    def _note_fault(self, fault: Exception) -> None:
        if isinstance(fault, LostError):
            # A second time, so the new file has failed as well. Without a pause, the folder would fill with them.
            if self._write_all or self._site_alerts.firing("store_damaged"):
                self._give_up()
            self.has_folder = self._write_all = True
            self._checked_at = time.monotonic()
            log.error("%s", fault)
            self._site_alerts.fire("store_damaged", f"{fault}; monitoring goes on with a new one")
            return
        self._give_up()
        cause = "the disk does not answer" if isinstance(fault, TimeoutError) else (str(fault) or repr(fault))
        message = f"cannot write to {self._database.path}: {cause}; monitoring goes on from memory"
        self._throttle.error("write", message)
        self._site_alerts.fire("store_failed", message)

    def _give_up(self) -> None:
        self._working = False
        self._outbox.wait_for_store(False)
        self._wake_waiters(len(self._waiters), False)

    def _wake_waiters(self, count: int, stored: bool) -> None:
        for waiter in self._waiters[:count]:
            if not waiter.done():
                waiter.set_result(stored)
        del self._waiters[:count]

    async def _fetch(self, serials: range, limit: int) -> Sequence[OutboxEntry]:
        """Results that cannot be read back are given up, so that the present ones get through."""
        try:
            return await asyncio.wait_for(self._thread.run(partial(self._database.backlog, serials, limit)), STALL_S)
        except Exception as error:
            self._throttle.error("read", f"cannot read the waiting results from {self._database.path}: {error!r}")
            self._outbox.note_dropped(len(serials))
            return ()


def resume_outbox(outbox: Outbox, stored: StoredState, fetch: Fetch) -> None:
    """Give a new outbox the messages that the last run left in the store."""
    last_alerts = [each.alert.retained for each in stored.retained.values() if each.alert]
    outbox.resume(fetch, serials=stored.serials, urgent=stored.urgent, last_alerts=last_alerts)
