import csv
import json

import numpy as np
import pytest

from shm_daemon.cli.main import main
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedMode, SimulatedStructure

CONFIG = """\
site: harbour
cables: []
structures:
  - {id: deck, modes_hz: [6.8], sensors: [{id: a, rate_hz: 20}]}
  - {id: pylon, sensors: [{id: b, rate_hz: 20}]}
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modes = [SimulatedMode(3.0, (1.0, 0.5)), SimulatedMode(7.0, (-0.5, 1.0))]
    samples = SimulatedStructure(modes, [SimulatedSensor(20)] * 2).advance(60)
    table = np.column_stack((np.arange(1200) / 20, *samples))
    np.savetxt("deck.csv", table, "%.6f", ",", header="time_s,east,west", comments="")
    (tmp_path / "site.yaml").write_text(CONFIG)


def modes_of(capsys, *arguments):
    assert main(["analyze", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["modes"]


def test_the_modes_are_printed_and_written(capsys, tmp_path):
    assert main(["analyze", "deck.csv", "--structure", "--out", "modes.csv"]) == 0
    assert "amplitudes: east -0.50, west +1.00" in capsys.readouterr().out
    with (tmp_path / "modes.csv").open() as file:
        *_, first, second = csv.DictReader(file)
    assert (first["time_s"], first["mode"], first["quality"], second["amplitude_west"]) == ("60", "1", "good", "1")
    assert float(second["frequency_hz"]) == pytest.approx(7.0, rel=0.01)


def test_a_configured_structure_gives_its_named_modes_with_the_documented_keys(capsys, request):
    (mode,) = modes_of(capsys, "deck.csv", "--structure", "deck", "-c", "site.yaml")
    assert mode["frequency_hz"]["median"] == pytest.approx(7.0, rel=0.01)
    manual = (request.config.rootpath / "docs/analyze.md").read_text()
    assert [key for key in mode if f"`{key}`" not in manual] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-c", "site.yaml"], "say which one"),
        (["dek", "-c", "site.yaml"], "no structure 'dek'"),
        (["site.yaml"], "name the files before the flag"),
        (["--length", "120"], "--length describes a cable"),
        (["--plot", "x.png"], "--plot cannot be combined"),
        (["--out", "deck.csv"], "one of the input files"),
        (["--hop", "-1"], "--hop: "),
    ],
)
def test_bad_flags(arguments, message, capsys):
    assert main(["analyze", "deck.csv", "--structure", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_reference_records(records, capsys):
    (slab,) = modes_of(capsys, records / "measured/slab-phone.csv", "--structure")
    assert slab["frequency_hz"]["median"] == pytest.approx(17.85, rel=0.01)
    assert modes_of(capsys, records / "simulated/silent.csv", "--structure", "--hop", 30) == []
