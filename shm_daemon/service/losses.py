"""The alert that a cable or structure has started afresh, without what it had learnt and counted.

Nothing in the data can show that this has been put right, so the alert stays until an operator acknowledges it.
"""

import time
import uuid

from shm_daemon.events import AlertChange
from shm_daemon.formats import messages
from shm_daemon.service.alert import Alert
from shm_daemon.service.batches import Loss
from shm_daemon.service.control import Answer, Command
from shm_daemon.service.ledger import Ledger

STATE_LOST = "state_lost"


class Losses:
    def __init__(self, site: str, ledger: Ledger) -> None:
        self._site = site
        self._ledger = ledger

    def note(self, loss: Loss) -> None:
        """Sets the state aside, as another release may read it. While the alert is open, the first one stays."""
        if self._open(loss.cable):
            return
        self._ledger.site.set(f"lost_state/{loss.cable}", loss.state)
        now = time.time()
        message = f"{loss.cable}: its baseline, reference and fatigue totals start afresh ({loss.cause})"
        change = AlertChange(
            str(uuid.uuid4()), loss.cable, STATE_LOST, "firing", "critical", now, now, None, None, message
        )
        topic = messages.alert_topic(self._site, loss.cable, STATE_LOST)
        self._ledger.announce(Alert.parse(topic, messages.encode_alert(change)))

    def obey(self, command: Command) -> Answer:
        if command.action != "acknowledge":
            return Answer("refused", f"{STATE_LOST} can only be acknowledged")
        if not (alert := self._open(command.cable)):
            return Answer("refused", f"{command.cable} has no open alert {STATE_LOST}")
        now = round(time.time(), messages.TIME_DECIMALS)
        self._ledger.announce(alert.amended(acknowledged=True).closed(now, "the loss of its state is acknowledged"))
        return Answer("done", f"{command.cable}: {STATE_LOST} is acknowledged, which ends it")

    def _open(self, cable: str) -> Alert | None:
        return next((alert for alert in self._ledger.open_alerts(cable) if alert.rule == STATE_LOST), None)
