"""An operator's commands to the running daemon: one line of JSON each way, over a Unix socket in ``state_dir``.

Only the daemon's user and root can reach the socket. Whoever can publish to the broker cannot silence an alert.
"""

import asyncio
import socket
import struct
from collections.abc import Awaitable, Callable
from pathlib import Path

import msgspec

from shm_daemon.model.work import Answer, Command
from shm_daemon.util.sockets import UnixServer, ask
from shm_daemon.util.tasks import BackgroundThread

SOCKET_NAME = "control.sock"
# For a client to say what it wants.
REQUEST_TIMEOUT_S = 10.0
# For the answer, which may have to wait for a hung worker to be replaced.
ANSWER_TIMEOUT_S = 90.0
_PEER = struct.Struct("iII")  # pid, uid, gid


def send(state_dir: Path, command: Command) -> Answer:
    """Give the daemon a command. Raises OSError if no daemon answers."""
    line = ask(state_dir / SOCKET_NAME, ANSWER_TIMEOUT_S, msgspec.json.encode(command) + b"\n")
    if not line:
        raise ConnectionAbortedError("the daemon stopped before it answered")
    return msgspec.json.decode(line, type=Answer)


def control_server(
    state_dir: Path, obey: Callable[[Command, str], Awaitable[Answer]], thread: BackgroundThread
) -> UnixServer:
    """The daemon's end. ``obey`` gets each command with the id of the user who gave it."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bytes:
        user = _user(writer)
        try:
            command = msgspec.json.decode(await asyncio.wait_for(reader.readline(), REQUEST_TIMEOUT_S), type=Command)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            outcome = Answer("refused", f"not a command: {error}")
        else:
            outcome = await obey(command, user)
        return msgspec.json.encode(outcome) + b"\n"

    return UnixServer(state_dir / SOCKET_NAME, answer, thread, "take commands")


def _user(writer: asyncio.StreamWriter) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return ""
    peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size)
    _pid, uid, _gid = _PEER.unpack(peer)
    return str(uid)
