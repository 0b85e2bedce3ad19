from shm_daemon.config.site import Config
from shm_daemon.daemon.collector import ReportCollector
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_lost import StateLostAlert
from shm_daemon.model.alert import Alert
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.worker.protocol import Assignment, Batch
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.commands import cable
from tests.support.scripted import T0


class Site:
    """Its cables raise ``no_data`` after 10 s."""

    def __init__(self, names="A", snapshots=None):
        cables = [cable(name, alerts={"no_data_s": 10}) for name in names]
        config, self.cache = (
            Config.model_validate({"site": "x", "cables": cables}),
            StateCache(Outbox(FaultCounts()), True),
        )
        inhibitor = GatewayInhibitor(self.cache, SiteAlerts("x", self.cache))
        self.runtime, self.collector = (
            WorkerRuntime(),
            ReportCollector(self.cache, inhibitor, StateLostAlert("x", self.cache)),
        )
        self.config = config
        self.collector.configure(config)
        self.collector.collect(self.runtime.carry_out(Assignment(config, snapshots or {})), 0.0)

    def wait(self, *times):
        for now in times:
            self.collector.collect(self.runtime.carry_out(Batch((), now, T0 + now)), now)
        return self

    @property
    def published(self):
        return [(alert.rule, alert.state) for alert in self.cache.take(whole=False).alerts]


def test_an_alert_that_was_lost_on_its_way_is_published_once(monkeypatch):
    site = Site().wait(0)
    with monkeypatch.context() as patch:
        patch.setattr(Alert, "of", lambda site, change: 1 / 0)
        assert site.wait(20).published == []
    assert site.wait(21, 22).published == [("no_data", "firing")]


def test_an_episode_that_was_saved_and_never_published_is_published_at_the_start():
    assert Site("A", Site().wait(0, 20).cache.snapshots.items).published == [("no_data", "firing")]


def test_an_alert_that_its_cable_does_not_know_is_ended():
    site = Site().wait(0, 20)
    site.collector.collect(WorkerRuntime().carry_out(Assignment(site.config)), 21.0)
    assert site.published == [("no_data", "firing"), ("no_data", "resolved")]


def test_silences_that_wait_for_the_sites_alert_stay_withheld():
    assert Site("ABC").wait(0, 20, 21).published == []


def test_the_log_tells_an_operator_s_answer_from_a_new_firing(caplog):
    cache = Site().wait(0, 20).cache
    (alert,) = cache.open_alerts("A")
    for answered in (alert.revised(acknowledged=True), alert.revised(shelved=True)):
        cache.announce(answered)
    heads = [line.partition(":")[0] for line in caplog.messages]
    assert heads == ["no_data firing", "no_data firing (acknowledged)", "no_data firing (shelved)"]
