"""The answer of ``/metrics``. It is made from a moment at each scrape, so it costs nothing in between."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import get_args

import msgspec
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from shm_daemon.model.events import CompensationState, Quality
from shm_daemon.model.work import FaultKind, SolverEffort
from shm_daemon.status.live_state import LiveSnapshot
from shm_daemon.status.site_status import CableStatus, MemberStatus, StructureStatus
from shm_daemon.status.verdict import judge

CONTENT_TYPE = "text/plain; version=0.0.4"

Samples = Iterable[tuple[Mapping[str, str], float | None]]


def encode(moment: LiveSnapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Site(moment))
    return generate_latest(registry)


class _Site(Collector):
    def __init__(self, moment: LiveSnapshot) -> None:
        self._moment = moment

    def collect(self) -> Iterator[Metric]:
        site = judge(self._moment)
        yield from self._cables(site.cables)
        yield from self._rules(site.members)
        # A part that the site does not have is not even named.
        for families in (self._long_term(site.cables), self._structures(site.structures)):
            yield from (family for family in families if family.samples)
        yield from self._daemon()

    def _cables(self, statuses: Sequence[CableStatus]) -> Iterator[Metric]:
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
            yield self._family(name, text, ((labels, getattr(cable, key)) for labels, cable in chosen))
        yield self._family("quality", "1 for the force's quality, which is none while it is stale.", _qualities(cables))
        alerts = (
            ({"cable": alert.cable or "", "rule": alert.rule, "severity": alert.severity}, 1)
            for alert in self._moment.vitals.alerts
        )
        yield self._family("alert_firing", "1 for each open alert. The site's have no cable.", alerts)

    def _rules(self, members: Sequence[MemberStatus]) -> Iterator[Metric]:
        rules = [({"cable": member.id, "rule": rule.rule}, rule) for member in members for rule in member.rules]
        states = (({**labels, "state": rule.state}, 1) for labels, rule in rules)
        yield self._family("rule_state", "1 for each rule's state: armed, learning, blind, shelved or not_set.", states)
        for key, text in (("value", "An open alert's present value."), ("worst", "An open alert's worst value.")):
            yield self._family(f"alert_{key}", text, ((labels, getattr(rule, key)) for labels, rule in rules))
        well = (({"cable": member.id, "state": member.state}, 1) for member in members)
        yield self._family("state", "1 for the state of each cable and structure, as the page shows it.", well)

    def _long_term(self, cables: Sequence[CableStatus]) -> Iterator[Metric]:
        """Fatigue totals stay true however old they are.

        They are no counters: a crash may set them back a little, which Prometheus would read as a start from zero.
        """
        forces = [
            ({"cable": each.id}, msgspec.structs.asdict(each))
            for each in cables
            if each.compensation and not each.stale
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
            yield self._family(name, text, ((labels, body[key]) for labels, body in bodies))
        states = (
            ({**labels, "state": state}, state == body["compensation"])
            for labels, body in forces
            for state in get_args(CompensationState)
        )
        yield self._family("compensation", "1 for the state of the temperature compensation.", states)

    def _structures(self, statuses: Sequence[StructureStatus]) -> Iterator[Metric]:
        structures = [({"structure": each.id}, each) for each in statuses]
        for name, text, key in (
            ("structure_age_seconds", "Since the newest sample behind the last modes arrived.", "age_s"),
            ("structure_stale", "1 if the next modes are overdue, or there have been none.", "stale"),
        ):
            yield self._family(name, text, ((labels, getattr(each, key)) for labels, each in structures))
        yield self._family("structure_quality", "1 for the modes' quality, none while stale.", _qualities(structures))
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
            yield self._family(name, text, ((labels, mode[key]) for labels, mode in modes))

    def _daemon(self) -> Iterator[Metric]:
        moment, vitals = self._moment, self._moment.vitals
        efforts = {member.id: moment.efforts.get(member.id, SolverEffort()) for member in moment.config.members}
        seconds = (({"cable": name}, effort.solver_s) for name, effort in efforts.items())
        yield self._family("solver_seconds_total", "Time spent in the tracker.", seconds)
        windows = (
            ({"cable": cable.id, "start": start}, getattr(efforts[cable.id], start))
            for cable in moment.config.cables
            for start in ("warm", "cold")
        )
        yield self._family("windows_total", "Windows analysed, from the last lock (warm) or not (cold).", windows)
        faults = (({"fault": name}, vitals.faults.get(name, 0)) for name in get_args(FaultKind))
        yield self._family("faults_total", "The counts of the status message.", faults)
        yield self._family("lag_seconds", "How far the slowest worker is behind the samples.", [({}, vitals.lag_s)])
        yield self._family("outbox_messages", "Messages that the broker has yet to take.", [({}, vitals.outbox)])
        yield self._family("broker_connected", "1 while the daemon has its broker.", [({}, vitals.connected)])

    def _family(self, name: str, text: str, samples: Samples) -> Metric:
        family = Metric(f"shm_{name.removesuffix('_total')}", text, "counter" if name.endswith("_total") else "gauge")
        for labels, value in samples:
            if value is not None:
                family.add_sample(f"shm_{name}", {"site": self._moment.config.site, **labels}, float(value))
        return family


def _qualities(members: Iterable[tuple[Mapping[str, str], MemberStatus]]) -> Samples:
    return (
        ({**labels, "quality": quality}, quality == ("none" if member.stale else member.quality))
        for labels, member in members
        for quality in get_args(Quality)
    )
