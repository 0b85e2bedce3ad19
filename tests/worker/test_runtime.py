import json
from dataclasses import replace

import numpy as np

from shm_daemon.config.site import Config
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import ScaleRevision
from shm_daemon.readers.payloads import json_block
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.store.records import Result
from shm_daemon.structure import tracker
from shm_daemon.worker import runner
from shm_daemon.worker.protocol import Assignment, Batch, Delivery
from shm_daemon.worker.report_builder import ReportBuilder
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.commands import cable, structure
from tests.support.signatures import signature

START = 1_780_000_000.0
CONFIG = Config.model_validate({"site": "test", "cables": [cable(name, alerts={"no_data_s": 10}) for name in "AB"]})


def live(seconds, cables=CONFIG.cables):
    """Deliveries that arrive as their last sample is taken."""
    blocks = SimulatedBridge(cables, START, seed=2).blocks(seconds)
    return tuple(Delivery(f"shm/test/sensors/{b.sensor}", json_block.encode(b), b.end - START) for b in blocks)


def runtime_for(config, snapshots=()):
    made = WorkerRuntime()
    made.carry_out(Assignment(config, {each.cable: each.state for each in snapshots}))
    return made


def alerts(report):
    return [out for out in report.outgoing if isinstance(out, Alert)]


def forces(report, name):
    results = [out for out in report.outgoing if isinstance(out, Result) and out.record and out.cable == name]
    return [json.loads(result.message.payload) for result in results]


def topics(report):
    sent = [out.retained if isinstance(out, Alert) else out.message for out in report.outgoing]
    return {message.topic.removeprefix("shm/test/") for message in sent if "/health/" not in message.topic}


def test_a_backlog_gives_what_the_live_stream_would():
    deliveries = live(80)
    at_once = runtime_for(CONFIG).carry_out(Batch(deliveries, deliveries[-1].arrived, START))
    prompt = runtime_for(CONFIG)
    one_by_one = [out for each in deliveries for out in prompt.carry_out(Batch((each,), each.arrived, START)).outgoing]
    assert list(at_once.outgoing) == one_by_one
    assert topics(at_once) == {f"cables/{name}/{kind}" for name in "AB" for kind in ("force", "signature")}


def test_a_silence_within_a_backlog_is_still_noticed():
    deliveries = tuple(each for each in live(40) if "/A-" in each.topic or not 5 < each.arrived < 25)
    report = runtime_for(CONFIG).carry_out(Batch(deliveries, 40.0, START + 40))
    assert {topic for topic in topics(report) if topic.startswith("alerts")} == {"alerts/B/no_data"}


def test_bad_payloads_are_no_sign_of_life():
    garbage = tuple(Delivery("shm/test/sensors/A-a", b"garbage", float(second)) for second in range(30))
    report = runtime_for(CONFIG).carry_out(Batch(garbage, 30.0, START + 30))
    assert report.faults == {"bad_payloads": 30}
    (alert,) = [alert for alert in alerts(report) if alert.cable == "A"]
    assert (alert.state, alert.since) == ("firing", START)
    assert "payloads arrive, but those of sensor A-a cannot be read" in alert.message


def test_a_failing_cable_is_logged_once_and_leaves_the_others_alone(monkeypatch, caplog):
    batch = Batch(live(70), 70.0, START + 70, last=True)

    def forces_of_b(report):
        return forces(report, "B")

    expected = forces_of_b(runtime_for(CONFIG).carry_out(batch))

    class Fragile(runner.CableMonitor):
        def add(self, block, now):
            if block.sensor.startswith("A"):
                raise np.linalg.LinAlgError("singular")
            return super().add(block, now)

    monkeypatch.setattr(runner, "CableMonitor", Fragile)
    report = runtime_for(CONFIG).carry_out(batch)
    assert expected and forces_of_b(report) == expected
    assert report.faults["internal_errors"] > 100
    assert caplog.messages == ["cable A: the computation failed"]


def test_a_tracker_that_keeps_failing_shows_as_no_force_and_an_alert(monkeypatch):
    class Broken(runner.CableTracker):
        def update(self, window):
            raise FloatingPointError

    monkeypatch.setattr(runner, "CableTracker", Broken)
    config = Config.model_validate({"site": "test", "cables": [cable("A", alerts={"no_estimate_s": 30})]})
    report = runtime_for(config).carry_out(Batch(live(200, config.cables), 200.0, START + 200))
    results = forces(report, "A")
    assert {(force["quality"], *force["reasons"]) for force in results} == {("none", "internal_error")}
    assert report.faults == {"internal_errors": len(results)}
    assert "alerts/A/no_estimate" in topics(report)


