"""How the store's ``site`` table keeps state that is not in use, until the configuration has its name again.

These keys are a stored format. No id holds a slash, so none can be taken for another.
"""

from collections.abc import Mapping
from dataclasses import replace

from shm_daemon.service.store.records import Recalled
from shm_daemon.snapshot import retired

NAME = "name"
"""The site that the snapshots belong to."""
MOVES = "moves"
"""See ``handover``."""

# Each of these is followed by a member's id, and goes wherever that member's snapshot goes.
LOST_STATE = "lost_state/"  # a snapshot that could not be read
LOSS_CAUSE = "loss_cause/"  # why it started afresh, until an operator acknowledges that
OTHER_KIND = "other_kind/"  # the snapshot of the cable that had a structure's id, or the reverse
MEMBER_PREFIXES = (LOST_STATE, LOSS_CAUSE, OTHER_KIND)

_ASIDE = "aside/"  # followed by another site's name, a slash, and one of that site's keys
_SNAPSHOT = "snapshot/"


def under_name(stored: Recalled, site: str) -> Recalled:
    """The store with the state of ``site`` in use, and that of any other site set aside."""
    former = stored.site.get(NAME, site)
    if former == site:
        return stored
    keys: dict[str, str] = {}
    snapshots: dict[str, str] = {}
    ours, theirs = f"{_ASIDE}{site}/", f"{_ASIDE}{former}/"
    for key, text in stored.site.items():
        if key.startswith(ours + _SNAPSHOT):
            snapshots[key.removeprefix(ours + _SNAPSHOT)] = text
        elif key == MOVES or key.startswith(MEMBER_PREFIXES):
            keys[theirs + key] = text
        else:
            keys[key.removeprefix(ours)] = text
    for member, state in stored.snapshots.items():
        keys[theirs + _SNAPSHOT + member] = retired(state)
    return replace(stored, site=keys | {NAME: site}, snapshots=snapshots)


def sites_aside(keys: Mapping[str, str]) -> dict[str, set[str]]:
    """The other sites' names, each with the members whose snapshots are kept."""
    sites: dict[str, set[str]] = {}
    for key in keys:
        site, _, rest = key.removeprefix(_ASIDE).partition("/")
        if key.startswith(_ASIDE) and rest.startswith(_SNAPSHOT):
            sites.setdefault(site, set()).add(rest.removeprefix(_SNAPSHOT))
    return sites
