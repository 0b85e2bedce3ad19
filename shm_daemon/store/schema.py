"""The store's tables, and the migration from each format to the next.

Every release must open every earlier format. So a released migration is never edited: add another, and add a
sample of the new format to the tests.
"""

import sqlite3
from collections.abc import Sequence

from shm_daemon.util.errors import InputError

# "SHMD", in the file's header.
APPLICATION_ID = 0x53484D44

_FORMAT_1 = """
CREATE TABLE site (
    key TEXT PRIMARY KEY,
    value TEXT NOT NULL
);
CREATE TABLE cables (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE
);
CREATE TABLE results (
    minute INTEGER NOT NULL,
    cable INTEGER NOT NULL,
    t REAL NOT NULL,
    series_t0 REAL NOT NULL,
    series_dt REAL NOT NULL,
    force_kn REAL,
    force_std_kn REAL,
    frequency_hz REAL,
    quality TEXT NOT NULL,
    reasons TEXT NOT NULL,
    modes TEXT NOT NULL,
    missing_fraction REAL,
    series_kn BLOB NOT NULL,
    PRIMARY KEY (minute, cable, t, series_t0)
) WITHOUT ROWID;
CREATE TABLE rollups (
    step_s INTEGER NOT NULL,
    start INTEGER NOT NULL,
    cable INTEGER NOT NULL,
    known_s REAL NOT NULL,
    degraded_s REAL NOT NULL,
    min_kn REAL NOT NULL,
    mean_kn REAL NOT NULL,
    max_kn REAL NOT NULL,
    std_kn REAL NOT NULL,
    PRIMARY KEY (step_s, start, cable)
) WITHOUT ROWID;
CREATE TABLE episodes (
    serial INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    cable TEXT,
    rule TEXT NOT NULL,
    since REAL NOT NULL,
    resolved REAL,
    firing_payload TEXT,
    resolved_payload TEXT
);
CREATE INDEX episodes_of_cable ON episodes (cable, since);
CREATE TABLE commands (
    serial INTEGER PRIMARY KEY,
    t REAL NOT NULL,
    user TEXT NOT NULL,
    cable TEXT NOT NULL,
    action TEXT NOT NULL,
    rule TEXT,
    seconds REAL,
    done INTEGER NOT NULL,
    answer TEXT NOT NULL
);
CREATE TABLE snapshots (
    cable TEXT PRIMARY KEY,
    state TEXT NOT NULL
);
CREATE TABLE retained (
    topic TEXT PRIMARY KEY,
    cable TEXT,
    sensor TEXT,
    alert TEXT
);
CREATE TABLE outbox (
    serial INTEGER PRIMARY KEY,
    urgent INTEGER NOT NULL,
    topic TEXT NOT NULL,
    payload BLOB NOT NULL
);
CREATE INDEX urgent_outbox ON outbox (serial) WHERE urgent;
CREATE TABLE usage (
    part TEXT PRIMARY KEY,
    bytes INTEGER NOT NULL
)
"""

_FORMAT_2 = """
CREATE TABLE measures (
    step_s INTEGER NOT NULL,
    start INTEGER NOT NULL,
    cable INTEGER NOT NULL,
    kind TEXT NOT NULL,
    part INTEGER NOT NULL,
    t REAL NOT NULL,
    count INTEGER NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (step_s, start, cable, kind, part, t)
) WITHOUT ROWID;
ALTER TABLE episodes ADD COLUMN critical REAL;
UPDATE episodes SET critical = since WHERE firing_payload LIKE '%"severity":"critical"%'
"""

# Migration n turns format n into format n + 1. Format 0 is an empty file.
MIGRATIONS: tuple[str, ...] = (_FORMAT_1, _FORMAT_2)


class DamagedError(Exception):
    """The file is not a sound store."""


class NewerFormatError(InputError):
    """A later release wrote the file."""


def format_of(db: sqlite3.Connection, migrations: Sequence[str] = MIGRATIONS) -> int:
    """The file's format, which this release can read or bring up to date."""
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(migrations):
        raise NewerFormatError(
            f"the store has format {version}, and this release knows formats up to {len(migrations)}; "
            "install the later release again, or choose another state_dir"
        )
    if version == 0 and not _tables(db):
        return 0
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise DamagedError("it is another program's database")
    expected = sqlite3.connect(":memory:")
    try:
        _apply(expected, migrations[:version])
        if version < 1 or _tables(expected) - _tables(db):
            raise DamagedError("tables are missing")
    finally:
        expected.close()
    return version


def migrate(db: sqlite3.Connection, migrations: Sequence[str] = MIGRATIONS) -> None:
    """Bring the file up to date in one transaction, so that a power cut leaves it in the old format."""
    version = format_of(db, migrations)
    if version < len(migrations):
        with db:
            db.execute("BEGIN IMMEDIATE")
            _apply(db, migrations[version:])
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {len(migrations)}")


def _apply(db: sqlite3.Connection, migrations: Sequence[str]) -> None:
    # One statement at a time, since executescript() would commit.
    for migration in migrations:
        for statement in migration.split(";\n"):
            db.execute(statement)


def _tables(db: sqlite3.Connection) -> set[str]:
    return {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
