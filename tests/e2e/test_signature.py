"""A cable's signature, through the real daemon, broker and store."""

import signal

import pytest

from shm_daemon.simulation.embedded_broker import free_port
from tests.support.commands import write_config
from tests.support.consumer import Consumer
from tests.support.schemas import check_message
from tests.support.site import Site
from tests.support.waiting import wait_for
from tests.support.web import get

TOPIC = "shm/test/cables/C/signature"


def test_it_is_retained_and_served_and_goes_with_its_cable(tmp_path, broker, start):
    keys = {"frequency_hz": 1.08, "damper": {"position_m": 3.6}, "length_m": 120}
    site, port = Site(tmp_path, broker, ("C", "other"), **keys), free_port()
    path = write_config(tmp_path, broker, *site.cables, state_dir="state", http={"port": port})
    with Consumer(broker, ["shm/test/cables/#", "shm/test/status"]) as consumer:
        daemon = start("run", "-c", path)
        consumer.wait_for_state("online")
        site.send(consumer, 120)
        site.expect_force(consumer)
        assert check_message("force", consumer.forces("C")[-1])["force_model_std_kn"] > 0
        first = check_message("signature", consumer.bodies("cables/C/signature")[0])
        assert [mode["frequency_hz"] / mode["mode"] for mode in first["modes"]] == pytest.approx(
            [1.1] * len(first["modes"]), rel=0.1
        )
        assert get(port, "/api/signature", cable="C").json["signature"]["modes"]
        assert get(port, "/api/status").json["cables"][0]["force_model_std_kn"] > 0
        with Consumer(broker, [TOPIC]) as later:
            wait_for(lambda: later.messages, "the retained signature")

        write_config(tmp_path, broker, site.cables[1], state_dir="state", http={"port": port})
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: any(each.topic == TOPIC and not each.payload for each in consumer.messages[:]), "its removal")
    assert "failed" not in daemon.stderr
