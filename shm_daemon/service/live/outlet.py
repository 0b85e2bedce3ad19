"""A Unix socket in ``state_dir`` that gives the site's status to whoever connects, and reads nothing from them."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import msgspec

from shm_daemon.service.control import RETRY_S
from shm_daemon.service.live.board import Board, Moment
from shm_daemon.service.live.verdict import judge
from shm_daemon.service.logs import Throttle
from shm_daemon.service.sockets import address_of, listen_privately
from shm_daemon.service.threads import Sideline

log = logging.getLogger(__name__)

SOCKET_NAME = "status.sock"
# For a client to take the answer, and for the daemon to give it.
TIMEOUT_S = 10.0


def read(state_dir: Path) -> bytes:
    """Raises OSError if no daemon answers."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(TIMEOUT_S)
        with address_of(state_dir / SOCKET_NAME) as address:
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
                    with await thread.run(partial(listen_privately, state_dir / SOCKET_NAME)) as listener:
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
