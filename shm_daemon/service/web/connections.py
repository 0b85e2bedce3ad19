"""Bounds the number of connections and the life of each, whatever their clients do or fail to do."""

import asyncio
import time
from collections.abc import Callable

# Ten browsers that load the page at the same moment.
MAX_CONNECTIONS = 64
# A connection carries one request. This is enough for the largest answer over a poor mobile link.
LIFETIME_S = 30.0
# How often the lives are checked.
SWEEP_S = 1.0


class Connections:
    """When full it drops the oldest, so that idle clients cannot lock the operator out."""

    def __init__(self, new_handler: Callable[[], asyncio.Protocol]) -> None:
        self._new_handler = new_handler
        self._deadlines: dict[asyncio.Transport, float] = {}

    def protocol(self) -> asyncio.Protocol:
        return _Entrance(self._enter)

    async def run(self) -> None:
        """Drops every connection when it is cancelled."""
        try:
            while True:
                await asyncio.sleep(SWEEP_S)
                self._sweep(MAX_CONNECTIONS)
        finally:
            self._sweep(0)

    def _enter(self, transport: asyncio.Transport) -> None:
        self._sweep(MAX_CONNECTIONS - 1)
        self._deadlines[transport] = time.monotonic() + LIFETIME_S
        handler = self._new_handler()
        transport.set_protocol(handler)
        handler.connection_made(transport)

    def _sweep(self, keep: int) -> None:
        # A transport that is closing still holds its socket and its answer until the client has read that.
        self._deadlines = {
            each: at for each, at in self._deadlines.items() if each.get_extra_info("socket").fileno() >= 0
        }
        for transport, deadline in list(self._deadlines.items()):
            if len(self._deadlines) > keep or deadline <= time.monotonic():
                transport.abort()
                del self._deadlines[transport]


class _Entrance(asyncio.Protocol):
    def __init__(self, enter: Callable[[asyncio.Transport], None]) -> None:
        self._enter = enter

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._enter(transport)
