"""Finds the state that a daemon starts from, after the site's name or the number of shards has changed.

A store keeps what it knew of a cable that has left, and counts each cable's moves. Whoever owns the cable starts from
the store with the highest count, so the daemons may start in any order and never write to each other's files.

State that is not in use is set aside in the store's ``site`` table, until the configuration has its name again. The
keys below are a stored format. No id holds a slash, so none can be taken for another.
"""

import json
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from shm_daemon.config.shards import Shard, shard_of, state_folders
from shm_daemon.config.site import Config
from shm_daemon.model.events import SILENCE_RULES
from shm_daemon.model.snapshot import retired
from shm_daemon.store import tables
from shm_daemon.store.database import FILE_NAME, open_for_reading
from shm_daemon.store.records import Changes, RetainedTopic, StoredState
from shm_daemon.util.text import listing

log = logging.getLogger(__name__)

NAME = "name"
"""The site that the snapshots belong to."""
MOVES = "moves"
"""How often each cable has moved between stores, as JSON."""

# Each of these is followed by a member's id, and goes wherever that member's snapshot goes.
LOST_STATE = "lost_state/"  # a snapshot that could not be read
LOSS_CAUSE = "loss_cause/"  # why it started afresh, until an operator acknowledges that
OTHER_KIND = "other_kind/"  # the snapshot of the cable that had a structure's id, or the reverse
MEMBER_PREFIXES = (LOST_STATE, LOSS_CAUSE, OTHER_KIND)

_ASIDE = "aside/"  # followed by another site's name, a slash, and one of that site's keys
_SNAPSHOT = "snapshot/"


def under_name(stored: StoredState, site: str) -> StoredState:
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


@dataclass(frozen=True)
class Handover:
    """The search for the starting state of the daemon that has ``share`` of ``site``, as ``shard``."""

    site: Config
    share: Config
    shard: Shard | None = None

    def settle(self, stored: StoredState) -> tuple[StoredState, Changes]:
        """The part of its own store that the daemon goes on with, and the changes that it must write. This blocks."""
        name = self.site.site
        own = under_name(stored, name)
        others = list(self._other_stores())
        former = stored.site.get(NAME, name)
        if former != name:
            log.warning("the site was %r and is now %r; its state is set aside until that name returns", former, name)
        keys = dict(own.site)
        snapshots = dict(own.snapshots)
        retained = {}
        moves, sources = self._sources(own, others)
        if sources:
            log.info("taking over the state of %s from other stores in %s", listing(sources), self.site.state_dir)
            keys[MOVES] = json.dumps(moves | {cable: moves[cable] + 1 for cable in sources})
            retained = {
                topic: each
                for other in others
                for topic, each in other.retained.items()
                if sources.get(each.cable or "") is other and topic.startswith(f"shm/{name}/")
            }
        published = _open_rules(retained.values())
        for cable, other in sources.items():
            snapshots[cable] = _without_withheld_silences(other.snapshots[cable], cable, published)
            for key in (prefix + cable for prefix in MEMBER_PREFIXES):
                keys.pop(key, None)
                if key in other.site:
                    keys[key] = other.site[key]
        afresh = [member.id for member in self.share.members if member.id not in snapshots]
        keys |= _loss_causes(afresh, [own, *others], former)

        foreign = {member.id for member in self.site.members} - {member.id for member in self.share.members}
        changed = _difference(stored.snapshots, snapshots)
        kept = replace(
            stored,
            snapshots={
                cable: state for cable, state in stored.snapshots.items() if cable not in foreign or cable in changed
            },
            retained={
                topic: each
                for topic, each in stored.retained.items()
                if each.cable not in foreign and each.cable not in sources
            },
        )
        return kept, Changes(site=_difference(stored.site, keys), snapshots=changed, retained=retained)

    def _sources(
        self, own: StoredState, others: Sequence[StoredState]
    ) -> tuple[dict[str, int], dict[str, StoredState]]:
        """Each cable's moves so far, and the stores that know one of ours better than we do.

        A cable that is out of the configuration moves too, so that a reload finds its state when it returns.
        """
        moves = _moves(own)
        sources: dict[str, StoredState] = {}
        for other in others:
            for cable, count in _moves(other).items():
                ours = self.shard is None or shard_of(cable, self.shard.count) == self.shard
                if ours and count > moves.get(cable, -1):
                    moves[cable], sources[cable] = count, other
        return moves, sources

    def _other_stores(self) -> Iterator[StoredState]:
        assert self.site.state_dir
        for folder in state_folders(self.site.state_dir):
            try:
                if folder != self.share.state_dir and (folder / FILE_NAME).exists():
                    with closing(open_for_reading(folder)) as db:
                        db.execute("BEGIN")
                        other = tables.recall(db)
                    yield under_name(other, self.site.site)
            except Exception as error:  # Another daemon's trouble must not keep this one from starting.
                log.warning("cannot read the store in %s, so cables that come from it start afresh: %s", folder, error)


def _loss_causes(afresh: Sequence[str], stores: Sequence[StoredState], former: str) -> dict[str, str]:
    """For those of the members ``afresh`` that have no state because the site has another name."""
    causes: dict[str, str] = {}
    for store in stores:
        for site, members in sites_aside(store.site).items():
            cause = f"the state of the site {site!r} is set aside, and a start under that name takes it up"
            causes |= {LOSS_CAUSE + each: cause for each in afresh if each in members or site == former}
    return causes


def _difference(before: Mapping[str, str], after: Mapping[str, str]) -> dict[str, str | None]:
    return {key: after.get(key) for key in {*before, *after} if before.get(key) != after.get(key)}


def _moves(stored: StoredState) -> dict[str, int]:
    counts = json.loads(stored.site.get(MOVES, "{}"))
    return {cable: counts.get(cable, 0) for cable in stored.snapshots}


def _open_rules(retained: Collection[RetainedTopic]) -> set[tuple[str | None, str]]:
    return {(each.cable, each.alert.rule) for each in retained if each.alert and each.alert.firing}


def _without_withheld_silences(state: str, cable: str, published: Collection[tuple[str | None, str]]) -> str:
    """A silence that the last owner's ``gateway_silent`` stood for was never published, so it must fire anew."""
    try:
        body = json.loads(state)
        for rule in SILENCE_RULES:
            if (cable, rule) not in published:
                body["episodes"].pop(rule, None)
    except (ValueError, LookupError, TypeError, AttributeError):
        return state  # It is retired, or the worker will report that it cannot be read.
    return json.dumps(body, separators=(",", ":"), sort_keys=True)
