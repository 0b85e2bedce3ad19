"""A cable that breaks while a mistake in the configuration keeps it from being watched."""

import json
import signal

from shm_daemon.cli.main import main
from tests.support.commands import cable, structure, write_config
from tests.support.site import FORCE_KN, Site
from tests.support.waiting import wait_for

_STATE = "SELECT state FROM snapshots WHERE cable = 'C'"


def test_a_break_under_a_mistyped_site_alerts_once_the_name_is_back(tmp_path, broker, consumer, start, capsys):
    site = Site(tmp_path, broker, stored=True, sensors=1, window={"hop_s": 15}, alerts={"force_change_percent": 5})
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer, 150)
    site.expect_force(consumer)
    daemon.process.terminate()
    assert daemon.wait() == 0

    typo = site.path.with_name("typo.yaml")
    typo.write_text(site.path.read_text().replace("site: test", "site: tset"))
    daemon = start("run", "-c", typo)
    wait_for(lambda: main(["status", "-c", str(typo)]) == 0, "the status", pause_s=0.2)
    assert "the state of the site 'test' is set aside" in capsys.readouterr().out
    daemon.process.terminate()
    assert daemon.wait() == 0

    consumer.wait_for_state("offline")
    start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.tension(0.8 * FORCE_KN)
    site.send(consumer)
    assert consumer.wait_for_alert("C", "force_change")["value"] < -15


def test_a_cable_that_reloads_bring_back_has_its_fatigue_and_alerts_again(tmp_path, broker, consumer, start):
    def reload(*cables, **keys):
        before = daemon.stderr.count("worker(s)")
        write_config(tmp_path, broker, *cables, state_dir="state", **keys)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.stderr.count("worker(s)") > before, "the reload")

    def firing():
        return {alert["id"] for alert in consumer.alerts("C", "force_change") if alert["state"] == "firing"}

    def counted_since():
        return [json.loads(state)["parts"]["fatigue"]["since"] for (state,) in site.query(_STATE)]

    keys = {"fatigue": {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4}, "alerts": {"force_change_percent": 5}}
    site = Site(tmp_path, broker, stored=True, sensors=1, window={"hop_s": 15}, **keys)
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer, 150)
    site.tension(0.8 * FORCE_KN)
    site.send(consumer, 150)
    wait_for(firing, "the alert")
    (since,) = counted_since()

    reload(cable("c", sensors=1))
    reload(*site.cables)
    reload(structures=[structure("C", sensors=1)])
    reload(*site.cables)
    wait_for(lambda: site.send(consumer, 30) or len(firing()) == 2, "a new alert", pause_s=0.5)
    assert since and counted_since() == [since]
