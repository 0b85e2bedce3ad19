"""HTTP as a plain client speaks it, and a real listener whose live state a test fills in."""

import asyncio
import json
import threading
import time
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from urllib.parse import urlencode

import numpy as np

from shm_daemon.config.site import Config
from shm_daemon.daemon.display import Display
from shm_daemon.model import messages
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import AlertChange, ForceResult, ModalResult, Series
from shm_daemon.model.topics import Message, alert_topic
from shm_daemon.model.work import ResultTiming, SolverEffort
from shm_daemon.simulation.embedded_broker import free_port
from shm_daemon.status.live_state import DaemonHealth
from shm_daemon.store.history import to_record
from shm_daemon.store.records import ForceRecord, Result
from tests.support.waiting import PATIENCE_S

T = 20_600 * 86400.0
# The keys of a cable with every long-term part.
LONG_TERM = {
    "temperature": {"topic": "weather"},
    "fatigue": {"steel_area_mm2": 6000, "range_mpa": 160, "slope": 5},
    "alerts": {"force_drift_percent": 3},
}


@dataclass
class Reply:
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text)


def get(port, path, headers=None, method="GET", **query):
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)
    try:
        connection.request(method, f"{path}?{urlencode(query)}" if query else path, headers=headers or {})
        response = connection.getresponse()
        return Reply(response.status, dict(response.headers), response.read().decode())
    finally:
        connection.close()


def reading(cable, t0, force_kn, dt=0.5, quality="good"):
    """A result whose series is ``force_kn``, and whose current force is the last of that."""
    force = np.array(force_kn, dtype=float)
    series = Series(t0, dt, force, np.full(len(force), 10.0), force / 4000)
    known = quality != "none"
    reasons = {"good": (), "degraded": ("few_modes",), "none": ("no_modes",)}[quality]
    result = ForceResult(
        cable=cable,
        t=series.end,
        force_kn=float(force[-1]) if known else None,
        force_std_kn=10.0 if known else None,
        frequency_hz=1.0 if known else None,
        quality=quality,
        reasons=reasons,
        modes=(1, 2),
        model=None,
        bending_stiffness_knm2=None,
        missing_fraction=0,
        outlier_fraction=0,
        series=series,
        warm=True,
        iterations=1,
    )
    return to_record(result)


def force_message(record):
    """The message that a worker would have published with this record, but for its series."""
    result = ForceResult(
        cable=record.cable,
        t=record.t,
        force_kn=record.force_kn,
        force_std_kn=record.force_std_kn,
        compensation=record.compensation,
        frequency_hz=record.frequency_hz,
        quality=record.quality,
        reasons=tuple(record.reasons.split()),
        modes=tuple(map(int, record.modes.split())),
        model=None,
        bending_stiffness_knm2=None,
        missing_fraction=record.missing_fraction,
        outlier_fraction=0,
        series=Series(record.series_t0, record.series_dt, *np.empty((3, 0))),
        warm=True,
        iterations=1,
    )
    return messages.encode(result)


def alert(cable, rule="force_low", severity="critical", since=T, state="firing", t=T, message="too low"):
    change = AlertChange(
        id=f"{cable}{rule}{since}",
        cable=cable,
        rule=rule,
        state=state,
        severity=severity,
        t=t,
        since=since,
        value=1.0,
        limit=2.0,
        message=message,
    )
    return Alert.parse(alert_topic("test", cable or "", rule), messages.encode(change))


def reported(result, age_s=0.0, stale_after_s=10 * PATIENCE_S):
    """A force record, a trend, fatigue totals or modes, as a worker hands them over."""
    timing = ResultTiming(age_s, stale_after_s, SolverEffort(0.01, 1, 0))
    if isinstance(result, ForceRecord):
        return Result(Message("", force_message(result)), result.cable, record=result, timing=timing)
    if isinstance(result, ModalResult):
        return Result(Message("", messages.encode(result)), result.cable, event=result, timing=timing)
    return Result(Message("", b""), result.cable, event=result)


class Served:
    """The listener runs on a thread, and ``health`` stands in for the daemon's."""

    def __init__(self, *cables, site="test", http=None, **keys):
        self.port = free_port()
        body = {"site": site, "cables": cables, "http": {"port": self.port, **(http or {})}, **keys}
        self.config = Config.model_validate(body)
        self.health = DaemonHealth(connected=True, lag_s=0.0, outbox=0)
        self.display = Display(self.config, None, lambda: self.health, lambda _: asyncio.sleep(0))
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.call(self.display.configure, self.config)
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _close(self):
        """A page that is still open has requests under way."""
        await self.display.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def call(self, function, *arguments):
        async def job():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(job(), self._loop).result()

    def note(self, result, age_s=0.0, stale_after_s=10 * PATIENCE_S):
        self.call(self.display.note, reported(result, age_s, stale_after_s), time.monotonic())

    def set(self, **health):
        self.health = replace(self.health, **health)

    def get(self, path, **options):
        return get(self.port, path, **options)
