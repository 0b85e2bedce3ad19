import numpy as np
import pytest

from tests.support.scripted import T0, Host, ScriptedTracker, blocks, in_time_order, make_monitor


def broken(seconds):
    tracker = ScriptedTracker(lambda times: np.where(times < 200, 4000.0, 3600.0))
    monitor = make_monitor(tracker, {"a": 50, "b": 20}, window={"length_s": 60}, alerts={"force_low_kn": 3800})
    return Host(monitor).play(in_time_order(blocks(0, seconds), blocks(0, seconds, "b", 20.0)))


def test_the_samples_from_a_window_before_an_alert_until_one_after_are_handed_out_once():
    host = broken(400)
    (alert,), (capture,) = host.alerts, host.captures
    assert (capture.cable, capture.rule, capture.id, capture.t) == ("S1", "force_low", alert.id, T0 + 210)
    for block, rate in zip(capture.blocks, (50, 20), strict=True):
        np.testing.assert_array_equal(block.samples, np.arange(145 * rate, 270 * rate))
        assert block.t == pytest.approx(T0 + 145, abs=1e-5, rel=0)
    assert host.monitor._windower.size <= 66 * 70


@pytest.mark.parametrize("end", [Host.finish, lambda host: host.wait(100)])
def test_a_capture_is_cut_short_when_the_stream_stops(end):
    host = broken(222)
    assert host.captures == []
    (capture,) = end(host).captures
    assert capture.blocks[0].samples[-1] == 222 * 50 - 1
