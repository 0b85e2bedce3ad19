import pytest

from shm_daemon.trend.state import ThermometerState
from shm_daemon.trend.thermometer import Thermometer


def heard(*readings):
    thermometer = Thermometer(1800, ThermometerState())
    for t, celsius in readings:
        thermometer.add(t, celsius)
    return thermometer


def test_a_force_gets_the_reading_of_its_own_time():
    thermometer = heard((0, 10), (600, 11), (1200, 12))
    assert [thermometer.at(t).celsius for t in (-100, 599, 600, 2999)] == [10, 10, 11, 12]
    assert thermometer.at(3001) is thermometer.at(-1801) is None


def test_each_lag_has_gone_63_percent_of_a_step_after_its_own_time():
    thermometer = heard((0, 10), *((t, 12) for t in range(600, 16000, 600)))
    assert [thermometer.at(600 + lag_s).lagged_c[i] for i, lag_s in enumerate((300, 3600, 14400))] == pytest.approx(
        [11.264] * 3, abs=1e-3
    )


@pytest.mark.parametrize(("readings", "celsius"), [((85, 10.5), 10.5), ((85, -40), 10), ((16, 16.5), 16.5)])
def test_a_jump_counts_only_when_the_next_reading_bears_it_out(readings, celsius):
    thermometer = heard((0, 10), *zip((60, 120), readings, strict=True))
    assert (thermometer.at(100).celsius, thermometer.at(120).celsius) == (10, celsius)


@pytest.mark.parametrize("stray_t", [590, 600, -1e8, 4e9])
def test_a_repeat_or_a_reading_from_another_time_does_not_stop_the_next(stray_t):
    thermometer = heard((0, 10), (600, 11), (stray_t, 11), (1200, 12))
    assert thermometer.at(1300).celsius == 12


def test_it_says_why_there_is_no_temperature():
    assert "not been heard" in heard().trouble(0)
    assert "7200 s after" in heard((7200, 10)).trouble(0)
    assert "7200 s before" in heard((0, 10)).trouble(7200)
