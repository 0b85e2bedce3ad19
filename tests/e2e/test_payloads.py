"""Every format from a real broker to force: one cable each, in one pass that the daemon and ``check`` both hear."""

import signal

import pytest

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from tests.support.commands import write_config
from tests.support.devices import DEVICES, RATE_HZ
from tests.support.waiting import wait_for

FORCE_KN = 4000
# A short cable, whose window takes few messages.
CABLE = {"length_m": 40, "mass_kg_per_m": 60, "design_force_kn": 4300}
SECONDS = 30


def test_every_format_gives_the_force(tmp_path, broker, consumer, start):
    simulation = SimulatedCable(Cable(40, 60), Loads(FORCE_KN, traffic=0), [SimulatedSensor(RATE_HZ)], seed=1)
    samples = simulation.advance(SECONDS)[0]
    cables = [
        {"id": name, **CABLE, "sensors": [{"id": f"{name}-a", "rate_hz": RATE_HZ, **device.sensor}]}
        for name, device in DEVICES.items()
    ]
    config = write_config(tmp_path, broker, *cables)
    consumer.publish(*DEVICES["cpsens"].first, retain=True)
    daemon, check = start("run", "-c", config), start("check", "-c", config, "--listen", 600)
    consumer.wait_for_state("online")
    wait_for(lambda: "listening" in check.stderr, "check to listen")

    consumer.publish(*DEVICES["sparkplug"].first)
    for device in DEVICES.values():
        consumer.publish_all(device.messages(samples))
    for name in DEVICES:
        assert consumer.wait_for_force(name)["force_kn"] == pytest.approx(FORCE_KN, rel=0.01), name
    assert "bad payload" not in daemon.stderr

    check.process.send_signal(signal.SIGINT)
    assert check.wait() == 0
    rows = {cells[0]: cells for line in check.stdout.splitlines()[::-1] if (cells := line.split())}
    for name in DEVICES:
        assert float(rows[name][2]) == pytest.approx(FORCE_KN, rel=0.01), name
    assert "not configured" not in check.stdout
    assert "trying again" not in daemon.stderr
    assert [status["state"] for status in consumer.bodies("status")] == ["online"]
