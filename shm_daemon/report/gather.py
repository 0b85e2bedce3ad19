"""Reads a period's facts from all of a site's stores.

It reads one cable at a time, so that no read holds up a running daemon's write-ahead log for long.
"""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter

import numpy as np

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.site import Config
from shm_daemon.model import snapshot
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import RuleStatus, ScaleRevision
from shm_daemon.report.facts import (
    Availability,
    CableFacts,
    Episode,
    Facts,
    Force,
    Lines,
    ModeFacts,
    StructureFacts,
    Trends,
)
from shm_daemon.report.gains import FatigueGain, fatigue_gain
from shm_daemon.report.period import Period, choose_period
from shm_daemon.store import reader, views
from shm_daemon.store.measures import FatigueMeasure, M, ModeMeasure, StructureMeasure, TrendMeasure, joined, value_of
from shm_daemon.store.reader import FORCES, MEASURES, StoredEpisode
from shm_daemon.store.views import DEGRADED, END, KNOWN, MAX, MEAN, MIN, START, STD
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S

_TREND_LINES: Mapping[str, Callable[[TrendMeasure], float | None]] = {
    "measured": lambda each: value_of(each.level_kn),
    "compensated": lambda each: value_of(each.compensated_kn),
    "temperature": lambda each: value_of(each.temperature_c),
    "reference": attrgetter("reference_kn"),
    "drift": attrgetter("drift_percent"),
    "std": attrgetter("drift_std_percent"),
    "active": lambda each: each.compensation == "active",
}
_MODE_LINES: Mapping[str, Callable[[ModeMeasure], float | None]] = {
    "low": attrgetter("min_hz"),
    "mean": lambda each: value_of(each.frequency_hz),
    "high": attrgetter("max_hz"),
    "reference": attrgetter("reference_hz"),
}


@dataclass(frozen=True)
class _Source:
    """One cable's or structure's part of the period, from the ``stores`` that know it."""

    stores: Sequence[sqlite3.Connection]
    name: str
    period: Period

    def forces(self) -> Floats:
        """As spans; see ``store.views``."""
        period = self.period
        parts = (views.rollup_spans(db, self.name, period.force_step_s, period.start, period.end) for db in self.stores)
        return np.concatenate([views.NO_SPANS, *parts])

    def measures(self, kind: type[M]) -> list[M]:
        period = self.period
        found: list[M] = []
        for db in self.stores:
            found += reader.measures(db, kind, self.name, period.measure_step_s, period.start, period.end)
        return sorted(found, key=attrgetter("t"))

    def saved_states(self) -> Iterator[snapshot.Snapshot]:
        for db in self.stores:
            if state := reader.saved_state(db, self.name):
                with suppress(ValueError):  # The daemon tells of a state that cannot be read.
                    yield snapshot.load(json.loads(state))


def gather(config: Config, stores: Sequence[sqlite3.Connection], start: float, end: float) -> Facts:
    period = choose_period(stores, start, end, len(config.members))
    cables_in = {db: reader.cables(db) for db in stores}

    def source(name: str) -> _Source:
        return _Source([db for db in stores if name in cables_in[db]], name, period)

    stored = {name for names in cables_in.values() for name in names}
    unconfigured = map(source, sorted(stored - {member.id for member in config.members}))
    measures_from = min(MEASURES.oldest(db, DAY_S) for db in stores)
    return Facts(
        site=config.site,
        period=period,
        cables=[_cable(each, source(each.id)) for each in config.cables],
        structures=[_structure(each, source(each.id)) for each in config.structures],
        episodes=_episodes(stores, period),
        rebaselines=sorted(each for db in stores for each in reader.rebaselines(db, period.start, period.end)),
        removed=[each.name for each in unconfigured if len(each.forces()) or each.measures(StructureMeasure)],
        history_from=min(measures_from, *(FORCES.oldest(db, DAY_S) for db in stores)),
        measures_from=measures_from,
        episodes_from=max(map(reader.episodes_kept_from, stores)),
    )


def _cable(config: CableConfig, source: _Source) -> CableFacts:
    spans = source.forces()
    return CableFacts(
        config=config,
        availability=_availability(source.period, spans[:, [START, END, KNOWN, DEGRADED]]),
        force=_force(spans, source.period) if len(spans) else None,
        trends=_trends(source),
        fatigue=_fatigue(config, source),
        revisions=_revisions(source),
        rules=_rules(source),
    )


def _structure(config: StructureConfig, source: _Source) -> StructureFacts:
    start = source.period.start
    rows = [
        (max(each.begin, start), each.t, each.known_s, each.degraded_s) for each in source.measures(StructureMeasure)
    ]
    return StructureFacts(
        config=config,
        availability=_availability(source.period, np.array(rows, dtype=float).reshape(-1, 4)),
        modes=list(_modes(source)),
        rules=_rules(source),
    )


