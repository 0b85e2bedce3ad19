"""All of a site's stores on this computer, for a reader outside the daemon."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from shm_daemon.config.shards import state_folders
from shm_daemon.config.site import Config
from shm_daemon.store.database import FILE_NAME, open_for_reading
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable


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
