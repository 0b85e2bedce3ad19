"""A Unix socket in ``state_dir`` that gives the site's status to whoever connects, and reads nothing from them.

Asks a site's daemons on this computer for their status: at the sockets in ``state_dir``, or else over HTTP.
"""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from shm_daemon.config.http import HttpConfig
from shm_daemon.config.secrets import load_token
from shm_daemon.config.shards import state_folders
from shm_daemon.config.site import Config
from shm_daemon.status.live_state import LiveSnapshot, LiveState
from shm_daemon.status.site_status import SiteStatus
from shm_daemon.status.verdict import judge
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.sockets import RETRY_S, address_of, listen_privately
from shm_daemon.util.tasks import BackgroundThread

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


async def serve(state_dir: Path, board: LiveState, has_folder: Callable[[], bool]) -> None:
    """One client at a time, whenever the folder is ours. A socket that has been removed is made anew."""
    throttle = Throttle(log)
    with closing(BackgroundThread("status")) as thread:
        while True:
            try:
                if has_folder():
                    with await thread.run(partial(listen_privately, state_dir / SOCKET_NAME)) as listener:
                        while await thread.run((state_dir / SOCKET_NAME).is_socket):
                            await _answer_one(listener, board, thread)
            except Exception as error:  # Whatever it is, it must not end the monitoring.
                throttle.warning("listen", f"cannot give the status at {state_dir / SOCKET_NAME}: {error}")
            await asyncio.sleep(RETRY_S)


async def _answer_one(listener: socket.socket, board: LiveState, thread: BackgroundThread) -> None:
    loop = asyncio.get_running_loop()
    with suppress(TimeoutError, ConnectionError):
        async with asyncio.timeout(RETRY_S):
            client, _ = await loop.sock_accept(listener)
        with client:
            async with asyncio.timeout(TIMEOUT_S):
                await loop.sock_sendall(client, await thread.run(partial(_encode, board.moment())))


def _encode(moment: LiveSnapshot) -> bytes:
    return msgspec.json.encode(judge(moment))


@dataclass
class StatusAnswers:
    """``troubles`` tell of daemons that may be running but gave no answer. One that is not running leaves no trace."""

    site: str
    answers: list[SiteStatus] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)

    def ask(self, where: object, read: Callable[[], bytes]) -> None:
        try:
            answer = msgspec.json.decode(read(), type=SiteStatus)
        except (FileNotFoundError, ConnectionRefusedError):
            return
        except PermissionError:
            self.troubles.append(f"only root and the daemon's own user may ask in {where}")
        except (OSError, HTTPException, msgspec.DecodeError) as error:
            self.troubles.append(f"no status from {where}: {error}")
        else:
            if answer.site == self.site:
                self.answers.append(answer)
            else:
                self.troubles.append(f"the daemon at {where} has the site {answer.site!r}")


def ask_daemons(config: Config) -> StatusAnswers:
    """Raises InputError if the configuration gives no way to ask."""
    if not (config.state_dir or config.http):
        raise InputError("a daemon can be asked only if it has a state_dir or an http section")
    found = StatusAnswers(config.site)
    for folder in state_folders(config.state_dir) if config.state_dir else ():
        found.ask(folder, partial(read, folder))
    if config.http and not found.answers:
        token: str | InputError | None
        try:
            token = load_token(config.http)
        except InputError as error:  # Even with no token, a refused connection tells that no daemon runs.
            token = error
        found.ask(config.http.url, partial(_get, config.http, token))
        # The first shard has the configured port, and knows how many follow it.
        count = int(found.answers[0].shard.partition("/")[2]) if found.answers and found.answers[0].shard else 1
        for http in map(config.http.of_shard, range(2, count + 1)):
            found.ask(http.url, partial(_get, http, token))
    return found


def _get(http: HttpConfig, token: str | InputError | None) -> bytes:
    """With no proxy and no redirection, so that the token goes nowhere else."""
    with closing(HTTPConnection(urlsplit(http.url).netloc, timeout=TIMEOUT_S)) as connection:
        headers = {"Authorization": f"Bearer {token}"} if isinstance(token, str) else {}
        connection.request("GET", "/api/status", headers=headers)
        response = connection.getresponse()
        if response.status != 200:
            raise HTTPException(token if isinstance(token, InputError) else f"{response.status} {response.reason}")
        return response.read()
