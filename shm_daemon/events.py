"""What the core hands out: force results, changes of alerts, the sensors' health, and samples around alerts."""

from dataclasses import dataclass
from typing import Literal

from shm_daemon.arrays import Floats
from shm_daemon.cable.track import Quality
from shm_daemon.stream.blocks import Block

AlertState = Literal["firing", "resolved"]
Severity = Literal["warning", "critical"]
Fault = Literal["silent", "stuck", "wrong_rate", "clock_jump", "clipping", "noise_only"]

SILENCE_RULES = frozenset({"no_data", "sensor_silent"})
"""The rules that say only that nothing arrives, which a dead gateway raises for every cable behind it."""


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
    """An alert episode starting, changing or ending. All changes of one episode carry the same ``id``.

    ``revision`` counts them from 0. An episode fires again with another severity, other ``sensors``, or when it is
    acknowledged, shelved or taken off the shelf. ``shelved_until`` is on the host's Unix clock.
    """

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
    sensors: tuple[str, ...] = ()
    revision: int = 0
    acknowledged: bool = False
    shelved: bool = False
    shelved_until: float | None = None


@dataclass(frozen=True)
class SensorHealth:
    """A sensor's ``faults``, the gravest first, and whether the force rests on it. None is a figure not yet known."""

    cable: str
    sensor: str
    t: float
    faults: tuple[Fault, ...]
    in_use: bool
    rate_hz: float | None = None
    jitter_s: float | None = None
    rms_m_s2: float | None = None
    snr: float | None = None

    @property
    def state(self) -> Fault | Literal["ok"]:
        return self.faults[0] if self.faults else "ok"


@dataclass(frozen=True)
class Capture:
    """The raw samples around the time ``t`` at which the alert ``id`` fired, or became critical.

    There is one block for each sensor that delivered any, at its measured rate and with NaN where samples were lost.
    """

    cable: str
    rule: str
    id: str
    t: float
    blocks: tuple[Block, ...]


Event = ForceResult | AlertChange | SensorHealth | Capture
