"""What each address answers. On the event loop it only takes copies; threads and workers do the rest.

A short queue for the work that requests cause, which leaves most of the time to monitoring.
"""

import asyncio
import gzip
import math
import time
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Literal, TypeVar

import msgspec
from aiohttp import web

from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Member
from shm_daemon.model.events import ModalResult, Trend
from shm_daemon.status.live_state import LiveState
from shm_daemon.status.verdict import judge, problems
from shm_daemon.store.records import ForceRecord
from shm_daemon.util.tasks import BackgroundThread
from shm_daemon.web import history, metrics
from shm_daemon.web.history import RecentResults

T = TypeVar("T")

# Requests that may wait. More would not get their turn before they time out.
MAX_WAITING = 16
# For the wait and the work together; within a connection's life.
TIMEOUT_S = 20.0
# A job is followed by a rest this many times as long, since it shared an interpreter or a worker with monitoring.
REST_FACTOR = 3.0
# Leaves a request that waits out the rest time for its own work.
LONGEST_REST_S = TIMEOUT_S / 2


class RequestLimiter:
    def __init__(self, longest_rest_s: float = LONGEST_REST_S) -> None:
        self._longest_rest_s = longest_rest_s
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._free_at = 0.0

    async def run(self, job: Callable[[], Awaitable[T]]) -> T:
        """One job at a time. Raises 503 if the queue is full or the job takes too long."""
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


# From less than a hop of the fastest cable to longer than a bridge's monitoring lasts.
VIEW_RANGE_S = (0.01, 100 * 366 * 86400.0)
# What a sensor's payload may give as a time.
TIME_RANGE_S = (1.0, 1e10)
# The fastest level already shrinks these answers about tenfold.
GZIP_LEVEL = 1
# After a longer rest than this, a page that waits for the status would count its contact as lost.
LONGEST_STATUS_REST_S = 1.0

JSON = "application/json"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

AskSpectrum = Callable[[str], Awaitable[bytes | None]]


