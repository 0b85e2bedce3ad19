"""Everything that a daemon has only with a ``state_dir``: the store, the two sockets, and the captures."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from shm_daemon.daemon.control import ANSWER_TIMEOUT_S, control_server
from shm_daemon.daemon.handover import Handover
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.store_writer import BYTES_PER_MB, STALL_S, StoreWriter
from shm_daemon.model.work import Answer, Command
from shm_daemon.status import status_socket
from shm_daemon.status.live_state import LiveState
from shm_daemon.store import captures
from shm_daemon.store.records import CommandRecord
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import BackgroundThread, race

log = logging.getLogger(__name__)

# Captures that wait for the disk: those of a few hundred cables that alert at once.
MAX_WAITING_BYTES = 128 << 20
# Short enough that the client, who waits for the store as well, is still there to hear of it.
WORKER_TIMEOUT_S = ANSWER_TIMEOUT_S - 3 * STALL_S


class StateFolder:
    """Opens, runs and closes those parts together. ``obey`` has a cable's worker carry out a command."""

    def __init__(
        self, path: Path, *, store_writer: StoreWriter, cache: StateCache, obey: Callable[[Command], Awaitable[Answer]]
    ) -> None:
        self.store_writer = store_writer
        self._path = path
        self._cache = cache
        self._obey = obey
        self._files = BackgroundThread("files")
        self._control = control_server(path, self._command, self._files)
        self._waiting_bytes = 0
        self._throttle = Throttle(log)

    async def open(self, handover: Handover) -> None:
        await self.store_writer.open(handover)
        if self.store_writer.has_folder:
            await self._control.listen()

    async def run(self) -> None:
        """Until the store writer has finished, and the captures are written."""
        await race(self.store_writer.run(), self._control.run(lambda: self.store_writer.has_folder))
        await self._files.run(lambda: None)

    async def serve_status(self, live: LiveState) -> None:
        """Never returns."""
        await status_socket.serve(self._path, live, lambda: self.store_writer.has_folder)

    async def close(self) -> None:
        self._files.close()
        await self.store_writer.close()

    def save_capture(self, file: captures.CaptureFile) -> None:
        if self._waiting_bytes > MAX_WAITING_BYTES:
            self._throttle.error("waiting", f"cannot save the capture {file.name}: the disk does not keep up")
            return
        self._waiting_bytes += len(file.content)
        max_bytes = self.store_writer.limits.captures_mb * BYTES_PER_MB
        saving = self._files.run(partial(captures.save, self._path / captures.FOLDER_NAME, file, max_bytes))
        saving.add_done_callback(partial(self._saved, file))

    def _saved(self, file: captures.CaptureFile, outcome: "asyncio.Future[Path]") -> None:
        self._waiting_bytes -= len(file.content)
        if error := outcome.exception():
            self._throttle.error("capture", f"cannot save the capture {file.name}: {error}")
        else:
            log.info("saved the samples around an alert as %s", outcome.result())

    async def _command(self, command: Command, user: str) -> Answer:
        try:
            answer = await asyncio.wait_for(self._obey(command), WORKER_TIMEOUT_S)
        except TimeoutError:
            answer = Answer("failed", "the cable's worker did not answer in time")
        if answer.outcome == "elsewhere":
            return answer
        log.warning("%s by user %s: %s", command.action, user, answer.text)
        record = CommandRecord(
            t=time.time(),
            user=user,
            cable=command.cable,
            action=command.action,
            rule=command.rule,
            seconds=command.seconds,
            done=answer.outcome == "done",
            answer=answer.text,
        )
        self._cache.record(record)
        if not await self.store_writer.flush() and answer.outcome == "done":
            return Answer("failed", f"{answer.text}, but the store cannot be written, so a restart may undo it")
        return answer
