"""Months of weather, from the forces without traffic on."""

from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.alerts.episodes import Episodes
from shm_daemon.model.events import AlertChange
from shm_daemon.simulation.loads import Heating, Weather
from shm_daemon.trend.monitor import TrendMonitor
from shm_daemon.trend.spans import Span
from shm_daemon.trend.state import TrendState
from shm_daemon.util.units import DAY_S
from tests.support.scripted import T0, make_monitor

SPAN_S = 1800
WEATHERS = {
    "fronts and sun": Heating(Weather(1, season_days=120), -1, sun=1),
    "no fronts": Heating(Weather(2, fronts_c=0, season_c=5, season_days=60), -1, lag_s=0),
}


def follow(heating, days, share=lambda day: 1, heard=lambda day: True, seen=lambda day: True, state=None, **keys):
    """The day of each alert with its state, and the last trend. Temperature swings the force by ±4%."""
    keys = {"temperature": {"topic": "air"}, "alerts": {"force_drift_percent": 2}, **keys}
    monitor = TrendMonitor(make_monitor(**keys).cable, Episodes("S1"), state or TrendState())
    random, times = np.random.default_rng(0), np.arange(days.start * DAY_S, days.stop * DAY_S, SPAN_S)
    heating = replace(heating, per_c=-0.08 / np.ptp(heating(np.arange(0, 60 * DAY_S, SPAN_S))))
    forces = 4000 * heating(times) * share(times / DAY_S) * random.normal(1, 0.001, len(times))
    readings = heating.weather.celsius(times) + random.normal(0, 0.2, len(times))
    events = []
    for t, force_kn, celsius in zip(times.tolist(), forces.tolist(), readings.tolist(), strict=True):
        if monitor.thermometer and heard(t / DAY_S):
            monitor.thermometer.add(T0 + t - 300, celsius)
        if seen(t / DAY_S):
            events += monitor.on_span(Span(T0 + t, T0 + t + 300, 600, force_kn))
    return [((each.t - T0) / DAY_S, each.state) for each in events if isinstance(each, AlertChange)], events[-1]


@pytest.mark.parametrize("weather", WEATHERS)
def test_sixty_healthy_days_raise_nothing(weather):
    alerts, trend = follow(WEATHERS[weather], range(60))
    assert alerts == [] and abs(trend.drift_percent) < min(2 * trend.drift_std_percent, 0.5)


@pytest.mark.parametrize("weather", WEATHERS)
def test_three_percent_in_thirty_days_is_caught_and_not_learnt(weather):
    alerts, trend = follow(WEATHERS[weather], range(42), lambda day: 1 - 0.03 * np.clip((day - 10) / 30, 0, 1))
    ((day, state),) = alerts
    assert state == "firing" and 26 < day < 38
    assert trend.drift_percent == pytest.approx(-3, abs=0.5)


def test_the_seasons_raise_nothing_while_the_thermometer_is_silent_but_a_large_loss_does():
    heating = WEATHERS["no fronts"]
    alerts, trend = follow(heating, range(25), heard=lambda day: day < 4)
    assert alerts == [] and trend.drift_std_percent > 2
    alerts, _ = follow(heating, range(9), lambda day: 1 - 0.15 * (day > 5), heard=lambda day: day < 4)
    assert [state for _, state in alerts] == ["firing"]


@pytest.mark.parametrize(
    "seen", [lambda day: True, lambda day: day % 1 < 0.5, lambda day: day % 0.25 < 0.01], ids=["all", "half", "bursts"]
)
def test_without_a_thermometer_the_daily_cycle_is_no_drift_and_a_recovery_resolves(seen):
    heating = Heating(Weather(4, fronts_c=0, season_c=0), -1)
    alerts, _ = follow(heating, range(13), lambda day: 1 - 0.04 * ((day > 4) & (day < 9)), seen=seen, temperature=None)
    assert [state for _, state in alerts] == ["firing", "resolved"]
    assert 5 < alerts[0][0] < 7 and 10 < alerts[1][0] < 12


def test_one_day_of_queues_is_no_drift():
    heating = Heating(Weather(4, fronts_c=0, season_c=0), -1)
    assert follow(heating, range(7), lambda day: 1 + 0.03 * ((day > 3) & (day < 4)))[0] == []


def test_a_thermometer_added_later_keeps_the_reference_and_owns_up_to_its_unknown_temperature():
    heating, state = WEATHERS["fronts and sun"], TrendState()
    _, before = follow(heating, range(3), state=state, temperature=None)
    alerts, after = follow(heating, range(40, 45), state=state)
    assert (alerts, after.compensation, after.reference_kn) == ([], "active", before.reference_kn)
    assert after.drift_std_percent > 2
