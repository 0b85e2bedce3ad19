from datetime import date

import pytest
import yaml
from openpyxl import Workbook

from shm_daemon.cli.main import main
from shm_daemon.config.loader import load_config

HEADER = "Cable,Length (m),Mass (kg/m),Design force (kN)\n"
PLAIN = HEADER + "01,120.5,60,4300\nNO,80,45.25,2700\n"
CABLES = [("01", 120.5, 60, 4300), ("NO", 80, 45.25, 2700)]


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def init(content, *flags, encoding="utf-8"):
        if content is not None:
            (tmp_path / "North Bridge.csv").write_bytes(content.encode(encoding))
        return main(["init", "North Bridge.csv", "--out", "site.yaml", *(flags or ("--rate", "50"))])

    return init


def cables():
    return [(c.id, c.length_m, c.mass_kg_per_m, c.design_force_kn) for c in load_config("site.yaml").cables]


SCHEDULES = {
    "plain": PLAIN,
    "German": "Seilliste;;;\r\n\r\nSeil-Nr.;Länge [m];Masse [kg/m];Seilkraft [kN]\r\n"
    "01;120,5;60;4.300\r\nNO;80;45,25;2.700",
    "thousands": PLAIN.replace("4300", '"4,300"').replace("2700", "2 700"),
    "three decimals": "id\tL\tm\tT\n01\t120.500\t60.000\t4300.000\nNO\t80.000\t45.250\t2700.000\n",
    "unit row": "Stay|Length|Mass|Force\n-|mm|t/m|MN\n01|120500|0.06|4.3\nNO|80000|0.04525|2.7\n",
    "merged header": "Cable,Geometry,,Force (MN),\n,Length (m),Mass (kg/m),Design,Breaking\n"
    "01,120.5,60,4.3,9\nNO,80,45.25,2.7,6",
    "units in cells": 'id,length,mass,force\n="01",120.5 m,60 kg/m,4.3 MN\nNO,8e1,45.25,2700 kN\n',
    "rivals": "No.,Cable,Length (m),Free length (m),Mass (kg),Mass (kg/m),Force (kN)\n"
    "1,01,123,120.5,7380,60,4300\n2,NO,83,80,3756,45.25,2700",
    "headings": PLAIN.replace("01,", "North fan\n01,").replace("NO,", f"\n{HEADER}NO,")
    + "Total,200.5,,\nRev. 2 of 2026\n",
}


@pytest.mark.parametrize("text", SCHEDULES.values(), ids=SCHEDULES)
def test_schedules_give_the_same_cables(init, text):
    assert init(text) == 0
    assert cables() == CABLES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_result_passes_check(init, encoding, capsys):
    assert init(SCHEDULES["German"].replace("NO", "Süd"), encoding=encoding) == 0
    assert main(["check", "-c", "site.yaml"]) == 0
    assert "site north-bridge" in capsys.readouterr().out
    assert [(s.id, s.rate_hz) for c in load_config("site.yaml").cables for s in c.sensors] == [
        ("01-a", 50),
        ("Süd-a", 50),
    ]


def test_ids_stay_text_for_any_reader_of_yaml(init, tmp_path):
    ids = ["01", "NO", "1.10", "6e1", "null", "~", "2026-01-02", "a: {b}", 'q"\\n', "*x", "索\u20281", "=1"]
    assert init("id;length;mass\n" + "".join(f"{name};100;50\n" for name in ids)) == 0
    assert [cable[0] for cable in cables()] == ids
    assert [cable["id"] for cable in yaml.safe_load((tmp_path / "site.yaml").read_bytes())["cables"]] == ids


