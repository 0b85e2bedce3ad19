import json

import pytest

from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.alert import Alert
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox


class Site:
    """Cables are numbers, and time passes only in ``wait``."""

    def __init__(self, cables):
        self.cables, self.now, self.connected = cables, 0.0, True
        self.cache = StateCache(Outbox(FaultCounts()), keeps_history=True)
        self.restart()

    def restart(self):
        self.inhibitor = GatewayInhibitor(self.cache, SiteAlerts("test", self.cache))
        self.inhibitor.restore(self.now)

    def tell(self, cables, state="firing", rule="no_data", limit=60.0, apart_s=0.0):
        for cable in cables:
            keys = {"id": f"{cable}/{rule}", "cable": str(cable), "rule": rule, "state": state, "severity": "warning"}
            body = json.dumps(keys | {"t": 0, "since": 0, "value": limit, "limit": limit, "message": ""})
            self.inhibitor.offer(Alert.parse(f"alerts/{cable}/{rule}", body.encode()), self.now, self.cables)
            self.inhibitor.save()
            self.wait(apart_s)
        return self

    def wait(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.now = min(self.now + 0.5, end)
            self.inhibitor.tick(self.now, self.connected)
            self.inhibitor.save()
        return self

    def news(self):
        """What was published since the last call: a cable's alert by its number, the site's by its value."""
        self.alerts = self.cache.take(whole=False).alerts
        return [(int(a.cable), a.state) if a.cable else ("site", a.state, a.value) for a in self.alerts]


@pytest.mark.parametrize(("cables", "silent"), [(1, [0]), (2, [0, 1]), (500, [7]), (500, [7, 8])])
def test_one_or_two_silent_cables_get_their_own_alerts(cables, silent):
    site = Site(cables)
    assert site.tell(silent).wait(4).news() == [(cable, "firing") for cable in silent]
    assert site.tell(silent, "resolved").news() == [(cable, "resolved") for cable in silent]


def test_a_brief_silence_is_still_told_whole_and_other_rules_never_wait():
    site = Site(500).tell([1]).tell([1], "resolved")
    assert site.news() == [(1, "firing"), (1, "resolved")]
    assert len(site.tell(range(9), rule="force_low").news()) == 9


def test_cables_that_fail_at_different_times_are_no_gateway():
    assert Site(500).tell(range(5), apart_s=100).news() == [(cable, "firing") for cable in range(5)]


@pytest.mark.parametrize("rule", ["no_data", "sensor_silent"])
def test_a_gateway_with_part_of_the_site_is_one_episode(rule):
    site = Site(1000).tell(range(200), rule=rule, apart_s=0.005)
    assert site.wait(600).news() == [("site", "firing", 200)]
    assert site.tell([900]).wait(4).news() == [(900, "firing")]
    assert site.tell(range(200), "resolved", rule, apart_s=0.1).wait(1).news() == [("site", "resolved", None)]


def test_cables_with_a_longer_limit_join_the_same_episode():
    site = Site(100).tell(range(50)).wait(60).tell(range(50, 100), limit=120).wait(10)
    assert site.news() == [("site", "firing", 50), ("site", "firing", 100)]
    assert len({alert.id for alert in site.alerts}) == 1


def test_battery_nodes_that_miss_their_bursts_one_by_one_are_no_flood():
    site = Site(100).tell(range(100), limit=4000, apart_s=36)
    assert [each for each in site.news() if each[0] != "site"] == [(0, "firing"), (1, "firing")]
    assert len({alert.id for alert in site.alerts}) == 3


@pytest.mark.parametrize("restarted", [False, True])
def test_cables_that_stay_silent_get_their_own_when_the_rest_are_back(restarted):
    site = Site(100).tell(range(100)).wait(10)
    site.news()
    site.tell(range(4, 100), "resolved").wait(10)
    if restarted:
        site.restart()
    assert site.wait(10).news() == []
    assert site.wait(30).news() == [("site", "resolved", None), *((cable, "firing") for cable in range(4))]
    assert site.tell([2], "resolved").news() == [(2, "resolved")]


def test_a_second_gateway_is_news_and_the_return_of_one_leaves_the_alert_open():
    site = Site(500).tell(range(100)).wait(600).tell(range(100, 200)).wait(10)
    assert site.news() == [("site", "firing", 100), ("site", "resolved", None), ("site", "firing", 200)]
    assert site.alerts[0].id != site.alerts[2].id
    assert site.tell(range(100), "resolved").wait(600).news() == [("site", "firing", 100)]


def test_a_lost_broker_is_named_as_the_cause():
    site = Site(300)
    site.connected = False
    assert site.tell(range(300)).wait(10).news() == [("site", "firing", 300)]
    assert "no connection to the broker" in site.alerts[0].message


def test_an_alert_that_was_waiting_for_others_survives_a_restart():
    site = Site(100).tell([5])
    site.restart()
    assert site.wait(4).news() == [(5, "firing")]
