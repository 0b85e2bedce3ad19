"""The answer of ``/metrics``, for Prometheus. It is worked out at each scrape, so it costs nothing in between."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, get_args

import msgspec
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from shm_daemon.model.alert import Alert
from shm_daemon.model.events import CompensationState, Quality
from shm_daemon.model.work import FaultKind, SolverEffort
from shm_daemon.status.live_state import LiveSnapshot
from shm_daemon.status.site_status import CableStatus, MemberStatus, StructureStatus
from shm_daemon.status.verdict import judge

CONTENT_TYPE = "text/plain; version=0.0.4"

Samples = Iterable[tuple[Mapping[str, str], float | None]]
"""Each is its labels and its value. One with no value is left out."""


class _Family(NamedTuple):
    """One metric, named without the prefix ``shm_``. It is a counter if its name ends in ``_total``, else a gauge."""

    name: str
    description: str
    samples: Samples


class _SiteCollector(Collector):
    """Hands the site's metrics to the Prometheus client, which writes the text."""

    def __init__(self, live: LiveSnapshot) -> None:
        self._live = live

    def collect(self) -> Iterator[Metric]:
        site = judge(self._live)
        yield from map(self._metric, _cables(site.cables))
        yield from map(self._metric, _alerts_and_rules(self._live.daemon.alerts, site.members))
        # A part that the site does not have is not even named.
        for families in (_long_term(site.cables), _structures(site.structures)):
            yield from (metric for metric in map(self._metric, families) if metric.samples)
        yield from map(self._metric, _daemon(self._live))

    def _metric(self, family: _Family) -> Metric:
        name = f"shm_{family.name}"
        metric = Metric(
            name.removesuffix("_total"), family.description, "counter" if name.endswith("_total") else "gauge"
        )
        for labels, value in family.samples:
            if value is not None:
                metric.add_sample(name, {"site": self._live.config.site, **labels}, float(value))
        return metric


def encode(live: LiveSnapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_SiteCollector(live))
    return generate_latest(registry)


def _cables(statuses: Sequence[CableStatus]) -> Iterator[_Family]:
    """A stale force is left out, since Prometheus would date it to the scrape."""
    cables = [({"cable": cable.id}, cable) for cable in statuses]
    fresh = [(labels, cable) for labels, cable in cables if not cable.stale]
    for name, text, key, chosen in (
        ("force_kn", "The current force.", "force_kn", fresh),
        ("force_std_kn", "One standard deviation of the force's tracking noise.", "force_std_kn", fresh),
        ("force_model_std_kn", "One standard deviation of the model's error.", "force_model_std_kn", fresh),
        ("frequency_hertz", "The current fundamental.", "frequency_hz", fresh),
        ("missing_ratio", "The share of the last window's samples that were lost.", "missing_fraction", fresh),
        ("force_age_seconds", "Since the newest sample behind the last result arrived.", "age_s", cables),
        ("force_stale", "1 if the next result is overdue, or there has been none.", "stale", cables),
    ):
        yield _Family(name, text, ((labels, getattr(cable, key)) for labels, cable in chosen))
    yield _Family("quality", "1 for the force's quality, which is none while it is stale.", _qualities(cables))


def _alerts_and_rules(alerts: Sequence[Alert], members: Sequence[MemberStatus]) -> Iterator[_Family]:
    firing = (({"cable": alert.cable or "", "rule": alert.rule, "severity": alert.severity}, 1) for alert in alerts)
    yield _Family("alert_firing", "1 for each open alert. The site's have no cable.", firing)
    rules = [({"cable": member.id, "rule": rule.rule}, rule) for member in members for rule in member.rules]
    states = (({**labels, "state": rule.state}, 1) for labels, rule in rules)
    yield _Family("rule_state", "1 for each rule's state: armed, learning, blind, shelved or not_set.", states)
    for key, text in (("value", "An open alert's present value."), ("worst", "An open alert's worst value.")):
        yield _Family(f"alert_{key}", text, ((labels, getattr(rule, key)) for labels, rule in rules))
    verdicts = (({"cable": member.id, "state": member.state}, 1) for member in members)
    yield _Family("state", "1 for the state of each cable and structure, as the page shows it.", verdicts)


