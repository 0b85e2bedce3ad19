"""The site's status at one moment. These are the keys of ``/api/status``, so none may change its name or meaning."""

from typing import Any, Literal, get_args

from msgspec import UNSET, Struct, UnsetType

from shm_daemon.model.events import RuleStatus

# What a cable or structure is shown as, the gravest first.
State = Literal[
    "critical",  # A critical alert is open.
    "warning",  # A warning is open.
    "past_limit",  # A value is beyond a limit with no alert open: the rule is waiting out its delay, or is shelved.
    "stale",  # The next result is overdue, so the last one says nothing of the present.
    "no_force",  # The cable's last window gave no force.
    "no_modes",  # The structure's last window gave no frequency.
    "waiting",  # There has been no result since the start, or since its configuration was changed.
    "blind",  # A rule that is set cannot judge at present.
    "shelved",  # An operator has shelved a rule.
    "degraded",  # The result is not good, a sensor or the thermometer is out, or a change past a limit is unproved.
    "no_limits",  # No limit is set that a loss of force or stiffness would cross.
    "learning",  # The rules that would notice a loss are still learning, and none is armed.
    "ok",  # The result is current, good and within its limits.
]
STATES: tuple[State, ...] = get_args(State)

# Samples that wait this long for a worker delay an alert by more than an operator would assume.
UNHEALTHY_LAG_S = 60.0


class MemberStatus(Struct, kw_only=True):
    """What the status says of a cable and of a structure alike.

    ``t`` is on the sensors' clock. ``age_s`` is on the host's, from the arrival of the newest sample behind the result.
    """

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
    """A cable's status. A key is unset, and so left out, if the cable's configuration lacks that part."""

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
    """A structure's status. ``modes`` are as in its message, in the order of their frequencies."""

    modes: list[dict[str, Any]] = []


class SiteStatus(Struct, kw_only=True):
    """The status of a site, or of one shard's part of it.

    ``problems`` are the daemon's own. ``alerts`` holds the open ones as they were published, the gravest first.
    """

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
