import numpy as np
import pytest
from scipy import signal

from shm_daemon.model.mechanics import Cable, string_frequency_hz
from shm_daemon.simulation.cable import Excitation, SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads

STAY = Cable(120, 60)
STEADY = Loads(4000, traffic=0)


def in_pieces(simulated, count, seconds):
    return [np.concatenate(pieces) for pieces in zip(*(simulated.advance(seconds) for _ in range(count)), strict=True)]


def test_sensors_of_any_rate_see_the_modes_at_multiples_of_the_fundamental():
    rates = (50, 31.25)
    records = in_pieces(SimulatedCable(STAY, STEADY, [SimulatedSensor(rate) for rate in rates]), 400, 0.7)
    fundamental = string_frequency_hz(STAY, 4000)
    for rate, record in zip(rates, records, strict=True):
        assert len(record) == 280 * rate
        frequencies, power = signal.welch(record, rate, nperseg=2048)
        for mode in range(1, 11):
            band = np.abs(frequencies - mode * fundamental) < 0.4
            assert frequencies[band][np.argmax(power[band])] == pytest.approx(mode * fundamental, abs=0.04)


def test_pieces_join_without_a_jump():
    excitation = Excitation(modes=1, damping=1e-9)
    simulated = SimulatedCable(STAY, STEADY, [SimulatedSensor(50, noise=0)], excitation=excitation)
    (record,) = in_pieces(simulated, 30, 0.33)
    np.testing.assert_allclose(np.diff(record, 4), 0, atol=2e-4)


def test_the_stated_share_is_lost():
    (record,) = in_pieces(SimulatedCable(STAY, STEADY, [SimulatedSensor(50, loss=0.3)]), 100, 10)
    assert np.isnan(record).mean() == pytest.approx(0.3, abs=0.04)


def test_loads_do_not_depend_on_how_they_are_asked_for():
    loads = Loads(4000, seed=3, break_at_s=500)
    times = np.arange(0, 1000, 0.5)
    force = loads(times)
    np.testing.assert_allclose(np.concatenate([loads(piece) for piece in np.split(times, 50)]), force)
    assert force[times < 500].min() == pytest.approx(4000, rel=1e-3)
    assert force[times >= 500].min() == pytest.approx(3680, rel=1e-3)
    assert force.max() > 4200
