"""A worker's cables: orders in, reports out. No result depends on a clock, so a backlog gives the live ones."""

import json
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from operator import methodcaller

from shm_daemon import snapshot
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.cables import CableConfig
from shm_daemon.events import AlertChange, Capture, Event, ForceResult
from shm_daemon.formats import messages
from shm_daemon.formats.payloads.routing import Decoded, Decoder
from shm_daemon.monitor import CableMonitor
from shm_daemon.service import captures
from shm_daemon.service.alert import Alert
from shm_daemon.service.batches import Assignment, Batch, Delivery, Inquiry, Order, Report, Result, Snapshot
from shm_daemon.service.control import Answer, Command
from shm_daemon.service.guarded_tracker import GuardedTracker
from shm_daemon.service.live.effort import Making
from shm_daemon.service.live.probe import Probe
from shm_daemon.service.load import Load, Meter
from shm_daemon.service.logs import Throttle
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults
from shm_daemon.service.store.readings import to_reading

log = logging.getLogger(__name__)

# How often each cable is asked whether its sensors have fallen silent.
TICK_S = 1.0
# How often the load is summed up, in the time of the payloads' arrival.
LOAD_PERIOD_S = 1.0
# Enough of a bad payload to recognise its sender by.
EXCERPT_BYTES = 60
# A new baseline and lock are saved soon. A settled one moves 0.25% in the longest period, so it spares the disk.
FIRST_SNAPSHOT_PERIOD_S = 10.0
LONGEST_SNAPSHOT_PERIOD_S = 600.0
# The period as a share of the time since the first force.
SNAPSHOT_SHARE = 0.25


@dataclass
class _Watch:
    """A cable's monitor, with the sensors' times of its first force and its last routine snapshot."""

    monitor: CableMonitor
    probe: Probe
    first_t: float | None = None
    saved_t: float = -math.inf

    def needs_snapshot(self, t: float) -> bool:
        self.first_t = t if self.first_t is None else self.first_t
        period_s = min(max(SNAPSHOT_SHARE * abs(t - self.first_t), FIRST_SNAPSHOT_PERIOD_S), LONGEST_SNAPSHOT_PERIOD_S)
        if due := abs(t - self.saved_t) >= period_s:
            self.saved_t = t
        return due


