"""Carries out a worker's orders on its cables and structures, and reports on each.

It reads no clock that a result depends on, so a backlog gives the same results as the live stream.
"""

import logging
import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from operator import methodcaller

from shm_daemon.config.site import Member, kind_of
from shm_daemon.model.events import Event, ForceResult, ModalResult, RuleStatus
from shm_daemon.model.work import Answer, Command
from shm_daemon.monitor.base import Monitor
from shm_daemon.readers.payloads.routing import Decoded, Decoder
from shm_daemon.util.logs import Throttle
from shm_daemon.util.text import listing, printable
from shm_daemon.worker import spectrum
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
    """A worker's decoder and monitors.

    The first order must be an ``Assignment``. ``on_progress`` is called between the steps of a long one.
    """

    def __init__(self, on_progress: Callable[[], None] = lambda: None) -> None:
        self._on_progress = on_progress
        self._runners: dict[str, MonitorRunner] = {}
        self._decoder: Decoder | None = None
        self._payload_log = Throttle(log)
        self._error_log = Throttle(log)
        self._next_tick = -math.inf
        self._meter = LoadMeter()
        self._next_load = -math.inf
        self._hop_factor = 1
        self._builder = ReportBuilder()

    def carry_out(self, order: Order) -> Report:
        builder = self._builder = self._builder.fresh()
        answer, load, curves = None, None, None
        if isinstance(order, Batch):
            self._process(order)
            load = self._load(order)
        elif isinstance(order, Assignment):
            self._assign(order)
        elif isinstance(order, SpectrumRequest):
            curves = self._spectrum(order.cable)
        else:
            answer = self._obey(order)
        for name in builder.touched | builder.unsaved:
            self._note_rules(name)
        snapshots = [self._snapshot(self._runners[name]) for name in sorted(builder.unsaved)]
        if not isinstance(order, Batch):
            self._meter.rested()
        return builder.report(snapshots=tuple(filter(None, snapshots)), answer=answer, load=load, spectrum=curves)

    def _assign(self, assignment: Assignment) -> None:
        config = assignment.config
        self._builder.site = config.site
        self._builder.captures_wanted = bool(config.state_dir and config.store.captures_mb)
        self._runners = {each.id: self._runner_for(each, assignment.snapshots.get(each.id)) for each in config.members}
        for runner in self._runners.values():
            runner.monitor.cadence.spread = assignment.spread
            runner.monitor.cadence.hop_factor = self._hop_factor
            if runner.cable_tracker:
                runner.cable_tracker.keeps_last = config.http is not None
        self._decoder = Decoder(config, self._decoder)

    def _runner_for(self, member: Member, state: str | None) -> MonitorRunner:
        """An unchanged member goes on as it is. A changed one starts from its own snapshot, or the one before."""
        self._on_progress()
        old = self._runners.get(member.id)
        if old and kind_of(old.monitor.config) == kind_of(member):
            if old.monitor.config.model_dump() == member.model_dump():
                return old
            self._snapshot(old)
            state = old.state
        self._builder.unsaved.add(member.id)
        new_runner = partial(MonitorRunner, member, partial(self._note_error, member), self._on_progress)
        runner = new_runner()
        if state:
            try:
                runner.restore(state)
            except Exception as error:
                self._builder.faults["internal_errors"] += 1
                self._builder.losses.append(LostState(member.id, state, str(error)))
                self._error_log.error(member.id, f"{kind_of(member)} {member.id} starts afresh: {error}")
                return new_runner()
        return runner

    def _spectrum(self, cable: str) -> bytes | None:
        runner = self._runners.get(cable)
        tracker = runner.cable_tracker if runner else None
        if runner and tracker and tracker.last:
            try:
                return spectrum.encode(cable, tracker.last, tracker.fundamental_hz)
            except Exception:
                self._note_error(runner.monitor.config)
        return None

    def _obey(self, command: Command) -> Answer:
        if (runner := self._runners.get(command.cable)) is None:
            return Answer("refused", f"there is no cable or structure {command.cable!r}")
        try:
            events, done = runner.obey(command)
        except ValueError as error:
            return Answer("refused", str(error))
        self._builder.unsaved.add(command.cable)
        self._step(command.cable, lambda _: events)
        return Answer("done", f"{command.cable}: {done}")

    def _process(self, batch: Batch) -> None:
        self._builder.batch_end = batch.now
        if not batch.backlog:
            self._meter.rested()
        if batch.hop_factor != self._hop_factor:
            self._hop_factor = batch.hop_factor
            for runner in self._runners.values():
                runner.monitor.cadence.hop_factor = batch.hop_factor
        for delivery in batch.deliveries:
            wall_time = batch.wall_time - (batch.now - delivery.arrived)
            self._tick(delivery.arrived, wall_time)
            self._receive(delivery, wall_time)
        self._tick(batch.now, batch.wall_time)
        if batch.last:
            self._decode(Decoder.flush, batch.now)
            self._builder.unsaved.update(self._runners)
            for name in self._runners:
                self._step(name, lambda monitor: monitor.finish())

    def _load(self, batch: Batch) -> Load | None:
        if batch.now < self._next_load:
            return None
        self._next_load = batch.now + LOAD_PERIOD_S
        return self._meter.load(batch.now, {name: runner.monitor.hop for name, runner in self._runners.items()})

    def _tick(self, now: float, wall_time: float) -> None:
        if now >= self._next_tick:
            self._next_tick = now + TICK_S
            self._decode(lambda decoder: decoder.flush(wall_time), now)
            for name, runner in self._runners.items():
                if runner.is_shelved:
                    self._builder.touched.add(name)
                if runner.owes_snapshot:
                    self._builder.unsaved.add(name)
                if windows := self._step(name, lambda monitor: monitor.tick(now, wall_time)):
                    self._meter.book(name, now, 0.0, windows)

    def _receive(self, delivery: Delivery, wall_time: float) -> None:
        self._on_progress()
        topic, payload, retained = delivery.topic, delivery.payload, delivery.retained
        self._decode(lambda decoder: decoder.decode(topic, payload, wall_time, retained), delivery.arrived, delivery)

    def _decode(self, read: Callable[[Decoder], Decoded], now: float, delivery: Delivery | None = None) -> None:
        """Hand the monitors what ``read`` gives: all that is in a ``delivery``, or blocks that the decoder has held."""
        assert self._decoder
        try:
            decoded = read(self._decoder)
        except Exception:
            self._builder.faults["internal_errors"] += 1
            self._error_log.error(None, "reading a payload failed", exc_info=True)
            return
        self._builder.unknown_devices |= decoded.unknown_devices
        if decoded.errors or decoded.measurements:
            self._note_bad_payload(decoded, delivery)
        for sensor, fault in decoded.errors.items():
            cause = printable(f"those of sensor {sensor} cannot be read: {fault}")
            self._runners[self._decoder.cables[sensor]].monitor.note_unread(cause, now)
        for name, block in decoded.blocks:
            windows = self._step(name, methodcaller("add", block, now))
            signal_s = (block.end - block.t) / len(self._runners[name].monitor.config.sensors)
            self._meter.book(name, now, signal_s, windows)
        # After the blocks, since a reading without a time belongs to the samples that came with it.
        for measurement in decoded.measurements:
            if not measurement.reading:
                continue
            for name in measurement.thermometer.cables:
                self._step(name, methodcaller("add_temperature", measurement.reading, now))

    def _note_bad_payload(self, decoded: Decoded, delivery: Delivery | None) -> None:
        causes: dict[Hashable, str] = {sensor: f"{error} (sensor {sensor})" for sensor, error in decoded.errors.items()}
        for each in decoded.measurements:
            if each.error:
                causes[each.thermometer] = f"{each.error} (thermometer of {listing(each.thermometer.cables)})"
        if causes:
            self._builder.faults["bad_payloads"] += 1
        for subject, cause in causes.items():
            where = f" on {delivery.topic}" if delivery else ""
            start = f"; it starts {delivery.payload[:EXCERPT_BYTES]!r}" if delivery else ""
            self._payload_log.warning(subject, f"bad payload{where}: {cause}{start}")

    def _step(self, name: str, step: Callable[[Monitor], Iterable[Event]]) -> int:
        """Call a member's monitor, and add its events to the report. Returns the number of windows among them.

        The monitor is kept after an exception, since a new one would forget its baseline and open alerts.
        """
        runner = self._runners[name]
        try:
            events = list(step(runner.monitor))
        except Exception:
            self._note_error(runner.monitor.config)
            self._builder.unsaved.add(name)  # Its snapshot brings any alert that was lost with the events.
            return 0
        windows = 0
        for event in events:
            if isinstance(event, ForceResult | ModalResult):
                windows += 1
            try:
                self._builder.add(event, runner)
            except Exception:
                self._note_error(runner.monitor.config)
        return windows

    def _note_rules(self, name: str) -> None:
        """The report tells the rules' states from the store, so a change of state is saved."""
        runner = self._runners[name]
        try:
            rules = runner.monitor.rule_statuses()
        except Exception:
            self._note_error(runner.monitor.config)
            return
        if rules != runner.rules:
            if _states(rules) != _states(runner.rules):
                self._builder.unsaved.add(name)
            self._builder.rules[name] = runner.rules = rules

    def _snapshot(self, runner: MonitorRunner) -> SavedState | None:
        self._on_progress()
        try:
            return runner.snapshot(self._builder.site)
        except Exception:
            self._note_error(runner.monitor.config)
            return None

    def _note_error(self, member: Member) -> None:
        self._builder.faults["internal_errors"] += 1
        self._error_log.error(member.id, f"{kind_of(member)} {member.id}: the computation failed", exc_info=True)


def _states(rules: Iterable[RuleStatus]) -> list[tuple[str, bool]]:
    return [(rule.state, rule.past_limit) for rule in rules]
