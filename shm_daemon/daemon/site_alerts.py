"""Alerts about the site as a whole. They look like a cable's, with no cable, and are dated by the host's clock."""

import time
import uuid
from contextlib import suppress
from typing import Literal

from shm_daemon.config.shards import Shard
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model import messages
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import AlertChange, Severity
from shm_daemon.model.topics import Message, site_alert_topic

SiteRule = Literal["gateway_silent", "overloaded", "store_failed", "store_damaged", "worker_failed"]

# Critical where cables go unwatched.
_SEVERITIES: dict[SiteRule, Severity] = {
    "gateway_silent": "critical",
    "overloaded": "warning",
    "store_failed": "warning",
    "store_damaged": "warning",
    "worker_failed": "critical",
}


class SiteAlerts:
    """Fires and resolves the site's alerts. A shard's speak of its own cables, workers and store, on its own topics."""

    def __init__(self, site: str, cache: StateCache, shard: Shard | None = None) -> None:
        self._shard = shard
        self._site = site
        self._cache = cache

    def firing(self, rule: SiteRule) -> Alert | None:
        alert = self._cache.last_alert(self._topic(rule))
        return alert if alert and alert.firing else None

    def fire(self, rule: SiteRule, message: str, value: float | None = None, severity: Severity | None = None) -> None:
        """Open an episode, or revise the open one if its ``value`` or ``severity`` has changed."""
        severity = severity or _SEVERITIES[rule]
        now = round(time.time(), messages.TIME_DECIMALS)
        alert = self.firing(rule)
        if not alert:
            change = AlertChange(
                id=str(uuid.uuid4()),
                cable="",
                rule=rule,
                state="firing",
                severity=severity,
                t=now,
                since=now,
                value=value,
                message=message,
                shard=str(self._shard) if self._shard else None,
            )
            self._cache.announce(Alert.of_site(self._topic(rule), change))
        elif (alert.value, alert.severity) != (value, severity):
            self._cache.announce(alert.revised(t=now, value=value, severity=severity, message=message))

    def resolve(self, rule: SiteRule, message: str) -> None:
        if alert := self.firing(rule):
            self._cache.close([alert], message)

    def end_if_unknown(self, message: Message) -> None:
        """End an episode that the broker has retained and we do not know: a store cannot record its own failure."""
        with suppress(ValueError):
            leftover = Alert.parse(message.topic, message.payload)
            ours = self._cache.last_alert(message.topic)
            on_our_topic = leftover.rule in _SEVERITIES and message.topic == self._topic(leftover.rule)
            known = ours is not None and ours.id == leftover.id
            if on_our_topic and leftover.cable is None and leftover.firing and not known:
                self._cache.close([leftover], "the daemon has been restarted")
                if ours and ours.firing:
                    self._cache.announce(ours)

    def _topic(self, rule: str) -> str:
        return site_alert_topic(self._site, f"{rule}.{self._shard.number}" if self._shard else rule)
