import csv
import json
import re
import shutil
import sys

import numpy as np
import pytest

from shm_daemon.cli.main import main
from shm_daemon.model.mechanics import Cable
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
        ([*CABLE, "--plot", "out.jpg"], "ends in .png"),
        ([*CABLE, "--plot", "x.png", "--out", "./x.png"], "the same file"),
        (["c.yaml", *CABLE, "--out", "out.csv"], "with several files, give a folder"),
        ([*CABLE, "--columns", "z", "--out", "out.csv"], "no column 'z'"),
    ],
)
def test_bad_flags_exit_with_2_and_write_nothing(record, config, tmp_path, capsys, flags, message):
    assert main(["analyze", record, *flags]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert [file.read_text() for file in tmp_path.iterdir()] == [CONFIG]


def summaries(capsys):
    out, err = capsys.readouterr()
    return [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()], err


def test_json_has_the_documented_keys_and_names_a_stuck_sensor(record, tmp_path, capsys, request):
    table = np.loadtxt(record, delimiter=",")
    table[:, 2] = 0.5
    np.savetxt(tmp_path / "x.csv", np.delete(table, np.s_[500:525], 0), "%.5f", ",", header="time_s,a [g],b/2")
    assert main(["analyze", str(tmp_path / "x.csv"), *CABLE, "--json"]) == 0
    (summary,), _ = summaries(capsys)
    assert summary["force_kn"]["median"] == pytest.approx(4000, rel=0.01)
    assert (summary["gap_count"], summary["longest_gap_s"], summary["error"]) == (1, 0.5, None)
    assert [(each["unit"], list(each["faults"])) for each in summary["channels"]] == [("g", []), (None, ["stuck"])]
    manual = (request.config.rootpath / "docs/analyze.md").read_text()
    assert [key for key in (*summary, *summary["channels"][0], *summary["alerts"][0]) if f"`{key}`" not in manual] == []


@pytest.fixture
def archive(record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("may", "june"):
        (tmp_path / folder).mkdir()
        shutil.copy(record, tmp_path / folder / "x.csv")
    (tmp_path / "may/bad.csv").write_text("nothing\n")
    return ["analyze", "may/x.csv", "may/bad.csv", "june/x.csv", "./may/x.csv", *CABLE, "--json", "--out", "out"]


def check_archive(tmp_path, capsys):
    (may, bad, june), err = summaries(capsys)
    assert [each["file"] for each in (may, bad, june)] == ["may/x.csv", "may/bad.csv", "june/x.csv"]
    assert may["force_kn"]["median"] == june["force_kn"]["median"] == pytest.approx(4000, rel=0.01)
    assert "no rows of numbers" in bad["error"]
    assert bad["error"] in err
    written = sorted(path for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert written == [tmp_path / "out" / folder / "x.csv.force.csv" for folder in ("june", "may")]
    assert len(rows_in(written[0])) > 90


def test_many_files_go_on_past_a_bad_one(archive, tmp_path, capsys):
    assert main(archive) == 2
    check_archive(tmp_path, capsys)


def test_many_files_on_a_cluster(archive, tmp_path, capsys):
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "local_directory": tmp_path / "dask",
    }
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    ) as cluster:
        assert main([*archive, "--scheduler", cluster.scheduler_address]) == 2
        assert cluster.scheduler.n_tasks == 3
    check_archive(tmp_path, capsys)


@pytest.mark.parametrize(
    ("module", "flags"), [("matplotlib", ["--plot", "x.png"]), ("distributed", ["--scheduler", ""])]
)
def test_a_missing_extra_is_one_line(record, monkeypatch, capsys, module, flags):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["analyze", record, *CABLE, *flags]) == 2
    assert re.fullmatch(f"{flags[0]} .* pip install .*{module}.*\n", capsys.readouterr().err)


def test_a_terminal_gets_a_bar_and_the_results_stay_on_standard_output(record, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["analyze", record, *CABLE, "--json"]) == 0
    (summary,), err = summaries(capsys)
    assert summary["rate_hz"] == 50
    assert "Analysing" in err


def test_every_export_gives_the_force_of_the_clean_record(records, tmp_path):
    forces = {}
    for path in (records / "exports").iterdir():
        rate = ["--rate", "50"] * (path.name == "no-header.txt")
        assert main(["analyze", str(path), *CABLE, *rate, "--out", str(tmp_path / "out.csv")]) == 0
        forces[path.name] = np.array([float(row["force_kn"]) for row in rows_in(tmp_path / "out.csv")])
    assert len(forces) > 1
    for name, force in forces.items():
        error = np.sqrt(np.mean((force / forces["clean.csv"] - 1) ** 2))
        assert error < (0.005 if name == "rows-dropped.csv" else 0.002), name


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--frequency", "1,08", "no unit or comma"),
        ("--frequency", "2:2.16,3", "as 2:2.16,3:3.25"),
        ("--frequency", "2:2.16,2:3.25", "given twice"),
        ("--frequency", "3:2.16,2:3.25", "must rise"),
        ("--damper-position", "0", "greater than 0"),
        ("--damper-position", "116.4", "nearer anchorage"),
    ],
)
def test_a_wrong_frequency_or_damper_names_its_flag(flag, value, cause, capsys):
    assert main(["analyze", "record.csv", *CABLE, flag, value]) == 2
    assert re.fullmatch(f"{flag}: .*{cause}.*\n", capsys.readouterr().err)


def test_the_models_error_and_the_signature(record, capsys):
    assert main(["analyze", record, *CABLE, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert 0 < summary["force_model_std_kn"] < 0.05 * summary["force_kn"]["median"]
    assert summary["signature"][0]["frequency_hz"] / summary["signature"][0]["mode"] == pytest.approx(1.076, rel=0.01)
    assert (summary["findings"], summary["advice"]) == (None, None)


def test_two_modes_give_findings_until_their_numbers_are_given(tmp_path, capsys):
    t, noise = np.arange(50 * 150) / 50, np.random.default_rng(0).normal(size=50 * 150)
    path = save(tmp_path / "two.csv", [np.sin(2 * np.pi * 2.152 * t) + np.sin(2 * np.pi * 3.228 * t) + noise])
    assert main(["analyze", path, *CABLE]) == 0
    out = capsys.readouterr().out
    assert re.search(r"Peaks +2\.15\d, 3\.2\d+ Hz", out) and re.search("Advice .*--frequency once a tap test", out)
    assert main(["analyze", path, *CABLE, "--frequency", "2:2.16,3:3.25", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["force_kn"]["median"] == pytest.approx(4000, rel=0.02)


def test_a_frequency_far_from_the_design_force_is_doubted(capsys):
    main(["analyze", "missing.csv", *CABLE, "--design-force", "4000", "--frequency", "2.16"])
    assert re.match("warning: --frequency: .*a higher mode", capsys.readouterr().err)
