"""Random histories of one cable, through a worker's runtime, the state cache, a real store and the outbox.

Only the tracker and the broker are scripted. Time is counted in steps of one hop.
"""

import asyncio
import json
import math
import random
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.alerts.captures import Captures
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import ChangeRule
from shm_daemon.config.site import Config
from shm_daemon.daemon.collector import ReportCollector
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_lost import StateLostAlert
from shm_daemon.daemon.store_writer import resume_outbox
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.model.alert import Alert
from shm_daemon.model.blocks import Block
from shm_daemon.model.track import Track
from shm_daemon.model.work import Command, FaultCounts
from shm_daemon.mqtt.connection import BrokerError
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads import json_block
from shm_daemon.status.live_state import DaemonHealth, LiveState
from shm_daemon.status.verdict import judge
from shm_daemon.store.database import Database
from shm_daemon.trend.monitor import TrendMonitor
from shm_daemon.worker import runner
from shm_daemon.worker.protocol import Assignment, Batch, Delivery
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.scripted import T0

WARM_UP, TROUBLE, END = (
    8,
    45,
    75,
)  # Troubles begin between the first two, and all that pass are over well before the end.
FORCE_KN, SAMPLES = 4000.0, 40

LIMITS = [
    {"force_change_percent": 5},
    {"force_change_percent": 5, "force_change_warning_percent": 4.5, "force_drift_percent": 3},
    {"force_change_percent": 5, "force_low_kn": 3400, "force_high_kn": 5000},
    {"force_low_kn": 3800},
]
SENSOR_FAULTS = ["silent", "frozen clock", "stuck", "no force", "flicker", "doubted", "no times", "vague"]
# Where an exception is injected. Nothing could get an alert out past the last three for good, so those always pass.
PLACES = {
    "fatigue": (FatigueCounter, "add"),
    "saving fatigue": (FatigueCounter, "snapshot"),
    "trend": (TrendMonitor, "on_result"),
    "compensation": (TrendMonitor, "allowance"),
    "captures": (Captures, "due"),
    "rule": (ChangeRule, "observe"),
    "episodes": (Episodes, "take"),
    "encoding": (Alert, "of"),
    "saving": (runner.CableMonitor, "snapshot"),
}
LASTING = {*SENSOR_FAULTS, "tracker", *list(PLACES)[:-3], "results denied"}
BROKER_FAULTS = ["offline", "refusing", "alerts denied", "results denied", "flaky"]
CHANGES = ["other length", "no limits", "removed"]
ACTS = ["acknowledge", "shelve", "restart", "crash"]


@dataclass
class Trouble:
    kind: str
    start: int
    end: float


