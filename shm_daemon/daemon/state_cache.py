"""The daemon's state in memory: saved states, retained topics, open alerts, and history that is not yet stored."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from shm_daemon.model.alert import Alert
from shm_daemon.model.events import ModalResult
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store.records import (
    WRITE_PERIOD_S,
    Changes,
    CommandRecord,
    ForceRecord,
    LongTermEvent,
    Result,
    RetainedTopic,
    StoredState,
)

log = logging.getLogger(__name__)

V = TypeVar("V")
# Records of each kind that wait for a store out of order. Some 40 MB of results; the oldest go first.
MAX_UNSTORED = 50_000

_FILTERS_KEY = "filters"


class TrackedDict(Generic[V]):
    """A dictionary that knows which of its keys have changed."""

    def __init__(self) -> None:
        self.items: dict[str, V] = {}
        self.changed: set[str] = set()

    def set(self, key: str, value: V | None) -> None:
        """None removes the key."""
        if self.items.get(key) != value:
            self.changed.add(key)
            if value is None:
                del self.items[key]
            else:
                self.items[key] = value

    def take(self, whole: bool) -> Mapping[str, V | None]:
        """The changes since the last call, or with ``whole`` all items."""
        keys = self.items if whole else self.changed
        self.changed = set()
        return {key: self.items.get(key) for key in keys}


class StateCache:
    """The one way out for results and alerts: it puts them in the outbox, and holds them for the store.

    Whatever is entered between two awaits is stored in one transaction. ``site`` and ``snapshots`` mirror the store's
    tables of those names.
    """

    def __init__(self, outbox: Outbox, keeps_history: bool) -> None:
        self.site: TrackedDict[str] = TrackedDict()
        self.snapshots: TrackedDict[str] = TrackedDict()
        self.urgent = asyncio.Event()
        """Set when a write should follow at once."""
        self.history_due = False
        """Whether a period's worth of a cable's history waits, which a backlog brings in less than a period."""
        self._outbox = outbox
        self._retained: TrackedDict[RetainedTopic] = TrackedDict()
        self._open: dict[str | None, dict[str, Alert]] = {}
        room = MAX_UNSTORED if keeps_history else 0
        self._forces: deque[ForceRecord] = deque(maxlen=room)
        self._events: deque[LongTermEvent] = deque(maxlen=room)
        self._alerts: deque[Alert] = deque(maxlen=room)
        self._commands: deque[CommandRecord] = deque(maxlen=room)
        self._first_t: dict[str, float] = {}

    def resume(self, stored: StoredState) -> None:
        """Start from what the store holds."""
        self.site.items.update(stored.site)
        self.snapshots.items.update(stored.snapshots)
        self._retained.items.update(stored.retained)
        for retained in stored.retained.values():
            if retained.alert:
                self._note_open(retained.alert)

    def adopt(self, changes: Changes) -> None:
        """Take up state from elsewhere, which our own store has yet to be told."""
        for tracked, items in ((self.site, changes.site), (self.snapshots, changes.snapshots)):
            for key, text in items.items():
                tracked.set(key, text)
        for topic, retained in changes.retained.items():
            self._retained.set(topic, retained)
            if retained and (alert := retained.alert):
                self._note_open(alert)
                self._outbox.put(alert.retained, urgent=True)
                if alert.firing:
                    self._alerts.append(alert)

    def publish(self, result: Result) -> None:
        """A result goes out at once, and is stored with the next routine write."""
        self._retained.set(result.message.topic, RetainedTopic(result.cable, result.sensor))
        self._outbox.put(result.message, urgent=False)
        if result.record:
            self._forces.append(result.record)
        if result.event:
            self._events.append(result.event)
        # Trends and totals may be dated behind their cable's forces, and must not pass for a backlog.
        window = result.event if isinstance(result.event, ModalResult) else result.record
        if window:
            first_t = self._first_t.setdefault(window.cable, window.t)
            if abs(window.t - first_t) > WRITE_PERIOD_S:
                self.history_due = True

    def announce(self, alert: Alert) -> None:
        """An alert is stored at once, and the outbox holds it until then."""
        answers = [key for key in ("acknowledged", "shelved") if alert.keys.get(key)]
        note = f" ({', '.join(answers)})" if answers and alert.firing else ""
        log.warning("%s %s%s: %s", alert.rule, alert.state, note, alert.message)
        self._retained.set(alert.topic, RetainedTopic(alert.cable, alert=alert))
        self._note_open(alert)
        self._alerts.append(alert)
        self._outbox.put(alert.retained, urgent=True)
        self.urgent.set()

    def record(self, command: CommandRecord) -> None:
        self._commands.append(command)

    def swap_subscriptions(self, filters: Sequence[str]) -> list[str]:
        """Remember the broker's subscriptions, which outlast a restart, and return the ones before."""
        before: list[str] = json.loads(self.site.items.get(_FILTERS_KEY, "[]"))
        self.site.set(_FILTERS_KEY, json.dumps(filters))
        return before

    def last_alert(self, topic: str) -> Alert | None:
        retained = self._retained.items.get(topic)
        return retained.alert if retained else None

    def open_alerts(self, cable: str | None) -> list[Alert]:
        """The published alerts of a cable, or with None of the site, that have not resolved."""
        return list(self._open.get(cable, {}).values())

    def all_open_alerts(self) -> list[Alert]:
        return [alert for alerts in self._open.values() for alert in alerts.values()]

    def close(self, alerts: Iterable[Alert], why: str) -> None:
        """End episodes on behalf of a rule that no longer can. A cable's alerts stay on its sensors' clock."""
        for alert in alerts:
            self.announce(alert.closed(time.time() if alert.cable is None else alert.t, why))

    def clear(self, wanted: Callable[[str, RetainedTopic], bool], why: str) -> None:
        """Remove every retained topic from the broker that is not ``wanted``, after ending its episode."""
        for topic, retained in list(self._retained.items.items()):
            if not wanted(topic, retained):
                if retained.alert and retained.alert.firing:
                    self.close([retained.alert], why)
                self._retained.set(topic, None)
                self._outbox.put(Message(topic, b"", retain=True), urgent=True)
                self.urgent.set()

    def take(self, whole: bool) -> Changes:
        """What the store lacks; with ``whole``, if it has nothing. It counts as stored unless it is given back."""
        opened = self.all_open_alerts() if whole else []
        changes = Changes(
            site=self.site.take(whole),
            snapshots=self.snapshots.take(whole),
            retained=self._retained.take(whole),
            forces=tuple(self._forces),
            events=tuple(self._events),
            alerts=(*self._alerts, *(alert for alert in opened if alert not in self._alerts)),
            commands=tuple(self._commands),
            outbox_changes=self._outbox.unstored(whole),
            whole=whole,
        )
        for taken in (self._forces, self._events, self._alerts, self._commands, self._first_t, self.urgent):
            taken.clear()
        self.history_due = False
        return changes

    def give_back(self, changes: Changes) -> None:
        """The write has failed, so the next one must hold these too."""
        self.site.changed.update(changes.site)
        self.snapshots.changed.update(changes.snapshots)
        self._retained.changed.update(changes.retained)
        self._forces = deque((*changes.forces, *self._forces), MAX_UNSTORED)
        self._events = deque((*changes.events, *self._events), MAX_UNSTORED)
        self._alerts = deque((*changes.alerts, *self._alerts), MAX_UNSTORED)
        self._commands = deque((*changes.commands, *self._commands), MAX_UNSTORED)

    def _note_open(self, alert: Alert) -> None:
        alerts = self._open.setdefault(alert.cable, {})
        if alert.firing:
            alerts[alert.topic] = alert
        else:
            alerts.pop(alert.topic, None)
