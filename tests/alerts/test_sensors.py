import numpy as np
import pytest

from shm_daemon.model.events import SILENCE_RULES
from tests.support.scripted import T0, Host, ScriptedTracker, make_monitor, sent, shaking

BOTH = {"a": 50, "b": 50}


def run(a, b=None, snr=None, **keys):
    tracker = ScriptedTracker(snr=snr)
    host = Host(make_monitor(tracker, None if b is None else BOTH, **keys))
    return host.deliver(sent(a) + ([] if b is None else sent(b, "b"))), tracker.windows


def states(host, sensor):
    return [report.state for report in host.health if report.sensor == sensor]


def sensors_at(windows, end):
    return next([block.sensor for block in window.blocks] for window in windows if window.end == T0 + end)


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [("stuck", lambda part: 0 * part + 9.81), ("clipping", lambda part: np.clip(part, 9.75, 9.87))],
)
def test_a_bad_sensor_is_reported_left_out_and_taken_back(fault, spoil):
    bad = shaking(400, seed=1)
    bad[5000:10000] = spoil(bad[5000:10000])
    host, windows = run(shaking(400), bad)
    assert host.changes == [(f"sensor_{fault}", "firing"), (f"sensor_{fault}", "resolved")]
    assert (host.alerts[0].sensors, host.alerts[0].t) == (("b",), T0 + 130)
    assert (states(host, "a"), states(host, "b")) == (["ok"], ["ok", fault, "ok"])
    assert [report.in_use for report in host.health if report.sensor == "b"] == [True, False, True]
    assert [sensors_at(windows, end) for end in (100, 150, 400)] == [["a", "b"], ["a"], ["a", "b"]]


def test_the_last_sensor_that_shows_the_cable_stays_in_use_though_it_clips():
    clipped = np.clip(shaking(200), 9.75, 9.87)
    assert sensors_at(run(clipped)[1], 200) == ["a"]
    assert sensors_at(run(clipped, shaking(100))[1], 200) == ["a"]
    assert "a" in sensors_at(run(clipped, shaking(200), lambda sensor, end: 50 * (sensor == "a"))[1], 200)


def test_a_new_sensor_with_the_same_fault_joins_the_episode():
    a, b = shaking(200), shaking(200)
    a[3000:] = b[6000:] = 0
    first, second = run(a, b)[0].alerts
    assert (first.id, first.sensors, second.sensors) == (second.id, ("a",), ("a", "b"))


def test_noise_is_a_fault_only_beside_a_sensor_that_sees_the_cable():
    calm, _ = run(shaking(500), shaking(500), lambda sensor, end: 0.2)
    assert calm.alerts == []
    host, windows = run(shaking(500), shaking(500), lambda sensor, end: 0.2 if sensor == "b" and end < 400 else 40)
    assert host.changes == [("sensor_noise_only", "firing"), ("sensor_noise_only", "resolved")]
    assert sensors_at(windows, 390) == ["a", "b"]


def test_a_silent_sensor_is_reported_while_another_delivers():
    arrivals = sent(shaking(300)) + [pair for pair in sent(shaking(300), "b") if not 100 < pair[0] < 250]
    host = Host(make_monitor(rates=BOTH)).deliver(arrivals)
    assert host.changes == [("sensor_silent", "firing"), ("sensor_silent", "resolved")]
    assert host.alerts[0].rule in SILENCE_RULES and host.alerts[0].since == pytest.approx(T0 + 100, abs=1.1, rel=0)
    assert states(host, "b")[:2] == ["ok", "silent"] and states(host, "b")[-1] == "ok"


def test_a_dead_gateway_raises_only_no_data():
    a = [pair for pair in sent(shaking(400)) if not 100 < pair[0] < 300]
    b = [pair for pair in sent(shaking(400), "b") if not 96 < pair[0] < 304]
    host = Host(make_monitor(rates=BOTH)).deliver(a + b)
    assert host.changes == [("no_data", "firing"), ("no_data", "resolved")]
    assert "silent" in states(host, "a")


def test_health_is_repeated_slowly_with_its_figures():
    host, _ = run(shaking(700), snr=lambda sensor, end: 30.0)
    first, second = host.health
    assert second.t - first.t == 600
    assert (second.rate_hz, second.rms_m_s2, second.snr) == pytest.approx((50, 0.05, 30), rel=0.1)


def test_strong_vibration_warns_escalates_and_resolves_with_no_lock():
    level = np.repeat([0.05, 0.3, 0.8, 0.05], 100 * 50)
    alerts = {"vibration_high_warning_m_s2": 0.2, "vibration_high_m_s2": 0.5, "clear_delay_s": 20, "no_estimate_s": 999}
    host = Host(make_monitor(ScriptedTracker(quality=lambda end: "none"), alerts=alerts))
    host.deliver(sent(shaking(400, level)))
    assert [(alert.rule, alert.state, alert.severity, alert.t - T0) for alert in host.alerts] == [
        ("vibration_high", "firing", "warning", 130),
        ("vibration_high", "firing", "critical", 230),
        ("vibration_high", "resolved", "critical", 320),
    ]
    assert host.alerts[1].value == pytest.approx(0.8, rel=0.1)


def test_spikes_a_passing_lorry_and_a_noisy_sensor_are_no_vibration():
    spiky = shaking(300, np.repeat([0.05, 1.0, 0.05], [5000, 500, 9500]))
    spiky[::37] = 50.0
    host, _ = run(
        spiky, shaking(300, 2.0), lambda sensor, end: 40 * (sensor == "a"), alerts={"vibration_high_m_s2": 0.1}
    )
    assert "vibration_high" not in [alert.rule for alert in host.alerts]