def test_sensors_ends_and_limits(init):
    text = "id,length,mass,Sensor 1,Sensor 2,Rate (Hz),Ends,Low limit (kN)\n"
    text += "A,100,50,07,08,100,Fixed-fixed,3000\nB,90,50,,,,,\n"
    assert init(text, "--rate", "25", "--site", "NO") == 0
    config = load_config("site.yaml")
    assert config.site == "NO"
    assert [[(s.id, s.rate_hz) for s in c.sensors] for c in config.cables] == [
        [("07", 100), ("08", 100)],
        [("B-a", 25)],
    ]
    assert [(c.ends, c.alerts.force_low_kn) for c in config.cables] == [("clamped", 3000), ("pinned", None)]


def test_a_count_of_sensors(init):
    assert init("id,length,mass,sensors\nA,100,50,2\nB,90,50,2\n") == 0
    assert [s.id for c in load_config("site.yaml").cables for s in c.sensors] == ["A-a", "A-b", "B-a", "B-b"]


def test_a_workbook(init, capsys):
    book = Workbook()
    book.active.append(["Issued for construction"])
    sheet = book.create_sheet("Stays")
    for row in (["Stay cables"], [], HEADER.strip().split(","), [1, 120.5, 60, 4300], ["NO", 80, "45,25", 2700]):
        sheet.append(row)
    sheet["A4"].number_format = "00"
    book.save("North Bridge.csv")
    assert init(None) == 0
    assert cables() == CABLES
    sheet["A5"] = date(2026, 1, 2)
    book.save("North Bridge.csv")
    assert init(None) == 2
    assert "(Stays): row 5, column A ('Cable'): the spreadsheet has turned this id" in capsys.readouterr().err


def test_all_mistakes_come_at_once_with_row_and_column(init, capsys, tmp_path):
    rows = ["S1,120,60,4300", "S1,x,-1,", "S/3,120000,60,4300000", "S4,,,", ",50,20,", "S6,120,5,60,4300"]
    assert init(HEADER + "\n".join(rows)) == 2
    lines = capsys.readouterr().err.splitlines()
    expected = [
        ("row 3, column A", "already in use (see row 2)"),
        ("row 3, column B", "'x' is not a number"),
        ("row 3, column C", "greater than 0"),
        ("row 4, column A", "must not contain '/'"),
        ("row 4, column B", "check the header's unit"),
        ("row 4, column D", "check the units"),
        ("row 5, column B", "has no value"),
        ("row 5, column C", "has no value"),
        ("row 6, column A", "has no value"),
        ("row 7:", "more cells than the header"),
    ]
    assert [sum(place in line and cause in line for line in lines) for place, cause in expected] == [1] * len(lines)
    assert not (tmp_path / "site.yaml").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", (), "found no header"),
        (HEADER, (), "no cables under the header"),
        (PLAIN, ("--site", "a"), "give it with --rate"),
        (PLAIN, ("--site", "a/b"), "--site: 'a/b' becomes one level"),
        (PLAIN.replace("kg/m", "kg"), (), "'kg' is not a known unit of the mass per metre"),
        (PLAIN.replace("kN", "tons"), (), "'tons' is not a known unit"),
        (PLAIN.replace("Mass", "Steel"), (), "no column gives the mass per metre"),
        (PLAIN.replace("Design force (kN)", "L (m)"), (), "each seem to give the length"),
        ("id;length;mass;force\nA;120;60;4.300\n", (), "'4.300' may be 4.3 or 4300"),
        ("id,length,mass,sensor\nA,120,60,x\nB,90,60,x\n", (), "sensor id 'x' is already in use"),
    ],
)
def test_refusals(init, capsys, text, flags, message):
    assert init(text, *flags) == 2
    assert message in capsys.readouterr().err


def test_a_file_is_never_overwritten_and_standard_output_is_the_default(init, tmp_path, capsys):
    (tmp_path / "site.yaml").write_text("mine")
    assert init(PLAIN) == 2
    assert (tmp_path / "site.yaml").read_text() == "mine"
    assert main(["init", "North Bridge.csv", "--rate", "50"]) == 0
    assert len(yaml.safe_load(capsys.readouterr().out)["cables"]) == 2
