"""The alerts and re-baselines of a period, from all of a site's stores."""

import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from shm_daemon.model.alert import Alert
from shm_daemon.report.period import Period

_MODE_SHIFT = "mode_shift"
# The rules about the bridge itself. Every other one is about the monitoring.
CONDITIONS = {
    "force_low": "Force below its limit",
    "force_high": "Force above its limit",
    "force_change": "Sudden change of force",
    "force_drift": "Force away from its reference",
    _MODE_SHIFT: "Lasting shift of a mode",
    "vibration_high": "Strong vibration",
}
_FAULTS = {
    "no_data": "No data",
    "no_estimate": "Data that give no estimate",
    "rule_blind": "A rule that cannot judge",
    "part_failed": "Part of the analysis failed",
    "no_temperature": "No temperature",
    "gateway_silent": "Several cables silent at once",
    "state_lost": "Saved references lost",
    "overloaded": "Computer overloaded",
    "worker_failed": "Analysis failed",
    "store_failed": "History not written",
    "store_damaged": "History damaged",
}


@dataclass(frozen=True)
class Episode:
    """``resolved`` is None if it was open at the period's end, and ``critical`` says whether it had been so by then."""

    cable: str | None
    rule: str
    since: float
    resolved: float | None
    critical: bool
    message: str

    @property
    def family(self) -> str:
        return _MODE_SHIFT if self.rule.startswith(_MODE_SHIFT) else self.rule

    @property
    def is_condition(self) -> bool:
        return self.family in CONDITIONS

    @property
    def title(self) -> str:
        other = "Sensor fault" if self.rule.startswith("sensor_") else self.rule
        return CONDITIONS.get(self.family) or _FAULTS.get(self.rule, other)

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """The gravest sort first."""
        return not self.is_condition, self.resolved is not None, not self.critical, self.since


@dataclass(frozen=True, order=True)
class Rebaseline:
    t: float
    cable: str
    user: str


def episodes(stores: Sequence[sqlite3.Connection], period: Period) -> list[Episode]:
    """Those that overlap the period, the gravest first. One that moved with its cable stays open in the old store."""
    found: dict[str, list[sqlite3.Row]] = {}
    for db in stores:
        cursor = db.cursor()
        cursor.row_factory = sqlite3.Row
        for row in cursor.execute("SELECT * FROM episodes WHERE since < ?", (period.end,)):
            found.setdefault(row["id"], []).append(row)
    chosen = []
    for _, rows in sorted(found.items()):
        row = max(rows, key=lambda row: -math.inf if row["resolved"] is None else row["resolved"])
        resolved = math.inf if row["resolved"] is None else row["resolved"]
        if resolved >= period.start:
            alert = Alert.parse("", (row["firing_payload"] or row["resolved_payload"]).encode())
            turns = [t for each in rows if (t := dict(each).get("critical")) is not None]  # Format 1 has none.
            critical = min(turns) < period.end if turns else alert.severity == "critical"
            end = resolved if resolved < period.end else None
            chosen.append(Episode(row["cable"], row["rule"], row["since"], end, critical, alert.message))
    return sorted(chosen, key=lambda each: each.rank)


def rebaselines(stores: Sequence[sqlite3.Connection], period: Period) -> list[Rebaseline]:
    query = "SELECT t, cable, user FROM commands WHERE action = 'rebaseline' AND done AND t >= ? AND t < ?"
    return sorted(Rebaseline(*row) for db in stores for row in db.execute(query, (period.start, period.end)))


def dropped_before(stores: Sequence[sqlite3.Connection]) -> float:
    """Retention has dropped alerts or commands from before this time; minus infinity if it has dropped none."""
    edge = -math.inf
    for db in stores:
        for table, time, closed in (("episodes", "since", "resolved NOT NULL"), ("commands", "t", "1")):
            # Rows are numbered from 1 and leave in order, so a missing number is a dropped row.
            first = f"SELECT serial, {time} FROM {table} WHERE {closed} ORDER BY serial LIMIT 1"
            for serial, t in db.execute(first).fetchall():
                if db.execute(f"SELECT count(*) FROM {table} WHERE serial <= ?", (serial,)).fetchone()[0] < serial:
                    edge = max(edge, t)
    return edge
