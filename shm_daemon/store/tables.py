"""Between the records and the tables: one transaction in, and the state for a start out."""

import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import astuple

from shm_daemon.model.alert import Alert
from shm_daemon.model.outbox import OutboxChanges, OutboxEntry
from shm_daemon.model.topics import Message
from shm_daemon.store import history, longterm, measures, quota
from shm_daemon.store.records import Changes, ForceRecord, LongTermEvent, RetainedTopic, StoredState
from shm_daemon.util.units import MINUTE_S

# What a start reads, and all that must be sound for it.
STATE_TABLES = ("site", "snapshots", "retained", "outbox")

_EPISODE = """
INSERT INTO episodes (id, cable, rule, since, resolved, firing_payload, resolved_payload, critical)
VALUES (?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id) DO UPDATE SET
    critical = coalesce(critical, excluded.critical),
    resolved = excluded.resolved,
    firing_payload = coalesce(excluded.firing_payload, firing_payload),
    resolved_payload = excluded.resolved_payload
"""
_COMMAND = "INSERT INTO commands (t, user, cable, action, rule, seconds, done, answer) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"


def write(db: sqlite3.Connection, changes: Changes, max_bytes: float) -> int:
    """All or nothing. Returns how many waiting results had to make room."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        if changes.whole:
            for table in STATE_TABLES:
                db.execute(f"DELETE FROM {table}")
            db.execute("DELETE FROM usage WHERE part = ?", (quota.OUTBOX.name,))
        _set(db, "site", "key, value", {key: text and (text,) for key, text in changes.site.items()})
        _set(db, "snapshots", "cable, state", {key: text and (text,) for key, text in changes.snapshots.items()})
        retained = {topic: _owner(each) if each else None for topic, each in changes.retained.items()}
        _set(db, "retained", "topic, cable, sensor, alert", retained)
        with quota.charged(db, quota.EPISODES):
            db.executemany(_EPISODE, map(_episode, changes.alerts))
        with quota.charged(db, quota.COMMANDS):
            db.executemany(_COMMAND, map(astuple, changes.commands))
        quota.trim(db, quota.EPISODES, max_bytes)
        quota.trim(db, quota.COMMANDS, max_bytes)
        if times := sorted(each.t for records in (changes.readings, changes.events) for each in records):
            _add_measures(db, _add_forces(db, changes.readings), changes.events)
            quota.trim_history(db, max_bytes, present=times[len(times) // 2])
        dropped = _post(db, changes.mail, max_bytes)
        quota.release(db, max_bytes)
    return dropped


def recall(db: sqlite3.Connection) -> StoredState:
    first, last = db.execute("SELECT (SELECT min(serial) FROM outbox), (SELECT max(serial) FROM outbox)").fetchone()
    return StoredState(
        site=dict(db.execute("SELECT key, value FROM site")),
        snapshots=dict(db.execute("SELECT cable, state FROM snapshots")),
        retained={
            topic: RetainedTopic(cable, sensor, alert and Alert.parse(topic, alert.encode()))
            for topic, cable, sensor, alert in db.execute("SELECT topic, cable, sensor, alert FROM retained")
        },
        urgent=_letters(db, "urgent ORDER BY serial"),
        serials=range(0) if first is None else range(first, last + 1),
    )


def backlog(db: sqlite3.Connection, serials: range, limit: int) -> list[OutboxEntry]:
    """The first results among ``serials`` that wait in the outbox."""
    chosen = "NOT urgent AND serial >= ? AND serial < ? ORDER BY serial LIMIT ?"
    return _letters(db, chosen, serials.start, serials.stop, limit)


def _letters(db: sqlite3.Connection, where: str, *values: int) -> list[OutboxEntry]:
    rows = db.execute(f"SELECT serial, topic, payload, urgent FROM outbox WHERE {where}", values)
    return [
        OutboxEntry(serial, Message(topic, body, retain=True), bool(urgent)) for serial, topic, body, urgent in rows
    ]


def _set(db: sqlite3.Connection, table: str, columns: str, rows: Mapping[str, Sequence[object] | None]) -> None:
    key, *others = columns.split(", ")
    for name, row in rows.items():
        if row:
            db.execute(f"REPLACE INTO {table} ({columns}) VALUES (?{', ?' * len(others)})", (name, *row))
        else:
            db.execute(f"DELETE FROM {table} WHERE {key} = ?", (name,))


def _owner(retained: RetainedTopic) -> tuple[object, ...]:
    return retained.cable, retained.sensor, retained.alert and retained.alert.payload.decode()


def _episode(alert: Alert) -> tuple[object, ...]:
    text = alert.payload.decode()
    outcome = (None, text, None) if alert.firing else (alert.t, None, text)
    return alert.id, alert.cable, alert.rule, alert.since, *outcome, alert.t if alert.severity == "critical" else None


def _add_forces(db: sqlite3.Connection, readings: Sequence[ForceRecord]) -> list[ForceRecord]:
    """Returns those that were new."""
    with quota.charged(db, quota.RESULTS):
        # In the table's order, which fills its pages best.
        new = history.add_results(db, sorted(readings, key=lambda each: (each.t // MINUTE_S, each.cable)))
    for step_s, part in quota.ROLLUPS.items():
        with quota.charged(db, part):
            history.add_rollups(db, new, step_s)
    return new


def _add_measures(db: sqlite3.Connection, readings: Sequence[ForceRecord], events: Sequence[LongTermEvent]) -> None:
    entries = [(each.cable, measure) for each in readings for measure in measures.from_reading(each)]
    entries += [(each.cable, measure) for each in events for measure in measures.from_event(each)]
    if entries and (new := longterm.unseen(db, entries)):
        for step_s, part in quota.MEASURES.items():
            with quota.charged(db, part):
                longterm.add(db, new, step_s)


def _post(db: sqlite3.Connection, mail: OutboxChanges, max_bytes: float) -> int:
    with quota.charged(db, quota.OUTBOX):
        db.execute("DELETE FROM outbox WHERE serial < ?", (mail.done_below,))
        db.executemany("DELETE FROM outbox WHERE serial = ?", ((serial,) for serial in mail.done))
        rows = ((each.serial, each.urgent, each.message.topic, each.message.payload) for each in mail.letters)
        db.executemany("REPLACE INTO outbox (serial, urgent, topic, payload) VALUES (?, ?, ?, ?)", rows)
    return quota.trim(db, quota.OUTBOX, max_bytes)
