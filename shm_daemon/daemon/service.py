"""The daemon as a system service: started from a file, reloaded by SIGHUP, and accounted for to systemd."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Mapping
from pathlib import Path

from shm_daemon.config.loader import load_config
from shm_daemon.config.secrets import load_credentials
from shm_daemon.config.shards import Shard
from shm_daemon.config.site import Config
from shm_daemon.daemon.root import Daemon
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import race
from shm_daemon.util.text import printable

log = logging.getLogger(__name__)

# Chances to feed the watchdog within its time-out, so that one slow moment does not use it up.
FEEDS_PER_TIMEOUT = 8


class SystemdNotifier:
    """Speaks systemd's notify protocol. Outside a unit, it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._timeout_s = int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0
        self._throttle = Throttle(log)

    def send(self, *lines: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto("\n".join(map(printable, lines)).encode(), self._address)
        except OSError as error:
            self._throttle.warning("notify", f"cannot notify systemd: {error}")

    async def feed_watchdog(self, progress: Callable[[], Mapping[object, int]]) -> None:
        """Feed it each time that every count in ``progress()`` has grown. A blocked event loop feeds nothing either."""
        fed: Mapping[object, int] = {}
        while self._timeout_s:
            await asyncio.sleep(self._timeout_s / FEEDS_PER_TIMEOUT)
            counts = progress()
            if all(count > fed.get(part, 0) for part, count in counts.items()):
                self.send("WATCHDOG=1")
                fed = counts


class Service:
    """Runs a ``Daemon`` from a configuration file, and a new one whenever that ends without being told to stop.

    Raises InputError for a wrong configuration.
    """

    def __init__(self, path: Path, shard: Shard | None = None) -> None:
        self._path = path
        self._daemon = Daemon(self._load(), shard)
        self._notifier = SystemdNotifier()

    async def run(self, stop: asyncio.Event, reload: asyncio.Event) -> None:
        """Being ready does not wait for the broker: the daemon is doing its job when it waits for one."""
        ready = asyncio.Event()

        def on_ready() -> None:
            ready.set()
            self._notifier.send("READY=1")

        await race(self._serve(stop, on_ready), self._follow_signals(ready, stop, reload))

    async def _serve(self, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
        await self._daemon.run(stop, on_ready)
        while not stop.is_set():
            before = self._daemon
            self._daemon = Daemon(before.config, before.shard)
            self._daemon.reload_refused = before.reload_refused
            await self._daemon.run(stop)

    async def _follow_signals(self, ready: asyncio.Event, stop: asyncio.Event, reload: asyncio.Event) -> None:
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
