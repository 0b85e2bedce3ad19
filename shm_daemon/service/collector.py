"""Enters the workers' reports in the ledger, and keeps what was published in step with the members' saved states."""

from shm_daemon.config.model import Config
from shm_daemon.service.alert import Alert
from shm_daemon.service.batches import Report, Result, Snapshot
from shm_daemon.service.ledger import Ledger
from shm_daemon.service.losses import STATE_LOST, Losses
from shm_daemon.service.removed import retire_removed
from shm_daemon.service.silences import Silences
from shm_daemon.service.topics import result_topics


class Collector:
    """A report may be older than a reload, and speak of cables and sensors that are gone. Those parts are dropped."""

    def __init__(self, ledger: Ledger, silences: Silences, losses: Losses) -> None:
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

    def _reconcile(self, snapshot: Snapshot, now: float) -> None:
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
