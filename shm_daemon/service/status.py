"""The retained status message: whether the daemon is there, and what it has had to drop."""

from collections import Counter
from typing import Literal

import msgspec

from shm_daemon.formats.messages import status_topic
from shm_daemon.service.session import Message

Fault = Literal["bad_payloads", "dropped_payloads", "dropped_messages", "internal_errors"]
Faults = Counter[Fault]


def online(site: str, faults: Faults) -> Message:
    """Only the faults that have happened since the start are listed."""
    counts: dict[str, int] = dict(sorted((+faults).items()))
    return _status(site, {"state": "online", **counts})


def offline(site: str) -> Message:
    return _status(site, {"state": "offline"})


def _status(site: str, body: object) -> Message:
    return Message(status_topic(site), msgspec.json.encode(body), retain=True)
