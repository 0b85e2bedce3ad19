"""What a whole record showed, for a cable and for a structure.

The fields are the keys of ``analyze --json``, so none may be renamed. docs/analyze.md gives their meanings.
"""

from dataclasses import asdict, dataclass
from typing import Any

from shm_daemon.model.events import FatigueTotals

# The keys that end a cable's JSON, in its order.
_LAST_CABLE_KEYS = (
    "alerts",
    "alert_count",
    "fatigue",
    "force_model_std_kn",
    "averaged_s",
    "averaged_share",
    "signature",
    "findings",
    "advice",
)


@dataclass(frozen=True)
class Range:
    """The median and the extremes of a quantity over the record."""

    median: float
    min: float
    max: float


@dataclass(frozen=True)
class Channel:
    """One column of the record. ``faults`` gives the time at which each of its faults was first found."""

    name: str
    unit: str | None
    missing_fraction: float
    faults: dict[str, float]


@dataclass(frozen=True)
class Alert:
    """One change of an alert, at ``t`` seconds from the first sample."""

    t: float
    rule: str
    state: str
    severity: str
    message: str


@dataclass(frozen=True)
class Summary:
    """The part of a summary that cables and structures share: what was read, and the alerts."""

    format: str
    channels: list[Channel]
    rate_hz: float
    start: float | None
    duration_s: float
    gap_count: int
    longest_gap_s: float
    notes: list[str]
    alerts: list[Alert]
    alert_count: int

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class CableSummary(Summary):
    """A cable's force over a record. ``quality`` and ``reasons`` are shares of the time."""

    force_kn: Range | None
    force_std_kn: float | None
    frequency_hz: Range | None
    modes: list[int]
    model: str | None
    bending_stiffness_knm2: float | None
    quality: dict[str, float]
    reasons: dict[str, float]
    fatigue: FatigueTotals | None
    force_model_std_kn: float | None
    averaged_s: Range | None
    averaged_share: float
    signature: list[dict[str, Any]]
    findings: dict[str, Any] | None
    advice: str | None

    def as_json(self) -> dict[str, Any]:
        keys = asdict(self)
        if self.fatigue:
            keys["fatigue"] = _fatigue_keys(self.fatigue)
        last = {key: keys.pop(key) for key in _LAST_CABLE_KEYS}
        return keys | last


@dataclass(frozen=True)
class ModeSummary:
    """One mode of a structure over a record. ``quality`` and ``reasons`` are shares of the results that have it."""

    mode: int
    frequency_hz: Range | None
    frequency_std_hz: float | None
    amplitudes: dict[str, float | None]
    quality: dict[str, float]
    reasons: dict[str, float]


@dataclass(frozen=True)
class StructureSummary(Summary):
    """A structure's modes over a record. ``reasons`` are shares of the results."""

    modes: list[ModeSummary]
    reasons: dict[str, float]


def _fatigue_keys(totals: FatigueTotals) -> dict[str, Any]:
    """The keys of the daemon's fatigue message, not rounded, and without the id and the times."""
    keys = {key: value for key, value in asdict(totals).items() if key not in ("cable", "t", "since")}
    keys["histogram"] = [stress_bin._asdict() for stress_bin in totals.histogram]
    return keys
