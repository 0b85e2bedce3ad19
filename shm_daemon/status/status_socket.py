"""How the ``status`` command gets a running daemon's ``SiteStatus``: from a Unix socket, or else over HTTP.

The socket is in ``state_dir``. It gives the status to whoever connects, and reads nothing from them.
"""

import asyncio
import os
import stat
from collections.abc import Callable
from contextlib import closing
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
from shm_daemon.status.live_state import LiveState
from shm_daemon.status.site_status import SiteStatus
from shm_daemon.status.verdict import judge
from shm_daemon.util.errors import InputError
from shm_daemon.util.sockets import UnixServer, ask
from shm_daemon.util.tasks import BackgroundThread

SOCKET_NAME = "status.sock"
# For the daemon to give its answer.
TIMEOUT_S = 10.0


def read(state_dir: Path) -> bytes:
    """The status as JSON. Raises OSError if no daemon answers."""
    return ask(state_dir / SOCKET_NAME, TIMEOUT_S)


async def serve(state_dir: Path, live: LiveState, has_folder: Callable[[], bool]) -> None:
    """The daemon's end. It works out one status at a time, off the event loop. Never returns."""
    one_at_a_time = asyncio.Lock()

    async def answer(_reader: asyncio.StreamReader, _writer: asyncio.StreamWriter) -> bytes:
        async with asyncio.timeout(TIMEOUT_S), one_at_a_time:
            now = live.snapshot()
            return await thread.run(lambda: msgspec.json.encode(judge(now)))

    with closing(BackgroundThread("status")) as thread:
        await UnixServer(state_dir / SOCKET_NAME, answer, thread, "give the status").run(has_folder)


@dataclass
class StatusAnswers:
    """The answers of a site's daemons on this computer.

    ``troubles`` tell of daemons that may be running but gave no answer. One that is not running leaves no trace.
    """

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
    """Ask each of the site's daemons on this computer. Raises InputError if the configuration gives no way to ask."""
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
        first_shard = found.answers[0].shard if found.answers else None
        count = int(first_shard.partition("/")[2]) if first_shard else 1
        for http in map(config.http.of_shard, range(2, count + 1)):
            found.ask(http.url, partial(_get, http, token))
    if config.state_dir and not found.answers and _is_read_only(config.state_dir):
        found.troubles.append(f"{config.state_dir} is read-only, so a daemon may be running without its socket")
    return found


def _is_read_only(folder: Path) -> bool:
    """Whether the folder's owner could not make a socket in it. The user who asks may have other rights."""
    try:
        return bool(os.statvfs(folder).f_flag & os.ST_RDONLY) or not folder.stat().st_mode & stat.S_IWUSR
    except OSError:
        return False


def _get(http: HttpConfig, token: str | InputError | None) -> bytes:
    """With no proxy and no redirection, so that the token goes nowhere else."""
    with closing(HTTPConnection(urlsplit(http.url).netloc, timeout=TIMEOUT_S)) as connection:
        headers = {"Authorization": f"Bearer {token}"} if isinstance(token, str) else {}
        connection.request("GET", "/api/status", headers=headers)
        response = connection.getresponse()
        if response.status != 200:
            raise HTTPException(token if isinstance(token, InputError) else f"{response.status} {response.reason}")
        return response.read()
