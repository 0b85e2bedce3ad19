"""Unix sockets in ``state_dir`` that only the daemon's user can reach."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# How often to see that the socket is there. A full or read-only disk may not have had room for it.
RETRY_S = 5.0

# The longest path that a socket's address holds on every system.
_MAX_ADDRESS_BYTES = 100


def listen_privately(path: Path) -> socket.socket:
    """Nobody can connect until the socket listens, and by then it is private."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with address_of(path) as address:
            listener.bind(address)
        path.chmod(0o600)
        listener.listen()
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


@contextmanager
def address_of(path: Path) -> Iterator[str]:
    """The socket's path, or a short way to it if that is too long for an address."""
    if len(os.fsencode(path)) <= _MAX_ADDRESS_BYTES:
        yield str(path)
        return
    handle = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{handle}/{path.name}"
    finally:
        os.close(handle)