def test_a_structure_whose_computation_fails_shows_progress_no_modes_and_an_alert(monkeypatch, caplog):
    monkeypatch.setattr(tracker, "survey", lambda *_: 1 / 0)
    deck = structure("D", sensors=1, window={"length_s": 60, "hop_s": 30}, alerts={"no_estimate_s": 60})
    beats = []
    runtime = WorkerRuntime(lambda: beats.append(None))
    runtime.carry_out(Assignment(Config.model_validate({"site": "test", "structures": [deck]})))
    whole = json.dumps({"t": START, "samples": np.random.default_rng(1).normal(size=6000).tolist()}).encode()
    report = runtime.carry_out(Batch((Delivery("shm/test/sensors/D-a", whole, 0.0),), 0.0, START, last=True))
    results = [out.event for out in report.outgoing if isinstance(out, Result) and out.event]
    assert {(result.quality, *result.reasons) for result in results} == {("none", "internal_error")}
    assert len(beats) > report.faults["internal_errors"] == len(results) > 3
    assert topics(report) == {"structures/D/modes", "alerts/D/no_estimate"}
    assert caplog.messages == ["structure D: the computation failed"]


def test_an_alert_comes_with_a_snapshot_from_which_another_worker_ends_the_same_episode():
    report = runtime_for(CONFIG).carry_out(Batch((Delivery("gone", b"", 0.0),), 20.0, START + 20))
    assert {(each.cable, *each.episodes) for each in report.snapshots} == {(a.cable, a.id) for a in alerts(report)}
    later = runtime_for(CONFIG, report.snapshots).carry_out(Batch(live(3), 3.0, START + 3))
    assert sorted((a.id, a.state) for a in alerts(later)) == sorted((a.id, "resolved") for a in alerts(report))
    assert len(alerts(later)) == 2


def test_a_reload_keeps_the_samples_of_an_unchanged_cable_only():
    deliveries = live(80)
    early, late = (Batch(part, part[-1].arrived, START) for part in (deliveries[:200], deliveries[200:]))
    steady, reloaded = runtime_for(CONFIG), runtime_for(CONFIG)
    steady.carry_out(early)
    reloaded.carry_out(early)
    longer = CONFIG.cables[1].model_copy(update={"length_m": 121.0})
    reloaded.carry_out(Assignment(CONFIG.model_copy(update={"cables": (CONFIG.cables[0], longer)})))
    expected, found = steady.carry_out(late), reloaded.carry_out(late)
    assert forces(found, "A") == forces(expected, "A") != []
    assert forces(expected, "B") and not forces(found, "B")


def test_a_snapshot_that_cannot_be_read_costs_only_its_own_cable(caplog):
    report = WorkerRuntime().carry_out(Assignment(CONFIG, {"A": '{"version": 99}'}))
    assert [(each.cable, each.episodes) for each in report.snapshots] == [("A", set()), ("B", set())]
    assert report.faults == {"internal_errors": 1}
    assert "cable A starts afresh" in caplog.text
    assert [(loss.cable, loss.state) for loss in report.losses] == [("A", '{"version": 99}')]


def test_each_trend_and_fatigue_total_comes_with_its_snapshot(monkeypatch):
    monkeypatch.setattr(runner.MonitorRunner, "needs_snapshot", lambda *_: False)
    keys = {"temperature": "air", "fatigue": {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4}}
    config = Config.model_validate({"site": "test", "cables": [cable("A", sensors=1, **keys)]})
    runtime, seen = runtime_for(config), set()
    for each in live(240, config.cables):
        report = runtime.carry_out(Batch((Delivery("air", b"7", each.arrived), each), each.arrived, START))
        for result in (out for out in report.outgoing if isinstance(out, Result) and out.event):
            assert result.message.retain and [each.cable for each in report.snapshots] == ["A"]
            seen.add((result.message.topic, type(result.event).__name__))
    assert seen == {("shm/test/cables/A/trend", "Trend"), ("shm/test/cables/A/fatigue", "FatigueTotals")}


def test_a_long_batch_shows_progress_for_every_window():
    beats = []
    busy = WorkerRuntime(lambda: beats.append(None))
    busy.carry_out(Assignment(CONFIG))
    whole = json.dumps({"t": START, "samples": np.random.default_rng(1).normal(size=5000).tolist()}).encode()
    report = busy.carry_out(Batch((Delivery("shm/test/sensors/A-a", whole, 0.0),), 0.0, START, last=True))
    assert len(beats) > len(forces(report, "A")) > 3


def test_a_revision_is_logged_and_saved_once(caplog):
    revised = replace(signature(), t=START, revisions=(ScaleRevision(START, 0.985),))
    for event, unsaved in ((revised, {"A"}), (replace(revised, t=START + 600), set())):
        builder = ReportBuilder("test")
        builder.add(event, runner.MonitorRunner(CONFIG.cables[0], lambda: None, lambda: None))
        assert (builder.unsaved, builder.outgoing[0].message.retain) == (unsaved, True)
    assert caplog.text.count("cable A: a better model revises the force's scale by -1.50%") == 1
