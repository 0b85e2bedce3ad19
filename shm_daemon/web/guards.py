"""What protects the daemon from its HTTP clients: who may ask, how many may connect, and how much work they cause."""

import asyncio
import base64
import hashlib
import hmac
import re
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web

from shm_daemon.config.http import is_loopback

# Ten browsers that load the page at the same moment.
MAX_CONNECTIONS = 64
# A connection carries one request. This is enough for the largest answer over a poor mobile link.
LIFETIME_S = 30.0
# How often connections are checked against their lifetime.
SWEEP_S = 1.0

# Requests that may wait. More would not get their turn before they time out.
MAX_WAITING = 16
# For the wait and the work together; within a connection's life.
TIMEOUT_S = 20.0
# A job is followed by a rest this many times as long, since it shared an interpreter or a worker with monitoring.
REST_FACTOR = 3.0
# Leaves a request that waits out the rest time for its own work.
LONGEST_REST_S = TIMEOUT_S / 2

_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+))(?::\d+)?")

T = TypeVar("T")


def admit(request: web.BaseRequest, token: str | None) -> None:
    """Check that a request may be answered. Raises the refusal, if there is one."""
    if token is None:
        # A foreign page can point its own name at loopback, but its requests still carry that name.
        host = _HOST.fullmatch(request.headers.get("Host", ""))
        if not (host and is_loopback(host[1] or host[2])):
            raise web.HTTPForbidden(text="without a token, the host must be localhost or a loopback address")
    elif request.path != "/healthz" and not _is_same_token(
        _offered_token(request.headers.get("Authorization", "")), token.encode()
    ):
        challenge = {"WWW-Authenticate": 'Basic realm="shm-daemon"'}
        raise web.HTTPUnauthorized(text="give the token, as a bearer token or as the password", headers=challenge)
    if request.method not in ("GET", "HEAD"):
        raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"), text="this listener is read-only")


class ConnectionLimiter:
    """Bounds the number of connections and the life of each, whatever their clients do or fail to do.

    When full it drops the oldest, so that idle clients cannot lock the operator out.
    """

    def __init__(self, new_handler: Callable[[], asyncio.Protocol]) -> None:
        self._new_handler = new_handler
        self._deadlines: dict[asyncio.Transport, float] = {}

    def protocol(self) -> asyncio.Protocol:
        return _NewConnection(self._on_connect)

    async def run(self) -> None:
        """Drop the connections that have outlived their time, and all of them when cancelled."""
        try:
            while True:
                await asyncio.sleep(SWEEP_S)
                self._sweep(MAX_CONNECTIONS)
        finally:
            self._sweep(0)

    def _on_connect(self, transport: asyncio.Transport) -> None:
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


class _NewConnection(asyncio.Protocol):
    """Stands in for the real handler until there is a transport to count."""

    def __init__(self, on_connect: Callable[[asyncio.Transport], None]) -> None:
        self._on_connect = on_connect

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._on_connect(transport)


class RequestLimiter:
    """A short queue for the work that requests cause, which leaves most of the time to monitoring."""

    def __init__(self, longest_rest_s: float = LONGEST_REST_S) -> None:
        self._longest_rest_s = longest_rest_s
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._free_at = 0.0

    async def run(self, job: Callable[[], Awaitable[T]]) -> T:
        """Run one job at a time. Raises 503 if the queue is full or the job takes too long."""
        if self._waiting >= MAX_WAITING:
            raise web.HTTPServiceUnavailable(text="too many requests are waiting")
        self._waiting += 1
        try:
            async with asyncio.timeout(TIMEOUT_S), self._turn:
                await asyncio.sleep(self._free_at - time.monotonic())
                began = time.monotonic()
                try:
                    return await job()
                finally:
                    ended = time.monotonic()
                    self._free_at = ended + min(REST_FACTOR * (ended - began), self._longest_rest_s)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text="the answer took too long") from None
        finally:
            self._waiting -= 1


def _offered_token(authorization: str) -> bytes:
    """The bearer token, or the password of basic authentication.

    A browser asks its user for a password, so the page needs no login form, cookie or token in its address.
    """
    scheme, _, value = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
        return value.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _is_same_token(offered: bytes, token: bytes) -> bool:
    """Digests have one length, so the time taken does not tell the token's."""
    return hmac.compare_digest(hashlib.sha256(offered).digest(), hashlib.sha256(token).digest())
