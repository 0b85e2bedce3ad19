"""What a worker tells about a force beyond the published message."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Effort:
    """The tracker's time, and its windows: ``warm`` ones went on from the last lock, and ``cold`` ones did not."""

    solver_s: float = 0.0
    warm: int = 0
    cold: int = 0

    def __add__(self, other: "Effort") -> "Effort":
        return Effort(self.solver_s + other.solver_s, self.warm + other.warm, self.cold + other.cold)


@dataclass(frozen=True, slots=True)
class Making:
    """The newest sample came ``waited_s`` before the end of its batch. The next force is due by ``stale_after_s``."""

    waited_s: float
    stale_after_s: float
    effort: Effort