class History:
    """What happens to the cable and around it. A fifth of the cables stay whole."""

    def __init__(self, seed):
        draw = self.random = random.Random(seed)
        self.step, self.hop_s, self.limits = 0, draw.choice([60, 60, 300]), draw.choice(LIMITS)
        self.breaks = [(draw.uniform(WARM_UP, TROUBLE), draw.choice([0.08, 0.08, 0.12, 0.2, 0.4]))] * (seed % 5 > 0)
        if self.breaks and draw.random() < 0.3:
            self.breaks.append((draw.uniform(self.breaks[0][0], TROUBLE), 0.15))
        self.weather = draw.uniform(0, 0.01), draw.uniform(0, 2 * math.pi)
        self.troubles = [self._trouble() for _ in range(draw.randint(1, 8))]
        self.noise = np.random.default_rng(seed)

    def _trouble(self):
        draw = self.random
        kinds = draw.choice([SENSOR_FAULTS, ["tracker", *PLACES], BROKER_FAULTS, CHANGES, ACTS, ACTS, ["queue"]])
        kind, start = draw.choice(kinds), draw.randint(WARM_UP, TROUBLE)
        if self.breaks and draw.random() < 0.5:  # at the worst moment
            start = max(WARM_UP, round(draw.choice(self.breaks)[0]) + draw.randint(-2, 2))
        lasting = kind in LASTING and draw.random() < 0.3
        return Trouble(kind, start, math.inf if lasting else start + draw.choice([1, 1, 3, 12]))

    def has(self, kind):
        return any(each.kind == kind and each.start <= self.step < each.end for each in self.troubles)

    def force_kn(self, steps):
        swing, phase = self.weather
        share = 1 + swing * np.sin(phase + 2 * np.pi * steps * self.hop_s / 43200)
        for at, loss in self.breaks:
            share *= 1 - loss * (steps > at)
        queues = [(each.start < steps) & (steps < each.end) for each in self.troubles if each.kind == "queue"]
        vehicles = 0.06 * (self.noise.random(len(steps)) < 0.15)
        return FORCE_KN * (share + 0.03 * np.any(queues, axis=0) + vehicles) * self.noise.normal(1, 0.002, len(steps))

    def config(self):
        cable = {
            "id": "other" if self.has("removed") else "A",
            "length_m": 130 if self.has("other length") else 120,
            "mass_kg_per_m": 60,
            "window": {"length_s": 2 * self.hop_s, "hop_s": self.hop_s},
            "sensors": [{"id": "b" if self.has("removed") else "a", "rate_hz": SAMPLES / self.hop_s}],
            "fatigue": {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4},
            "alerts": {} if self.has("no limits") else self.limits,
        }
        if self.has("other length"):
            cable["alerts"] = {
                key: kn * (130 / 120) ** 2 if "_kn" in key else kn for key, kn in cable["alerts"].items()
            }
        return Config.model_validate({"site": "x", "cables": [cable]})

    def deliveries(self, now):
        if self.has("silent"):
            return ()
        t = T0 + self.hop_s * (WARM_UP if self.has("frozen clock") else self.step)
        samples = np.zeros(SAMPLES) if self.has("stuck") else self.noise.normal(size=SAMPLES).round(3)
        return (Delivery("shm/x/sensors/a", json_block.encode(Block("a", t, SAMPLES / self.hop_s, samples)), now),)


class Tracker:
    locked = True

    def __init__(self, history, cable):
        self._history, self._scale = history, (cable.length_m / 120) ** 2
        self.fundamental_hz = 6 / history.hop_s

    def snapshot(self):
        return {}

    def restore(self, snapshot):
        pass

    def update(self, window):
        has, step = self._history.has, self._history.step
        if has("tracker"):
            raise FloatingPointError
        if has("no force") or has("stuck") or (has("flicker") and step % 4):
            return Track("none", ("no_modes",))
        times = np.linspace(window.start, window.end, 25)
        force = self._history.force_kn((times - T0) / self._history.hop_s)
        hz, force = self.fundamental_hz * np.sqrt(force / FORCE_KN), self._scale * force
        track = Track("good", (), times, hz, force, 0.002 * force, (1, 2), model="string")
        for fault, reason, std in (
            ("vague", "rate_uncertain", 0.1),
            ("doubted", "lapsed", 0.002),
            ("no times", "rate_uncertain", 0.005),
        ):
            if has(fault):
                return replace(track, quality="degraded", reasons=(reason,), force_std_kn=std * force)
        return track


class Broker:
    """``retained`` and ``heard`` are what a subscriber gets of the alerts."""

    def __init__(self, history):
        self._history, self.retained, self.heard = history, {}, []

    async def publish(self, message, on_answer):
        has, kind = self._history.has, "alerts" if "/alerts/" in message.topic else message.topic.rpartition("/")[2]
        denied = {"alerts": has("alerts denied"), "force": has("results denied")}.get(kind)
        if denied or has("offline") or (has("flaky") and self._history.random.random() < 0.4):
            raise BrokerError("closed by the other side")
        taken = not has("refusing")
        if taken and kind == "alerts":
            self.retained.pop(message.topic, None)
            if message.payload:
                self.retained[message.topic] = json.loads(message.payload)
                self.heard.append(self.retained[message.topic])
        on_answer(taken)

    async def flush(self):
        pass


