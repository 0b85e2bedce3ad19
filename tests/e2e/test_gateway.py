"""Many cables silent at once, through the real daemon and across its restart."""

import json

from tests.support.site import START, Site
from tests.support.waiting import wait_for

NAMES = [f"C{number}" for number in range(30)]


def test_a_dead_gateway_is_one_alert_and_a_cable_that_stays_silent_gets_its_own(tmp_path, broker, consumer, start):
    site = Site(tmp_path, broker, NAMES, stored=True, sensors=1, alerts={"no_data_s": 0.5})
    daemon = start("run", "-c", site.path)
    outage = consumer.wait_for_alert("", "gateway_silent", value=len(NAMES))
    wait_for(lambda: all(consumer.forces(name) for name in NAMES), "every force to be withdrawn")
    assert {force["quality"] for name in NAMES for force in consumer.forces(name)} == {"none"}
    daemon.process.kill()
    daemon.wait()

    site.configure(*({**each, "alerts": {"no_data_s": 600 if each["id"] != "C0" else 0.5}} for each in site.cables))
    daemon = start("run", "-c", site.path)
    wait_for(lambda: "online at" in daemon.stderr, "the restart")
    block = json.dumps({"t": START, "samples": [0.1] * 50})
    consumer.publish_all((f"shm/test/sensors/{name}-a", block) for name in NAMES[1:])
    consumer.wait_for_alert("", "gateway_silent", id=outage["id"], state="resolved")
    consumer.wait_for_alert("C0", "no_data", state="firing")
    assert len({alert["id"] for alert in consumer.bodies("alerts")}) == 2
