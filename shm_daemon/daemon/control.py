"""An operator's commands to the running daemon: one line of JSON each way, over a Unix socket in ``state_dir``.

Only the daemon's user and root can reach the socket. Whoever can publish to the broker cannot silence an alert.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from shm_daemon.model.work import Answer, Command
from shm_daemon.util.logs import Throttle
from shm_daemon.util.sockets import RETRY_S, address_of, listen_privately
from shm_daemon.util.tasks import BackgroundThread

log = logging.getLogger(__name__)

SOCKET_NAME = "control.sock"
# Far more than any command or answer takes.
MAX_LINE_BYTES = 16 << 10
# For a client to say what it wants.
REQUEST_TIMEOUT_S = 10.0
# For the answer, which may have to wait for a hung worker to be replaced.
ANSWER_TIMEOUT_S = 90.0
_PEER = struct.Struct("iII")  # pid, uid, gid


def send(state_dir: Path, command: Command) -> Answer:
    """Raises OSError if no daemon answers."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(ANSWER_TIMEOUT_S)
        with address_of(state_dir / SOCKET_NAME) as address:
            client.connect(address)
        client.sendall(msgspec.json.encode(command) + b"\n")
        with client.makefile("rb") as answers:
            line = answers.readline(MAX_LINE_BYTES)
    if not line:
        raise ConnectionAbortedError("the daemon stopped before it answered")
    return msgspec.json.decode(line, type=Answer)


class ControlServer:
    """``obey`` gets each command with the id of the user who gave it."""

    def __init__(
        self, state_dir: Path, obey: Callable[[Command, str], Awaitable[Answer]], files: BackgroundThread
    ) -> None:
        self._folder = state_dir
        self._obey = obey
        self._files = files
        self._server: asyncio.Server | None = None
        self._throttle = Throttle(log)

    async def run(self, has_folder: Callable[[], bool]) -> None:
        """Listen whenever the folder is ours, so that another daemon's socket is never taken."""
        try:
            while True:
                if has_folder():
                    await self.listen()
                await asyncio.sleep(RETRY_S)
        finally:
            self._close()

    async def listen(self) -> None:
        try:
            present = await self._files.run((self._folder / SOCKET_NAME).is_socket)
            if present and self._server:
                return
            self._close()
            listener = await self._files.run(partial(listen_privately, self._folder / SOCKET_NAME))
            self._server = await asyncio.start_unix_server(self._serve, sock=listener, limit=MAX_LINE_BYTES)
        except OSError as error:
            self._throttle.warning("listen", f"cannot take commands at {self._folder / SOCKET_NAME}: {error}")

    def _close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, asyncio.CancelledError):
                writer.write(msgspec.json.encode(await self._answer(reader, _user(writer))) + b"\n")
                await writer.drain()
        finally:
            writer.close()

    async def _answer(self, reader: asyncio.StreamReader, user: str) -> Answer:
        try:
            command = msgspec.json.decode(await asyncio.wait_for(reader.readline(), REQUEST_TIMEOUT_S), type=Command)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            return Answer("refused", f"not a command: {error}")
        return await self._obey(command, user)


def _user(writer: asyncio.StreamWriter) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return ""
    peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size)
    return str(_PEER.unpack(peer)[1])