def _long_term(cables: Sequence[CableStatus]) -> Iterator[_Family]:
    """Fatigue totals stay true however old they are.

    They are no counters: a crash may set them back a little, which Prometheus would read as a start from zero.
    """
    forces = [
        ({"cable": each.id}, msgspec.structs.asdict(each)) for each in cables if each.compensation and not each.stale
    ]
    trends = [({"cable": each.id}, each.trend) for each in cables if each.trend and not each.trend["stale"]]
    totals = [({"cable": each.id}, each.fatigue) for each in cables if each.fatigue]
    for name, text, key, bodies in (
        ("compensated_force_kn", "The force at the reference's temperature.", "compensated_force_kn", forces),
        ("temperature_celsius", "The temperature behind the current force.", "temperature_c", forces),
        ("force_drift_percent", "The last day's unloaded force against the reference.", "drift_percent", trends),
        ("force_drift_std_percent", "One standard deviation of the drift.", "drift_std_percent", trends),
        ("fatigue_damage", "Miner's sum.", "damage", totals),
        ("fatigue_cycles", "Stress cycles counted.", "cycles", totals),
        ("fatigue_counted_seconds", "The time in which cycles were counted.", "counted_s", totals),
    ):
        yield _Family(name, text, ((labels, body[key]) for labels, body in bodies))
    states = (
        ({**labels, "state": state}, state == body["compensation"])
        for labels, body in forces
        for state in get_args(CompensationState)
    )
    yield _Family("compensation", "1 for the state of the temperature compensation.", states)


def _structures(statuses: Sequence[StructureStatus]) -> Iterator[_Family]:
    structures = [({"structure": each.id}, each) for each in statuses]
    for name, text, key in (
        ("structure_age_seconds", "Since the newest sample behind the last modes arrived.", "age_s"),
        ("structure_stale", "1 if the next modes are overdue, or there have been none.", "stale"),
    ):
        yield _Family(name, text, ((labels, getattr(each, key)) for labels, each in structures))
    yield _Family("structure_quality", "1 for the modes' quality, none while stale.", _qualities(structures))
    modes = [
        ({**labels, "mode": str(mode["mode"])}, mode)
        for labels, each in structures
        if not each.stale
        for mode in each.modes
    ]
    for name, text, key in (
        ("mode_frequency_hertz", "A mode's current frequency.", "frequency_hz"),
        ("mode_frequency_std_hertz", "One standard deviation of a mode's frequency.", "frequency_std_hz"),
        ("mode_shift_percent", "A mode's frequency against its reference.", "shift_percent"),
    ):
        yield _Family(name, text, ((labels, mode[key]) for labels, mode in modes))


def _daemon(live: LiveSnapshot) -> Iterator[_Family]:
    daemon = live.daemon
    efforts = {member.id: live.efforts.get(member.id, SolverEffort()) for member in live.config.members}
    seconds = (({"cable": name}, effort.solver_s) for name, effort in efforts.items())
    yield _Family("solver_seconds_total", "Time spent in the tracker.", seconds)
    windows = (
        ({"cable": cable.id, "start": start}, getattr(efforts[cable.id], start))
        for cable in live.config.cables
        for start in ("warm", "cold")
    )
    yield _Family("windows_total", "Windows analysed, from the last lock (warm) or not (cold).", windows)
    faults = (({"fault": name}, daemon.faults.get(name, 0)) for name in get_args(FaultKind))
    yield _Family("faults_total", "The counts of the status message.", faults)
    yield _Family("lag_seconds", "How far the slowest worker is behind the samples.", [({}, daemon.lag_s)])
    yield _Family("outbox_messages", "Messages that the broker has yet to take.", [({}, daemon.outbox)])
    yield _Family("broker_connected", "1 while the daemon has its broker.", [({}, daemon.connected)])


def _qualities(members: Iterable[tuple[Mapping[str, str], MemberStatus]]) -> Samples:
    return (
        ({**labels, "quality": quality}, quality == ("none" if member.stale else member.quality))
        for labels, member in members
        for quality in get_args(Quality)
    )
