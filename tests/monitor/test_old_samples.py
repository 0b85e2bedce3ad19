"""Samples that come again, and a clock that has gone back, while an alert is open."""

import numpy as np
import pytest

from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor

ALERTS = {"force_change_percent": 5, "force_low_kn": 3800, "clear_delay_s": 10}
FIRED = [("force_low", "firing"), ("force_change", "firing")]
RESOLVED = [("force_low", "resolved"), ("force_change", "resolved")]


def cable(force):
    return make_monitor(ScriptedTracker(force), alerts=ALERTS, window={"hop_s": 10})


def broken_at_200(seconds):
    """It is repaired at 400 s."""
    return np.where((seconds > 200) & (seconds < 400), 3500.0, 4000.0)


def restarted(force, forget=()):
    """A monitor that takes over the cable's open alerts at 260 s, without their fields ``forget``."""
    first = Host(cable(broken_at_200)).play(blocks(0, 260))
    assert first.changes == FIRED
    state = first.monitor.snapshot()
    for episode in state["episodes"].values():
        for field in forget:
            episode.pop(field, None)
    monitor = cable(force)
    monitor.restore(state)
    return Host(monitor, tick_s=10)


@pytest.mark.parametrize("forget", [(), ("judged_until",)])
@pytest.mark.parametrize("speed", [1, 100])
def test_samples_from_before_a_break_do_not_resolve_its_alerts_after_a_restart(speed, forget):
    host = restarted(broken_at_200, forget).play(blocks(0, 260), speed).play(blocks(260, 400))
    assert host.changes == []
    assert host.play(blocks(400, 440)).changes == RESOLVED


def test_nor_do_they_without_a_restart():
    host = Host(cable(broken_at_200)).play(blocks(0, 400)).wait(10).play(blocks(0, 150), speed=10)
    assert host.ends[-1] < 160 and host.changes == FIRED


@pytest.mark.parametrize("speed, changes", [(1, RESOLVED), (1.2, [])])
def test_a_clock_that_stays_in_1970_is_believed_after_half_an_hour_at_live_pace(speed, changes):
    host = restarted(lambda seconds: np.full(len(seconds), 4000.0))
    assert host.play(blocks(0, 1800, size=500, shift=-T0), speed).changes == []
    assert host.play(blocks(1800, 2400, size=500, shift=-T0), speed).changes == changes


def test_meanwhile_a_further_loss_is_announced_and_a_rebaseline_is_obeyed():
    host = restarted(lambda seconds: np.full(len(seconds), 3000.0)).play(blocks(0, 100, shift=-T0))
    assert sorted(host.changes) == sorted(FIRED)
    assert host.do("rebaseline").changes[2:] == [("force_change", "resolved")]