def _episodes(stores: Sequence[sqlite3.Connection], period: Period) -> list[Episode]:
    """Those that overlap the period, the gravest first. One that moved with its cable stays open in the old store."""
    copies_by_id: dict[str, list[StoredEpisode]] = defaultdict(list)
    for db in stores:
        for each in reader.episodes_before(db, period.end):
            copies_by_id[each.id].append(each)
    episodes = []
    for _, copies in sorted(copies_by_id.items()):
        last = max(copies, key=lambda each: -math.inf if each.resolved is None else each.resolved)
        resolved = math.inf if last.resolved is None else last.resolved
        if resolved < period.start:
            continue
        alert = Alert.parse("", last.payload.encode())
        critical_times = [each.critical for each in copies if each.critical is not None]
        episode = Episode(
            cable=last.cable,
            rule=last.rule,
            since=last.since,
            resolved=resolved if resolved < period.end else None,
            critical=min(critical_times) < period.end if critical_times else alert.severity == "critical",
            message=alert.message,
        )
        episodes.append(episode)
    return sorted(episodes, key=attrgetter("rank"))


def _revisions(source: _Source) -> list[ScaleRevision]:
    """Those within the period, of the latest ones that the saved state holds."""
    found = {each for state in source.saved_states() for each in state.revisions or ()}
    return sorted((each for each in found if source.period.start <= each.t < source.period.end), key=attrgetter("t"))


def _rules(source: _Source) -> Sequence[RuleStatus]:
    """The rules' states as they were last saved. A member that has left a store has none there."""
    return next((state.rules for state in source.saved_states() if state.rules), ())


def _force(spans: Floats, period: Period) -> Force:
    (whole,) = views.merge(spans, period.end).tolist()  # A step that long holds all times since 1970.
    points = views.merge(spans, period.point_s)
    values = {"low": points[:, MIN], "mean": points[:, MEAN], "high": points[:, MAX]}
    return Force(
        min_kn=whole[MIN],
        mean_kn=whole[MEAN],
        max_kn=whole[MAX],
        std_kn=whole[STD],
        lines=Lines(points[:, START], points[:, END], values),
    )


def _trends(source: _Source) -> Trends | None:
    found = source.measures(TrendMeasure)
    if not found:
        return None
    points = joined(found, source.period.point_s)
    whole = reduce(TrendMeasure.join, points)
    active = (each for each in reversed(found) if each.compensation == "active" and each.drift_percent is not None)
    return Trends(
        whole=whole,
        last_day=_last_day(found),
        last_active=next((each for each in active if each.reference_t == whole.reference_t), None),
        lines=_lines(points, _TREND_LINES),
    )


def _fatigue(config: CableConfig, source: _Source) -> FatigueGain | None:
    if config.fatigue is None:
        return None
    earlier = (reader.latest(db, FatigueMeasure, source.name, source.period.start) for db in source.stores)
    last_before = sorted(filter(None, earlier), key=attrgetter("t"))[-1:]
    return fatigue_gain([*last_before, *source.measures(FatigueMeasure)], source.period.start, config.fatigue)


def _modes(source: _Source) -> Iterator[ModeFacts]:
    found = source.measures(ModeMeasure)
    for number in sorted({each.number for each in found}):
        own = [each for each in found if each.number == number]
        seen = [each for each in own if each.frequency_hz]
        points = joined(own, source.period.point_s)
        yield ModeFacts(
            whole=reduce(ModeMeasure.join, points),
            last_day=_last_day(seen) if seen else None,
            lines=_lines(points, _MODE_LINES),
        )


def _last_day(measures: Sequence[M]) -> M:
    """The roll-up of the day that ends with the last measure."""
    last = measures[-1]
    (whole,) = joined(each for each in measures if (each.begin + each.t) / 2 >= last.t - DAY_S or each is last)
    return whole


def _lines(points: Sequence[M], columns: Mapping[str, Callable[[M], float | None]]) -> Lines:
    values = {name: np.array([column(each) for each in points], dtype=float) for name, column in columns.items()}
    return Lines(np.array([each.begin for each in points]), np.array([each.t for each in points]), values)


def _availability(period: Period, steps: Floats) -> Availability:
    """``steps`` has a row for each stored step: its start and end, and its known and degraded seconds."""
    begin, end, known_s, degraded_s = steps.T
    edges = period.edges
    widths = np.diff(edges)
    middles = (begin + end) / 2
    known_in_cell_s, _ = np.histogram(middles, edges, weights=known_s)
    good_in_cell_s, _ = np.histogram(middles, edges, weights=known_s - degraded_s)
    # A step may count a value too many, and two shards may both have had the cable for a moment.
    cell_s = np.maximum(known_in_cell_s, widths)
    known = known_in_cell_s / cell_s
    good = good_in_cell_s / cell_s
    known_begins = np.sort(begin[known_s > 0])
    known_ends = np.sort(end[known_s > 0])
    return Availability(
        known=known,
        good=good,
        known_share=float(known @ widths / period.seconds),
        good_share=float(good @ widths / period.seconds),
        until=float(known_ends[-1]) if len(known_ends) else None,
        gap_s=float((known_begins[1:] - known_ends[:-1]).max(initial=0.0)),
    )
