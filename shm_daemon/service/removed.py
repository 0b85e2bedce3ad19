"""What becomes of the state and the retained topics of members that have left the configuration."""

from collections.abc import Collection

from shm_daemon.service.ledger import Ledger
from shm_daemon.service.silences import Silences
from shm_daemon.service.store.records import Retained
from shm_daemon.snapshot import retired


def forget_removed(
    ledger: Ledger, silences: Silences, site: str, members: Collection[str], topics: Collection[str]
) -> None:
    """Under another site's name, a cable with the same id is another cable. Its history stays."""
    same_site = ledger.site.items.get("name", site) == site
    kept = set(members) if same_site else set()
    ledger.site.set("name", site)
    for cable in ledger.snapshots.items.keys() - kept:
        ledger.snapshots.set(cable, retired(ledger.snapshots.items[cable]) if same_site else None)
    silences.drop(lambda alert: alert.cable not in kept)
    silences.save()

    def wanted(topic: str, about: Retained) -> bool:
        if not about.alert:
            return topic in topics
        return (about.cable is None or about.cable in members) and topic.startswith(f"shm/{site}/")

    ledger.clear(wanted, "it has been removed from the configuration")
