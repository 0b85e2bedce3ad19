import re
from pathlib import Path

import pytest

from shm_daemon.cli.main import main
from shm_daemon.simulation.embedded_broker import free_port

MINIMAL = (Path(__file__).parents[2] / "config/minimal.yaml").read_text()


def check(tmp_path, capsys, text):
    (tmp_path / "c.yaml").write_text(text)
    return main(["check", "-c", str(tmp_path / "c.yaml")]), *capsys.readouterr()


def test_lists_the_cables(tmp_path, capsys):
    status, out, err = check(tmp_path, capsys, MINIMAL.replace("id: S12\n", "id: '[red]S12'\n"))
    assert (status, err) == (0, "")
    assert "1 cable, 1 sensor" in out
    assert " ".join(out.splitlines()[-1].split()) == "[red]S12 120 m 60 kg/m - 1 at 50 Hz change of 5%"


@pytest.mark.parametrize(
    ("alerts", "warned"),
    [("", True), ("force_high_kn: 5200, vibration_high_m_s2: 1", True), ("force_low_warning_kn: 3400", False)],
)
def test_it_warns_of_each_member_that_no_limit_guards(tmp_path, capsys, alerts, warned):
    deck = "structures:\n  - {id: deck, sensors: [{id: d, rate_hz: 20}]}\n"
    status, _, err = check(tmp_path, capsys, MINIMAL.replace("force_change_percent: 5", alerts) + deck)
    assert status == 0
    assert re.findall(r"warning: (.*): no limits set", err) == ["cable S12"] * warned + ["structure deck"]


def test_lists_structures_thermometers_and_fatigue(tmp_path, capsys):
    more = """\
    temperature: {topic: air, unit: F}
    fatigue: {steel_area_mm2: 6900, range_mpa: 160, slope: 4}
structures:
  - {id: deck, modes_hz: [0.4], sensors: [{id: d, rate_hz: 20}], alerts: {mode_shift_percent: 5}}
"""
    status, out, err = check(tmp_path, capsys, MINIMAL + more)
    assert (status, err) == (0, "")
    assert "1 cable, 1 structure, 2 sensors, 1 thermometer" in out
    assert [" ".join(table.splitlines()[-1].split()) for table in out.split("\n\n")[1:]] == [
        "deck near 0.4 Hz 1 at 20 Hz shift of 5%",
        "air default default F 'S12'",
        "S12 6900 mm² 160 MPa at 2,000,000 cycles, slope 4",
    ]


def test_the_commented_examples_work_when_taken_in(tmp_path, capsys):
    text = (Path(__file__).parents[2] / "config/bridge.yaml").read_text()
    status, out, err = check(tmp_path, capsys, re.sub(r"# (temperature:|fatigue:|structures:|  )", r"\1", text))
    assert (status, err) == (0, "")
    assert "1 structure, 10 sensors, 1 thermometer" in out and "Fatigue of" in out


def test_a_likely_unit_mistake_is_a_warning(tmp_path, capsys):
    status, _, err = check(tmp_path, capsys, MINIMAL.replace("120", "120000"))
    assert status == 0
    assert err == "warning: cable S12: length_m: 120000 m is unlikely; is it in mm or cm?\n"


@pytest.mark.parametrize("command", [["simulate"], ["replay", "record.csv", "--cable", "S12"]])
def test_the_publishers_refuse_a_format_that_they_do_not_write(tmp_path, capsys, command):
    (tmp_path / "c.yaml").write_text(
        MINIMAL + f"broker: {{port: {free_port()}}}\nsensor_defaults: {{payload: {{unit: g}}}}\n"
    )
    assert main([*command, "-c", str(tmp_path / "c.yaml")]) == 2
    assert "only the default JSON blocks" in capsys.readouterr().err


def test_mistakes_go_to_standard_error(tmp_path, capsys):
    status, out, err = check(tmp_path, capsys, MINIMAL + "brocker: {}\n")
    assert (status, out) == (2, "")
    assert "did you mean 'broker'?" in err


def test_a_token_that_run_would_refuse_is_a_warning(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PAGE_TOKEN", "short")
    path = tmp_path / "site.yaml"
    cable = "{id: S1, length_m: 120, mass_kg_per_m: 60, sensors: [{id: a, rate_hz: 50}]}"
    path.write_text(f"site: x\nhttp: {{token_env: PAGE_TOKEN}}\ncables: [{cable}]\n")
    assert main(["check", "-c", str(path)]) == 0
    assert "warning: http.token_env: the token must be" in capsys.readouterr().err
