"""What becomes of the state and the retained topics of members that leave the configuration, or return to it."""

import logging
from collections.abc import Collection
from typing import Any

import msgspec

from shm_daemon.config.model import Member, kind_of
from shm_daemon.formats.names import listing
from shm_daemon.service import aside
from shm_daemon.service.ledger import Ledger
from shm_daemon.service.silences import Silences
from shm_daemon.service.store.records import Retained
from shm_daemon.snapshot import retired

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


def take_up(ledger: Ledger, members: Collection[Member]) -> None:
    """Leave each member's own snapshot in the ledger, for its worker. A cable's is of no use to a structure."""
    returned = []
    for member in members:
        key, state = aside.OTHER_KIND + member.id, ledger.snapshots.items.get(member.id)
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
    ledger: Ledger, silences: Silences, site: str, members: Collection[str], topics: Collection[str]
) -> None:
    """End the alerts and clear the topics of all but ``members``. What they have learnt stays, as does the history."""
    ledger.site.set(aside.NAME, site)
    absent = sorted(ledger.snapshots.items.keys() - set(members))
    if removed := [name for name in absent if _outline(ledger.snapshots.items[name]).episodes is not None]:
        log.warning("no longer in the configuration: %s; the state is set aside until the id returns", listing(removed))
    for name in removed:
        ledger.snapshots.set(name, retired(ledger.snapshots.items[name]))
    prefix = f"shm/{site}/"
    silences.drop(lambda alert: alert.cable not in members or not alert.topic.startswith(prefix))
    silences.save()

    def wanted(topic: str, about: Retained) -> bool:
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
