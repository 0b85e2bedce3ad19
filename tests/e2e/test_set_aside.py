"""A cable that breaks while a mistake in the configuration keeps it from being watched."""

from shm_daemon.cli.main import main
from tests.support.site import FORCE_KN, Site
from tests.support.waiting import wait_for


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
