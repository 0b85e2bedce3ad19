"""The alert that a cable or structure has started afresh, without what it had learnt and counted.

Nothing in the data can show that this has been put right, so the alert stays until an operator acknowledges it.
"""

import time
import uuid
from collections.abc import Collection, Iterable

from shm_daemon.daemon.handover import LOSS_CAUSE, LOST_STATE
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model import messages
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import AlertChange
from shm_daemon.model.work import Answer, Command
from shm_daemon.worker.protocol import LostState

STATE_LOST = "state_lost"


class StateLostAlert:
    """Raises ``state_lost`` for a member, and ends it when it is acknowledged."""

    def __init__(self, site: str, cache: StateCache) -> None:
        self._site = site
        self._cache = cache

    def note(self, loss: LostState) -> None:
        """Sets the state aside, as another release may read it. While the alert is open, the first one stays."""
        if self._open(loss.cable):
            return
        self._cache.site.set(LOST_STATE + loss.cable, loss.state)
        self._cache.site.set(LOSS_CAUSE + loss.cable, loss.cause or "its saved state cannot be read")
        self.announce([loss.cable])

    def note_damaged_store(self, cables: Collection[str]) -> None:
        """The saved states of all ``cables`` are in a store that has been set aside."""
        for cable in cables:
            self._cache.site.set(LOSS_CAUSE + cable, "the store that held its saved state was damaged")
        self.announce(cables)

    def announce(self, cables: Iterable[str]) -> None:
        """Raise the alert for each loss that is not acknowledged, also one whose cable was away for a while."""
        for cable in cables:
            cause = self._cache.site.items.get(LOSS_CAUSE + cable)
            if cause and not self._open(cable):
                now = time.time()
                message = f"{cable}: its baseline, reference and fatigue totals start afresh ({cause})"
                change = AlertChange(
                    id=str(uuid.uuid4()),
                    cable=cable,
                    rule=STATE_LOST,
                    state="firing",
                    severity="critical",
                    t=now,
                    since=now,
                    message=message,
                )
                self._cache.announce(Alert.of(self._site, change))

    def obey(self, command: Command) -> Answer:
        if command.action != "acknowledge":
            return Answer("refused", f"{STATE_LOST} can only be acknowledged")
        if not (alert := self._open(command.cable)):
            return Answer("refused", f"{command.cable} has no open alert {STATE_LOST}")
        self._cache.site.set(LOSS_CAUSE + command.cable, None)
        now = round(time.time(), messages.TIME_DECIMALS)
        self._cache.announce(alert.amended(acknowledged=True).closed(now, "the loss of its state is acknowledged"))
        return Answer("done", f"{command.cable}: {STATE_LOST} is acknowledged, which ends it")

    def _open(self, cable: str) -> Alert | None:
        return next((alert for alert in self._cache.open_alerts(cable) if alert.rule == STATE_LOST), None)
