"""An alert on its way out: its topic and payload, with the keys that the network process needs at hand."""

from dataclasses import dataclass
from typing import Any, Self

import msgspec

from shm_daemon.model.events import AlertChange
from shm_daemon.model.messages import message_keys, to_json
from shm_daemon.model.topics import Message, alert_topic


@dataclass(frozen=True, kw_only=True)
class Alert:
    """An ``AlertChange`` as it is published and stored. ``cable`` is None for an alert of the site.

    It may be another release's. So its types are loose, and the ``payload`` keeps keys that this one does not know.
    """

    topic: str
    payload: bytes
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

    @classmethod
    def of(cls, site: str, change: AlertChange) -> Self:
        return cls._from_keys(alert_topic(site, change.cable, change.rule), message_keys(change))

    @classmethod
    def of_site(cls, topic: str, change: AlertChange) -> Self:
        return cls._from_keys(topic, message_keys(change) | {"cable": None})

    @classmethod
    def parse(cls, topic: str, payload: bytes) -> Self:
        """One from the store or the broker. Raises ValueError for anything but an alert."""
        try:
            return cls._from_keys(topic, msgspec.json.decode(payload, type=dict[str, Any]), payload)
        except (msgspec.DecodeError, RecursionError) as error:
            raise ValueError(f"not an alert: {error}") from None

    @classmethod
    def _from_keys(cls, topic: str, keys: dict[str, Any], payload: bytes | None = None) -> Self:
        return msgspec.convert(keys | {"topic": topic, "payload": payload or to_json(keys)}, cls)

    @property
    def keys(self) -> dict[str, Any]:
        """The whole message, as JSON data."""
        return msgspec.json.decode(self.payload, type=dict[str, Any])

    @property
    def revision(self) -> int:
        revision = self.keys.get("revision")
        return revision if isinstance(revision, int) else 0

    @property
    def firing(self) -> bool:
        return self.state != "resolved"

    @property
    def retained(self) -> Message:
        return Message(self.topic, self.payload, retain=True)

    def amended(self, **keys: object) -> Self:
        return self._from_keys(self.topic, self.keys | keys)

    def revised(self, **keys: object) -> Self:
        """The next message of the episode."""
        return self.amended(**keys, revision=self.revision + 1)

    def closed(self, t: float, why: str) -> Self:
        """The end of an episode that its own rule will never end."""
        message = why if self.cable is None else f"{self.cable}: {why}"
        return self.revised(state="resolved", t=t, value=None, message=message)
