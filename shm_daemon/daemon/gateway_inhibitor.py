"""Turns many cables that fall silent together into one alert of the site.

Each cable still raises its own silence. Those alerts are withheld here while ``gateway_silent`` stands for them, and
the ones that outlast it are published then. A structure counts as a cable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import msgspec

from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import SILENCE_RULES
from shm_daemon.util.text import listing

# Two cables may fail together by chance, and two alerts are no flood.
MIN_CABLES = 3
# How long a silence waits for others: the sensors' blocks and the workers are not in step.
GATHER_S = 3.0
# Silences that began within half their limit, which is a block at least, or within this, began together.
MIN_SPREAD_S = 5.0
# If more cables than this stay silent when some are back, a gateway is still down.
MAX_STRAGGLERS = 20

_KEY = "silences"


@dataclass
class _Silence:
    """One cable's silence alert. It is ``covered`` while ``gateway_silent`` stands for it.

    ``began`` and ``due`` are monotonic times. At ``due``, an alert that is not covered is published.
    """

    alert: Alert
    began: float
    due: float
    covered: bool = False
    published: bool = False

    @property
    def spread_s(self) -> float:
        return max(MIN_SPREAD_S, (self.alert.limit or 0.0) / 2)


class _Saved(msgspec.Struct):
    """A stored format: topic, payload, ``covered`` and ``published`` of each silence, and the outage's cables."""

    silences: list[tuple[str, str, bool, bool]] = []
    cables: list[str] = []


class GatewayInhibitor:
    """Passes the cables' alerts on to the cache, and withholds the silences that began together.

    A cable's snapshot says that it has raised its alert, so ``save`` must follow each change before an await.
    """

    def __init__(self, cache: StateCache, site_alerts: SiteAlerts) -> None:
        self._cache = cache
        self._site_alerts = site_alerts
        self._silences: dict[str, _Silence] = {}
        self._outage: set[str] = set()  # The cables that the site's alert has stood for.
        self._grown = False  # Whether a new group has fallen silent since the site's alert was last published.
        self._fire_at = math.inf  # When the site's alert is next published.
        self._release_at = -math.inf  # The earliest end of the outage: the cables that return need time to show.
        self._unsaved = False

    def offer(self, alert: Alert, now: float, site_cables: int) -> None:
        """Publish any alert of a cable, now, later or never."""
        if silence := self._silences.get(alert.id):
            self._follow(silence, alert, now)
        elif (
            alert.rule in SILENCE_RULES and alert.firing and site_cables >= MIN_CABLES and not self._is_published(alert)
        ):
            self._add(_Silence(alert, began=now - (alert.value or 0.0), due=now + GATHER_S), now)
        else:
            self._cache.announce(alert)

    def withholds(self, alert: Alert) -> bool:
        return alert.id in self._silences and not self._silences[alert.id].published

    def drop(self, gone: Callable[[Alert], bool]) -> None:
        """Forget silences that no cable will end. That is no sign of a gateway's return."""
        for silence in [each for each in self._silences.values() if gone(each.alert)]:
            del self._silences[silence.alert.id]
            self._outage.discard(silence.alert.cable or "")
            self._unsaved = True

    def tick(self, now: float, connected: bool) -> None:
        for silence in self._silences.values():
            if now >= silence.due and not silence.covered:
                self._publish(silence)
        silent = {each.alert.cable or "" for each in self._silences.values() if each.covered}
        back = bool(self._outage - silent) and connected and now >= self._release_at
        if not silent or (back and len(silent) <= MAX_STRAGGLERS):
            self._resolve(silent)
        elif now >= self._fire_at:
            self._fire(silent, connected)

    def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            kept = [each for each in self._silences.values() if each.covered or not each.published]
            rows = [(each.alert.topic, each.alert.payload.decode(), each.covered, each.published) for each in kept]
            text = msgspec.json.encode(_Saved(rows, sorted(self._outage))).decode()
            self._cache.site.set(_KEY, text if rows else None)

    def restore(self, now: float) -> None:
        """Take up what was saved. As for the cables, silence counts from the start."""
        try:
            saved = msgspec.json.decode(self._cache.site.items.get(_KEY, "{}"), type=_Saved)
            for topic, payload, covered, published in saved.silences:
                alert = Alert.parse(topic, payload.encode())
                self._silences[alert.id] = _Silence(
                    alert, began=now, due=now + GATHER_S, covered=covered, published=published
                )
        except (ValueError, msgspec.DecodeError):
            return
        self._outage = set(saved.cables)
        self._release_at = now + max((each.spread_s for each in self._silences.values()), default=0.0)
        self._fire_at = self._release_at if self._site_alerts.firing("gateway_silent") else now + GATHER_S

    def _is_published(self, alert: Alert) -> bool:
        last = self._cache.last_alert(alert.topic)
        return last is not None and last.id == alert.id and last.firing

    def _add(self, silence: _Silence, now: float) -> None:
        self._silences[silence.alert.id] = silence
        self._unsaved = True
        spread_s = silence.spread_s
        peers = [each for each in self._silences.values() if abs(each.began - silence.began) <= spread_s]
        joins = any(each.covered for each in peers)
        if joins or len({each.alert.cable for each in peers}) >= MIN_CABLES:
            if not joins:
                self._grown = True
                self._release_at = max(self._release_at, now + spread_s)
            for each in peers:
                each.covered = True
                self._outage.add(each.alert.cable or "")
            self._fire_at = min(self._fire_at, now + GATHER_S)

    def _follow(self, silence: _Silence, alert: Alert, now: float) -> None:
        self._unsaved = True
        if not alert.firing:
            del self._silences[alert.id]
            if silence.covered:
                self._release_at = now + silence.spread_s
                if not self._grown:
                    self._fire_at = self._release_at
            else:
                self._publish(silence)
        silence.alert = alert
        if silence.published:
            self._cache.announce(alert)

    def _publish(self, silence: _Silence) -> None:
        if not silence.published:
            silence.published = self._unsaved = True
            self._cache.announce(silence.alert)

    def _fire(self, silent: set[str], connected: bool) -> None:
        if self._grown:
            # Under the old id, a consumer would drop the news of a second gateway as a repeat.
            self._site_alerts.resolve("gateway_silent", "more cables have fallen silent; a new alert follows")
        cause = "" if connected else ", while the daemon has no connection to the broker"
        whose = f"{len(silent)} cables or structures"
        message = f"sensors of {whose} have fallen silent together{cause}: {listing(sorted(silent))}"
        self._site_alerts.fire("gateway_silent", message, len(silent))
        self._grown = False
        self._fire_at = math.inf

    def _resolve(self, silent: set[str]) -> None:
        rest = f", except from {listing(sorted(silent))}" if silent else ""
        self._site_alerts.resolve("gateway_silent", f"data are back{rest}")
        for silence in [each for each in self._silences.values() if each.covered]:
            self._publish(silence)
            del self._silences[silence.alert.id]
        if self._outage:
            self._unsaved = True
        self._outage = set()
        self._grown = False
        self._fire_at = math.inf
