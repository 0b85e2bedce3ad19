"""The daemon's life among faults: the real command against a real broker."""

import json
import os
import signal

import pytest

from shm_daemon.readers.payloads import limits
from tests.support.brokers import LocalBroker
from tests.support.consumer import Consumer
from tests.support.site import FORCE_KN, START, STRETCH_S, Site, needs_proc
from tests.support.waiting import children, is_running, wait_for


@needs_proc
@pytest.mark.parametrize(("number", "whom"), [(signal.SIGINT, "group"), (signal.SIGTERM, "everyone")])
def test_a_signal_stops_it_cleanly(tmp_path, broker, consumer, start, number, whom):
    site = Site(tmp_path, broker)
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer)
    site.expect_force(consumer)
    workers = children(daemon.process.pid)
    (os.killpg if whom == "group" else os.kill)(daemon.process.pid, number)
    if whom == "everyone":
        for worker in workers:
            os.kill(worker, number)
    assert daemon.wait() == 0
    assert workers and not any(map(is_running, workers))
    assert "Traceback" not in daemon.stderr and "ERROR" not in daemon.stderr
    assert daemon.stdout == ""
    with Consumer(broker) as later:
        later.wait_for_state("offline")
        wait_for(lambda: later.forces("C"), "the retained force")


@needs_proc
def test_when_killed_it_leaves_its_will_and_no_worker(tmp_path, broker, consumer, start):
    daemon = start("run", "-c", Site(tmp_path, broker, ("C", "D")).path)
    consumer.wait_for_state("online")
    assert consumer.status() == {"state": "online"}
    workers = wait_for(lambda: children(daemon.process.pid), "a worker")
    daemon.process.kill()
    consumer.wait_for_state("offline")
    wait_for(lambda: not any(map(is_running, workers)), "the workers to leave")
    with Consumer(broker) as later:
        later.wait_for_state("offline")


def test_it_stops_cleanly_without_a_broker(tmp_path, start):
    daemon = start("run", "-c", Site(tmp_path, LocalBroker(tmp_path)).path)
    wait_for(lambda: "cannot connect to the broker" in daemon.stderr, "a complaint")
    daemon.process.terminate()
    assert daemon.wait() == 0
    assert "Traceback" not in daemon.stderr
    assert "no state_dir is configured" in daemon.stderr


def test_it_waits_for_the_broker_and_outlives_its_restart(tmp_path, start):
    broker = LocalBroker(tmp_path)
    site = Site(tmp_path, broker, alerts={"force_low_kn": 2 * FORCE_KN})
    daemon = start("run", "-c", site.path)
    wait_for(lambda: "cannot connect to the broker" in daemon.stderr, "a complaint")
    with broker, Consumer(broker) as consumer:
        consumer.wait_for_state("online")
        site.send(consumer)
        site.expect_force(consumer)
        (alert,) = wait_for(lambda: consumer.alerts("C", "force_low"), "the alert")
    with broker, Consumer(broker) as consumer:
        consumer.wait_for_state("online")
        assert wait_for(lambda: consumer.alerts("C", "force_low"), "the alert again")[-1] == alert
        wait_for(lambda: consumer.forces("C"), "the last force again")
        site.send(consumer)
        site.expect_force(consumer)


def test_bad_payloads_are_counted_and_do_no_harm(tmp_path, broker, consumer, start):
    site = Site(tmp_path, broker)
    topic = "shm/test/sensors/C-a"
    consumer.publish(topic, json.dumps({"t": START + 1e6, "samples": [1.0] * 50}), retain=True)
    consumer.publish("shm/test/sensors/C-b", b"retained, so never looked at", retain=True)
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    bad = [b"\x1b[2J\n\xff", b"[" * 9999, b'{"t": 1e18, "samples": [1]}', b'{"t": %d, "samples": [NaN]}' % START] * 50
    bad.append(bytes(limits.MAX_PAYLOAD_BYTES + 1))
    site.send(consumer, STRETCH_S / 2)
    for payload in bad:
        consumer.publish(topic, payload)
    site.send(consumer, STRETCH_S / 2)
    site.expect_force(consumer)
    wait_for(lambda: consumer.status().get("bad_payloads", 0) >= len(bad), "the count")
    assert consumer.status() == {"state": "online", "bad_payloads": len(bad)}
    assert len(consumer.bodies("status")) < 30
    assert 1 <= daemon.stderr.count(f"bad payload on {topic}") < 10
    assert "\x1b" not in daemon.stderr
    assert all(force["t"] <= site.now for force in consumer.forces("C"))


def test_a_dead_sensor_does_not_stall_its_cable(tmp_path, broker, consumer, start):
    site = Site(tmp_path, broker)
    start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer, 30)
    site.send(consumer, 150, dead={"C-b"})
    found = wait_for(lambda: [f for f in consumer.forces("C") if f["t"] > site.now - 30], "a force from one sensor")
    assert found[-1]["force_kn"] == pytest.approx(FORCE_KN, rel=0.2)


@needs_proc
def test_a_stuck_worker_does_not_hold_up_the_stop(tmp_path, broker, consumer, start):
    daemon = start("run", "-c", Site(tmp_path, broker).path)
    consumer.wait_for_state("online")
    (worker,) = wait_for(lambda: children(daemon.process.pid), "the worker")
    os.kill(worker, signal.SIGSTOP)
    daemon.process.terminate()
    assert daemon.wait() == 0
    assert not is_running(worker)
    consumer.wait_for_state("offline")


def test_a_wrong_configuration_is_exit_2(tmp_path, start):
    (tmp_path / "wrong.yaml").write_text("site: test\n")
    daemon = start("run", "-c", tmp_path / "wrong.yaml")
    assert daemon.wait() == 2
    assert "cables" in daemon.stderr
