"""A Unix socket in ``state_dir`` that gives the site's status to whoever connects, and reads nothing from them."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec

from shm_daemon.service.control import RETRY_S
from shm_daemon.service.live.board import Board, Moment
from shm_daemon.service.live.verdict import judge
from shm_daemon.service.logs import Throttle
from shm_daemon.service.threads import Sideline

log = logging.getLogger(__name__)

SOCKET_NAME = "status.sock"
# For a client to take the answer, and for the daemon to give it.
TIMEOUT_S = 10.0
# The longest path that a socket's address holds on every system.
_MAX_ADDRESS_BYTES = 100


def read(state_dir: Path) -> bytes:
    """Raises OSError if no daemon answers."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(TIMEOUT_S)
        with _address(state_dir) as address:
            client.connect(address)
        with client.makefile("rb") as answer:
            return answer.read()


async def serve(state_dir: Path, board: Board, has_folder: Callable[[], bool]) -> None:
    """One client at a time, whenever the folder is ours. A socket that has been removed is made anew."""
    throttle = Throttle(log)
    with closing(Sideline("status")) as thread:
        while True:
            try:
                if has_folder():
                    with await thread.run(partial(_bind, state_dir)) as listener:
                        while await thread.run((state_dir / SOCKET_NAME).is_socket):
                            await _answer_one(listener, board, thread)
            except Exception as error:  # Whatever it is, it must not end the monitoring.
                throttle.warning("listen", f"cannot give the status at {state_dir / SOCKET_NAME}: {error}")
            await asyncio.sleep(RETRY_S)


async def _answer_one(listener: socket.socket, board: Board, thread: Sideline) -> None:
    loop = asyncio.get_running_loop()
    with suppress(TimeoutError, ConnectionError):
        async with asyncio.timeout(RETRY_S):
            client, _ = await loop.sock_accept(listener)
        with client:
            async with asyncio.timeout(TIMEOUT_S):
                await loop.sock_sendall(client, await thread.run(partial(_encode, board.moment())))


def _encode(moment: Moment) -> bytes:
    return msgspec.json.encode(judge(moment))


def _bind(folder: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        (folder / SOCKET_NAME).unlink(missing_ok=True)
        with _address(folder) as address:
            listener.bind(address)
        (folder / SOCKET_NAME).chmod(0o600)
        listener.listen()
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """The socket's path, or a short way to it if that is too long for an address."""
    if len(os.fsencode(folder / SOCKET_NAME)) <= _MAX_ADDRESS_BYTES:
        yield str(folder / SOCKET_NAME)
        return
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{handle}/{SOCKET_NAME}"
    finally:
        os.close(handle)
