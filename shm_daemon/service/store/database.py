"""The store's file: locking its folder, opening and checking it, and setting it aside. Every call here blocks."""

import fcntl
import itertools
import logging
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from shm_daemon.formats.names import printable
from shm_daemon.service.logs import Throttle
from shm_daemon.service.store import salvage, schema, tables
from shm_daemon.service.store.records import Changes, Letter, Recalled
from shm_daemon.service.store.schema import DamagedError

log = logging.getLogger(__name__)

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

    def __init__(self, what: str, recalled: Recalled | None = None) -> None:
        super().__init__(what)
        self.recalled = recalled or Recalled()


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

    def recall(self) -> Recalled:
        """Lock the folder and read the state. This works on a full or read-only disk, and leaves a newer file alone."""
        self._take_folder()
        if not self.path.exists():
            return Recalled()
        recalled = None
        try:
            with self._spotting_damage(ValueError), closing(self._peek()) as db:
                # The state's tables are the same in every format, so an older file can wait for the first write.
                if schema.format_of(db):
                    recalled = tables.recall(db)
                self._check(db, START_CHECK_BYTES, tables.STATE_TABLES if recalled else ())
        except DamagedError as error:
            raise LostError(self._set_aside(error), recalled) from None
        return recalled or Recalled()

    def write(self, changes: Changes, max_bytes: float, check: bool = False) -> int:
        """See ``salvage.write``. With ``check``, look at the file afresh, since the cache can hide its damage."""
        with self._using() as db:
            if check:
                with closing(open_for_reading(self.path.parent)) as fresh:
                    self._check(fresh, ROUTINE_CHECK_BYTES, ())
            return salvage.write(db, changes, max_bytes, self._note_reject)

    def backlog(self, serials: range, limit: int) -> list[Letter]:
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
