"""Bad clocks and bursts with the real tracker, on a simulated cable."""

import numpy as np
import pytest

from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from tests.support.scripted import Host, make_monitor, sent

KEYS = {"design_force_kn": 4300, "window": {"length_s": 60, "hop_s": 20}, "alerts": {"force_change_percent": 5}}


def record(cable, force_kn, rate_hz=50.0, seed=0):
    sensors = [SimulatedSensor(rate_hz)]
    return SimulatedCable(cable.properties, lambda times: 0 * times + force_kn, sensors, seed).advance(120)[0]


@pytest.mark.parametrize(("true_rate", "step"), [(50, 0.3), (50.1, -3600), (46, 0)])
def test_the_force_has_no_bias(true_rate, step):
    rng, cable = np.random.default_rng(0), make_monitor(**KEYS).cable

    def clock(seconds):
        return 1.0002 * seconds + step * (seconds > 75) + rng.uniform(-0.05, 0.05)

    host = Host(CableMonitor(cable)).deliver(sent(record(cable, 4000, true_rate), true_rate=true_rate, clock=clock))
    forces = [result.force_kn for result in host.finish().results if result.quality == "good"]
    assert len(forces) >= 3 and forces == pytest.approx(len(forces) * [4000], rel=0.01)


def test_bursts_in_one_message_give_a_force_each_and_show_a_drop():
    cable = make_monitor(sensors=[{"id": "a", "rate_hz": 50, "burst_period_s": 3600}], **KEYS).cable
    host = Host(CableMonitor(cable), tick_s=10)
    for hour, force_kn in enumerate([4000, 4020, 3700]):
        assert host.alerts == []
        host.deliver(sent(record(cable, force_kn, seed=hour), size=6000, start=3600 * hour))
        assert host.results[-1].force_kn == pytest.approx(force_kn, rel=0.01)
    assert host.changes == [("force_change", "firing")]
