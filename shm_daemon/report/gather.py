"""Reads the facts, one cable at a time, so that no read holds up a running daemon's log for long."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter

import numpy as np

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.site import Config
from shm_daemon.model import snapshot
from shm_daemon.model.events import RuleStatus, ScaleRevision
from shm_daemon.report import episodes
from shm_daemon.report.facts import Availability, CableFacts, Facts, Force, Lines, ModeFacts, StructureFacts, Trends
from shm_daemon.report.gains import Gain, gain
from shm_daemon.report.period import Period, choose
from shm_daemon.store import history, longterm, queries
from shm_daemon.store.export import has_cable
from shm_daemon.store.measures import FatigueMeasure, M, ModeMeasure, StructureMeasure, TrendMeasure, joined, value_of
from shm_daemon.store.queries import DEGRADED, END, KNOWN, MAX, MEAN, MIN, START, STD
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S

_TREND_LINES: Mapping[str, Callable[[TrendMeasure], float | None]] = {
    "level": lambda each: value_of(each.level_kn),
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
    """The stores that know one cable or structure."""

    stores: Sequence[sqlite3.Connection]
    name: str
    period: Period

    def measures(self, kind: type[M]) -> list[M]:
        span = self.period.measure_step_s, self.period.start, self.period.end
        found = (each for db in self.stores for each in longterm.read(db, kind, self.name, *span))
        return sorted(found, key=attrgetter("t"))

    def states(self) -> Iterator[snapshot.Snapshot]:
        for db in self.stores:
            for (state,) in db.execute("SELECT state FROM snapshots WHERE cable = ?", (self.name,)).fetchall():
                with suppress(ValueError):  # The daemon tells of a state that cannot be read.
                    yield snapshot.load(json.loads(state))

    def forces(self) -> Floats:
        step_s, start, end = self.period.step_s, self.period.start, self.period.end
        parts = (queries.from_rollups(history.rollups(db, self.name, step_s, start, end), step_s) for db in self.stores)
        return np.concatenate([queries.NO_SPANS, *parts])


def gather(config: Config, stores: Sequence[sqlite3.Connection], start: float, end: float) -> Facts:
    period = choose(stores, start, end, len(config.members))

    def source(name: str) -> _Source:
        return _Source([db for db in stores if has_cable(db, name)], name, period)

    stored = {name for db in stores for (name,) in db.execute("SELECT id FROM cables")}
    others = map(source, sorted(stored - {member.id for member in config.members}))
    measures_from = min(longterm.oldest(db, DAY_S) for db in stores)
    return Facts(
        site=config.site,
        period=period,
        cables=[_cable(each, source(each.id)) for each in config.cables],
        structures=[_structure(each, source(each.id)) for each in config.structures],
        episodes=episodes.episodes(stores, period),
        rebaselines=episodes.rebaselines(stores, period),
        removed=[each.name for each in others if len(each.forces()) or each.measures(StructureMeasure)],
        history_from=min(measures_from, *(history.oldest(db, DAY_S) for db in stores)),
        measures_from=measures_from,
        episodes_from=episodes.dropped_before(stores),
    )


def _cable(config: CableConfig, source: _Source) -> CableFacts:
    rows, period = source.forces(), source.period
    availability = _availability(period, *rows[:, [START, END, KNOWN, DEGRADED]].T)
    force = _force(rows, period) if len(rows) else None
    long_term = _trends(source), _fatigue(config, source)
    return CableFacts(config, availability, force, *long_term, _revisions(source), _rules(source))


def _revisions(source: _Source) -> list[ScaleRevision]:
    """Those within the period, of the latest ones that the saved state holds."""
    found = {each for state in source.states() for each in state.revisions or ()}
    return sorted((each for each in found if source.period.start <= each.t < source.period.end), key=attrgetter("t"))


def _rules(source: _Source) -> Sequence[RuleStatus]:
    """As they were last saved. A member that has left a store has none there."""
    return next((state.rules for state in source.states() if state.rules), ())


def _force(rows: Floats, period: Period) -> Force:
    ((low, mean, high, std),) = queries.merge(rows, period.end)[:, [MIN, MEAN, MAX, STD]].tolist()
    points = queries.merge(rows, period.point_s)
    values = {"low": points[:, MIN], "mean": points[:, MEAN], "high": points[:, MAX]}
    return Force(low, mean, high, std, Lines(points[:, START], points[:, END], values))


def _trends(source: _Source) -> Trends | None:
    if not (found := source.measures(TrendMeasure)):
        return None
    points = joined(found, source.period.point_s)
    whole = reduce(TrendMeasure.join, points)
    active = (each for each in reversed(found) if each.compensation == "active" and each.drift_percent is not None)
    last_active = next((each for each in active if each.reference_t == whole.reference_t), None)
    return Trends(whole, _last_day(found), last_active, _lines(points, _TREND_LINES))


def _fatigue(config: CableConfig, source: _Source) -> Gain | None:
    if config.fatigue is None:
        return None
    earlier = (longterm.latest(db, FatigueMeasure, source.name, source.period.start) for db in source.stores)
    before = sorted(filter(None, earlier), key=attrgetter("t"))[-1:]
    return gain([*before, *source.measures(FatigueMeasure)], source.period.start, config.fatigue)


def _structure(config: StructureConfig, source: _Source) -> StructureFacts:
    found, start = source.measures(StructureMeasure), source.period.start
    rows = [(max(each.begin, start), each.t, each.known_s, each.degraded_s) for each in found]
    availability = _availability(source.period, *np.array(rows, dtype=float).reshape(-1, 4).T)
    return StructureFacts(config, availability, list(_modes(source)), _rules(source))


def _modes(source: _Source) -> Iterator[ModeFacts]:
    found = source.measures(ModeMeasure)
    for number in sorted({each.number for each in found}):
        own = [each for each in found if each.number == number]
        known, points = [each for each in own if each.frequency_hz], joined(own, source.period.point_s)
        yield ModeFacts(
            reduce(ModeMeasure.join, points), _last_day(known) if known else None, _lines(points, _MODE_LINES)
        )


def _last_day(measures: Sequence[M]) -> M:
    (whole,) = joined(
        each for each in measures if (each.begin + each.t) / 2 >= measures[-1].t - DAY_S or each is measures[-1]
    )
    return whole


def _lines(points: Sequence[M], columns: Mapping[str, Callable[[M], float | None]]) -> Lines:
    values = {name: np.array([column(each) for each in points], dtype=float) for name, column in columns.items()}
    return Lines(np.array([each.begin for each in points]), np.array([each.t for each in points]), values)


def _availability(period: Period, begin: Floats, end: Floats, known_s: Floats, degraded_s: Floats) -> Availability:
    edges = period.edges
    widths = np.diff(edges)
    known, good = (
        np.histogram((begin + end) / 2, edges, weights=seconds)[0] for seconds in (known_s, known_s - degraded_s)
    )
    # A step may count a value too many, and two shards may both have had the cable for a moment.
    known, good = (seconds / np.maximum(known, widths) for seconds in (known, good))
    known_share, good_share = (float(shares @ widths / period.seconds) for shares in (known, good))
    begin, end = np.sort(begin[known_s > 0]), np.sort(end[known_s > 0])
    gap_s = float((begin[1:] - end[:-1]).max(initial=0.0))
    return Availability(known, good, known_share, good_share, float(end[-1]) if len(end) else None, gap_s)
