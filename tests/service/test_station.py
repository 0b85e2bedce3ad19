import json

import numpy as np

from shm_daemon.config.model import Config
from shm_daemon.formats.payloads import json_block
from shm_daemon.service import station
from shm_daemon.service.batches import Batch, Delivery
from shm_daemon.service.station import Station
from shm_daemon.simulation.bridge import SimulatedBridge
from tests.support.commands import cable

START = 1_780_000_000.0
CONFIG = Config.model_validate({"site": "test", "cables": [cable(name, alerts={"no_data_s": 10}) for name in "AB"]})


def live(seconds, cables=CONFIG.cables):
    """Deliveries that arrive as their last sample is taken."""
    blocks = SimulatedBridge(cables, START, seed=2).blocks(seconds)
    return tuple(Delivery(f"shm/test/sensors/{b.sensor}", json_block.encode(b), b.end - START) for b in blocks)


def topics(report):
    return {outgoing.message.topic.removeprefix("shm/test/") for outgoing in report.outgoing}


def test_a_backlog_gives_what_the_live_stream_would():
    deliveries = live(80)
    at_once = Station(CONFIG).process(Batch(deliveries, deliveries[-1].arrived, START))
    prompt = Station(CONFIG)
    one_by_one = [out for each in deliveries for out in prompt.process(Batch((each,), each.arrived, START)).outgoing]
    assert list(at_once.outgoing) == one_by_one
    assert topics(at_once) == {"cables/A/force", "cables/B/force"}


def test_a_silence_within_a_backlog_is_still_noticed():
    deliveries = tuple(each for each in live(40) if "/A-" in each.topic or not 5 < each.arrived < 25)
    report = Station(CONFIG).process(Batch(deliveries, 40.0, START + 40))
    assert {topic for topic in topics(report) if topic.startswith("alerts")} == {"alerts/B/no_data"}


def test_bad_payloads_are_no_sign_of_life():
    garbage = tuple(Delivery("shm/test/sensors/A-a", b"garbage", float(second)) for second in range(30))
    report = Station(CONFIG).process(Batch(garbage, 30.0, START + 30))
    assert report.faults == {"bad_payloads": 30}
    (alert,) = [json.loads(out.message.payload) for out in report.outgoing if out.message.topic.endswith("A/no_data")]
    assert (alert["state"], alert["since"]) == ("firing", START)


def test_a_failing_cable_is_logged_once_and_leaves_the_others_alone(monkeypatch, caplog):
    batch = Batch(live(70), 70.0, START + 70, last=True)

    def forces_of_b(report):
        return [json.loads(out.message.payload) for out in report.outgoing if "/B/" in out.message.topic]

    expected = forces_of_b(Station(CONFIG).process(batch))

    class Fragile(station.CableMonitor):
        def add(self, block, now):
            if block.sensor.startswith("A"):
                raise np.linalg.LinAlgError("singular")
            return super().add(block, now)

    monkeypatch.setattr(station, "CableMonitor", Fragile)
    report = Station(CONFIG).process(batch)
    assert expected and forces_of_b(report) == expected
    assert report.faults["internal_errors"] > 100
    assert caplog.messages == ["cable A: the computation failed"]


def test_a_tracker_that_keeps_failing_shows_as_no_force_and_an_alert(monkeypatch):
    class Broken(station.CableTracker):
        def update(self, window):
            raise FloatingPointError

    monkeypatch.setattr(station, "CableTracker", Broken)
    config = Config.model_validate({"site": "test", "cables": [cable("A", alerts={"no_estimate_s": 30})]})
    report = Station(config).process(Batch(live(200, config.cables), 200.0, START + 200))
    forces = [json.loads(out.message.payload) for out in report.outgoing if out.alert is None]
    assert {(force["quality"], *force["reasons"]) for force in forces} == {("none", "internal_error")}
    assert report.faults == {"internal_errors": len(forces)}
    assert "alerts/A/no_estimate" in topics(report)
