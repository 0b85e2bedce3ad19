"""What the daemon, its workers and the commands tell each other, apart from samples and messages."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

FaultKind = Literal["bad_payloads", "dropped_payloads", "dropped_messages", "internal_errors"]
FaultCounts = Counter[FaultKind]
"""The daemon's own faults since its start, as the status message gives them."""


@dataclass(frozen=True, slots=True)
class SolverEffort:
    """The tracker's time, and its windows: ``warm`` ones went on from the last lock, and ``cold`` ones did not."""

    solver_s: float = 0.0
    warm: int = 0
    cold: int = 0

    def __add__(self, other: "SolverEffort") -> "SolverEffort":
        return SolverEffort(self.solver_s + other.solver_s, self.warm + other.warm, self.cold + other.cold)


@dataclass(frozen=True, slots=True)
class ResultTiming:
    """How fresh a result is, and what it cost.

    Its newest sample came ``waited_s`` before the end of its batch. The next result is due by ``stale_after_s``.
    """

    waited_s: float
    stale_after_s: float
    effort: SolverEffort


@dataclass(frozen=True)
class Command:
    """An operator's command about one cable or structure."""

    action: Literal["acknowledge", "shelve", "rebaseline"]
    cable: str
    rule: str | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Answer:
    """The daemon's answer to a command.

    A command is ``refused`` if it makes no sense, and has ``failed`` if it might work another time. It belongs
    ``elsewhere`` if its cable is another shard's.
    """

    outcome: Literal["done", "refused", "failed", "elsewhere"]
    text: str
