"""The store's file: locking its folder, opening and checking it, and setting a damaged one aside."""

import fcntl
import itertools
import logging
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from shm_daemon.config.shards import state_folders
from shm_daemon.model.outbox import OutboxEntry
from shm_daemon.store import schema, tables
from shm_daemon.store.records import Changes, StoredState
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.text import printable

log = logging.getLogger(__name__)

FILE_NAME = "store.sqlite"
# A start checks a file up to this size whole, which takes an SD card some 10 s. Of a larger one it checks the state.
START_CHECK_BYTES = 200 << 20
# The same for the check before a routine write. In a larger file, damage shows when its page is next used.
ROUTINE_CHECK_BYTES = 4 << 20
# The write-ahead log shrinks back to this after a large transaction or a slow reader.
LOG_BYTES = 8 << 20
# How long to wait for another program that writes to the file.
BUSY_S = 2.0
# With less room than this, a write that has succeeded was luck.
MIN_FREE_BYTES = 1 << 20

_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class InUseError(Exception):
    """Another daemon has the folder."""


class LostError(Exception):
    """The file is gone or has been set aside, and the next write starts another. ``recalled`` could still be read."""

    def __init__(self, what: str, recalled: StoredState | None = None) -> None:
        super().__init__(what)
        self.recalled = recalled or StoredState()


class NoStoreError(Exception):
    """There is no store, or one cannot be opened. The message is for the user."""