class Station:
    """The first order must be an ``Assignment``. ``on_progress`` is called between the steps of a long one."""

    def __init__(self, on_progress: Callable[[], None] = lambda: None) -> None:
        self._on_progress = on_progress
        self._site = ""
        self._captures_wanted = False
        self._watches: dict[str, _Watch] = {}
        self._decoder: Decoder | None = None
        self._strangers: set[str] = set()
        self._payload_log = Throttle(log)
        self._error_log = Throttle(log)
        self._next_tick = -math.inf
        self._meter = Meter()
        self._next_load = -math.inf
        self._hop_factor = 1
        self._batch_end = 0.0
        self._outgoing: list[Result | Alert] = []
        self._captures: list[captures.CaptureFile] = []
        self._unsaved: set[str] = set()
        self._faults = Faults()

    def carry_out(self, order: Order) -> Report:
        self._outgoing, self._captures, self._unsaved, self._faults = [], [], set(), Faults()
        self._strangers, answer, load, spectrum = set(), None, None, None
        if isinstance(order, Batch):
            self._process(order)
            load = self._load(order)
        elif isinstance(order, Assignment):
            self._assign(order)
        elif isinstance(order, Inquiry):
            spectrum = self._spectrum(order.cable)
        else:
            answer = self._obey(order)
        snapshots = tuple(saved for cable in sorted(self._unsaved) if (saved := self._snapshot(cable)))
        if not isinstance(order, Batch):
            self._meter.rested()
        outgoing, files = tuple(self._outgoing), tuple(self._captures)
        return Report(outgoing, self._faults, snapshots, files, answer, load, frozenset(self._strangers), spectrum)

    def _assign(self, assignment: Assignment) -> None:
        config = assignment.config
        self._site = config.site
        self._captures_wanted = bool(config.state_dir and config.store.captures_mb)
        self._watches = {cable.id: self._watch(cable, assignment.snapshots.get(cable.id)) for cable in config.cables}
        for watch in self._watches.values():
            watch.monitor.cadence.spread, watch.monitor.cadence.hop_factor = assignment.spread, self._hop_factor
            watch.probe.keeps = config.http is not None
        self._decoder = Decoder(config, self._decoder)

    def _watch(self, cable: CableConfig, state: str | None) -> _Watch:
        """An unchanged cable goes on as it is. A changed one starts from its own snapshot."""
        self._on_progress()
        if old := self._watches.get(cable.id):
            if old.monitor.cable.model_dump() == cable.model_dump():
                return old
            saved = self._snapshot(cable.id)
            state = saved.state if saved else None
        new_tracker, on_error = partial(CableTracker, cable.properties), partial(self._note_error, cable.id)
        probe = Probe(GuardedTracker(new_tracker, on_error, self._on_progress))
        monitor = CableMonitor(cable, probe)
        try:
            if state:
                monitor.restore(json.loads(state))
        except Exception as error:
            self._faults["internal_errors"] += 1
            self._error_log.error(cable.id, f"cable {cable.id} starts afresh: {error}")
        self._unsaved.add(cable.id)
        return _Watch(monitor, probe)

    def _spectrum(self, cable: str) -> bytes | None:
        from shm_daemon.service.web import spectrum

        try:
            if (watch := self._watches.get(cable)) and watch.probe.seen:
                return spectrum.encode(cable, watch.probe.seen, watch.probe.fundamental_hz)
        except Exception:
            self._note_error(cable)
        return None

    def _obey(self, command: Command) -> Answer:
        watch, rule = self._watches.get(command.cable), command.rule or ""
        try:
            if watch is None:
                raise ValueError(f"there is no cable {command.cable!r}")
            if command.action == "acknowledge":
                events, done = watch.monitor.acknowledge(rule), f"{rule} is acknowledged"
            elif command.action == "shelve":
                events = watch.monitor.shelve(rule, command.seconds or 0.0)
                done = f"{rule} is shelved for {command.seconds:.0f} s" if command.seconds else f"{rule} is not shelved"
            else:
                events, done = watch.monitor.rebaseline(), "the baseline is being learnt anew"
                watch.first_t = None
        except ValueError as error:
            return Answer("refused", str(error))
        self._unsaved.add(command.cable)
        self._step(command.cable, lambda _: events)
        return Answer("done", f"{command.cable}: {done}")

    def _process(self, batch: Batch) -> None:
        self._batch_end = batch.now
        if not batch.backlog:
            self._meter.rested()
        if batch.hop_factor != self._hop_factor:
            self._hop_factor = batch.hop_factor
            for watch in self._watches.values():
                watch.monitor.cadence.hop_factor = batch.hop_factor
        for delivery in batch.deliveries:
            wall_time = batch.wall_time - (batch.now - delivery.arrived)
            self._tick(delivery.arrived, wall_time)
            self._receive(delivery, wall_time)
        self._tick(batch.now, batch.wall_time)
        if batch.last:
            self._take(Decoder.flush, batch.now)
            self._unsaved.update(self._watches)
            for cable in self._watches:
                self._step(cable, methodcaller("finish"))

    def _load(self, batch: Batch) -> Load | None:
        if batch.now < self._next_load:
            return None
        self._next_load = batch.now + LOAD_PERIOD_S
        return self._meter.load(batch.now, {cable: watch.monitor.hop for cable, watch in self._watches.items()})

    def _tick(self, now: float, wall_time: float) -> None:
        if now >= self._next_tick:
            self._next_tick = now + TICK_S
            self._take(methodcaller("flush", wall_time), now)
            tick = methodcaller("tick", now, wall_time)
            for cable in self._watches:
                if windows := self._step(cable, tick):
                    self._meter.book(cable, now, 0.0, windows)

    def _receive(self, delivery: Delivery, wall_time: float) -> None:
        self._on_progress()
        self._take(
            lambda decoder: decoder.decode(delivery.topic, delivery.payload, wall_time), delivery.arrived, delivery
        )

    def _take(self, read: Callable[[Decoder], Decoded], now: float, delivery: Delivery | None = None) -> None:
        """Hand the cables what ``read`` gives: the blocks of a ``delivery``, or those that the decoder has held."""
        assert self._decoder
        try:
            decoded = read(self._decoder)
        except Exception:
            self._faults["internal_errors"] += 1
            self._error_log.error(None, "reading a payload failed", exc_info=True)
            return
        self._strangers |= decoded.strangers
        if decoded.errors:
            self._faults["bad_payloads"] += 1
        for sensor, error in decoded.errors.items():
            where = f" on {delivery.topic}" if delivery else ""
            start = f"; it starts {delivery.payload[:EXCERPT_BYTES]!r}" if delivery else ""
            self._payload_log.warning(sensor, f"bad payload{where}: {error} (sensor {sensor}){start}")
        for cable, block in decoded.blocks:
            windows = self._step(cable, methodcaller("add", block, now))
            signal_s = (block.end - block.t) / len(self._watches[cable].monitor.cable.sensors)
            self._meter.book(cable, now, signal_s, windows)

    def _step(self, cable: str, step: Callable[[CableMonitor], Iterable[Event]]) -> int:
        """Returns the number of results.

        The monitor is kept after an exception, since a new one would forget its baseline and open alerts.
        """
        try:
            events = list(step(self._watches[cable].monitor))
        except Exception:
            self._note_error(cable)
            return 0
        results = 0
        for event in events:
            results += isinstance(event, ForceResult)
            try:
                self._report(event)
            except Exception:
                self._note_error(cable)
        return results

    def _report(self, event: Event) -> None:
        site, cable = self._site, event.cable
        if isinstance(event, AlertChange):
            self._unsaved.add(cable)
            topic = messages.alert_topic(site, cable, event.rule)
            self._outgoing.append(Alert.parse(topic, messages.encode_alert(event)))
        elif isinstance(event, ForceResult):
            message = Message(messages.force_topic(site, cable), messages.encode_force(event), retain=True)
            watch = self._watches[cable]
            waited_s = self._batch_end - watch.monitor.heard_at
            making = Making(waited_s, watch.monitor.overdue_s, watch.probe.take_effort())
            self._outgoing.append(Result(message, cable, reading=to_reading(event), making=making))
            if event.force_kn is not None and watch.needs_snapshot(event.t):
                self._unsaved.add(cable)
        elif isinstance(event, Capture):
            self._captures += captures.render(event) if self._captures_wanted else []
        else:
            topic = messages.sensor_health_topic(site, cable, event.sensor)
            message = Message(topic, messages.encode_sensor_health(event), retain=True)
            self._outgoing.append(Result(message, cable, event.sensor))

    def _snapshot(self, cable: str) -> Snapshot | None:
        try:
            state = self._watches[cable].monitor.snapshot()
            episodes = frozenset(episode.id for episode in snapshot.load(state).episodes.values())
            return Snapshot(cable, json.dumps(state, separators=(",", ":"), sort_keys=True), episodes)
        except Exception:
            self._note_error(cable)
            return None

    def _note_error(self, cable: str) -> None:
        self._faults["internal_errors"] += 1
        self._error_log.error(cable, f"cable {cable}: the computation failed", exc_info=True)
