"""The facts of a report: what the stores say of a period, cut down to what is shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model.events import RuleStatus, ScaleRevision
from shm_daemon.report.gains import FatigueGain
from shm_daemon.report.period import Period
from shm_daemon.store.measures import ModeMeasure, TrendMeasure, value_of
from shm_daemon.store.reader import Rebaseline
from shm_daemon.trend.drift import SIGMAS
from shm_daemon.util.arrays import Floats

_MODE_SHIFT = "mode_shift"
# A *condition* is an alert about the bridge itself. Every other alert is a *fault* of the monitoring.
CONDITION_TITLES = {
    "force_low": "Force below its limit",
    "force_high": "Force above its limit",
    "force_change": "Sudden change of force",
    "force_drift": "Force away from its reference",
    _MODE_SHIFT: "Lasting shift of a mode",
    "vibration_high": "Strong vibration",
}
FAULT_TITLES = {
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

DriftVerdict = Literal["lower", "higher", "steady", "no_reference", "raw", "learning", "no_temperature"]
"""What a drift says of the cable. Only the first three say anything; ``raw`` is a drift without a thermometer."""


@dataclass(frozen=True)
class Availability:
    """How much of the period had an estimate (``known``), and a ``good`` one: for each cell, and as shares of all.

    ``until`` is the end of the last step that had an estimate, and ``gap_s`` the longest time between two that did.
    """

    known: Floats
    good: Floats
    known_share: float
    good_share: float
    until: float | None
    gap_s: float


@dataclass(frozen=True)
class Lines:
    """Values for a chart, NaN where unknown. Each point stands for the time from ``begin`` to ``end``."""

    begin: Floats
    end: Floats
    values: Mapping[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self.values[name]).any())


@dataclass(frozen=True)
class Force:
    """A cable's force over the period, with traffic. ``lines`` has low, mean and high."""

    min_kn: float
    mean_kn: float
    max_kn: float
    std_kn: float
    lines: Lines


@dataclass(frozen=True)
class Trends:
    """A cable's force without traffic, and its drift.

    ``whole`` has the period's means and its last values, and ``last_day`` the means of the last day with any.
    ``last_active`` is the last measure that was compensated, unless the reference has changed since.
    ``lines`` has measured, compensated, reference, temperature, drift, its std, and whether compensation was active.
    """

    whole: TrendMeasure
    last_day: TrendMeasure
    last_active: TrendMeasure | None
    lines: Lines

    @property
    def verdict(self) -> DriftVerdict:
        return verdict_of(self.whole)


@dataclass(frozen=True)
class CableFacts:
    """A cable in the period. A part is None if the stores have nothing of it."""

    config: CableConfig
    availability: Availability
    force: Force | None
    trends: Trends | None
    fatigue: FatigueGain | None
    revisions: Sequence[ScaleRevision]
    rules: Sequence[RuleStatus]

    @property
    def over_design_percent(self) -> float | None:
        if self.force and self.config.design_force_kn:
            return 100 * (self.force.mean_kn / self.config.design_force_kn - 1)
        return None


@dataclass(frozen=True)
class ModeFacts:
    """One mode of a structure, over the ``whole`` period and over the ``last_day`` on which it was seen.

    ``lines`` has low, mean, high and reference.
    """

    whole: ModeMeasure
    last_day: ModeMeasure | None
    lines: Lines

    @property
    def seen_s(self) -> float:
        return self.whole.frequency_hz.seconds if self.whole.frequency_hz else 0.0

    @property
    def last_day_hz(self) -> float | None:
        return value_of(self.last_day.frequency_hz) if self.last_day else None

    @property
    def shift_percent(self) -> float | None:
        """The last day against the reference."""
        if self.last_day_hz and self.whole.reference_hz:
            return 100 * (self.last_day_hz / self.whole.reference_hz - 1)
        return None

    @property
    def shape(self) -> dict[str, float]:
        """The mean amplitude by sensor, with 1 for the one that moves most."""
        amplitudes = self.whole.amplitudes
        largest = max((mean.value for mean in amplitudes.values()), key=abs, default=0.0) or 1.0
        return {sensor: mean.value / largest for sensor, mean in amplitudes.items()}


