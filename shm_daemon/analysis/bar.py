"""The progress bar. It shows on a terminal only, and on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console
from rich.progress import Progress


class Bar:
    def __init__(self) -> None:
        self._stage = ""
        self._progress = Progress(
            console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
        )
        self._task = self._progress.add_task("", total=None)

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def show(self, stage: str, share: float | None) -> None:
        if stage != self._stage:
            self._stage = stage
            self._progress.remove_task(self._task)
            self._task = self._progress.add_task(stage, total=None if share is None else 1.0)
        self._progress.update(self._task, completed=share)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Makes room for a result."""
        self.__exit__()
        yield
        self.__enter__()
