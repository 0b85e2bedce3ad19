"""A worker's cables and structures: orders in, reports out.

No result depends on a clock, so a backlog gives the live ones.
"""

import logging
import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from operator import methodcaller

from shm_daemon.config.site import Member, kind_of
from shm_daemon.model.events import Event, ForceResult, ModalResult
from shm_daemon.model.work import Answer, Command
from shm_daemon.monitor.base import Monitor
from shm_daemon.readers.payloads.routing import Decoded, Decoder
from shm_daemon.util.logs import Throttle
from shm_daemon.util.text import listing, printable
from shm_daemon.worker.load import Load, LoadMeter
from shm_daemon.worker.protocol import (
    Assignment,
    Batch,
    Delivery,
    LostState,
    Order,
    Report,
    SavedState,
    SpectrumRequest,
)
from shm_daemon.worker.report_builder import ReportBuilder
from shm_daemon.worker.runner import MonitorRunner

log = logging.getLogger(__name__)

# How often each member is asked whether its sensors have fallen silent.
TICK_S = 1.0
# How often the load is summed up, in the time of the payloads' arrival.
LOAD_PERIOD_S = 1.0
# Enough of a bad payload to recognise its sender by.
EXCERPT_BYTES = 60


class WorkerRuntime:
    """The first order must be an ``Assignment``. ``on_progress`` is called between the steps of a long one."""

    def __init__(self, on_progress: Callable[[], None] = lambda: None) -> None:
        self._on_progress = on_progress
        self._watches: dict[str, MonitorRunner] = {}
        self._decoder: Decoder | None = None
        self._payload_log = Throttle(log)
        self._error_log = Throttle(log)
        self._next_tick = -math.inf
        self._meter = LoadMeter()
        self._next_load = -math.inf
        self._hop_factor = 1
        self._draft = ReportBuilder()

    def carry_out(self, order: Order) -> Report:
        draft = self._draft = self._draft.fresh()
        answer, load, spectrum = None, None, None
        if isinstance(order, Batch):
            self._process(order)
            load = self._load(order)
        elif isinstance(order, Assignment):
            self._assign(order)
        elif isinstance(order, SpectrumRequest):
            spectrum = self._spectrum(order.cable)
        else:
            answer = self._obey(order)
        for name in draft.touched | draft.unsaved:
            self._note_rules(name)
        snapshots = tuple(saved for name in sorted(draft.unsaved) if (saved := self._snapshot(self._watches[name])))
        if not isinstance(order, Batch):
            self._meter.rested()
        return draft.report(snapshots, answer, load, spectrum)

    def _assign(self, assignment: Assignment) -> None:
        config = assignment.config
        self._draft.site = config.site
        self._draft.captures_wanted = bool(config.state_dir and config.store.captures_mb)
        self._watches = {each.id: self._watch(each, assignment.snapshots.get(each.id)) for each in config.members}
        for watch in self._watches.values():
            watch.monitor.cadence.spread, watch.monitor.cadence.hop_factor = assignment.spread, self._hop_factor
            if watch.probe:
                watch.probe.keeps = config.http is not None
        self._decoder = Decoder(config, self._decoder)

    def _watch(self, member: Member, state: str | None) -> MonitorRunner:
        """An unchanged member goes on as it is. A changed one starts from its own snapshot, or the one before."""
        self._on_progress()
        if (old := self._watches.get(member.id)) and kind_of(old.monitor.config) == kind_of(member):
            if old.monitor.config.model_dump() == member.model_dump():
                return old
            self._snapshot(old)
            state = old.state
        self._draft.unsaved.add(member.id)
        new_watch = partial(MonitorRunner, member, partial(self._note_error, member), self._on_progress)
        watch = new_watch()
        if state:
            try:
                watch.restore(state)
            except Exception as error:
                self._draft.faults["internal_errors"] += 1
                self._draft.losses.append(LostState(member.id, state, str(error)))
                self._error_log.error(member.id, f"{kind_of(member)} {member.id} starts afresh: {error}")
                return new_watch()
        return watch

    def _spectrum(self, cable: str) -> bytes | None:
        from shm_daemon.worker import spectrum

        if (watch := self._watches.get(cable)) and watch.probe and watch.probe.seen:
            try:
                return spectrum.encode(cable, watch.probe.seen, watch.probe.fundamental_hz)
            except Exception:
                self._note_error(watch.monitor.config)
        return None

    def _obey(self, command: Command) -> Answer:
        if (watch := self._watches.get(command.cable)) is None:
            return Answer("refused", f"there is no cable or structure {command.cable!r}")
        try:
            events, done = watch.obey(command)
        except ValueError as error:
            return Answer("refused", str(error))
        self._draft.unsaved.add(command.cable)
        self._step(command.cable, lambda _: events)
        return Answer("done", f"{command.cable}: {done}")

    def _process(self, batch: Batch) -> None:
        self._draft.batch_end = batch.now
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
            self._draft.unsaved.update(self._watches)
            for name in self._watches:
                self._step(name, methodcaller("finish"))

    def _load(self, batch: Batch) -> Load | None:
        if batch.now < self._next_load:
            return None
        self._next_load = batch.now + LOAD_PERIOD_S
        return self._meter.load(batch.now, {name: watch.monitor.hop for name, watch in self._watches.items()})

    def _tick(self, now: float, wall_time: float) -> None:
        if now >= self._next_tick:
            self._next_tick = now + TICK_S
            self._take(methodcaller("flush", wall_time), now)
            tick = methodcaller("tick", now, wall_time)
            for name in self._watches:
                if self._watches[name].is_shelved:
                    self._draft.touched.add(name)
                if self._watches[name].owes_snapshot:
                    self._draft.unsaved.add(name)
                if windows := self._step(name, tick):
                    self._meter.book(name, now, 0.0, windows)

    def _receive(self, delivery: Delivery, wall_time: float) -> None:
        self._on_progress()
        topic, payload, arrived, _, retained = delivery
        self._take(lambda decoder: decoder.decode(topic, payload, wall_time, retained), arrived, delivery)

    def _take(self, read: Callable[[Decoder], Decoded], now: float, delivery: Delivery | None = None) -> None:
        """Hand the monitors what ``read`` gives: all that is in a ``delivery``, or blocks that the decoder has held."""
        assert self._decoder
        try:
            decoded = read(self._decoder)
        except Exception:
            self._draft.faults["internal_errors"] += 1
            self._error_log.error(None, "reading a payload failed", exc_info=True)
            return
        self._draft.strangers |= decoded.strangers
        if decoded.errors or decoded.measurements:
            self._note_bad_payload(decoded, delivery)
        for sensor, fault in decoded.errors.items():
            cause = printable(f"those of sensor {sensor} cannot be read: {fault}")
            self._watches[self._decoder.cables[sensor]].monitor.note_unread(cause, now)
        for name, block in decoded.blocks:
            windows = self._step(name, methodcaller("add", block, now))
            signal_s = (block.end - block.t) / len(self._watches[name].monitor.config.sensors)
            self._meter.book(name, now, signal_s, windows)
        # After the blocks, since a reading without a time belongs to the samples that came with it.
        for measurement in decoded.measurements:
            for name in measurement.thermometer.cables if measurement.reading else ():
                self._step(name, methodcaller("add_temperature", measurement.reading, now))

    def _note_bad_payload(self, decoded: Decoded, delivery: Delivery | None) -> None:
        causes: dict[Hashable, str] = {sensor: f"{error} (sensor {sensor})" for sensor, error in decoded.errors.items()}
        for each in decoded.measurements:
            if each.error:
                causes[each.thermometer] = f"{each.error} (thermometer of {listing(each.thermometer.cables)})"
        if causes:
            self._draft.faults["bad_payloads"] += 1
        for subject, cause in causes.items():
            where = f" on {delivery.topic}" if delivery else ""
            start = f"; it starts {delivery.payload[:EXCERPT_BYTES]!r}" if delivery else ""
            self._payload_log.warning(subject, f"bad payload{where}: {cause}{start}")

    def _step(self, name: str, step: Callable[[Monitor], Iterable[Event]]) -> int:
        """Returns the number of windows.

        The monitor is kept after an exception, since a new one would forget its baseline and open alerts.
        """
        watch = self._watches[name]
        try:
            events = list(step(watch.monitor))
        except Exception:
            self._note_error(watch.monitor.config)
            self._draft.unsaved.add(name)  # Its snapshot brings any alert that was lost with the events.
            return 0
        windows = 0
        for event in events:
            windows += isinstance(event, ForceResult | ModalResult)
            try:
                self._draft.add(event, watch)
            except Exception:
                self._note_error(watch.monitor.config)
        return windows

    def _note_rules(self, name: str) -> None:
        """The report tells the rules' states from the store, so a change of state is saved."""
        watch = self._watches[name]
        try:
            rules = watch.monitor.rule_statuses()
        except Exception:
            self._note_error(watch.monitor.config)
            return
        if rules != watch.rules:
            if [(each.state, each.past_limit) for each in rules] != [(it.state, it.past_limit) for it in watch.rules]:
                self._draft.unsaved.add(name)
            self._draft.rules[name] = watch.rules = rules

    def _snapshot(self, watch: MonitorRunner) -> SavedState | None:
        self._on_progress()
        try:
            return watch.snapshot(self._draft.site)
        except Exception:
            self._note_error(watch.monitor.config)
            return None

    def _note_error(self, member: Member) -> None:
        self._draft.faults["internal_errors"] += 1
        self._error_log.error(member.id, f"{kind_of(member)} {member.id}: the computation failed", exc_info=True)
