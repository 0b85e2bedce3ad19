import numpy as np
import pytest
from scipy.signal import welch

from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import MODE_RMS_M_PER_S2, SimulatedMode, SimulatedStructure, stepped


def test_sensors_see_one_motion_by_the_shape_across_uneven_pieces():
    sensors = [SimulatedSensor(50, noise=0), SimulatedSensor(25, noise=0)]
    structure = SimulatedStructure([SimulatedMode(3.0, (1.0, -0.5), damping=0.02)], sensors)
    pieces = [structure.advance(seconds) for seconds in [0.013, 0.5, 0.0, 3.487] * 100]
    fast, slow = (np.concatenate(each) for each in zip(*pieces, strict=True))
    assert (len(fast), len(slow)) == (20000, 10000)
    assert np.ptp(slow + 0.5 * fast[::2]) < 1e-9
    assert fast.std() == pytest.approx(MODE_RMS_M_PER_S2, rel=0.15)


def test_a_frequency_may_change():
    structure = SimulatedStructure([SimulatedMode(stepped(4.0, 300, 3.6), (1.0,), 0.003)], [SimulatedSensor(20)])
    for expected in (4.0, 3.6):
        hz, power = welch(structure.advance(300)[0], 20, nperseg=1024)
        assert hz[power.argmax()] == pytest.approx(expected, rel=0.01)


def test_the_stated_shares_are_lost_and_spiked():
    structure = SimulatedStructure([], [SimulatedSensor(100, loss=0.2, spikes=0.01)])
    samples = np.concatenate([structure.advance(0.5)[0] for _ in range(800)])
    kept = samples[np.isfinite(samples)]
    assert len(kept) / len(samples) == pytest.approx(0.8, abs=0.03)
    assert np.mean(np.abs(kept - np.median(kept)) > 5 * MODE_RMS_M_PER_S2) == pytest.approx(0.01, rel=0.3)


def test_a_shape_needs_an_entry_for_each_sensor():
    with pytest.raises(ValueError, match="needs 1 entries"):
        SimulatedStructure([SimulatedMode(1.0, (1.0, 1.0))], [SimulatedSensor(20)])