@dataclass(frozen=True)
class StructureFacts:
    """A structure in the period."""

    config: StructureConfig
    availability: Availability
    modes: Sequence[ModeFacts]
    rules: Sequence[RuleStatus]


MemberFacts = CableFacts | StructureFacts


@dataclass(frozen=True)
class Episode:
    """An alert from its start to its end, as it stood at the period's end.

    ``resolved`` is None if it was still open then, and ``critical`` says whether it had ever been critical by then.
    """

    cable: str | None
    rule: str
    since: float
    resolved: float | None
    critical: bool
    message: str

    @property
    def is_open(self) -> bool:
        return self.resolved is None

    @property
    def family(self) -> str:
        """The rule, without the number of a mode."""
        return _MODE_SHIFT if self.rule.startswith(_MODE_SHIFT) else self.rule

    @property
    def is_condition(self) -> bool:
        return self.family in CONDITION_TITLES

    @property
    def title(self) -> str:
        if self.is_condition:
            return CONDITION_TITLES[self.family]
        if self.rule.startswith("sensor_"):
            return "Sensor fault"
        return FAULT_TITLES.get(self.rule, self.rule)

    @property
    def message_without_name(self) -> str:
        return self.message.removeprefix(f"{self.cable}: ")

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """The gravest sort first."""
        return not self.is_condition, not self.is_open, not self.critical, self.since


@dataclass(frozen=True)
class Facts:
    """All that a report shows.

    ``episodes`` has the gravest first. ``removed`` had results in the period, but are no longer configured. The stores'
    forces or modes begin at ``history_from``, and their long-term history at ``measures_from``. Alerts and commands
    from before ``episodes_from`` have been dropped.
    """

    site: str
    period: Period
    cables: Sequence[CableFacts]
    structures: Sequence[StructureFacts]
    episodes: Sequence[Episode]
    rebaselines: Sequence[Rebaseline]
    removed: Sequence[str]
    history_from: float
    measures_from: float
    episodes_from: float

    @property
    def members(self) -> list[MemberFacts]:
        return [*self.cables, *self.structures]

    @property
    def members_with_data(self) -> list[MemberFacts]:
        return [each for each in self.members if each.availability.until is not None]

    @property
    def is_empty(self) -> bool:
        return not self.members_with_data

    @cached_property
    def conditions(self) -> list[Episode]:
        return [each for each in self.episodes if each.is_condition]

    @cached_property
    def faults(self) -> list[Episode]:
        return [each for each in self.episodes if not each.is_condition]

    @property
    def good_share(self) -> float:
        """The share of the period with a good estimate, as a mean over all cables and structures."""
        return sum(each.availability.good_share for each in self.members) / len(self.members)

    @property
    def mean_availability(self) -> Floats:
        """The known and the good share of each cell, as means over all cables and structures. Shape (2, cells)."""
        shares: Floats = np.mean([(each.availability.known, each.availability.good) for each in self.members], axis=0)
        return shares


def doubt_percent(trend: TrendMeasure) -> float:
    """The size of drift that chance could explain."""
    return SIGMAS * (trend.drift_std_percent or 0.0)


def verdict_of(trend: TrendMeasure) -> DriftVerdict:
    """Only a drift at the same temperature is called a change of the cable."""
    if trend.compensation is None:
        return "raw"
    if trend.compensation != "active":
        return trend.compensation
    if trend.drift_percent is None or trend.drift_std_percent is None:
        return "no_reference"
    if abs(trend.drift_percent) <= doubt_percent(trend):
        return "steady"
    return "lower" if trend.drift_percent < 0 else "higher"