class Daemon:
    """The parts of one run of the daemon, wired as it wires them."""

    def __init__(self, history, broker, folder):
        self._history, self._broker, self._database, self._connection = history, broker, Database(folder), None
        self._outbox = Outbox(FaultCounts(), clock=lambda: self.now)
        self.cache, self._runtime, self.config = StateCache(self._outbox, keeps_history=False), WorkerRuntime(), None
        stored = self._database.recall()
        self.cache.resume(stored)
        resume_outbox(self._outbox, stored, self._fetch)
        self._outbox.wait_for_store(True)
        inhibitor = GatewayInhibitor(self.cache, SiteAlerts("x", self.cache))
        self._collector = ReportCollector(self.cache, inhibitor, StateLostAlert("x", self.cache))
        self._live_state = LiveState(
            history.config(), lambda: DaemonHealth(True, 0.0, 0, {}, self.cache.all_open_alerts())
        )

    @property
    def now(self):
        return (self._history.step + 1.0) * self._history.hop_s

    @property
    def cable(self):
        """As the page shows it."""
        return judge(replace(self._live_state.snapshot(), now=self.now)).cables[0]

    def configure(self, config):
        self.config = config
        self._live_state.reconfigure(config)
        self._collector.configure(config)
        self.order(Assignment(config, dict(self.cache.snapshots.items)))

    def order(self, order):
        report = self._runtime.carry_out(order)
        for result in self._collector.collect(report, self.now):
            self._live_state.note(result, self.now)
        self._live_state.note_rules(report.rules)

    def store(self):
        changes = self.cache.take(whole=False)
        self._database.write(changes, 1e9)
        self._outbox.note_stored(changes.outbox_changes)

    async def publish(self):
        """With a few attempts to connect."""
        self._outbox.wait_for_store(True)  # Wakes it, as its timer would.
        for _ in range(6):
            self._connection = self._connection or asyncio.create_task(self._outbox.deliver(self._broker))
            for _ in range(3):
                await asyncio.sleep(0)
            if not self._connection.done():
                return
            await self._disconnect()

    async def stop(self):
        await self._disconnect()
        self._database.close()

    async def _disconnect(self):
        if connection := self._connection:
            self._connection = None
            connection.cancel()
            with suppress(asyncio.CancelledError, BrokerError):
                await connection

    async def _fetch(self, serials, limit):
        return self._database.backlog(serials, limit)


def inject(monkeypatch, history):
    def failing(kind, works):
        def call(*arguments, **keys):
            if history.has(kind):
                raise ArithmeticError(kind)
            return works(*arguments, **keys)

        return call

    for kind, (owner, name) in PLACES.items():
        if any(each.kind == kind for each in history.troubles):
            monkeypatch.setattr(owner, name, failing(kind, getattr(owner, name)))
    monkeypatch.setattr(runner, "CableTracker", lambda cable: Tracker(history, cable))


async def live(history, folder):
    """Returns the cable's state after each step, the broker, and the alerts that the daemon holds open at the end."""
    broker, states, changed = Broker(history), [], None
    daemon = Daemon(history, broker, folder)
    try:
        for history.step in range(END):
            acts = {each.kind for each in history.troubles if each.start == history.step}
            if "restart" in acts:
                daemon.order(Batch((), daemon.now - history.hop_s, T0 + daemon.now - history.hop_s, last=True))
                daemon.store()
            if acts & {"restart", "crash"}:
                await daemon.stop()
                daemon, changed = Daemon(history, broker, folder), None
            if changed != (changed := [history.has(kind) for kind in CHANGES]):
                daemon.configure(history.config())
            for rule in ("force_change", "force_low", "rule_blind", "no_estimate", "no_data"):
                for action in sorted(acts & {"acknowledge", "shelve"}):
                    daemon.order(Command(action=action, cable="A", rule=rule, seconds=12.0 * history.hop_s))
            daemon.order(Batch(history.deliveries(daemon.now), daemon.now, T0 + daemon.now))
            crashes = any(each.kind == "crash" and each.start == history.step + 1 for each in history.troubles)
            if (daemon.cache.urgent.is_set() or history.step % 6 == 0) and not crashes:
                daemon.store()
            await daemon.publish()
            states.append(daemon.cable.state)
    finally:
        await daemon.stop()
    return states, broker, daemon.cache.all_open_alerts()
