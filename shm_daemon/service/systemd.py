"""systemd's notify protocol. Outside a unit, all of this does nothing."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Mapping

from shm_daemon.formats.names import printable
from shm_daemon.service.logs import Throttle

log = logging.getLogger(__name__)

# Chances to feed the watchdog within its time-out, so that one slow moment does not use it up.
FEEDS_PER_TIMEOUT = 8


class Notifier:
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
