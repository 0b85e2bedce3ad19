"""A worker's cables: raw payloads in, messages out. It reads no clock, so a backlog gives what live data would."""

import logging
import math
from collections.abc import Callable, Iterable
from functools import partial
from operator import methodcaller

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.cables import CableConfig
from shm_daemon.config.model import Config
from shm_daemon.events import AlertChange, Event
from shm_daemon.formats import messages
from shm_daemon.formats.payloads import Decoder
from shm_daemon.formats.payloads.json_block import JsonBlockDecoder
from shm_daemon.formats.payloads.limits import PayloadError
from shm_daemon.monitor import CableMonitor
from shm_daemon.service.batches import Batch, Delivery, Outgoing, Report
from shm_daemon.service.guarded_tracker import GuardedTracker
from shm_daemon.service.logs import Throttle
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults

log = logging.getLogger(__name__)

# How often each cable is asked whether its sensors have fallen silent.
TICK_S = 0.5
# Enough of a bad payload to recognise its sender by.
EXCERPT_BYTES = 60


class Station:
    def __init__(self, config: Config) -> None:
        self._site = config.site
        self._monitors = {cable.id: self._monitor(cable) for cable in config.cables}
        self._routes: dict[str, tuple[str, Decoder]] = {
            config.sensor_topic(sensor): (cable.id, JsonBlockDecoder(sensor.id, sensor.rate_hz))
            for cable in config.cables
            for sensor in cable.sensors
        }
        self._payload_log = Throttle(log)
        self._error_log = Throttle(log)
        self._next_tick = -math.inf
        self._outgoing: list[Outgoing] = []
        self._faults = Faults()

    def process(self, batch: Batch) -> Report:
        self._outgoing, self._faults = [], Faults()
        for delivery in batch.deliveries:
            self._tick(delivery.arrived, batch.wall_time - (batch.now - delivery.arrived))
            self._receive(delivery)
        self._tick(batch.now, batch.wall_time)
        if batch.last:
            for cable in self._monitors:
                self._step(cable, methodcaller("finish"))
        return Report(tuple(self._outgoing), self._faults)

    def _monitor(self, cable: CableConfig) -> CableMonitor:
        tracker = GuardedTracker(partial(CableTracker, cable.properties), partial(self._note_error, cable.id))
        return CableMonitor(cable, tracker)

    def _tick(self, now: float, wall_time: float) -> None:
        if now >= self._next_tick:
            self._next_tick = now + TICK_S
            for cable in self._monitors:
                self._step(cable, methodcaller("tick", now, wall_time))

    def _receive(self, delivery: Delivery) -> None:
        cable, decode = self._routes[delivery.topic]
        try:
            blocks = decode(delivery.payload)
        except PayloadError as error:
            self._faults["bad_payloads"] += 1
            start = delivery.payload[:EXCERPT_BYTES]
            self._payload_log.warning(delivery.topic, f"bad payload on {delivery.topic}: {error}; it starts {start!r}")
            return
        for block in blocks:
            self._step(cable, methodcaller("add", block, delivery.arrived))

    def _step(self, cable: str, step: Callable[[CableMonitor], Iterable[Event]]) -> None:
        """The monitor is kept after an exception, since a new one would forget its baseline and open alerts."""
        try:
            for event in step(self._monitors[cable]):
                self._outgoing.append(self._encode(event))
        except Exception:
            self._note_error(cable)

    def _note_error(self, cable: str) -> None:
        self._faults["internal_errors"] += 1
        self._error_log.error(cable, f"cable {cable}: the computation failed", exc_info=True)

    def _encode(self, event: Event) -> Outgoing:
        if isinstance(event, AlertChange):
            topic = messages.alert_topic(self._site, event.cable, event.rule)
            line = f"{event.rule} {event.state}: {event.message}"
            return Outgoing(Message(topic, messages.encode_alert(event), retain=True), line)
        topic = messages.force_topic(self._site, event.cable)
        return Outgoing(Message(topic, messages.encode_force(event), retain=True))
