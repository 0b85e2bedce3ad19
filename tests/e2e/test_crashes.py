"""No crash of the daemon, a worker or the broker loses an alert or changes its id."""

import os
import random
import re
import signal
import time

from tests.support.brokers import LocalBroker, needs_mosquitto
from tests.support.consumer import Consumer
from tests.support.site import FORCE_KN, Site, needs_proc
from tests.support.waiting import children, wait_for

pytestmark = [needs_proc, needs_mosquitto]

KILLS = 20
# Each kill comes at random within some seconds of one of these. An alert is logged just before it is stored.
MOMENTS = [("", 1.0), ("site test:", 0.05), ("online at", 0.5), *[(r" (firing|resolved): ", 0.004)] * 2]


def episodes(alerts):
    """The states of each id, once repeats are dropped as the manual says. A rule's episodes must not overlap."""
    found, opened = {}, {}
    for alert in {(each["id"], each["revision"]): each for each in alerts}.values():
        found.setdefault(alert["id"], []).append(alert["state"])
        assert opened.setdefault(alert["rule"], alert["id"]) == alert["id"]
        if alert["state"] == "resolved":
            del opened[alert["rule"]]
    return found


def test_every_episode_reaches_a_persistent_subscriber_under_one_id(tmp_path, start):
    chance = random.Random(4)
    broker = LocalBroker(tmp_path, "persistence true", f"persistence_location {tmp_path}/")
    # force_high holds throughout, no_data comes with every pause, and force_change needs the first life's baseline.
    limits = {"force_high_kn": 2000, "no_data_s": 0.2, "clear_delay_s": 5, "force_change_percent": 20}
    site = Site(tmp_path, broker, stored=True, sensors=1, alerts=limits)
    with broker, Consumer(broker, persistent=True) as subscriber:
        daemon = start("run", "-c", site.path)
        subscriber.wait_for_state("online")
        site.send(subscriber, 150)
        lasting = subscriber.wait_for_alert("C", "force_high")
        site.expect_force(subscriber)

        (worker,) = children(daemon.process.pid)
        os.kill(worker, signal.SIGKILL)
        wait_for(lambda: f"worker {worker} died" in daemon.stderr, "the log line")
        site.send(subscriber)
        site.expect_force(subscriber)
        wait_for(
            lambda: site.query("SELECT 1 FROM snapshots WHERE json_extract(state, '$.baseline.force_kn')"),
            "the baseline",
        )

        moments = chance.sample(MOMENTS * (KILLS // len(MOMENTS)), KILLS)
        for life, (line, within_s) in enumerate(moments):
            wait_for(lambda: re.search(line, daemon.stderr), repr(line), pause_s=0.001)  # noqa: B023
            time.sleep(chance.uniform(0, within_s))
            daemon.process.kill()
            daemon.wait()
            if life == KILLS // 2:
                broker.stop()
                subscriber.wait_until_connected(False)
                broker.start()
                subscriber.wait_until_connected()
            site.send(subscriber, 3)
            daemon = start("run", "-c", site.path)

        wait_for(lambda: "online at" in daemon.stderr, "the last start")
        site.tension(0.7 * FORCE_KN)
        site.send(subscriber)
        dropped = subscriber.wait_for_alert("C", "force_change")
        daemon.process.terminate()
        assert daemon.wait() == 0
        stored = site.query("SELECT id, resolved IS NOT NULL FROM episodes")
        expected = {name: ["firing", "resolved"] if ended else ["firing"] for name, ended in stored}
        wait_for(lambda: episodes(subscriber.bodies("alerts")) == expected, "every stored episode")

    assert site.query("PRAGMA integrity_check") == [("ok",)]
    assert not list(site.state.glob("damaged*"))
    assert {alert["id"] for alert in subscriber.alerts("C", "force_high")} == {lasting["id"]}
    assert expected[lasting["id"]] == ["firing"]
    assert dropped["value"] < -20
    assert len(expected) >= 6
    assert not [alert for alert in subscriber.bodies("alerts") if "lost" in alert["message"]]


def test_what_a_broker_outage_held_up_follows_in_order_after_a_restart(tmp_path, start):
    broker = LocalBroker(tmp_path, "persistence true", f"persistence_location {tmp_path}/")
    site = Site(tmp_path, broker, stored=True, sensors=1, alerts={"force_low_kn": 2 * FORCE_KN, "no_data_s": 1})
    with broker, Consumer(broker, persistent=True) as subscriber:
        daemon = start("run", "-c", site.path)
        subscriber.wait_for_state("online")
        (worker,) = children(daemon.process.pid)
        os.kill(worker, signal.SIGSTOP)
        site.send(subscriber, 120)
        subscriber.publish("shm/test/sensors/C-a", bytes(2 << 20))
        wait_for(lambda: "bad payload" in daemon.stderr, "all to have reached the daemon")
        broker.stop()
        wait_for(lambda: "lost the connection" in daemon.stderr, "the outage")
        os.kill(worker, signal.SIGCONT)
        withdrawn = f"SELECT 1 FROM results WHERE reasons = 'no_data' AND abs(t - {site.now}) < 600"
        wait_for(lambda: site.query(withdrawn), "the last result")
        daemon.process.kill()
        daemon.wait()

        broker.start()
        start("run", "-c", site.path)
        subscriber.wait_for_alert("C", "force_low")
        made = [t for (t,) in site.query("SELECT t FROM results WHERE force_kn ORDER BY t")]
        wait_for(lambda: len([f for f in subscriber.forces("C") if f["force_kn"]]) >= len(made), "the results")
        assert [force["t"] for force in subscriber.forces("C") if force["force_kn"]] == [round(t, 6) for t in made]
        assert len(made) > 5
        wait_for(lambda: subscriber.forces("C")[-1]["quality"] == "none", "the force to be withdrawn")
