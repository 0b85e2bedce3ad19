import numpy as np
import pytest

from shm_daemon.config.members import WindowConfig
from shm_daemon.stream.plan import MAX_WINDOW_SAMPLES, make_plan, series_step_s


@pytest.mark.parametrize(
    ("rate", "fundamental", "length", "hop"), [(25, 0.25, 250, 20), (50, 1.08, 60, 5), (44100, 70, 0.8, 0.08)]
)
def test_the_default_follows_the_fundamental(rate, fundamental, length, hop):
    plan = make_plan(WindowConfig(), rate, fundamental, locked=True)
    assert (plan.length_s, plan.hop_s) == (length, hop)


def test_only_a_lock_well_off_the_plan_changes_it():
    first = make_plan(WindowConfig(), 50, 1.0, locked=True)
    assert make_plan(WindowConfig(), 50, 1.25, True, first) == first
    assert make_plan(WindowConfig(), 50, 2.0, False, first).length_s == 60
    second = make_plan(WindowConfig(), 50, 1.35, True, first)
    assert second.length_s == 40
    assert make_plan(WindowConfig(), 50, 1.25, True, second) == second


def test_without_a_lock_the_window_takes_all_history_unless_its_length_is_configured():
    assert make_plan(WindowConfig(), 50, 1.0, locked=False).span_s == 180
    assert make_plan(WindowConfig(length_s=40), 50, 1.0, locked=False).span_s == 40


@pytest.mark.parametrize("window", [{"length_s": 8}, {"hop_s": 100}, {"length_s": 10, "hop_s": 10}, {"length_s": 600}])
@pytest.mark.parametrize(("rate", "fundamental"), [(25, 0.25), (44100, 70)])
def test_lags_and_memory_fit_any_configured_window(window, rate, fundamental):
    plan = make_plan(WindowConfig(**window), rate, fundamental, locked=False)
    assert 0 <= plan.current_s(fundamental) <= plan.settle_s(fundamental) <= plan.length_s - plan.hop_s
    assert plan.length_s <= plan.history_s <= MAX_WINDOW_SAMPLES / rate


def test_the_series_has_two_to_three_values_a_cycle():
    for fundamental in [*np.geomspace(0.05, 500, 200), 0.5, 5, 50]:
        assert 2 <= 1 / (series_step_s(fundamental) * fundamental) < 3
