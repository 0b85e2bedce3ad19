"""Unix sockets in ``state_dir``, which only the daemon's user and root can reach: one server and its client."""

import asyncio
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import BackgroundThread

log = logging.getLogger(__name__)

# How often to see that the socket is there. A full or read-only disk may not have had room for it.
RETRY_S = 5.0
# Far more than any request takes.
MAX_LINE_BYTES = 16 << 10
# For a client to take its answer.
SEND_TIMEOUT_S = 10.0
# The longest path that a socket's address holds on every system.
_MAX_ADDRESS_BYTES = 100

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[bytes]]


class UnixServer:
    """Sends each client the bytes that ``answer`` returns, and hangs up.

    ``purpose`` completes the words "cannot ..." in the log. The disk is touched on ``thread`` alone.
    """

    def __init__(self, path: Path, answer: Handler, thread: BackgroundThread, purpose: str) -> None:
        self._path = path
        self._answer = answer
        self._thread = thread
        self._purpose = purpose
        self._server: asyncio.Server | None = None
        self._throttle = Throttle(log)

    async def run(self, has_folder: Callable[[], bool]) -> None:
        """Listen whenever the folder is ours, so that another daemon's socket is never taken. Never returns."""
        try:
            while True:
                if has_folder():
                    await self.listen()
                await asyncio.sleep(RETRY_S)
        finally:
            self._close()

    async def listen(self) -> None:
        """Make the socket, unless it is there and ours."""
        try:
            present = await self._thread.run(self._path.is_socket)
            if present and self._server:
                return
            self._close()
            listener = await self._thread.run(partial(_listen_privately, self._path))
            self._server = await asyncio.start_unix_server(self._serve, sock=listener, limit=MAX_LINE_BYTES)
        except Exception as error:  # Whatever it is, it must not end the monitoring.
            self._warn(error)

    def _close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            writer.write(await self._answer(reader, writer))
            writer.close()
            await asyncio.wait_for(writer.wait_closed(), SEND_TIMEOUT_S)
        except (OSError, asyncio.CancelledError):
            pass  # The client has gone or is too slow, or the daemon is stopping.
        except Exception as error:
            self._warn(error)
        finally:
            if not writer.is_closing() or writer.transport.get_write_buffer_size():
                writer.transport.abort()

    def _warn(self, error: Exception) -> None:
        self._throttle.warning("socket", f"cannot {self._purpose} at {self._path}: {error}")


def ask(path: Path, timeout_s: float, request: bytes = b"") -> bytes:
    """The answer of the ``UnixServer`` at ``path``. It is empty if the server stopped first. Raises OSError."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(timeout_s)
        with _address_of(path) as address:
            client.connect(address)
        if request:
            client.sendall(request)
        with client.makefile("rb") as answer:
            return answer.read()


def _listen_privately(path: Path) -> socket.socket:
    """Nobody can connect until the socket listens, and by then it is private."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with _address_of(path) as address:
            listener.bind(address)
        path.chmod(0o600)
        listener.listen()
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


@contextmanager
def _address_of(path: Path) -> Iterator[str]:
    """The socket's path, or a short way to it if that is too long for an address."""
    if len(os.fsencode(path)) <= _MAX_ADDRESS_BYTES:
        yield str(path)
        return
    handle = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{handle}/{path.name}"
    finally:
        os.close(handle)
