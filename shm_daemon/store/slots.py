"""The order in which a table's stretches of time were first written, which no clock can falsify.

A *slot* is such a stretch. Each is a row of ``usage``: its name is the key, and its place in the order the value. Rows
of history with no slot come from a release that kept none.
"""

import sqlite3
from collections.abc import Iterable

# A slot holds this many roll-ups of a cable, or an hour of results. It then adds about 2% to a single cable's rows.
STEPS_PER_SLOT = 60
LEAST_STEP_S = 60

_COUNTER = "slots"


class Slots:
    """Of the rows of ``table`` at ``step_s``, which is 0 for single results."""

    def __init__(self, db: sqlite3.Connection, table: str, step_s: int) -> None:
        self.width_s = STEPS_PER_SLOT * max(step_s, LEAST_STEP_S)
        self._db = db
        self._prefix = f"slot {table} {step_s} "

    def start_of(self, t: float) -> int:
        return int(t // self.width_s) * self.width_s

    def note(self, times: Iterable[float]) -> None:
        """Rows with these times are being written."""
        for start in sorted({self.start_of(t) for t in times}):
            if not self._db.execute("SELECT 1 FROM usage WHERE part = ?", (self._key(start),)).fetchone():
                self._db.execute(
                    "INSERT INTO usage (part, bytes) VALUES (?, 1) ON CONFLICT (part) DO UPDATE SET bytes = bytes + 1",
                    (_COUNTER,),
                )
                self._db.execute(
                    "INSERT INTO usage (part, bytes) SELECT ?, bytes FROM usage WHERE part = ?",
                    (self._key(start), _COUNTER),
                )

    def in_order(self) -> list[int]:
        """Their starts, from the first written to the last."""
        rows = self._db.execute("SELECT part FROM usage WHERE part GLOB ? ORDER BY bytes", (f"{self._prefix}*",))
        return [int(key.removeprefix(self._prefix)) for (key,) in rows]

    def forget(self, start: int) -> None:
        self._db.execute("DELETE FROM usage WHERE part = ?", (self._key(start),))

    def _key(self, start: int) -> str:
        return f"{self._prefix}{start}"
