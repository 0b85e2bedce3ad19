"""What every payload format shares: the class ``Format``, the ``Packet`` that it reads, and the readings it gives.

A reading is one sensor's part of one message, before it is scaled and put on a grid.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.util.arrays import Floats

EXCERPT_CHARACTERS = 40  # of a payload's text in a message

_Parsed = TypeVar("_Parsed")


class AbsentError(PayloadError):
    """The message is sound but lacks the sensor's channel. That is no fault once the sensor has delivered."""


@dataclass(frozen=True)
class Run:
    """Evenly spaced samples with one time in seconds, or none. ``rate_hz`` and ``unit`` are what the payload states."""

    t: float | None
    samples: Floats
    rate_hz: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Rows:
    """Samples that each have a time in seconds, in the order of the message."""

    times: Sequence[float]
    samples: Floats
    unit: str | None = None


Reading = Run | Rows


class Packet:
    """One MQTT message, with what has been parsed of it. Each parser sees it once, for all its sensors."""

    def __init__(self, topic: str, payload: bytes) -> None:
        self.topic, self.payload = topic, payload
        self._outcomes: dict[object, Any] = {}

    def parsed(self, parser: Callable[..., _Parsed], *arguments: object) -> _Parsed:
        """``parser(self, *arguments)``, or the PayloadError that it raised."""
        key = (parser, arguments)
        if key not in self._outcomes:
            try:
                self._outcomes[key] = parser(self, *arguments)
            except PayloadError as error:
                self._outcomes[key] = error
        if isinstance(self._outcomes[key], PayloadError):
            raise self._outcomes[key]
        outcome: _Parsed = self._outcomes[key]
        return outcome


class Format:
    """The base of all payload formats. One instance reads one sensor's part of each message.

    A subclass needs only ``read``. ``source`` has the sensor's channel and device, and ``layout`` its ``payload`` keys.
    The methods raise PayloadError for a bad payload, and nothing else.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.layout = source.layout

    @staticmethod
    def description_topic(topic: str) -> str | None:
        """Where the device describes the samples that it sends to ``topic``, if it does."""
        return None

    @staticmethod
    def check_installed() -> None:
        """Raises InputError if the format needs a library that is missing."""

    def describe(self, packet: Packet) -> None:
        """Take a message from the description topic."""

    def devices(self, packet: Packet) -> Collection[str]:
        """The ids in the message, where ``payload.device`` says how to find them."""
        return ()

    def read(self, packet: Packet) -> Sequence[Reading]:
        """The sensor's samples, unscaled, with times in seconds. Empty if the message is from another device."""
        raise NotImplementedError


def quoted(value: object) -> str:
    """A payload's value for an error message, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= EXCERPT_CHARACTERS else f"{text[:EXCERPT_CHARACTERS]}…"


def to_number(value: object) -> float | None:
    """A JSON number or its text, since JavaScript cannot write nanoseconds as a number. None for anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None
