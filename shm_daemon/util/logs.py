"""Logging that neither floods nor lets foreign text pass for log lines or terminal commands."""

import logging
import math
import os
import sys
import time
from collections.abc import Callable, Hashable
from functools import partialmethod

from shm_daemon.util.text import printable

# A lasting fault is mentioned once in this time.
THROTTLE_PERIOD_S = 60.0
# Lines in a period, so that a fault shared by every sensor of a large site cannot flood either.
THROTTLE_LINES = 10


class Formatter(logging.Formatter):
    """One line a record, apart from tracebacks. The journal adds the time itself."""

    def __init__(self) -> None:
        stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
        super().__init__(stamp + "%(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def log_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter())
    logging.basicConfig(handlers=[handler], force=True)


class Throttle:
    """Passes on the first line about each subject in a period. The next line passed says how many were held back."""

    def __init__(self, logger: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._logger = logger
        self._clock = clock
        self._period_end = -math.inf
        self._subjects: set[Hashable] = set()
        self._held_back = 0

    def log(self, level: int, subject: Hashable, text: str, exc_info: bool = False) -> None:
        if (now := self._clock()) >= self._period_end:
            self._period_end = now + THROTTLE_PERIOD_S
            self._subjects.clear()
        if subject in self._subjects or len(self._subjects) >= THROTTLE_LINES:
            self._held_back += 1
            return
        self._subjects.add(subject)
        note = f" ({self._held_back} earlier lines of this kind not shown)" if self._held_back else ""
        self._held_back = 0
        self._logger.log(level, "%s%s", text, note, exc_info=exc_info)

    warning = partialmethod(log, logging.WARNING)
    error = partialmethod(log, logging.ERROR)
