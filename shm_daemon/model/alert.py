"""An alert as it is published. The network process works from the payload, so keys that it does not know survive."""

from dataclasses import dataclass, field
from typing import Self

import msgspec

from shm_daemon.model import messages
from shm_daemon.model.events import AlertChange
from shm_daemon.model.topics import Message, alert_topic


@dataclass(frozen=True)
class Alert:
    """``cable`` is None for an alert of the site."""

    topic: str
    id: str
    cable: str | None
    rule: str
    state: str
    severity: str
    t: float
    since: float
    value: float | None
    limit: float | None
    message: str
    payload: bytes = field(repr=False)

    @classmethod
    def parse(cls, topic: str, payload: bytes) -> Self:
        """Raises ValueError for anything but an alert."""
        try:
            body = msgspec.json.decode(payload, type=dict[str, object])
            return msgspec.convert({**body, "topic": topic, "payload": payload}, cls)
        except (msgspec.DecodeError, RecursionError) as error:
            raise ValueError(f"not an alert: {error}") from None

    @classmethod
    def of(cls, site: str, change: AlertChange) -> Self:
        return cls.parse(alert_topic(site, change.cable, change.rule), messages.encode_alert(change))

    @property
    def revision(self) -> int:
        revision = msgspec.json.decode(self.payload).get("revision")
        return revision if isinstance(revision, int) else 0

    @property
    def firing(self) -> bool:
        return self.state != "resolved"

    @property
    def retained(self) -> Message:
        return Message(self.topic, self.payload, retain=True)

    def amended(self, **keys: object) -> Self:
        return self.parse(self.topic, msgspec.json.encode(msgspec.json.decode(self.payload) | keys))

    def revised(self, **keys: object) -> Self:
        """The next message of the episode."""
        return self.amended(**keys, revision=self.revision + 1)

    def closed(self, t: float, why: str) -> Self:
        """The end of an episode that its own rule will never end."""
        message = why if self.cable is None else f"{self.cable}: {why}"
        return self.revised(state="resolved", t=t, value=None, message=message)