class Database:
    """A daemon's hold on its store: the lock on the folder, and the one connection that writes.

    Any call may raise OSError or sqlite3.Error, and may be tried again later.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._lock: int | None = None
        self._db: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._throttle = Throttle(log)

    def recall(self) -> StoredState:
        """Lock the folder and read the state. This works on a full or read-only disk, and leaves a newer file alone."""
        self._lock_folder()
        if not self.path.exists():
            return StoredState()
        recalled = None
        try:
            with self._detecting_damage(ValueError), closing(self._connect_without_writing()) as db:
                # The state's tables are the same in every format, so an older file can wait for the first write.
                if schema.format_of(db):
                    recalled = tables.recall(db)
                self._check(db, START_CHECK_BYTES, tables.STATE_TABLES if recalled else ())
        except DamagedError as error:
            raise LostError(self._set_aside(error), recalled) from None
        return recalled or StoredState()

    def write(self, changes: Changes, max_bytes: float, check: bool = False) -> int:
        """Write what can be written of ``changes``. Returns how many results in the outbox were dropped for room.

        With ``check``, first look at the file afresh, since the cache can hide its damage.
        """
        with self._writable() as db:
            if check:
                with closing(open_for_reading(self.path.parent)) as fresh:
                    self._check(fresh, ROUTINE_CHECK_BYTES, ())
            return tables.write_sound_records(db, changes, max_bytes, self._log_reject)

    def backlog(self, serials: range, limit: int) -> list[OutboxEntry]:
        """The first results among ``serials`` that wait in the outbox. Damage is left for the next write to find."""
        if self._db is not None:
            return tables.backlog(self._db, serials, limit)
        with closing(self._connect_without_writing()) as db:
            return tables.backlog(db, serials, limit)

    def has_room(self) -> bool:
        return shutil.disk_usage(self.path.parent).free >= MIN_FREE_BYTES

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _log_reject(self, what: str) -> None:
        self._throttle.error("reject", f"left out of {self.path}, since it cannot be stored: {printable(what)}")

    def _lock_folder(self) -> None:
        """Lock the folder itself. Such a lock needs no room, and it ends with the process however that ends."""
        folder = self.path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._lock is not None and os.path.samestat(os.fstat(self._lock), folder.stat()):
            return
        self.close()
        lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(lock)
            if isinstance(error, BlockingIOError):
                raise InUseError(f"another daemon is using the state_dir {folder}") from None
            raise
        self._lock = lock

    def _connect_without_writing(self) -> sqlite3.Connection:
        """A connection that writes nothing to the disk.

        An ordinary reader must write an index of the log. We hold the folder, so we can keep that in memory.
        """
        has_log = Path(f"{self.path}-wal").exists()
        db = _connect(self.path, "mode=ro&vfs=unix-none" if has_log else "immutable=1")
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        return db

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self._lock_folder()
            db = _connect(self.path, "mode=rwc")
            try:
                if schema.format_of(db) == 0:
                    db.execute("PRAGMA auto_vacuum = INCREMENTAL")
                for setting in ("journal_mode = WAL", "synchronous = FULL", f"journal_size_limit = {LOG_BYTES}"):
                    db.execute(f"PRAGMA {setting}")
                schema.migrate(db)
            except Exception:
                db.close()
                raise
            self._inode = self.path.stat().st_ino
            self._db = db
        return self._db

    @contextmanager
    def _writable(self) -> Iterator[sqlite3.Connection]:
        """The connection that writes. Raises LostError if the file is gone, or if the block finds it damaged."""
        if self._inode is not None and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self._disconnect()
            self._inode = None
            raise LostError(f"{self.path} has been removed or replaced")
        try:
            with self._detecting_damage(UnicodeDecodeError):
                yield self._open()
        except DamagedError as error:
            raise LostError(self._set_aside(error)) from None
        except Exception:
            # A connection that was opened on a read-only disk stays read-only.
            self._disconnect()
            raise

    @contextmanager
    def _detecting_damage(self, unreadable: type[ValueError]) -> Iterator[None]:
        """Raise DamagedError for SQLite's signs of damage, and for ``unreadable``, which only the file can cause."""
        try:
            yield
        except schema.NewerFormatError:
            raise
        except unreadable as error:
            raise DamagedError(str(error)) from None
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE_CODES:
                raise DamagedError(str(error)) from None
            raise

    def _check(self, db: sqlite3.Connection, max_bytes: int, at_least: tuple[str, ...]) -> None:
        """Check the whole file if it has at most ``max_bytes``, or else the tables ``at_least``."""
        whole_file = ("1",)  # In place of a table's name, a number is how many faults to report.
        scopes = whole_file if self.path.stat().st_size <= max_bytes else at_least
        for scope in scopes:
            (finding,) = db.execute(f"PRAGMA quick_check({scope})").fetchone()
            if finding != "ok":
                raise DamagedError(finding.splitlines()[-1])

    def _set_aside(self, cause: DamagedError) -> str:
        """Rename the files and return a line for the user. They move before the close, which would write to them."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (self.path.with_name(f"damaged-{stamp}-{number}.sqlite") for number in itertools.count(1))
        target = next(name for name in names if not name.exists())
        try:
            self.path.rename(target)
            for suffix in ("-wal", "-shm"):
                with suppress(FileNotFoundError):
                    Path(f"{self.path}{suffix}").rename(f"{target}{suffix}")
        finally:
            self._disconnect()
        self._inode = None
        return f"the store was damaged ({cause}) and is set aside as {target}"

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None


def open_for_reading(state_dir: Path) -> sqlite3.Connection:
    """A connection that neither waits for a running daemon nor holds it up."""
    db = _connect(state_dir / FILE_NAME, "mode=ro")
    try:
        schema.format_of(db)
    except Exception:
        db.close()
        raise
    return db


@contextmanager
def open_stores(state_dir: Path) -> Iterator[list[sqlite3.Connection]]:
    """Open all of a site's stores on this computer, for a command that reads them.

    Each shard has a store, and a cable that has moved between shards has a part of its history in each.
    """
    with ExitStack() as stack:
        stores = []
        for folder in state_folders(state_dir):
            path = folder / FILE_NAME
            try:
                if path.exists():
                    stores.append(stack.enter_context(closing(open_for_reading(folder))))
            except (OSError, sqlite3.Error, DamagedError) as error:
                raise NoStoreError(printable(f"cannot read {path}: {error}")) from None
            except InputError as error:
                raise InputError(printable(f"{path}: {error}")) from None
        if not stores:
            raise NoStoreError(printable(f"there is no store in {state_dir}; has the daemon run here?"))
        yield stores


def _connect(path: Path, options: str) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", timeout=BUSY_S, uri=True, isolation_level=None)
    db.text_factory = bytes.decode  # Its error tells damaged text from a fault of the disk.
    return db
