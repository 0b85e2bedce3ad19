import numpy as np
import pytest
from matplotlib.image import imread

from shm_daemon.analysis.pipeline import cable_events
from shm_daemon.analysis.plot_data import COLUMNS, ForceHistory, Outline, Spectrogram, scan
from shm_daemon.analysis.rows import ForceRows
from shm_daemon.cli.main import main
from shm_daemon.config.members import CableConfig
from shm_daemon.model.mechanics import Cable
from shm_daemon.readers.files import Record
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor


def record_of(samples):
    chunks = np.array_split(samples, 7, axis=1)
    return Record("test", ("a",), 50.0, None, samples.shape[1] / 50, lambda: iter(chunks))


@pytest.fixture(scope="module")
def samples():
    cable = SimulatedCable(Cable(120, 60), lambda t: np.full(len(t), 4000.0), [SimulatedSensor(50, loss=0.05)])
    return np.array(cable.advance(80))


def test_repairs_are_drawn_in_the_units_of_the_record():
    count = 10 * COLUMNS
    truth = 9.81 + 0.2 * np.sin(2 * np.pi * 5 * np.arange(count) / 50 + 0.3)
    raw = truth + np.random.default_rng(0).normal(0, 0.002, count)
    raw[5000:5020], raw[7005] = np.nan, 50.0
    outline, spectrogram = Outline(1, count), Spectrogram(1, count, 50.0, 500, 10.0)
    scan(record_of(raw[None]), 3000, outline, spectrogram)
    assert np.flatnonzero(outline.mended[0]).tolist() == [500, 501, 700]
    assert np.flatnonzero(outline.rejected[0]).tolist() == [700]
    np.testing.assert_allclose(outline.high[0], truth.max(), atol=0.02)
    np.testing.assert_allclose(spectrogram.finish().argmax(axis=0) * spectrogram.step_hz, 5, atol=0.05)


def test_the_history_holds_the_force_and_the_modes(samples):
    cable = CableConfig(id="S1", length_m=120, mass_kg_per_m=60, sensors=[{"id": "a", "rate_hz": 50}])
    history, rows = ForceHistory(cable, 80.0), ForceRows()
    for item in cable_events(record_of(samples), cable, history.tracker):
        for row in rows.add(item):
            history.add(row)
    assert np.nanmedian(history.means()[1]) == pytest.approx(4000, rel=0.01)
    assert len(history.ratios) >= 3
    assert [np.nanmedian(ratios) for ratios in history.ratios.values()] == pytest.approx(list(history.ratios), rel=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [4000, 3])
def test_any_label_and_any_length_can_be_drawn(tmp_path, samples, count):
    path = tmp_path / "$x_^$.csv"
    np.savetxt(path, samples.T[:count], "%.5f", header="$\\通道$ [g]", comments="", encoding="utf-8")
    assert main(["analyze", str(path), "--length", "120", "--mass", "60", "--rate", "50", "--plot", str(tmp_path)]) == 0
    picture = imread(f"{path}.png")
    assert picture.shape[:2] == (1350, 1500)
    orange = (np.abs(picture[:400, :, :3] - (0.94, 0.54, 0)) < 0.1).all(axis=2)
    assert (orange.sum() > 500) == (count == 4000)
