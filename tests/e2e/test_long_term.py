"""Thermometers, fatigue and structures, through the real daemon and broker."""

import signal
import sqlite3
from contextlib import closing

import pytest

from shm_daemon.cli.main import main
from shm_daemon.model.blocks import Block
from shm_daemon.readers.payloads import json_block
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedMode, SimulatedStructure
from tests.support.commands import cable, structure, write_config
from tests.support.consumer import Consumer
from tests.support.schemas import check_message
from tests.support.site import FORCE_KN, START, Site
from tests.support.waiting import wait_for

FATIGUE = {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4}


@pytest.fixture
def consumer(broker):
    with Consumer(broker, ["shm/test/#"]) as connected:
        yield connected


def stop(daemon, consumer):
    daemon.process.terminate()
    assert daemon.wait() == 0
    consumer.wait_for_state("offline")


def cleared(consumer):
    return {message.topic.removeprefix("shm/test/") for message in consumer.messages[:] if not message.payload}


def test_cables_with_a_thermometer_and_fatigue_over_a_removal_and_a_restart(tmp_path, broker, consumer, start):
    keys = {"temperature": {"topic": "air", "max_age_s": 100}, "fatigue": FATIGUE, "window": {"hop_s": 15}}
    site = Site(tmp_path, broker, ("C", "lost"), stored=True, sensors=1, **keys)
    consumer.publish("air", b"-5", retain=True)
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer, 70)
    consumer.publish_all([("air", b"12.5"), ("air", b"-127")])
    site.send(consumer, 200)
    consumer.wait_for_alert("C", "no_temperature", state="firing")
    stop(daemon, consumer)
    forces = [check_message("force", force) for force in consumer.forces("C")]
    assert {force["temperature_c"] for force in forces} == {None, 12.5}
    assert (forces[-1]["compensation"], forces[-1]["quality"]) == ("no_temperature", "good")
    assert "bad payload on air: -127 C is outside" in daemon.stderr
    trend = check_message("trend", consumer.bodies("cables/C/trend")[-1])
    assert trend["level_kn"] == pytest.approx(FORCE_KN, rel=0.1)
    before = check_message("fatigue", consumer.bodies("cables/C/fatigue")[-1])
    assert before["counted_s"] == pytest.approx(270, abs=30)

    watched = site.cables[0]
    site.configure(site.cables[1])
    daemon = start("run", "-c", site.path)
    consumer.wait_for_alert("C", "no_temperature", state="resolved")
    stop(daemon, consumer)

    with closing(sqlite3.connect(site.state / "store.sqlite")) as db, db:
        db.execute("""UPDATE snapshots SET state = '{"version": 99}' WHERE cable = 'lost'""")
    site.configure(watched, cable("lost", sensors=1))
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer)
    site.expect_force(consumer)
    check_message("alert", consumer.wait_for_alert("lost", "state_lost"))
    assert main(["acknowledge", "-c", str(site.path), "--cable", "lost", "--rule", "state_lost"]) == 0
    stop(daemon, consumer)
    after = consumer.bodies("cables/C/fatigue")[-1]
    assert after["since"] == before["since"]
    assert after["counted_s"] - before["counted_s"] == pytest.approx(90, abs=30)
    assert after["cycles"] >= before["cycles"] > 0
    assert {topic for topic in cleared(consumer) if "/lost/" in topic} == {"cables/lost/trend", "cables/lost/fatigue"}
    assert site.query("SELECT value FROM site WHERE key = 'lost_state/lost'") == [('{"version": 99}',)]
    assert [(each["state"], each["acknowledged"]) for each in consumer.alerts("lost", "state_lost")] == [
        ("firing", False),
        ("resolved", True),
    ]


def test_a_site_of_one_structure(tmp_path, broker, consumer, start, capsys):
    keys = {"window": {"length_s": 120, "hop_s": 30}, "alerts": {"mode_shift_percent": 5}}
    path = write_config(tmp_path, broker, structures=[structure("deck", **keys)], state_dir="state")
    daemon = start("run", "-c", path)
    consumer.wait_for_state("online")
    modes = [SimulatedMode(1.3, (1, 0.5), damping=0.003), SimulatedMode(3.1, (0.4, -1), damping=0.003)]
    deck = SimulatedStructure(modes, [SimulatedSensor(20)] * 2, seed=1)
    consumer.publish_all(
        (f"shm/test/sensors/{sensor}", json_block.encode(Block(sensor, START + second, 20, samples)))
        for second in range(0, 400, 5)
        for sensor, samples in zip(("deck-a", "deck-b"), deck.advance(5), strict=True)
    )
    (found, *_) = wait_for(
        lambda: [m for m in consumer.bodies("structures/deck/modes") if m["t"] > START + 380], "modes"
    )
    check_message("modes", found)
    assert [mode["frequency_hz"] for mode in found["modes"]] == pytest.approx([1.3, 3.1], rel=0.01)
    assert found["modes"][0]["amplitudes"] == pytest.approx({"deck-a": 1, "deck-b": 0.5}, abs=0.1)
    health = wait_for(lambda: consumer.bodies("structures/deck/health/deck-b"), "the sensor's health")[-1]
    assert (check_message("health", health)["cable"], health["state"]) == ("deck", "ok")

    assert main(["rebaseline", "-c", str(path), "--structure", "deck"]) == 0
    assert capsys.readouterr().out == "deck: the reference of each mode is being learnt anew\n"
    write_config(tmp_path, broker, cable("C"), state_dir="state")
    daemon.process.send_signal(signal.SIGHUP)
    gone = {f"structures/deck/{rest}" for rest in ("modes", "health/deck-a", "health/deck-b")}
    wait_for(lambda: cleared(consumer) == gone, "its topics to be cleared")
    assert "internal_errors" not in consumer.status()
