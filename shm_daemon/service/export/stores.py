"""All of a site's stores on this computer, for a reader outside the daemon."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager

from shm_daemon.config.model import Config
from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable
from shm_daemon.service.ledger import WRITE_PERIOD_S
from shm_daemon.service.live.survey import survey
from shm_daemon.service.shards import state_folders
from shm_daemon.service.store.database import FILE_NAME, open_for_reading
from shm_daemon.service.store.schema import DamagedError


class NoStoreError(Exception):
    """There is no store, or one cannot be opened. The message is for the user."""


@contextmanager
def open_stores(config: Config) -> Iterator[list[sqlite3.Connection]]:
    """A cable that has moved between shards has a part of its history in each one's store."""
    assert config.state_dir
    with ExitStack() as stack:
        stores = []
        for folder in state_folders(config.state_dir):
            try:
                if (folder / FILE_NAME).exists():
                    stores.append(stack.enter_context(closing(open_for_reading(folder))))
            except (OSError, sqlite3.Error, DamagedError) as error:
                raise NoStoreError(printable(f"cannot read {folder / FILE_NAME}: {error}")) from None
            except InputError as error:
                raise InputError(printable(f"{folder / FILE_NAME}: {error}")) from None
        if not stores:
            raise NoStoreError(printable(f"there is no store in {config.state_dir}; has the daemon run here?"))
        yield stores


def recency(config: Config, cables: Collection[str]) -> str:
    """A line on how near to the present the stores reach."""
    found = survey(config.model_copy(update={"http": None}))
    watched = {each.id for answer in found.answers for each in (*answer.cables, *answer.structures)}
    if found.troubles:
        return f"cannot tell whether the daemon is running: {found.troubles[0]}"
    if not found.answers:
        return "the daemon is not running, so the history ends where it stopped"
    rest = f"; no daemon here watches {others} of these cables" if (others := len(set(cables) - watched)) else ""
    return f"the daemon is running, and may not have written its last {WRITE_PERIOD_S:g} s yet{rest}"
