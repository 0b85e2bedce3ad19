"""A short queue for the work that requests cause, which leaves most of the time to monitoring."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web

T = TypeVar("T")

# Requests that may wait. More would not get their turn before they time out.
MAX_WAITING = 16
# For the wait and the work together; within a connection's life.
TIMEOUT_S = 20.0
# A job is followed by a rest this many times as long, since it shared an interpreter or a worker with monitoring.
REST_FACTOR = 3.0
# Leaves a request that waits out the rest time for its own work.
LONGEST_REST_S = TIMEOUT_S / 2


class Lane:
    def __init__(self, longest_rest_s: float = LONGEST_REST_S) -> None:
        self._longest_rest_s = longest_rest_s
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._free_at = 0.0

    async def run(self, job: Callable[[], Awaitable[T]]) -> T:
        """One job at a time. Raises 503 if the queue is full or the job takes too long."""
        if self._waiting >= MAX_WAITING:
            raise web.HTTPServiceUnavailable(text="too many requests are waiting")
        self._waiting += 1
        try:
            async with asyncio.timeout(TIMEOUT_S), self._turn:
                await asyncio.sleep(self._free_at - time.monotonic())
                began = time.monotonic()
                try:
                    return await job()
                finally:
                    ended = time.monotonic()
                    self._free_at = ended + min(REST_FACTOR * (ended - began), self._longest_rest_s)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text="the answer took too long") from None
        finally:
            self._waiting -= 1
