"""The progress bar of ``analyze``. It loads rich, so a command imports it only once it runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console
from rich.progress import Progress


class ProgressBar:
    """A bar on standard error, while its ``with`` block runs. It shows on a terminal only."""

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
        """Show the stage of the work, and the share of it that is done if that is known."""
        if stage != self._stage:
            self._stage = stage
            self._progress.remove_task(self._task)
            self._task = self._progress.add_task(stage, total=None if share is None else 1.0)
        self._progress.update(self._task, completed=share)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Take the bar away while a result is printed."""
        self.__exit__()
        yield
        self.__enter__()
