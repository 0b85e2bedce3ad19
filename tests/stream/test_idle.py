from dataclasses import replace

import numpy as np
import pytest

from tests.support.nodes import messages, monitored, stay, true_times
from tests.support.scripted import T0, Host, ScriptedTracker, make_monitor, sent, shaking

ARRIVALS = sent(shaking(100))


def silence(arrivals):
    host = Host(make_monitor()).deliver(arrivals).wait(70)
    return next(alert.message for alert in host.alerts if alert.rule == "no_data")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda number, block: replace(block, t=T0 + 20), "the time of sensor a stands still at 1780000020"),
        (lambda number, block: ARRIVALS[19][1], "sensor a sends the same block again and again"),
        (lambda number, block: ARRIVALS[10 + number % 5][1], "the times of sensor a are old or repeated"),
    ],
)
def test_no_data_says_why_payloads_bring_nothing_new(spoil, cause):
    spoilt = [(now, spoil(number, block)) for number, (now, block) in enumerate(ARRIVALS[20:])]
    assert f"; payloads arrive, but {cause}" in silence(ARRIVALS[:20] + spoilt)


def test_a_clock_that_never_ran():
    assert "stands still at 0" in silence([(now, replace(block, t=0.0)) for now, block in ARRIVALS])


def test_repeats_before_a_true_silence_are_not_its_cause():
    assert silence(ARRIVALS[:20] + [(21.0, block) for _, block in ARRIVALS[15:20]]) == "S1: no data for 60 s"


def test_rows_whose_time_stands_still():
    config, times = stay(100, "rows"), true_times(90, 100, 100)
    values = np.random.default_rng(0).normal(size=times.shape)
    host = monitored(config, messages(times, values, "rows", lambda t: T0), ScriptedTracker())
    assert "the time of sensor a stands still" in host.alerts[0].message
