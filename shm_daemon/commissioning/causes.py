"""Why a sender's payloads could not be read."""

from dataclasses import dataclass, field

from shm_daemon.commissioning.listener import EXCERPT_BYTES
from shm_daemon.readers.payloads.limits import PayloadError

MAX_CAUSES = 3  # kept for each sender; the rest are only counted

_NO_NUMBERS = str.maketrans("", "", "0123456789.:+-")


@dataclass
class Causes:
    """``starts`` holds the start of the first payload with each cause. Causes that differ only in numbers are one."""

    count: int = 0
    starts: dict[str, bytes] = field(default_factory=dict)

    def note(self, error: PayloadError, payload: bytes) -> None:
        self.count += 1
        known = (cause.translate(_NO_NUMBERS) for cause in self.starts)
        if len(self.starts) < MAX_CAUSES and str(error).translate(_NO_NUMBERS) not in known:
            self.starts[str(error)] = payload[:EXCERPT_BYTES]
