"""The daemon as a system service: started from a file, reloaded by SIGHUP, and accounted for to systemd."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from shm_daemon.config.loader import load_config
from shm_daemon.config.model import Config
from shm_daemon.service.credentials import load_credentials
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.shards import Shard
from shm_daemon.service.systemd import Notifier
from shm_daemon.service.tasks import race

log = logging.getLogger(__name__)


class Service:
    """Raises InputError for a wrong configuration."""

    def __init__(self, path: Path, shard: Shard | None = None) -> None:
        self._path = path
        self._daemon = Daemon(self._load(), shard)
        self._notifier = Notifier()

    async def run(self, stop: asyncio.Event, reload: asyncio.Event) -> None:
        """Being ready does not wait for the broker: the daemon is doing its job when it waits for one."""
        ready = asyncio.Event()

        def on_ready() -> None:
            ready.set()
            self._notifier.send("READY=1")

        await race(self._serve(stop, on_ready), self._attend(ready, stop, reload))

    async def _serve(self, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
        await self._daemon.run(stop, on_ready)
        while not stop.is_set():
            before = self._daemon
            self._daemon = Daemon(before.config, before.shard)
            self._daemon.reload_refused = before.reload_refused
            await self._daemon.run(stop)

    async def _attend(self, ready: asyncio.Event, stop: asyncio.Event, reload: asyncio.Event) -> None:
        """Never returns, so that the daemon decides when the service ends."""
        await ready.wait()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._notifier.feed_watchdog(lambda: self._daemon.progress()))
            group.create_task(self._reload(reload))
            await stop.wait()
            self._notifier.send("STOPPING=1")

    async def _reload(self, asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            self._notifier.send("RELOADING=1")
            try:
                self._daemon.reconfigure(await asyncio.to_thread(self._load))
            except Exception as error:  # Whatever is wrong with the new file, it must not end the monitoring.
                for line in str(error).splitlines():
                    log.error("%s", line)
                outcome = "the new configuration is refused, and the old one stays in force"
                log.error("%s", outcome)
                self._daemon.reload_refused = True
            else:
                outcome = "the configuration has been reloaded"
                log.info("%s", outcome)
                self._daemon.reload_refused = False
            self._notifier.send("READY=1", f"STATUS={outcome}")

    def _load(self) -> Config:
        config = load_config(self._path)
        load_credentials(config.broker)
        for warning in config.warnings:
            log.warning("%s", warning)
        return config
