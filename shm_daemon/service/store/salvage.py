"""Writes what can be written of a transaction that one of its records has spoilt."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from shm_daemon.service.store import schema, tables
from shm_daemon.service.store.records import Changes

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
