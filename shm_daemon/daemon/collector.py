"""Enters the workers' reports in the state cache, and keeps what is published in step with the members.

That includes the members that leave the configuration, whose state is set aside, and those that return to it.
"""

import logging
from collections.abc import Collection
from typing import Any

import msgspec

from shm_daemon.config.site import Config, Member, kind_of
from shm_daemon.config.topics import result_topics
from shm_daemon.daemon import handover
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_lost import STATE_LOST, StateLostAlert
from shm_daemon.model.alert import Alert
from shm_daemon.model.snapshot import retired
from shm_daemon.store.records import Result, RetainedTopic
from shm_daemon.util.text import listing
from shm_daemon.worker.protocol import Report, SavedState

log = logging.getLogger(__name__)


class ReportCollector:
    """Publishes the results and alerts of each report, and keeps its snapshots.

    A report may be older than a reload, and speak of cables and sensors that are gone. Those parts are dropped.
    """

    def __init__(self, cache: StateCache, inhibitor: GatewayInhibitor, state_lost: StateLostAlert) -> None:
        self._cache = cache
        self._inhibitor = inhibitor
        self._state_lost = state_lost
        self._members: set[str] = set()
        self._topics: set[str] = set()

    def configure(self, share: Config) -> None:
        """Take the members that this daemon has from now on."""
        self._members = {member.id for member in share.members}
        self._topics = {topic for member in share.members for topic in result_topics(share.site, member)}
        retire_removed(self._cache, self._inhibitor, site=share.site, members=self._members, topics=self._topics)
        self._state_lost.announce(member.id for member in share.members)

    def collect(self, report: Report, now: float) -> list[Result]:
        """Returns the results that were published. ``now`` is the monotonic time."""
        results = []
        for item in report.outgoing:
            if isinstance(item, Result):
                if item.message.topic in self._topics:
                    self._cache.publish(item)
                    results.append(item)
            elif item.cable in self._members:
                self._inhibitor.offer(item, now, len(self._members))
        for loss in report.losses:
            if loss.cable in self._members:
                self._state_lost.note(loss)
        for snapshot in report.snapshots:
            if snapshot.cable in self._members:
                self._cache.snapshots.set(snapshot.cable, snapshot.state)
                self._reconcile(snapshot, now)
        self._inhibitor.save()
        return results

    def _reconcile(self, snapshot: SavedState, now: float) -> None:
        """Make the published alerts agree with those in a member's snapshot.

        One that the member does not know would stay open for ever, and one that it alone knows would go unheard.
        """

        def unknown(alert: Alert) -> bool:
            return alert.cable == snapshot.cable and alert.id not in snapshot.episodes and alert.rule != STATE_LOST

        self._inhibitor.drop(unknown)
        orphans = filter(unknown, self._cache.open_alerts(snapshot.cable))
        self._cache.close(orphans, "this alert's state was lost, which does not mean that its cause has ended")
        for alert in snapshot.alerts:
            last = self._cache.last_alert(alert.topic)
            told = last and last.id == alert.id and last.firing and last.revision >= alert.revision
            if not told and not self._inhibitor.withholds(alert):
                self._inhibitor.offer(alert, now, len(self._members))


class _Outline(msgspec.Struct):
    """As much of a snapshot as tells whose it is. The rest is skipped, which keeps a large site's reload short."""

    mechanics: dict[str, Any] = {}
    parts: dict[str, msgspec.Raw] = {}
    episodes: dict[str, msgspec.Raw] | None = None

    @property
    def kind(self) -> str | None:
        if self.mechanics:
            return "cable"
        return "structure" if "structure" in self.parts else None


def take_up_saved_states(cache: StateCache, members: Collection[Member]) -> None:
    """Leave each member's own snapshot in the state cache, for its worker. A cable's is of no use to a structure."""
    returned = []
    for member in members:
        key = handover.OTHER_KIND + member.id
        state = cache.snapshots.items.get(member.id)
        outline = _outline(state)
        kind = kind_of(member)
        changed_kind = outline.kind not in (None, kind)
        if changed_kind:
            log.warning("%s is now a %s; its state as a %s is set aside", member.id, kind, outline.kind)
        # With no state, it has turned back before the other kind had saved any.
        if changed_kind or (state is None and _outline(cache.site.items.get(key)).kind == kind):
            cache.snapshots.set(member.id, cache.site.items.get(key))
            cache.site.set(key, state and retired(state))
            outline = _outline(cache.snapshots.items.get(member.id))
        if outline.kind and outline.episodes is None:
            returned.append(member.id)
    if returned:
        log.info("taking up the state that was set aside for %s", listing(returned))


def retire_removed(
    cache: StateCache, inhibitor: GatewayInhibitor, site: str, members: Collection[str], topics: Collection[str]
) -> None:
    """End the alerts and clear the topics of all but ``members``. What they have learnt stays, as does the history."""
    cache.site.set(handover.NAME, site)
    absent = sorted(cache.snapshots.items.keys() - set(members))
    if removed := [name for name in absent if _outline(cache.snapshots.items[name]).episodes is not None]:
        log.warning("no longer in the configuration: %s; the state is set aside until the id returns", listing(removed))
    for name in removed:
        cache.snapshots.set(name, retired(cache.snapshots.items[name]))
    prefix = f"shm/{site}/"
    inhibitor.drop(lambda alert: alert.cable not in members or not alert.topic.startswith(prefix))
    inhibitor.save()

    def wanted(topic: str, about: RetainedTopic) -> bool:
        if not about.alert:
            return topic in topics
        return about.cable is None or about.cable in members

    cache.clear(lambda topic, _: topic.startswith(prefix), f"the daemon has been started as the site {site!r}")
    cache.clear(wanted, "it has been removed from the configuration")


def _outline(state: str | None) -> _Outline:
    try:
        return msgspec.json.decode(state or "{}", type=_Outline)
    except msgspec.DecodeError:
        return _Outline()  # The worker reports a state that it cannot read.
