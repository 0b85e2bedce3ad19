"""From vibration to damage, through the real tracker."""

import json

import numpy as np
import pytest
import rainflow

from shm_daemon.cli.main import main
from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.trial import run_trial
from tests.support.cables import RATE_HZ, STAY, simulate

CONFIG = """\
site: harbour
cables:
  - id: S12
    length_m: 120
    mass_kg_per_m: 60
    design_force_kn: 4320
    sensors: [{id: a, rate_hz: 50}]
    temperature: {topic: weather/deck, max_age_s: 10}
    fatigue: {steel_area_mm2: 6900, range_mpa: 160, slope: 3}
    alerts: {force_drift_percent: 5}
"""


def true_damage(force_kn):
    return sum(count * (size / 6.9 / 160) ** 3 / 2e6 for size, count in rainflow.count_cycles(force_kn))


@pytest.fixture
def analyze(tmp_path, capsys):
    def run(path, *flags):
        (tmp_path / "c.yaml").write_text(CONFIG)
        assert main(["analyze", str(path), "-c", str(tmp_path / "c.yaml"), "--cable", "S12", *flags]) == 0
        return capsys.readouterr().out

    return run


def test_the_reference_records(records, analyze):
    folder = records / "simulated"
    busy, still = (json.loads(analyze(folder / f"{name}.csv", "--json"))["fatigue"] for name in ("traffic", "steady"))
    truth = true_damage(np.loadtxt(folder / "traffic.truth.csv", delimiter=",", skiprows=1)[:, 1])
    assert busy["damage"] == pytest.approx(truth, rel=0.25)
    assert still["damage"] < 0.02 * truth


def test_analyze_tells_the_fatigue_and_misses_no_thermometer(tmp_path, analyze):
    loads, times = Loads(4000, seed=3), np.arange(150 * RATE_HZ) / RATE_HZ
    np.savetxt(tmp_path / "a.csv", np.column_stack((times, *simulate(150, loads))), "%.5f", ",")
    summary = json.loads(analyze(tmp_path / "a.csv", "--json"))
    fatigue = summary["fatigue"]
    assert fatigue["damage"] == pytest.approx(true_damage(loads(times)), rel=0.25)
    assert sum(each["cycles"] for each in fatigue["histogram"]) == fatigue["cycles"]
    assert fatigue["counted_s"] == pytest.approx(150, abs=3)
    assert summary["alerts"] == []
    text = analyze(tmp_path / "a.csv")
    assert f"{fatigue['cycles']:g} cycles" in text
    assert f"damage {fatigue['damage']:.3g}" in text
    assert f"bandwidth of {fatigue['bandwidth_hz']:#.2g} Hz" in text
    assert "no temperature is read from a file" in text


def test_a_spell_on_other_lines_leaves_no_large_range():
    """For a while the cable shows the lines of one with a third less force, which is all that a wrong lock is."""
    parts = [simulate(150), simulate(150, Loads(2700, seed=1), seed=1), simulate(150, seed=2)]
    trial = run_trial(STAY, list(np.hstack(parts)), [RATE_HZ] * 2)
    assert np.sum(trial.force_kn[trial.good] < 3300) > 100
    counter = FatigueCounter("S12", FatigueConfig(steel_area_mm2=6900, range_mpa=160, slope=3))
    for result in trial.results:
        counter.add(result)
    assert (counter.totals().max_range_mpa or 0) * 6.9 < 0.05 * 4000
    assert counter.totals().t == pytest.approx(450, abs=1)
