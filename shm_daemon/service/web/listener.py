"""The listener's life: binding its port, following a reload, and wrapping every answer."""

import asyncio
import logging
import os
import socket

import msgspec
from aiohttp import web

from shm_daemon.config.http import HttpConfig
from shm_daemon.errors import InputError
from shm_daemon.service.live.board import Board
from shm_daemon.service.logs import Throttle
from shm_daemon.service.store.database import InUseError
from shm_daemon.service.web import access
from shm_daemon.service.web.connections import MAX_CONNECTIONS, Connections
from shm_daemon.service.web.recent import Recent
from shm_daemon.service.web.routes import JSON, AskSpectrum, Routes
from shm_daemon.service.web.token import load_token

log = logging.getLogger(__name__)

# The library reports a malformed request by quoting it, token and all, and as often as a client likes.
_unheard = logging.Logger("shm_daemon.http", logging.CRITICAL + 1)


class Listener:
    """Has its port from its creation until ``close``. Raises InputError for a bad token, InUseError for the port."""

    def __init__(self, http: HttpConfig, board: Board, recent: Recent | None, ask_spectrum: AskSpectrum) -> None:
        self.http = http
        self.recent = recent or Recent()
        self._token = load_token(http)
        self._socket = _bind(http)
        self._routes = Routes(board, self.recent, ask_spectrum)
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
            access.admit(request, self._token)
            response = await self._routes.answer(request)
        except web.HTTPException as refusal:
            response = _error(refusal.status, refusal.text or refusal.reason)
            response.headers.update({key: value for key, value in refusal.headers.items() if key != "Content-Type"})
        except Exception:
            self._throttle.error(request.path, f"cannot answer {request.path}", exc_info=True)
            response = _error(500, "the daemon failed to answer; see its log")
        response.headers.update(access.HEADERS)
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
