"""What each address answers. On the event loop a route only takes copies; threads and workers do the rest."""

import gzip
import math
import time
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Literal

import msgspec
from aiohttp import web

from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Member
from shm_daemon.model.events import ModalResult, Trend
from shm_daemon.status.live_state import LiveSnapshot, LiveState
from shm_daemon.status.verdict import judge, problems
from shm_daemon.store.records import ForceRecord
from shm_daemon.util.tasks import BackgroundThread
from shm_daemon.web import history, metrics
from shm_daemon.web.guards import RequestLimiter
from shm_daemon.web.history import RecentResults

# From less than a hop of the fastest cable to longer than a bridge's monitoring lasts.
VIEW_RANGE_S = (0.01, 100 * 366 * 86400.0)
# What a sensor's payload may give as a time.
TIME_RANGE_S = (1.0, 1e10)
# The fastest level already shrinks these answers about tenfold.
GZIP_LEVEL = 1
# After a longer rest than this, a page that waits for the status would count its contact as lost.
LONGEST_STATUS_REST_S = 1.0

JSON = "application/json"
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

AskSpectrum = Callable[[str], Awaitable[bytes | None]]
"""Asks a cable's worker for its spectrum as JSON. None if there is none yet."""


class HttpRoutes:
    """Answers the requests that have been admitted.

    The status, the history and the spectra each have their own queue, so that a slow disk does not make the page stale.
    """

    def __init__(self, live_state: LiveState, recent: RecentResults, ask_spectrum: AskSpectrum) -> None:
        self._live_state = live_state
        self._recent = recent
        self._ask_spectrum = ask_spectrum
        self._status_limiter = RequestLimiter(LONGEST_STATUS_REST_S)
        self._history_limiter = RequestLimiter()
        self._spectrum_limiter = RequestLimiter()
        self._status_thread = BackgroundThread("web")
        self._history_thread = BackgroundThread("history")
        self._files = _static_files()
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
        body, content_type = self._files[request.path]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    def close(self) -> None:
        self._status_thread.close()
        self._history_thread.close()

    async def _health(self, request: web.BaseRequest) -> web.Response:
        found = problems(self._live_state.daemon_health())
        return json_response({"problems": found}, status=503 if found else 200)

    async def _status(self, request: web.BaseRequest) -> web.Response:
        return await self._from_live_state(request, JSON, lambda live: msgspec.json.encode(judge(live)))

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        return await self._from_live_state(request, metrics.CONTENT_TYPE, metrics.encode)

    async def _history(self, request: web.BaseRequest) -> web.Response:
        member = self._member(request)
        name = member.id
        state_dir = self._live_state.config.state_dir
        kind = _history_kind(request, member)
        if kind == "fatigue":
            return json_response({"cable": name, "totals": self._live_state.fatigue.get(name)})
        seconds = _number(request, "seconds", *VIEW_RANGE_S)
        end = _number(request, "end", *TIME_RANGE_S)

        async def job() -> web.Response:
            view = history.View(
                cable=name,
                seconds=seconds,
                end=end or self._sensor_time(name),
                recent=self._recent.of(name, ForceRecord),
                open_alerts=[alert for alert in self._live_state.daemon_health().alerts if alert.cable == name],
                kind=kind,
                events=self._recent.of(name, Trend) if kind == "trend" else self._recent.of(name, ModalResult),
            )
            return await _encode_in_thread(
                request, self._history_thread, JSON, lambda: msgspec.json.encode(history.read(state_dir, view))
            )

        return await self._history_limiter.run(job)

    async def _spectrum(self, request: web.BaseRequest) -> web.Response:
        cable = self._cable_id(request, wanted="a spectrum")
        if body := await self._spectrum_limiter.run(lambda: self._ask_spectrum(cable)):
            return web.Response(body=body, content_type=JSON)
        return json_response({"cable": cable, "window_s": None, "age_s": None, "modes": [], "sensors": []})

    async def _signature(self, request: web.BaseRequest) -> web.Response:
        cable = self._cable_id(request, wanted="a signature")
        signature = msgspec.Raw(self._live_state.signatures.get(cable, b"null"))
        return json_response({"cable": cable, "signature": signature})

    async def _from_live_state(
        self, request: web.BaseRequest, content_type: str, encode: Callable[[LiveSnapshot], bytes]
    ) -> web.Response:
        async def job() -> web.Response:
            live = self._live_state.snapshot()
            return await _encode_in_thread(request, self._status_thread, content_type, lambda: encode(live))

        return await self._status_limiter.run(job)

    def _cable_id(self, request: web.BaseRequest, wanted: str) -> str:
        member = self._member(request)
        if not isinstance(member, CableConfig):
            raise web.HTTPNotFound(text=f"only a cable has {wanted}")
        return member.id

    def _member(self, request: web.BaseRequest) -> Member:
        if "cable" not in request.query:
            raise web.HTTPBadRequest(text="name a cable, as in ?cable=S12")
        if request.query["cable"] not in self._live_state.members:
            raise web.HTTPNotFound(text="this daemon has no such cable")
        return self._live_state.members[request.query["cable"]]

    def _sensor_time(self, cable: str) -> float | None:
        """The last result's time, and once that is stale, the time since as well, so that the silence shows."""
        latest = self._live_state.latest.get(cable)
        if latest is None:
            return None
        return latest.t + max(0.0, time.monotonic() - latest.heard_at - latest.stale_after_s)


def json_response(body: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type=JSON)


def _static_files() -> dict[str, tuple[bytes, str]]:
    """The content and content type of each of the page's files, by its address."""
    found = {}
    for file in (files(__package__) / "static").iterdir():
        if content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix):
            address = "/" if file.name == "index.html" else f"/static/{file.name}"
            found[address] = file.read_bytes(), content_type
    return found


async def _encode_in_thread(
    request: web.BaseRequest, thread: BackgroundThread, content_type: str, encode: Callable[[], bytes]
) -> web.Response:
    """A response whose body is made, and compressed if the client allows, off the event loop."""
    headers = {"Content-Type": f"{content_type}; charset=utf-8"}
    if "gzip" not in request.headers.get("Accept-Encoding", ""):
        return web.Response(body=await thread.run(encode), headers=headers)
    body = await thread.run(lambda: gzip.compress(encode(), GZIP_LEVEL))
    return web.Response(body=body, headers=headers | {"Content-Encoding": "gzip"})


def _history_kind(request: web.BaseRequest, member: Member) -> history.Kind | Literal["fatigue"]:
    """The kind that is asked for, or else the first that this member has."""
    offered: list[history.Kind | Literal["fatigue"]] = ["modes"]
    if isinstance(member, CableConfig):
        offered = ["force"]
        if member.has_trend:
            offered.append("trend")
        if member.fatigue is not None:
            offered.append("fatigue")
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