class HttpRoutes:
    """The present, the store and the workers each have a lane, so that a slow disk does not make the page stale."""

    def __init__(self, board: LiveState, recent: RecentResults, ask_spectrum: AskSpectrum) -> None:
        self._board = board
        self._recent = recent
        self._ask_spectrum = ask_spectrum
        self._present, self._past, self._workers = (
            RequestLimiter(LONGEST_STATUS_REST_S),
            RequestLimiter(),
            RequestLimiter(),
        )
        self._present_thread, self._past_thread = BackgroundThread("web"), BackgroundThread("history")
        self._files = {
            "/" if file.name == "index.html" else f"/static/{file.name}": (file.read_bytes(), _TYPES[suffix])
            for file in (files(__package__) / "static").iterdir()
            if (suffix := PurePath(file.name).suffix) in _TYPES
        }
        self._handlers = {
            "/api/status": self._status,
            "/api/history": self._history,
            "/api/spectrum": self._spectrum,
            "/api/signature": self._signature,
            "/healthz": self._health,
            "/metrics": self._metrics,
        }

    async def answer(self, request: web.BaseRequest) -> web.Response:
        if handler := self._handlers.get(request.path):
            return await handler(request)
        if request.path not in self._files:
            raise web.HTTPNotFound(text="there is no such address")
        body, kind = self._files[request.path]
        return web.Response(body=body, content_type=kind, charset="utf-8")

    def close(self) -> None:
        self._present_thread.close()
        self._past_thread.close()

    async def _health(self, request: web.BaseRequest) -> web.Response:
        found = problems(self._board.vitals())
        return web.Response(
            body=msgspec.json.encode({"problems": found}), status=503 if found else 200, content_type=JSON
        )

    async def _status(self, request: web.BaseRequest) -> web.Response:
        async def job() -> web.Response:
            moment = self._board.moment()
            return await _respond(request, self._present_thread, JSON, lambda: msgspec.json.encode(judge(moment)))

        return await self._present.run(job)

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        async def job() -> web.Response:
            moment = self._board.moment()
            return await _respond(request, self._present_thread, metrics.CONTENT_TYPE, lambda: metrics.encode(moment))

        return await self._present.run(job)

    async def _history(self, request: web.BaseRequest) -> web.Response:
        member, folder = self._member(request), self._board.config.state_dir
        name, kind = member.id, _kind(request, member)
        if kind == "fatigue":
            body = msgspec.json.encode({"cable": name, "totals": self._board.fatigue.get(name)})
            return web.Response(body=body, content_type=JSON)
        seconds, end = _number(request, "seconds", *VIEW_RANGE_S), _number(request, "end", *TIME_RANGE_S)

        async def job() -> web.Response:
            alerts = [alert for alert in self._board.vitals().alerts if alert.cable == name]
            events = self._recent.of(name, Trend) if kind == "trend" else self._recent.of(name, ModalResult)
            readings = self._recent.of(name, ForceRecord)
            view = history.View(name, seconds, end or self._sensor_time(name), readings, alerts, kind, events)
            return await _respond(
                request, self._past_thread, JSON, lambda: msgspec.json.encode(history.read(folder, view))
            )

        return await self._past.run(job)

    async def _spectrum(self, request: web.BaseRequest) -> web.Response:
        if not isinstance(member := self._member(request), CableConfig):
            raise web.HTTPNotFound(text="only a cable has a spectrum")
        cable = member.id
        body = await self._workers.run(lambda: self._ask_spectrum(cable))
        nothing: dict[str, object] = {"cable": cable, "window_s": None, "age_s": None, "modes": [], "sensors": []}
        return web.Response(body=body or msgspec.json.encode(nothing), content_type=JSON)

    async def _signature(self, request: web.BaseRequest) -> web.Response:
        if not isinstance(member := self._member(request), CableConfig):
            raise web.HTTPNotFound(text="only a cable has a signature")
        signature = msgspec.Raw(self._board.signatures.get(member.id, b"null"))
        return web.Response(body=msgspec.json.encode({"cable": member.id, "signature": signature}), content_type=JSON)

    def _member(self, request: web.BaseRequest) -> Member:
        if "cable" not in request.query:
            raise web.HTTPBadRequest(text="name a cable, as in ?cable=S12")
        if request.query["cable"] not in self._board.members:
            raise web.HTTPNotFound(text="this daemon has no such cable")
        return self._board.members[request.query["cable"]]

    def _sensor_time(self, cable: str) -> float | None:
        """The last result's time, and once that is stale, the time since as well, so that the silence shows."""
        if not (latest := self._board.latest.get(cable)):
            return None
        return latest.result.t + max(0.0, time.monotonic() - latest.heard_at - latest.stale_after_s)


async def _respond(
    request: web.BaseRequest, thread: BackgroundThread, kind: str, encode: Callable[[], bytes]
) -> web.Response:
    packed = "gzip" in request.headers.get("Accept-Encoding", "")
    body = await thread.run(lambda: gzip.compress(encode(), GZIP_LEVEL) if packed else encode())
    encoding = {"Content-Encoding": "gzip"} if packed else {}
    return web.Response(body=body, headers={"Content-Type": f"{kind}; charset=utf-8", **encoding})


def _kind(request: web.BaseRequest, member: Member) -> history.Kind | Literal["fatigue"]:
    kinds: dict[history.Kind | Literal["fatigue"], bool] = {"modes": True}
    if isinstance(member, CableConfig):
        kinds = {"force": True, "trend": member.has_trend, "fatigue": member.fatigue is not None}
    offered = [kind for kind, present in kinds.items() if present]
    for kind in offered:
        if request.query.get("kind", kind) == kind:
            return kind
    raise web.HTTPBadRequest(text=f"with this configuration, kind must be {' or '.join(offered)}")


def _number(request: web.BaseRequest, name: str, low: float, high: float) -> float | None:
    if name not in request.query:
        return None
    try:
        value = float(request.query[name])
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise web.HTTPBadRequest(text=f"{name} must be a number from {low:g} to {high:g}")
    return value
