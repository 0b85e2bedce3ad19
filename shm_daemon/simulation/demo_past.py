"""Fills the demo's store with simulated weeks, as a daemon would have left them.

Weeks of samples would take hours to analyse. So the simulator's force between vehicles goes straight to the code that
learns from such levels. The store gets trends, alerts and the state, but no forces, modes or fatigue.
"""

import json
from collections.abc import Collection
from contextlib import closing

import numpy as np
from msgspec import structs

from shm_daemon.alerts.episodes import Episodes
from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Config
from shm_daemon.daemon.store_writer import BYTES_PER_MB
from shm_daemon.model import messages, snapshot
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import AlertChange, Trend
from shm_daemon.model.outbox import OutboxChanges, OutboxEntry
from shm_daemon.model.snapshot import to_data
from shm_daemon.model.topics import Message, trend_topic
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.store.database import Database
from shm_daemon.store.records import Changes, RetainedTopic
from shm_daemon.trend.monitor import TrendMonitor
from shm_daemon.trend.spans import Span
from shm_daemon.trend.state import TrendState
from shm_daemon.util.units import DAY_S, HOUR_S

# The daemon has a level every 10 minutes but learns by the hour, so one an hour will do.
SPAN_S = HOUR_S
READINGS_PER_SPAN = 6
# Standard deviations: of a level, as a fraction, and of a reading.
LEVEL_NOISE, READING_NOISE_C = 0.001, 0.1


def store_past(config: Config, bridge: SimulatedBridge, cables: Collection[str], days: int, seed: int) -> None:
    """Give ``cables`` the ``days`` up to the bridge's start, in a store that no daemon has used yet."""
    assert config.state_dir
    random = np.random.default_rng(seed)
    snapshots: dict[str, str] = {}
    trends: list[Trend] = []
    alerts: list[Alert] = []
    retained: dict[str, RetainedTopic] = {}
    outbox: list[OutboxEntry] = []
    for cable in (each for each in config.cables if each.id in cables):
        snapshots[cable.id], events = _simulate_past(cable, bridge, days, random)
        for event in events:
            if isinstance(event, Trend):
                trends.append(event)
            else:
                alert = Alert.of(config.site, event)
                alerts.append(alert)
                retained[alert.topic] = RetainedTopic(cable.id, alert=alert)
        # The last trend waits in the outbox, so that the broker has one from the start.
        last = Message(trend_topic(config.site, cable.id), messages.encode(trends[-1]), retain=True)
        outbox.append(OutboxEntry(len(outbox), last, urgent=False))
        retained[last.topic] = RetainedTopic(cable.id)
    changes = Changes(
        {"name": config.site},
        snapshots,
        retained,
        events=trends,
        alerts=alerts,
        outbox_changes=OutboxChanges(outbox, next=len(outbox)),
    )
    with closing(Database(config.state_dir)) as database:
        database.write(changes, config.store.max_mb * BYTES_PER_MB)


def _simulate_past(
    cable: CableConfig, bridge: SimulatedBridge, days: int, random: np.random.Generator
) -> tuple[str, list[Trend | AlertChange]]:
    """The cable's snapshot at the end of the days, and the trends and alerts on the way."""
    episodes = Episodes(cable.id)
    monitor = TrendMonitor(cable, episodes, TrendState())
    middles = bridge.start + np.arange(SPAN_S / 2 - days * DAY_S, 0, SPAN_S)
    levels_kn = bridge.level_kn(cable.id, middles) * random.normal(1, LEVEL_NOISE, len(middles))
    read_at = middles[:, None] + np.linspace(-SPAN_S / 2, SPAN_S / 2, READINGS_PER_SPAN, endpoint=False)
    readings = np.stack([read_at, random.normal(bridge.celsius(read_at), READING_NOISE_C)], axis=-1)
    events: list[Trend | AlertChange] = []
    for t, level_kn, span_readings in zip(middles.tolist(), levels_kn.tolist(), readings.tolist(), strict=True):
        if monitor.thermometer:
            for reading in span_readings:
                monitor.thermometer.add(*reading)
        events += monitor.on_span(Span(t, t + SPAN_S / 2, SPAN_S, level_kn))
    state = structs.replace(
        snapshot.load(CableMonitor(cable).snapshot()),
        alarms={alarm.key: alarm.snapshot() for alarm in monitor.alarms},
        episodes=episodes.open,
        parts={"trend": to_data(monitor.state)},
    )
    return json.dumps(to_data(state)), events
