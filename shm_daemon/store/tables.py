"""Writes one ``Changes`` to the tables as a transaction, and reads back the state that a start needs."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import astuple, replace
from functools import partial
from typing import Any

from shm_daemon.model.alert import Alert
from shm_daemon.model.outbox import OutboxChanges, OutboxEntry
from shm_daemon.model.topics import Message
from shm_daemon.store import history, quota, schema
from shm_daemon.store.records import Changes, RetainedTopic, StoredState

# What a start reads, and all that must be sound for it.
STATE_TABLES = ("site", "snapshots", "retained", "outbox")

# The fields of ``Changes`` that are mappings of the state, and those that are sequences of records for the history.
_STATE_FIELDS = ("site", "snapshots", "retained")
_HISTORY_FIELDS = ("alerts", "commands", "forces", "events")

# What a value can raise on its way into a table, unlike a fault of the disk or of the file. The exception is
# UnicodeDecodeError, a ValueError that comes from the file's own text.
_BAD_VALUE = (
    ValueError,
    TypeError,
    ArithmeticError,
    sqlite3.IntegrityError,
    sqlite3.DataError,
    sqlite3.InterfaceError,
    sqlite3.ProgrammingError,
)

_MERGE_EPISODE = """
INSERT INTO episodes (id, cable, rule, since, resolved, firing_payload, resolved_payload, critical)
VALUES (:id, :cable, :rule, :since, :resolved, :firing_payload, :resolved_payload, :critical)
ON CONFLICT (id) DO UPDATE SET
    critical = coalesce(critical, excluded.critical),
    resolved = excluded.resolved,
    firing_payload = coalesce(excluded.firing_payload, firing_payload),
    resolved_payload = excluded.resolved_payload
