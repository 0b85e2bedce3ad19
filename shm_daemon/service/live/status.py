"""The site at one moment. These are the keys of ``/api/status``, so none may change its name or meaning."""

from typing import Any, Literal, get_args

from msgspec import Struct

State = Literal["critical", "warning", "past_limit", "stale", "no_force", "waiting", "degraded", "ok"]
STATES: tuple[State, ...] = get_args(State)
"""The gravest first."""

# Samples that wait this long for a worker delay an alert by more than an operator would assume.
UNHEALTHY_LAG_S = 60.0


class CableStatus(Struct, kw_only=True):
    """``age_s`` is on the host's clock, from the arrival of the newest sample behind the force."""

    id: str
    state: State = "waiting"
    stale: bool = True
    age_s: float | None = None
    stale_after_s: float | None = None
    t: float | None = None
    force_kn: float | None = None
    force_std_kn: float | None = None
    frequency_hz: float | None = None
    quality: str = "none"
    reasons: list[str] = []
    explanation: str = ""
    modes: list[int] = []
    missing_fraction: float | None = None
    design_force_kn: float | None = None
    limits: dict[str, float] = {}
    sensors: list[dict[str, Any]] = []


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
