import numpy as np
import pytest

from tests.support.forces import daily
from tests.support.scripted import T0, Host, ScriptedTracker, make_monitor, sent, shaking

HOUR_S = 3600


def start(force=None, **alerts):
    sensors = [{"id": name, "rate_hz": 50, "burst_period_s": HOUR_S} for name in "ab"]
    return Host(make_monitor(ScriptedTracker(force), sensors=sensors, alerts=alerts), tick_s=10)


def bursts(hours, size=6000, at_once=True, sensors="ab"):
    return [
        (hour * HOUR_S + 120 + 2 * (name == "b") if at_once else now, block)
        for hour in hours
        for name in sensors
        for now, block in sent(shaking(120), name, size=size, start=hour * HOUR_S)
    ]


def hours_with_a_force(host):
    return sorted({int(result.t - T0) // HOUR_S for result in host.results if result.quality == "good"})


@pytest.mark.parametrize(("size", "at_once"), [(6000, True), (500, True), (50, True), (50, False)])
def test_each_burst_gives_a_force_and_only_a_missing_one_an_alert(size, at_once):
    host = start().wait(3000).deliver(bursts([1, 2, 3], size, at_once)).wait(3800)
    assert hours_with_a_force(host) == [1, 2, 3] and host.alerts == []
    assert host.results[-1].quality == "good"
    assert {report.state for report in host.health} == {"ok"}
    assert host.deliver(bursts([5], size, at_once)).wait(300).changes == [
        ("no_data", "firing"),
        ("no_data", "resolved"),
    ]


def test_one_node_that_misses_its_burst_is_reported():
    host = start().deliver(bursts([0, 1, 2], sensors="a") + bursts([0], sensors="b"))
    assert [(alert.rule, alert.sensors) for alert in host.alerts] == [("sensor_silent", ("b",))]
    assert host.alerts[0].t < T0 + 1.3 * HOUR_S


@pytest.mark.parametrize("size", [6000, 500])
def test_a_backlog_of_bursts_loses_none(size):
    host = start().deliver([(now / 1e6, block) for now, block in bursts(range(5), size)]).wait(300)
    assert hours_with_a_force(host) == list(range(5))


@pytest.mark.parametrize("phase", [0, np.pi])
def test_a_drop_between_bursts_fires_in_the_next_and_outlasts_the_daily_cycle(phase):
    def force(seconds):
        return 4000 * (1 + daily(seconds, phase) - 0.08 * (seconds > 16.5 * HOUR_S))

    host = start(force, force_change_percent=5).deliver(bursts(range(42)))
    assert host.changes == [("force_change", "firing")]
    assert (host.alerts[0].t - T0) // HOUR_S == 17
