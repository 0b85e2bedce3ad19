"""Blocking work, kept away from the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Sideline:
    """Runs jobs in order on one thread. Unlike an executor's, a thread stuck on a dead disk does not block the exit."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def run(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        outcome: Future[T] = Future()
        self._jobs.put((job, outcome))
        return asyncio.wrap_future(outcome)

    def close(self) -> None:
        """The thread ends after the jobs that it already has."""
        self._jobs.put(None)

    def _work(self) -> None:
        for job, outcome in iter(self._jobs.get, None):
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(job())
                except Exception as error:
                    outcome.set_exception(error)
