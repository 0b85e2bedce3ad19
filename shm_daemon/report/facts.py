"""What the stores say of a period, cut down to what a report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model.events import RuleStatus, ScaleRevision
from shm_daemon.report.episodes import Episode, Rebaseline
from shm_daemon.report.gains import Gain
from shm_daemon.report.period import Period
from shm_daemon.store.measures import ModeMeasure, TrendMeasure
from shm_daemon.trend.drift import SIGMAS
from shm_daemon.util.arrays import Floats

DriftVerdict = Literal["lower", "higher", "steady", "no_reference", "raw", "learning", "no_temperature"]


@dataclass(frozen=True)
class Availability:
    """The shares of each of the period's cells, and of all of it, that had an estimate, and that had a good one.

    ``until`` is the end of the last step that had one, and ``gap_s`` the longest time between two that did.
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
    """``lines`` has low, mean and high."""

    min_kn: float
    mean_kn: float
    max_kn: float
    std_kn: float
    lines: Lines


@dataclass(frozen=True)
class Trends:
    """``whole`` has the period's means and its last values, and ``last_day`` the means of the last day with any.

    ``last_active`` is the last record that was compensated, unless the reference has changed since.
    ``lines`` has level, compensated, reference, temperature, drift, its std, and whether compensation was active.
    """

    whole: TrendMeasure
    last_day: TrendMeasure
    last_active: TrendMeasure | None
    lines: Lines

    @property
    def verdict(self) -> DriftVerdict:
        return verdict_of(self.whole)


def doubt_percent(trend: TrendMeasure) -> float:
    return SIGMAS * (trend.drift_std_percent or 0.0)


def verdict_of(trend: TrendMeasure) -> DriftVerdict:
    """Only a drift at the same temperature is called a change of the cable."""
    state, drift = trend.compensation, trend.drift_percent
    if state != "active":
        return state or "raw"
    if drift is None or trend.drift_std_percent is None:
        return "no_reference"
    return "steady" if abs(drift) <= doubt_percent(trend) else "lower" if drift < 0 else "higher"


@dataclass(frozen=True)
class CableFacts:
    config: CableConfig
    availability: Availability
    force: Force | None
    trends: Trends | None
    fatigue: Gain | None
    revisions: Sequence[ScaleRevision] = ()
    rules: Sequence[RuleStatus] = ()


@dataclass(frozen=True)
class ModeFacts:
    """As for ``Trends``. ``lines`` has low, mean, high and reference."""

    whole: ModeMeasure
    last_day: ModeMeasure | None
    lines: Lines


@dataclass(frozen=True)
class StructureFacts:
    config: StructureConfig
    availability: Availability
    modes: Sequence[ModeFacts]
    rules: Sequence[RuleStatus] = ()


Member = CableFacts | StructureFacts


@dataclass(frozen=True)
class Facts:
    """``removed`` had results in the period, but are no longer configured.

    The stores' forces or modes begin at ``history_from``, and their long-term history at ``measures_from``. Alerts
    and commands from before ``episodes_from`` have been dropped.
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
    def members(self) -> list[Member]:
        return [*self.cables, *self.structures]

    @property
    def is_empty(self) -> bool:
        return all(each.availability.until is None for each in self.members)
