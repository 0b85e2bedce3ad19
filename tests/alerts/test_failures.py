"""An exception in one part of a monitor costs no alert, leaves no force looking good, and holds no samples."""

import numpy as np
import pytest

from shm_daemon.alerts.cable_rules import CableRules
from shm_daemon.alerts.captures import Captures
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.sensors import SensorRules
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.trend.monitor import TrendMonitor
from tests.support.scripted import Host, ScriptedTracker, blocks, make_monitor

KEYS = {
    "fatigue": {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4},
    "alerts": {"force_low_kn": 3800, "force_drift_percent": 3},
    "window": {"length_s": 60, "hop_s": 10},
}
OPTIONAL = [(FatigueCounter, "add"), (TrendMonitor, "on_result"), (TrendMonitor, "allowance"), (Captures, "due")]


def breaking():
    """The alert fires in the window that ends at 110 s."""
    host = Host(make_monitor(ScriptedTracker(lambda seconds: np.where(seconds < 100, 4000.0, 3000.0)), **KEYS))
    return host.play(blocks(0, 105))


def fail(*_, **__):
    raise ZeroDivisionError


@pytest.mark.parametrize("place", [*OPTIONAL, (CableRules, "on_result"), (Episodes, "take")])
def test_one_exception_in_the_window_that_fires_loses_no_alert(place, monkeypatch, caplog):
    host, works = breaking(), getattr(*place)
    with monkeypatch.context() as patch:
        patch.setattr(*place, lambda self, given, *rest: (fail if given else works)(self, given, *rest))
        host.play(blocks(105, 115))
    assert host.play(blocks(115, 300)).changes == [("force_low", "firing")]
    assert caplog.messages == ["S1: the computation failed"]


@pytest.mark.parametrize("place", OPTIONAL)
def test_an_optional_part_that_keeps_failing_is_an_alert_and_the_force_goes_on(place, monkeypatch):
    host = breaking()
    with monkeypatch.context() as patch:
        patch.setattr(*place, fail)
        host.play(blocks(105, 400))
    assert host.changes == [("force_low", "firing"), ("part_failed", "firing")]
    assert "ZeroDivisionError" in host.alerts[1].message
    assert (host.ends[-1], host.results[-1].force_kn) == (400, 3000) and host.monitor._windower.size < 80 * 50
    assert host.play(blocks(400, 500)).changes[2:] == [("part_failed", "resolved")]


def test_an_analysis_that_keeps_failing_withdraws_the_force(monkeypatch):
    host = breaking()
    monkeypatch.setattr(CableRules, "on_track", fail)
    result = host.play(blocks(105, 400)).results[-1]
    assert (result.quality, result.reasons, host.changes) == ("none", ("internal_error",), [("part_failed", "firing")])
    assert host.monitor._windower.size < 80 * 50


def test_data_that_stop_while_the_analysis_fails_do_not_bring_back_an_old_force(monkeypatch):
    host = breaking()
    monkeypatch.setattr(SensorRules, "on_timing", fail)
    host.play(blocks(105, 130)).finish()
    assert host.ends[-2:] == [130, 130]
    assert (host.results[-1].quality, host.results[-1].reasons) == ("none", ("internal_error",))


def test_a_part_that_has_gone_bad_is_saved_as_it_last_was():
    monitor = breaking().monitor
    parts = monitor.snapshot()["parts"]
    monitor._long_term.trend.state.scale = float("nan")
    assert monitor.snapshot()["parts"] == parts
