"""The store's file: locking its folder, opening and checking it, and setting it aside. Every call here blocks.

Writes what can be written of a transaction that one of its records has spoilt.
"""

import fcntl
import itertools
import logging
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from shm_daemon.model.outbox import OutboxEntry
from shm_daemon.store import schema, tables
from shm_daemon.store.records import Changes, StoredState
from shm_daemon.store.schema import DamagedError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.text import printable

log = logging.getLogger(__name__)

_STATE = ("site", "snapshots", "retained")
_HISTORY = ("alerts", "commands", "readings", "events")

# What a value can raise on its way into a table, unlike a fault of the disk or of the file.
_BAD_VALUE = (
    ValueError,
    TypeError,
    ArithmeticError,
    sqlite3.IntegrityError,
    sqlite3.DataError,
    sqlite3.InterfaceError,
    sqlite3.ProgrammingError,
)


def write(db: sqlite3.Connection, changes: Changes, max_bytes: float, on_reject: Callable[[str], None]) -> int:
    """As ``tables.write``, but a record that cannot be written is left out, and ``on_reject`` is told which and why.

    The state and the outbox still go in one transaction, and first. The history then follows in several.
    """
    try:
        return tables.write(db, changes, max_bytes)
    except UnicodeDecodeError:
        raise  # It comes from the file's own text.
    except _BAD_VALUE:
        pass
    rest: dict[str, Any] = dict.fromkeys(_HISTORY, ())
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as trial:
        schema.migrate(trial)
        for field in _STATE:
            rest[field] = entries = dict(getattr(changes, field))
            for (key, _), error in _rejects(partial(_write_only, trial, max_bytes, field), list(entries.items())):
                del entries[key]
                on_reject(f"the entry {key!r} of {field}: {error!r}")
    dropped = tables.write(db, replace(changes, **rest), max_bytes)
    for field in _HISTORY:
        for record, error in _rejects(partial(_write_only, db, max_bytes, field), getattr(changes, field)):
            on_reject(f"one of the {field} of {record.cable or 'the site'}, dated {record.t}: {error!r}")
    return dropped


def _write_only(db: sqlite3.Connection, max_bytes: float, field: str, records: Sequence[Any]) -> None:
    only: dict[str, Any] = {field: dict(records) if field in _STATE else records}
    tables.write(db, Changes(**only), max_bytes)


def _rejects(attempt: Callable[[Sequence[Any]], None], records: Sequence[Any]) -> Iterator[tuple[Any, Exception]]:
    """Attempt the records in order, halving each run that fails, and give those that fail alone."""
    if not records:
        return
    try:
        attempt(records)
    except UnicodeDecodeError:
        raise
    except _BAD_VALUE as error:
        if len(records) == 1:
            yield records[0], error
        else:
            yield from _rejects(attempt, records[: len(records) // 2])
            yield from _rejects(attempt, records[len(records) // 2 :])


FILE_NAME = "store.sqlite"
# A start checks a file up to this size whole, which takes an SD card some 10 s. Of a larger one it checks the state.
START_CHECK_BYTES = 200 << 20
# The same for the check before a routine write. In a larger file, damage shows when its page is next used.
ROUTINE_CHECK_BYTES = 4 << 20
# The log shrinks back to this after a large transaction or a slow reader.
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


def open_for_reading(state_dir: Path) -> sqlite3.Connection:
    """A connection that neither waits for a running daemon nor holds it up."""
    db = _connect(state_dir / FILE_NAME, "mode=ro")
    try:
        schema.format_of(db)
    except Exception:
        db.close()
        raise
    return db


class Database:
    """Any call may raise OSError or sqlite3.Error, and may be tried again later."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._lock: int | None = None
        self._db: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._throttle = Throttle(log)

    def recall(self) -> StoredState:
        """Lock the folder and read the state. This works on a full or read-only disk, and leaves a newer file alone."""
        self._take_folder()
        if not self.path.exists():
            return StoredState()
        recalled = None
        try:
            with self._spotting_damage(ValueError), closing(self._peek()) as db:
                # The state's tables are the same in every format, so an older file can wait for the first write.
                if schema.format_of(db):
                    recalled = tables.recall(db)
                self._check(db, START_CHECK_BYTES, tables.STATE_TABLES if recalled else ())
        except DamagedError as error:
            raise LostError(self._set_aside(error), recalled) from None
        return recalled or StoredState()

    def write(self, changes: Changes, max_bytes: float, check: bool = False) -> int:
        """See ``salvage.write``. With ``check``, look at the file afresh, since the cache can hide its damage."""
        with self._using() as db:
            if check:
                with closing(open_for_reading(self.path.parent)) as fresh:
                    self._check(fresh, ROUTINE_CHECK_BYTES, ())
            return write(db, changes, max_bytes, self._note_reject)

    def backlog(self, serials: range, limit: int) -> list[OutboxEntry]:
        """Damage is left for the next write to find."""
        if self._db is not None:
            return tables.backlog(self._db, serials, limit)
        with closing(self._peek()) as db:
            return tables.backlog(db, serials, limit)

    def has_room(self) -> bool:
        return shutil.disk_usage(self.path.parent).free >= MIN_FREE_BYTES

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _note_reject(self, what: str) -> None:
        self._throttle.error("reject", f"left out of {self.path}, since it cannot be stored: {printable(what)}")

    def _take_folder(self) -> None:
        """The lock is on the folder itself, so it needs no room, and it ends with the process however that ends."""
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

    def _peek(self) -> sqlite3.Connection:
        """An ordinary reader must write an index of the log. We hold the folder, so we can keep that in memory."""
        logged = Path(f"{self.path}-wal").exists()
        db = _connect(self.path, "mode=ro&vfs=unix-none" if logged else "immutable=1")
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        return db

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self._take_folder()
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
            self._db, self._inode = db, self.path.stat().st_ino
        return self._db

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        if self._inode is not None and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self._disconnect()
            self._inode = None
            raise LostError(f"{self.path} has been removed or replaced")
        try:
            with self._spotting_damage(UnicodeDecodeError):
                yield self._open()
        except DamagedError as error:
            raise LostError(self._set_aside(error)) from None
        except Exception:
            # A connection that was opened on a read-only disk stays read-only.
            self._disconnect()
            raise

    @contextmanager
    def _spotting_damage(self, unreadable: type[ValueError]) -> Iterator[None]:
        """``unreadable`` is the error that, in this block, only the file's contents can cause."""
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
        for scope in ("1",) if self.path.stat().st_size <= max_bytes else at_least:
            (finding,) = db.execute(f"PRAGMA quick_check({scope})").fetchone()
            if finding != "ok":
                raise DamagedError(finding.splitlines()[-1])

    def _set_aside(self, cause: DamagedError) -> str:
        """The files move before the connection closes, which would otherwise write to them."""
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


def _connect(path: Path, options: str) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", timeout=BUSY_S, uri=True, isolation_level=None)
    db.text_factory = bytes.decode  # Its error tells damaged text from a fault of the disk.
    return db
