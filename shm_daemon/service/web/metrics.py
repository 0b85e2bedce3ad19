"""The answer of ``/metrics``. It is made from a moment at each scrape, so it costs nothing in between."""

from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from shm_daemon.cable.track import Quality
from shm_daemon.service.live.board import Moment
from shm_daemon.service.live.effort import Effort
from shm_daemon.service.live.verdict import judge
from shm_daemon.service.status import Fault

CONTENT_TYPE = "text/plain; version=0.0.4"

Samples = Iterable[tuple[Mapping[str, str], float | None]]


def encode(moment: Moment) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Site(moment))
    return generate_latest(registry)


class _Site(Collector):
    def __init__(self, moment: Moment) -> None:
        self._moment = moment

    def collect(self) -> Iterator[Metric]:
        yield from self._cables()
        yield from self._daemon()

    def _cables(self) -> Iterator[Metric]:
        """A stale force is left out, since Prometheus would date it to the scrape."""
        cables = [({"cable": cable.id}, cable) for cable in judge(self._moment).cables]
        fresh = [(labels, cable) for labels, cable in cables if not cable.stale]
        for name, text, key, chosen in (
            ("force_kn", "The current force.", "force_kn", fresh),
            ("force_std_kn", "One standard deviation of the force's tracking noise.", "force_std_kn", fresh),
            ("frequency_hertz", "The current fundamental.", "frequency_hz", fresh),
            ("missing_ratio", "The share of the last window's samples that were lost.", "missing_fraction", fresh),
            ("force_age_seconds", "Since the newest sample behind the last result arrived.", "age_s", cables),
            ("force_stale", "1 if the next result is overdue, or there has been none.", "stale", cables),
        ):
            yield self._family(name, text, ((labels, getattr(cable, key)) for labels, cable in chosen))
        qualities = (
            ({**labels, "quality": quality}, quality == ("none" if cable.stale else cable.quality))
            for labels, cable in cables
            for quality in get_args(Quality)
        )
        yield self._family("quality", "1 for the force's quality, which is none while it is stale.", qualities)
        alerts = (
            ({"cable": alert.cable or "", "rule": alert.rule, "severity": alert.severity}, 1)
            for alert in self._moment.vitals.alerts
        )
        yield self._family("alert_firing", "1 for each open alert. The site's have no cable.", alerts)

    def _daemon(self) -> Iterator[Metric]:
        moment, vitals = self._moment, self._moment.vitals
        efforts = [({"cable": cable.id}, moment.efforts.get(cable.id, Effort())) for cable in moment.config.cables]
        seconds = ((labels, effort.solver_s) for labels, effort in efforts)
        yield self._family("solver_seconds_total", "Time spent in the tracker.", seconds)
        windows = (
            ({**labels, "start": start}, count)
            for labels, effort in efforts
            for start, count in (("warm", effort.warm), ("cold", effort.cold))
        )
        yield self._family("windows_total", "Windows analysed, from the last lock (warm) or not (cold).", windows)
        faults = (({"fault": name}, vitals.faults.get(name, 0)) for name in get_args(Fault))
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
