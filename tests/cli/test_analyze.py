import csv
import re

import numpy as np
import pytest

from shm_daemon.cable.properties import Cable
from shm_daemon.cli.main import main
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor

CABLE = ["--length", "120", "--mass", "60"]
CONFIG = """\
site: harbour
cables:
  - {id: S12, length_m: 120, mass_kg_per_m: 60, sensors: [{id: a, rate_hz: 50}], alerts: {force_low_kn: 4400}}
"""


def save(path, samples):
    np.savetxt(path, np.column_stack((np.arange(len(samples[0])) / 50, *samples)), "%.5f", ",")
    return str(path)


def rows_in(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """90 s of a cable at 4000 kN."""
    cable = SimulatedCable(Cable(120, 60), lambda t: np.full(len(t), 4000.0), [SimulatedSensor(50)] * 2)
    return save(tmp_path_factory.mktemp("record") / "cable.csv", cable.advance(90))


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text(CONFIG)
    return ["-c", "c.yaml", "--cable", "S12"]


def test_the_force_through_time(record, tmp_path, capsys):
    assert main(["analyze", record, *CABLE, "--out", str(tmp_path / "out.csv")]) == 0
    rows = rows_in(tmp_path / "out.csv")
    times, forces = (np.array([float(row[name]) for row in rows]) for name in ("time_s", "force_kn"))
    assert list(rows[0])[:5] == ["time_s", "force_kn", "force_std_kn", "frequency_hz", "quality"]
    assert (times[0], times[-1]) == (0, pytest.approx(90, abs=0.5))
    assert np.diff(times).max() < 1 / float(rows[0]["frequency_hz"])
    assert np.median(forces) == pytest.approx(4000, rel=0.01)
    out, err = capsys.readouterr()
    assert float(re.search(r"Force +(\d+) kN", out)[1]) == pytest.approx(np.median(forces), abs=1)
    assert "90 s at 50 Hz" in out
    assert err == ""


def test_a_configured_cable_shows_its_alerts(record, config, capsys):
    assert main(["analyze", record, *config, "--hop", "10"]) == 0
    assert capsys.readouterr().out.count("force_low firing") == 1


@pytest.mark.parametrize("count", [10, 4000])
def test_noise_is_a_result_with_a_reason(tmp_path, capsys, count):
    path = save(tmp_path / "noise.csv", np.random.default_rng(0).normal(size=(1, count)))
    assert main(["analyze", path, *CABLE, "--out", str(tmp_path / "out.csv")]) == 0
    rows = rows_in(tmp_path / "out.csv")
    assert {(row["force_kn"], row["force_std_kn"], row["frequency_hz"], row["quality"]) for row in rows} == {
        ("", "", "", "none")
    }
    assert re.search(r"Why +\d+% of the time: \w+ \w+", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "describe the cable"),
        (["--length", "120"], "--mass: this flag is required"),
        (["--length", "0", "--mass", "nan"], "--length: must be greater than 0.*\n--mass: must be a number"),
        ([*CABLE, "--ends", "fixed"], "--ends: must be 'pinned' or 'clamped'"),
        ([*CABLE, "--calibration-force", "4000"], "--calibration-frequency: this flag is required"),
        ([*CABLE, "--window", "10", "--hop", "20"], "--hop: .*must not be longer"),
        (["-c", "c.yaml"], "go together"),
        (["-c", "c.yaml", "--cable", "s12"], "did you mean 'S12'"),
        (["-c", "c.yaml", "--cable", "S12", "--mass", "1"], "--mass cannot be combined"),
        (["-c", "c.yaml", "--cable", "S12", "--out", "c.yaml"], "one of the input files"),
        ([*CABLE, "--columns", "z", "--out", "out.csv"], "no column 'z'"),
    ],
)
def test_bad_flags_exit_with_2_and_write_nothing(record, config, tmp_path, capsys, flags, message):
    assert main(["analyze", record, *flags]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert [file.read_text() for file in tmp_path.iterdir()] == [CONFIG]
