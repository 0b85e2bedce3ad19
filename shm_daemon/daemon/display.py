"""All that a daemon shows of its present state: the live state, and with an ``http`` section the web server."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from shm_daemon.config.shards import Shard
from shm_daemon.config.site import Config
from shm_daemon.model.events import FatigueTotals
from shm_daemon.status.live_state import DaemonHealth, LiveState, recall
from shm_daemon.store.records import Result

if TYPE_CHECKING:
    from shm_daemon.web.server import HttpServer


class Display:
    """Keeps the live state up to date, and the web server running as configured.

    ``share`` lists this daemon's cables alone. ``ask_spectrum`` has a cable's worker compute its spectrum.
    """

    def __init__(
        self,
        share: Config,
        shard: Shard | None,
        health: Callable[[], DaemonHealth],
        ask_spectrum: Callable[[str], Awaitable[bytes | None]],
    ) -> None:
        self.live_state = LiveState(share, health)
        self._shard = shard
        self._ask_spectrum = ask_spectrum
        self._server: HttpServer | None = None
        self._recalling: asyncio.Task[None] | None = None

    def configure(self, share: Config) -> None:
        """Start, keep, move or end the server. Raises InputError or InUseError, and then changes nothing."""
        old = self._server
        http = share.http and share.http.of_shard(self._shard.number if self._shard else 1)
        if not (old and http and old.take_over(http)):
            if http:
                from shm_daemon.web.server import HttpServer

                self._server = HttpServer(http, self.live_state, old.recent if old else None, self._ask_spectrum)
            else:
                self._server = None
            if old:
                old.close()
        self.live_state.reconfigure(share)
        if share.state_dir:
            self._stop_recalling()
            self._recalling = asyncio.create_task(recall(self.live_state))
        if self._server:
            self._server.recent.keep_only(self.live_state.members)

    def note(self, result: Result, now: float) -> None:
        """``now`` is the monotonic time up to which the worker had been given the samples."""
        self.live_state.note(result, now)
        found = result.event or result.record
        if self._server and found and not isinstance(found, FatigueTotals):
            self._server.recent.add(found, now)

    async def close(self) -> None:
        self._stop_recalling()
        server, self._server = self._server, None
        if server:
            await asyncio.wait([server.close()])

    def _stop_recalling(self) -> None:
        if self._recalling:
            self._recalling.cancel()
