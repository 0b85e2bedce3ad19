"""Enters the workers' reports in the ledger, and keeps what was published in step with the members' saved states.

What becomes of the state and the retained topics of members that leave the configuration, or return to it.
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


def take_up(ledger: StateCache, members: Collection[Member]) -> None:
    """Leave each member's own snapshot in the ledger, for its worker. A cable's is of no use to a structure."""
    returned = []
    for member in members:
        key, state = handover.OTHER_KIND + member.id, ledger.snapshots.items.get(member.id)
        outline, kind = _outline(state), kind_of(member)
        turned = outline.kind not in (None, kind)
        if turned:
            log.warning("%s is now a %s; its state as a %s is set aside", member.id, kind, outline.kind)
        # With no state, it has turned back before the other kind had saved any.
        if turned or (state is None and _outline(ledger.site.items.get(key)).kind == kind):
            ledger.snapshots.set(member.id, ledger.site.items.get(key))
            ledger.site.set(key, state and retired(state))
            outline = _outline(ledger.snapshots.items.get(member.id))
        if outline.kind and outline.episodes is None:
            returned.append(member.id)
    if returned:
        log.info("taking up the state that was set aside for %s", listing(returned))


def retire_removed(
    ledger: StateCache, silences: GatewayInhibitor, site: str, members: Collection[str], topics: Collection[str]
) -> None:
    """End the alerts and clear the topics of all but ``members``. What they have learnt stays, as does the history."""
    ledger.site.set(handover.NAME, site)
    absent = sorted(ledger.snapshots.items.keys() - set(members))
    if removed := [name for name in absent if _outline(ledger.snapshots.items[name]).episodes is not None]:
        log.warning("no longer in the configuration: %s; the state is set aside until the id returns", listing(removed))
    for name in removed:
        ledger.snapshots.set(name, retired(ledger.snapshots.items[name]))
    prefix = f"shm/{site}/"
    silences.drop(lambda alert: alert.cable not in members or not alert.topic.startswith(prefix))
    silences.save()

    def wanted(topic: str, about: RetainedTopic) -> bool:
        if not about.alert:
            return topic in topics
        return about.cable is None or about.cable in members

    ledger.clear(lambda topic, _: topic.startswith(prefix), f"the daemon has been started as the site {site!r}")
    ledger.clear(wanted, "it has been removed from the configuration")


def _outline(state: str | None) -> _Outline:
    try:
        return msgspec.json.decode(state or "{}", type=_Outline)
    except msgspec.DecodeError:
        return _Outline()  # The worker reports a state that it cannot read.


class ReportCollector:
    """A report may be older than a reload, and speak of cables and sensors that are gone. Those parts are dropped."""

    def __init__(self, ledger: StateCache, silences: GatewayInhibitor, losses: StateLostAlert) -> None:
        self._ledger, self._silences, self._losses = ledger, silences, losses
        self._members: set[str] = set()
        self._topics: set[str] = set()

    def configure(self, share: Config) -> None:
        self._members = {member.id for member in share.members}
        self._topics = {topic for member in share.members for topic in result_topics(share.site, member)}
        retire_removed(self._ledger, self._silences, share.site, self._members, self._topics)
        self._losses.announce(member.id for member in share.members)

    def collect(self, report: Report, now: float) -> list[Result]:
        """Returns the results that were published. ``now`` is the monotonic time."""
        results = []
        for item in report.outgoing:
            if isinstance(item, Result):
                if item.message.topic in self._topics:
                    self._ledger.publish(item)
                    results.append(item)
            elif item.cable in self._members:
                self._silences.offer(item, now, len(self._members))
        for loss in report.losses:
            if loss.cable in self._members:
                self._losses.note(loss)
        for snapshot in report.snapshots:
            if snapshot.cable in self._members:
                self._ledger.snapshots.set(snapshot.cable, snapshot.state)
                self._reconcile(snapshot, now)
        self._silences.save()
        return results

    def _reconcile(self, snapshot: SavedState, now: float) -> None:
        """An alert that the member does not know would stay open for ever, and one that it alone knows, unheard."""

        def unknown(alert: Alert) -> bool:
            return alert.cable == snapshot.cable and alert.id not in snapshot.episodes and alert.rule != STATE_LOST

        self._silences.drop(unknown)
        orphans = filter(unknown, self._ledger.open_alerts(snapshot.cable))
        self._ledger.close(orphans, "this alert's state was lost, which does not mean that its cause has ended")
        for alert in snapshot.alerts:
            last = self._ledger.last_alert(alert.topic)
            told = last and last.id == alert.id and last.firing and last.revision >= alert.revision
            if not told and not self._silences.withholds(alert):
                self._silences.offer(alert, now, len(self._members))