"""
_ADD_COMMAND = """
INSERT INTO commands (t, user, cable, action, rule, seconds, done, answer) VALUES (?, ?, ?, ?, ?, ?, ?, ?)
"""


def write(db: sqlite3.Connection, changes: Changes, max_bytes: float) -> int:
    """Write all of ``changes`` or nothing. Returns how many results in the outbox were dropped to make room."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        _write_state(db, changes)
        with quota.charged(db, quota.EPISODES):
            db.executemany(_MERGE_EPISODE, map(_episode_row, changes.alerts))
        with quota.charged(db, quota.COMMANDS):
            db.executemany(_ADD_COMMAND, map(astuple, changes.commands))
        quota.trim(db, quota.EPISODES, max_bytes)
        quota.trim(db, quota.COMMANDS, max_bytes)
        times = sorted(each.t for records in (changes.forces, changes.events) for each in records)
        if times:
            history.add(db, changes.forces, changes.events)
            quota.trim_history(db, max_bytes, present=times[len(times) // 2])
        _write_outbox(db, changes.outbox_changes)
        dropped = quota.trim(db, quota.OUTBOX, max_bytes)
        quota.release(db, max_bytes)
    return dropped


def write_sound_records(
    db: sqlite3.Connection, changes: Changes, max_bytes: float, on_reject: Callable[[str], None]
) -> int:
    """As ``write``, but a record that cannot be written is left out, and ``on_reject`` is told which and why.

    The state and the outbox still go in one transaction, and first. The history then follows in several.
    """
    try:
        return write(db, changes, max_bytes)
    except UnicodeDecodeError:
        raise
    except _BAD_VALUE:
        pass
    state_only: dict[str, Any] = dict.fromkeys(_HISTORY_FIELDS, ())
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as trial:
        schema.migrate(trial)
        for field in _STATE_FIELDS:
            entries = dict(getattr(changes, field))
            for (key, _), error in _rejects(partial(_write_field, trial, max_bytes, field), list(entries.items())):
                del entries[key]
                on_reject(f"the entry {key!r} of {field}: {error!r}")
            state_only[field] = entries
    dropped = write(db, replace(changes, **state_only), max_bytes)
    for field in _HISTORY_FIELDS:
        for record, error in _rejects(partial(_write_field, db, max_bytes, field), getattr(changes, field)):
            on_reject(f"one of the {field} of {record.cable or 'the site'}, dated {record.t}: {error!r}")
    return dropped


def recall(db: sqlite3.Connection) -> StoredState:
    """Read the state that a start needs."""
    first, last = db.execute("SELECT (SELECT min(serial) FROM outbox), (SELECT max(serial) FROM outbox)").fetchone()
    return StoredState(
        site=dict(db.execute("SELECT key, value FROM site")),
        snapshots=dict(db.execute("SELECT cable, state FROM snapshots")),
        retained={
            topic: RetainedTopic(cable, sensor, Alert.parse(topic, alert.encode()) if alert else None)
            for topic, cable, sensor, alert in db.execute("SELECT topic, cable, sensor, alert FROM retained")
        },
        urgent=_outbox_entries(db, "urgent ORDER BY serial"),
        serials=range(0) if first is None else range(first, last + 1),
    )


def backlog(db: sqlite3.Connection, serials: range, limit: int) -> list[OutboxEntry]:
    """The first results among ``serials`` that wait in the outbox."""
    condition = "NOT urgent AND serial >= ? AND serial < ? ORDER BY serial LIMIT ?"
    return _outbox_entries(db, condition, serials.start, serials.stop, limit)


def _write_state(db: sqlite3.Connection, changes: Changes) -> None:
    if changes.whole:
        for table in STATE_TABLES:
            db.execute(f"DELETE FROM {table}")
        db.execute("DELETE FROM usage WHERE part = ?", (quota.OUTBOX.name,))
    site = {key: (value,) if value else None for key, value in changes.site.items()}
    snapshots = {cable: (state,) if state else None for cable, state in changes.snapshots.items()}
    retained = {topic: _retained_row(each) if each else None for topic, each in changes.retained.items()}
    _replace_rows(db, "site", "key, value", site)
    _replace_rows(db, "snapshots", "cable, state", snapshots)
    _replace_rows(db, "retained", "topic, cable, sensor, alert", retained)


def _replace_rows(
    db: sqlite3.Connection, table: str, columns: str, rows: Mapping[str, Sequence[object] | None]
) -> None:
    """``rows`` maps the first column to the others, or to None for a row that is to be deleted."""
    key_column, *others = columns.split(", ")
    for key, row in rows.items():
        if row:
            db.execute(f"REPLACE INTO {table} ({columns}) VALUES (?{', ?' * len(others)})", (key, *row))
        else:
            db.execute(f"DELETE FROM {table} WHERE {key_column} = ?", (key,))


def _retained_row(retained: RetainedTopic) -> tuple[object, ...]:
    return retained.cable, retained.sensor, retained.alert.payload.decode() if retained.alert else None


def _episode_row(alert: Alert) -> dict[str, object]:
    payload = alert.payload.decode()
    return {
        "id": alert.id,
        "cable": alert.cable,
        "rule": alert.rule,
        "since": alert.since,
        "resolved": None if alert.firing else alert.t,
        "firing_payload": payload if alert.firing else None,
        "resolved_payload": None if alert.firing else payload,
        "critical": alert.t if alert.severity == "critical" else None,
    }


def _write_outbox(db: sqlite3.Connection, outbox: OutboxChanges) -> None:
    with quota.charged(db, quota.OUTBOX):
        db.execute("DELETE FROM outbox WHERE serial < ?", (outbox.done_below,))
        db.executemany("DELETE FROM outbox WHERE serial = ?", ((serial,) for serial in outbox.done))
        rows = ((each.serial, each.urgent, each.message.topic, each.message.payload) for each in outbox.entries)
        db.executemany("REPLACE INTO outbox (serial, urgent, topic, payload) VALUES (?, ?, ?, ?)", rows)


def _outbox_entries(db: sqlite3.Connection, condition: str, *values: int) -> list[OutboxEntry]:
    rows = db.execute(f"SELECT serial, topic, payload, urgent FROM outbox WHERE {condition}", values)
    return [
        OutboxEntry(serial, Message(topic, body, retain=True), bool(urgent)) for serial, topic, body, urgent in rows
    ]


def _write_field(db: sqlite3.Connection, max_bytes: float, field: str, records: Sequence[Any]) -> None:
    only: dict[str, Any] = {field: dict(records) if field in _STATE_FIELDS else records}
    write(db, Changes(**only), max_bytes)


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
