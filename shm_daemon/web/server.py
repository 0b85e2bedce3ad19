"""The listener's life: binding its port, following a reload, and wrapping every answer.

Who may ask, and what a browser may do with the answer.

Bounds the number of connections and the life of each, whatever their clients do or fail to do.
"""

import asyncio
import base64
import hashlib
import hmac
import logging
import os
import re
import socket
import time
from collections.abc import Callable

import msgspec
from aiohttp import web

from shm_daemon.config.http import HttpConfig, is_loopback
from shm_daemon.config.secrets import load_token
from shm_daemon.status.live_state import LiveState
from shm_daemon.store.database import InUseError
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.web.history import RecentResults
from shm_daemon.web.routes import JSON, AskSpectrum, HttpRoutes

log = logging.getLogger(__name__)

HEADERS = {
    # Trusted types with no policy make the browser refuse any text that a script tries to turn into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "shm-daemon",
    "X-Content-Type-Options": "nosniff",
}

_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+))(?::\d+)?")


def admit(request: web.BaseRequest, token: str | None) -> None:
    """Raises the refusal, if there is one."""
    if token is None:
        # A foreign page can point its own name at loopback, but its requests still carry that name.
        host = _HOST.fullmatch(request.headers.get("Host", ""))
        if not (host and is_loopback(host[1] or host[2])):
            raise web.HTTPForbidden(text="without a token, the host must be localhost or a loopback address")
    elif request.path != "/healthz" and not _same(_offered(request.headers.get("Authorization", "")), token.encode()):
        challenge = {"WWW-Authenticate": 'Basic realm="shm-daemon"'}
        raise web.HTTPUnauthorized(text="give the token, as a bearer token or as the password", headers=challenge)
    if request.method not in ("GET", "HEAD"):
        raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"), text="this listener is read-only")


def _offered(authorization: str) -> bytes:
    """A browser asks its user for a password, so the page needs no login form, cookie or token in its address."""
    scheme, _, value = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
        return value.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _same(offered: bytes, token: bytes) -> bool:
    """Digests have one length, so the time taken does not tell the token's."""
    return hmac.compare_digest(hashlib.sha256(offered).digest(), hashlib.sha256(token).digest())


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


# The library reports a malformed request by quoting it, token and all, and as often as a client likes.
_unheard = logging.Logger("shm_daemon.http", logging.CRITICAL + 1)


class HttpServer:
    """Has its port from its creation until ``close``. Raises InputError for a bad token, InUseError for the port."""

    def __init__(
        self, http: HttpConfig, board: LiveState, recent: RecentResults | None, ask_spectrum: AskSpectrum
    ) -> None:
        self.http = http
        self.recent = recent or RecentResults()
        self._token = load_token(http)
        self._socket = _bind(http)
        self._routes = HttpRoutes(board, self.recent, ask_spectrum)
        self._throttle = Throttle(log)
        self._task = asyncio.create_task(self._serve())
        self._task.add_done_callback(self._release)

    def take_over(self, http: HttpConfig) -> bool:
        """Go on under ``http`` with its token read anew, if it has the same port. Raises InputError."""
        if http.port != self.http.port:
            return False
        if http.host != self.http.host:
            raise InputError("http.host: changing it takes a restart, or another port")
        self._token, self.http = load_token(http), http
        return True

    def close(self) -> "asyncio.Task[None]":
        """The port is free when the task has ended."""
        self._task.cancel()
        return self._task

    async def _serve(self) -> None:
        handlers = web.Server(self._answer, access_log=None, logger=_unheard, lingering_time=0, auto_decompress=False)
        connections = Connections(handlers)
        loop = asyncio.get_running_loop()
        server = await loop.create_server(connections.protocol, sock=self._socket, backlog=MAX_CONNECTIONS)
        log.info("the web page is at %s", self.http.url)
        try:
            await connections.run()
        finally:
            server.close()

    def _release(self, task: "asyncio.Task[None]") -> None:
        self._socket.close()
        self._routes.close()
        if not task.cancelled():
            log.error("the web listener has failed; monitoring goes on", exc_info=task.exception())

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        try:
            admit(request, self._token)
            response = await self._routes.answer(request)
        except web.HTTPException as refusal:
            response = _error(refusal.status, refusal.text or refusal.reason)
            response.headers.update({key: value for key, value in refusal.headers.items() if key != "Content-Type"})
        except Exception:
            self._throttle.error(request.path, f"cannot answer {request.path}", exc_info=True)
            response = _error(500, "the daemon failed to answer; see its log")
        response.headers.update(HEADERS)
        response.force_close()
        return response


def _error(status: int, text: str) -> web.Response:
    return web.Response(body=msgspec.json.encode({"error": text}), status=status, content_type=JSON)


def _bind(http: HttpConfig) -> socket.socket:
    try:
        return socket.create_server(
            (http.host, http.port), family=socket.AF_INET6 if ":" in http.host else socket.AF_INET
        )
    except OverflowError:
        raise InputError(f"http.port: this shard would need port {http.port}, and there is none so high") from None
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InUseError(f"http: cannot listen on {http.host}, port {http.port}: {cause}") from None
