"""What the core hands out: one force result per hop, and each change of an alert."""

from dataclasses import dataclass
from typing import Literal

from shm_daemon.arrays import Floats
from shm_daemon.cable.track import Quality

AlertState = Literal["firing", "resolved"]
Severity = Literal["warning", "critical"]


@dataclass(frozen=True)
class Series:
    """Settled values at ``t0 + i * dt``, NaN where there is none. A cable's next series starts at ``end``."""

    t0: float
    dt: float
    force_kn: Floats
    force_std_kn: Floats
    frequency_hz: Floats

    @property
    def end(self) -> float:
        return self.t0 + len(self.force_kn) * self.dt


@dataclass(frozen=True)
class ForceResult:
    """A cable's state at ``t``, the end of a window. With quality ``none`` the three values are None."""

    cable: str
    t: float
    force_kn: float | None
    force_std_kn: float | None
    frequency_hz: float | None
    quality: Quality
    reasons: tuple[str, ...]
    modes: tuple[int, ...]
    model: str | None
    bending_stiffness_knm2: float | None
    missing_fraction: float
    outlier_fraction: float
    series: Series
    warm: bool
    iterations: int


@dataclass(frozen=True)
class AlertChange:
    """An alert episode starting or ending. Both changes of one episode carry the same ``id``."""

    id: str
    cable: str
    rule: str
    state: AlertState
    severity: Severity
    t: float
    since: float
    value: float | None
    limit: float | None
    message: str


Event = ForceResult | AlertChange
