"""Asks a site's daemons on this computer for their status: at the sockets in ``state_dir``, or else over HTTP."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

import msgspec

from shm_daemon.config.http import HttpConfig
from shm_daemon.config.model import Config
from shm_daemon.errors import InputError
from shm_daemon.service.live import outlet
from shm_daemon.service.live.status import SiteStatus
from shm_daemon.service.shards import state_folders
from shm_daemon.service.web.token import load_token


@dataclass
class Survey:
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


def survey(config: Config) -> Survey:
    """Raises InputError if the configuration gives no way to ask."""
    if not (config.state_dir or config.http):
        raise InputError("a daemon can be asked only if it has a state_dir or an http section")
    found = Survey(config.site)
    for folder in state_folders(config.state_dir) if config.state_dir else ():
        found.ask(folder, partial(outlet.read, folder))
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
    with closing(HTTPConnection(urlsplit(http.url).netloc, timeout=outlet.TIMEOUT_S)) as connection:
        headers = {"Authorization": f"Bearer {token}"} if isinstance(token, str) else {}
        connection.request("GET", "/api/status", headers=headers)
        response = connection.getresponse()
        if response.status != 200:
            raise HTTPException(token if isinstance(token, InputError) else f"{response.status} {response.reason}")
        return response.read()
