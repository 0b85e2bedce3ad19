"""The HTTP listener's life: binding its port, following a reload, and wrapping every answer."""

import asyncio
import logging
import os
import socket

from aiohttp import web

from shm_daemon.config.http import HttpConfig
from shm_daemon.config.secrets import load_token
from shm_daemon.status.live_state import LiveState
from shm_daemon.store.database import InUseError
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.web.guards import MAX_CONNECTIONS, ConnectionLimiter, admit
from shm_daemon.web.history import RecentResults
from shm_daemon.web.routes import AskSpectrum, HttpRoutes, json_response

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

# The library reports a malformed request by quoting it, token and all, and as often as a client likes.
_silent_log = logging.Logger("shm_daemon.http", logging.CRITICAL + 1)


class HttpServer:
    """The listener, which holds its port from its creation until ``close``.

    Raises InputError for a bad token, and InUseError if it cannot have the port.
    """

    def __init__(
        self, http: HttpConfig, live_state: LiveState, recent: RecentResults | None, ask_spectrum: AskSpectrum
    ) -> None:
        self.http = http
        self.recent = recent or RecentResults()
        self._token = load_token(http)
        self._socket = _bind(http)
        self._routes = HttpRoutes(live_state, self.recent, ask_spectrum)
        self._throttle = Throttle(log)
        self._task = asyncio.create_task(self._serve())
        self._task.add_done_callback(self._release)

    def take_over(self, http: HttpConfig) -> bool:
        """Go on under ``http`` with its token read anew, if it has the same port. Raises InputError."""
        if http.port != self.http.port:
            return False
        if http.host != self.http.host:
            raise InputError("http.host: changing it takes a restart, or another port")
        self._token = load_token(http)
        self.http = http
        return True

    def close(self) -> "asyncio.Task[None]":
        """Stop listening. The port is free when the task has ended."""
        self._task.cancel()
        return self._task

    async def _serve(self) -> None:
        handlers = web.Server(
            self._answer, access_log=None, logger=_silent_log, lingering_time=0, auto_decompress=False
        )
        connections = ConnectionLimiter(handlers)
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
            response = json_response({"error": refusal.text or refusal.reason}, refusal.status)
            response.headers.update({key: value for key, value in refusal.headers.items() if key != "Content-Type"})
        except Exception:
            self._throttle.error(request.path, f"cannot answer {request.path}", exc_info=True)
            response = json_response({"error": "the daemon failed to answer; see its log"}, 500)
        response.headers.update(HEADERS)
        response.force_close()
        return response


def _bind(http: HttpConfig) -> socket.socket:
    family = socket.AF_INET6 if ":" in http.host else socket.AF_INET
    try:
        return socket.create_server((http.host, http.port), family=family)
    except OverflowError:
        raise InputError(f"http.port: this shard would need port {http.port}, and there is none so high") from None
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InUseError(f"http: cannot listen on {http.host}, port {http.port}: {cause}") from None
