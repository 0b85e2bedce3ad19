"""The site at one moment. These are the keys of ``/api/status``, so none may change its name or meaning."""

from typing import Any, Literal, get_args

from msgspec import UNSET, Struct, UnsetType

from shm_daemon.model.events import RuleStatus

State = Literal[
    "critical",
    "warning",
    "past_limit",
    "stale",
    "no_force",
    "no_modes",
    "waiting",
    "blind",
    "shelved",
    "degraded",
    "no_limits",
    "learning",
    "ok",
]
STATES: tuple[State, ...] = get_args(State)
"""The gravest first."""

# Samples that wait this long for a worker delay an alert by more than an operator would assume.
UNHEALTHY_LAG_S = 60.0


class MemberStatus(Struct, kw_only=True):
    """``age_s`` is on the host's clock, from the arrival of the newest sample behind the result."""

    id: str
    state: State = "waiting"
    stale: bool = True
    age_s: float | None = None
    stale_after_s: float | None = None
    t: float | None = None
    quality: str = "none"
    reasons: list[str] = []
    explanation: str = ""
    missing_fraction: float | None = None
    limits: dict[str, float] = {}
    sensors: list[dict[str, Any]] = []
    rules: list[RuleStatus] = []
    no_limits: bool = False


class CableStatus(MemberStatus, kw_only=True):
    """A key is unset, and so left out, if the cable's configuration lacks that part."""

    force_kn: float | None = None
    force_std_kn: float | None = None
    force_model_std_kn: float | None = None
    averaged_s: float | None = None
    findings: dict[str, Any] | None = None
    advice: str | None = None
    frequency_hz: float | None = None
    modes: list[int] = []
    design_force_kn: float | None = None
    compensation: str | UnsetType | None = UNSET
    compensated_force_kn: float | UnsetType | None = UNSET
    compensated_force_std_kn: float | UnsetType | None = UNSET
    temperature_c: float | UnsetType | None = UNSET
    drift_limits: dict[str, float] | UnsetType = UNSET
    trend: dict[str, Any] | UnsetType | None = UNSET
    fatigue: dict[str, Any] | UnsetType | None = UNSET


class StructureStatus(MemberStatus, kw_only=True):
    modes: list[dict[str, Any]] = []


class SiteStatus(Struct, kw_only=True):
    """``problems`` are the daemon's own. ``alerts`` holds the open ones as they were published, the gravest first."""

    site: str
    shard: str | None
    version: str
    host_time: float
    lag_s: float
    problems: list[str]
    alerts: list[dict[str, Any]]
    cables: list[CableStatus]
    structures: list[StructureStatus] = []

    @property
    def members(self) -> list[CableStatus | StructureStatus]:
        return [*self.cables, *self.structures]
