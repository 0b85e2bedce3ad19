"""Carries a cable's or structure's state from one daemon's store to another's, when the number of shards changes.

A store keeps what it knew of a cable that has left, and counts each cable's moves. Whoever owns the cable starts from
the store with the highest count, so the daemons may start in any order and never write to each other's files.
"""

import json
import logging
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from shm_daemon.config.model import Config
from shm_daemon.events import SILENCE_RULES
from shm_daemon.formats.names import listing
from shm_daemon.service.shards import state_folders
from shm_daemon.service.store import tables
from shm_daemon.service.store.database import FILE_NAME, open_for_reading
from shm_daemon.service.store.records import Recalled, Retained

log = logging.getLogger(__name__)

_MOVES_KEY = "moves"


@dataclass(frozen=True)
class Handover:
    """For the daemon that has ``share`` of ``site``."""

    site: Config
    share: Config

    def settle(self, stored: Recalled) -> tuple[Recalled, Recalled]:
        """What of its own store the daemon goes on with, and what it takes from the others. This blocks."""
        ours = {member.id for member in self.share.members}
        foreign = {member.id for member in self.site.members} - ours
        moves = _moves(stored)
        sources: dict[str, Recalled] = {}
        for other in self._other_stores():
            for cable, count in _moves(other).items():
                if cable in ours and count > moves.get(cable, -1):
                    moves[cable], sources[cable] = count, other
        kept = replace(
            stored,
            snapshots={cable: state for cable, state in stored.snapshots.items() if cable not in foreign},
            retained={
                topic: each
                for topic, each in stored.retained.items()
                if each.cable not in foreign and each.cable not in sources
            },
        )
        if not sources:
            return kept, Recalled()
        log.info("taking over the state of %s from other stores in %s", listing(sources), self.site.state_dir)
        retained = {
            topic: each
            for other in {id(other): other for other in sources.values()}.values()
            for topic, each in other.retained.items()
            if sources.get(each.cable or "") is other
        }
        told = _open_rules(retained.values())
        counts = {cable: count + (cable in sources) for cable, count in moves.items()}
        return kept, Recalled(
            site={_MOVES_KEY: json.dumps(counts)},
            snapshots={cable: _as_told(other.snapshots[cable], cable, told) for cable, other in sources.items()},
            retained=retained,
        )

    def _other_stores(self) -> Iterator[Recalled]:
        assert self.site.state_dir
        for folder in state_folders(self.site.state_dir):
            try:
                if folder != self.share.state_dir and (folder / FILE_NAME).exists():
                    with closing(open_for_reading(folder)) as db:
                        db.execute("BEGIN")
                        other = tables.recall(db)
                    if other.site.get("name") == self.site.site:
                        yield other
            except Exception as error:  # Another daemon's trouble must not keep this one from starting.
                log.warning("cannot read the store in %s, so cables that come from it start afresh: %s", folder, error)


def _moves(recalled: Recalled) -> dict[str, int]:
    counts = json.loads(recalled.site.get(_MOVES_KEY, "{}"))
    return {cable: counts.get(cable, 0) for cable in recalled.snapshots}


def _open_rules(retained: Collection[Retained]) -> set[tuple[str | None, str]]:
    return {(each.cable, each.alert.rule) for each in retained if each.alert and each.alert.firing}


def _as_told(state: str, cable: str, told: Collection[tuple[str | None, str]]) -> str:
    """A silence that the last owner's ``gateway_silent`` stood for was never published, so it must fire anew."""
    try:
        body = json.loads(state)
        for rule in SILENCE_RULES:
            if (cable, rule) not in told:
                body["episodes"].pop(rule, None)
    except (ValueError, LookupError, TypeError, AttributeError):
        return state  # The worker reports a state that it cannot read.
    return json.dumps(body, separators=(",", ":"), sort_keys=True)
