import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from shm_daemon.config import site as model
from shm_daemon.config.document import MAX_FILE_BYTES
from shm_daemon.config.loader import load_config
from shm_daemon.config.members import AlertsConfig, CableConfig
from shm_daemon.model.mechanics import Cable, Calibration
from shm_daemon.util.errors import InputError

ROOT = Path(__file__).parents[2]
BASE = """\
site: harbour
cables:
  - id: S12
    length_m: 120
    mass_kg_per_m: 60
    sensors:
      - {id: a, rate_hz: 50}
"""
DECK = "structures:\n  - id: deck\n    sensors: [{id: d, rate_hz: 20}]\n"
NODE = "      - {id: %s, rate_hz: 50, topic: gw, channel: z, payload: {%s}}\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8"):
        Path("c.yaml").write_bytes(text.encode(encoding))
        return load_config("c.yaml")

    return load


@pytest.fixture
def mistakes(load):
    def mistakes(text, encoding="utf-8"):
        with pytest.raises(InputError) as refusal:
            load(text, encoding)
        return str(refusal.value).splitlines()

    return mistakes


def test_the_minimal_example():
    config = load_config(ROOT / "config/minimal.yaml")
    (cable,) = config.cables
    assert cable.properties == Cable(120, 60)
    assert (config.broker.host, config.broker.port, config.warnings) == ("127.0.0.1", 1883, [])
    assert config.sensor_topic(cable.sensors[0]) == "shm/harbour/sensors/S12-a"


def test_the_bridge_example():
    config = load_config(ROOT / "config/bridge.yaml")
    cables = {cable.id: cable for cable in config.cables}
    assert (cables["S12"].alerts.force_low_kn, cables["S12"].alerts.force_change_percent) == (3400, 5)
    assert cables["S12"].window == model.WindowConfig(length_s=60, hop_s=5, lateness_s=5)
    assert cables["S18"].properties.calibration == Calibration(5060, 0.718)
    assert config.sensor_topic(cables["S12"].sensors[1]) == "gateway-2/node-17/z"


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/configuration.md").read_text()
    keys = {key for section in model.Section.__subclasses__() for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`.]{key}[`.]", manual)} == set()


@pytest.mark.parametrize("name", ["01", "NO", "1.10", "0x1F", "1e3", "12:30", "2026-01-01", "on", "Süd 1", "索12"])
def test_ids_stay_as_typed(load, name):
    assert load(BASE.replace("S12", name)).cables[0].id == name


@pytest.mark.parametrize("number", ["6e1", "60.", "060", "+60", "6_0", "'60'", ".6E+2"])
def test_numbers_are_decimal_in_any_spelling(load, number):
    assert load(BASE.replace("60", number)).cables[0].mass_kg_per_m == 60


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_windows_files(load, encoding):
    assert load(("# Brücke\n" + BASE).replace("\n", "\r\n"), encoding) == load(BASE)


def test_a_code_page_in_a_value_is_not_guessed(mistakes):
    assert mistakes(BASE.replace("S12", "Süd"), "cp1252") == [
        "c.yaml:3: this line is not UTF-8 text; save the file as UTF-8"
    ]


def test_merges_null_and_empty_sections(load):
    text = BASE.replace("- id: S12", "- &first\n    id: S12\n    design_force_kn: 4000\n    alerts:")
    first, second = load(
        text + "  - {<<: *first, id: S13, design_force_kn: null, sensors: [{id: b, rate_hz: 9}]}\n"
    ).cables
    assert (first.design_force_kn, first.alerts) == (4000, AlertsConfig())
    assert (second.id, second.length_m, second.design_force_kn) == ("S13", 120, None)


def test_every_mistake_comes_at_once(mistakes):
    text = BASE.replace("length_m", "lenght_m") + (
        "    mass_kg_per_m: 61\n"
        "    alerts: {force_low_kn: 5000, force_high_kn: 4000}\n"
        "  - id: S12\n"
        "    length_m: -1\n"
        "    sensors: [{id: a, rate_hz: fast}]\n"
    )
    assert mistakes(text) == [
        "c.yaml:4: cables[0].lenght_m: unknown key; did you mean 'length_m'?",
        "c.yaml:8: cables[0].mass_kg_per_m: the key is given twice (see line 5)",
        "c.yaml:9: cables[0].alerts.force_low_kn: 5000 must be below force_high_kn, which is 4000 (see line 9)",
        "c.yaml:10: cables[1].id: the cable id 'S12' is already in use (see line 3)",
        "c.yaml:10: cables[1].mass_kg_per_m: this key is required",
        "c.yaml:11: cables[1].length_m: must be greater than 0, not '-1'",
        "c.yaml:12: cables[1].sensors[0].id: the sensor id 'a' is already in use (see line 7)",
        "c.yaml:12: cables[1].sensors[0].rate_hz: must be a number such as 4300 or 0.5, with no unit or comma, "
        "not 'fast'",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (BASE.replace("120", value), ":4: .*length_m: must be a")
            for value in ("true", ".nan", ".inf", "1e999", "1,5", "[1]")
        ),
        *(
            (BASE.replace("S12", value), ":3: .*id: .*must not")
            for value in ("a/b", "a+", "a#", r'"a\0"', r'"a\e[2J"', '" a"')
        ),
        (BASE.replace("mass_kg_per_m", "mass"), ":5: .*did you mean 'mass_kg_per_m'"),
        (BASE + "    force_low_kn: 3000\n", ":8: .*belongs under cables.alerts"),
        (BASE + "    alerts:\n      force_low_kn:\n", ":9: .*force_low_kn: has no value"),
        (BASE + "    ends: fixed\n", ":8: .*must be 'pinned' or 'clamped', not 'fixed'"),
        (BASE + "    window: {hop_s: 90}\nwindow: {length_s: 60}\n", r":8: .*hop of 90 s.*\(see line 9\)"),
        (BASE + "window: {length_s: 60, hop_s: 90}\n", ":8: window.hop_s"),
        (BASE + "broker: {host: 'mqtt://hub:1883'}\n", ":8: broker.host: .*no scheme or port"),
        (BASE + "broker: {port: 70000}\n", ":8: broker.port: must be at most 65535"),
        (BASE + "http: {port: 80.5}\n", ":8: http.port: must be a whole number"),
        (BASE + "      - {id: b, rate_hz: 50, topic: x/+/z}\n", ":8: .*wildcard"),
        (BASE + "      - {id: b, rate_hz: 50, topic: $share/g/x}\n", ":8: .*shared"),
        (BASE + "      - {id: b, rate_hz: 50, topic: shm/harbour/sensors/a}\n", ":8: .*already in use"),
        (BASE + "      - {id: b, rate_hz: 50, topic: shm/harbour/status}\n", ":8: .*publishes"),
        (BASE.replace("- {id: a, rate_hz: 50}", "[]"), ":6: .*at least one sensor"),
        ("site: a\ncables: []\n", ":2: cables: .*at least one cable"),
        ("site: a\n", ":1: cables: .*at least one cable or structure"),
        (BASE.replace("cables", "cable"), ":2: cable: .*did you mean 'cables'"),
        (BASE + DECK.replace("deck", "S12"), r":9: structures\[0\].id: .*already in use \(see line 3\)"),
        (BASE + DECK.replace("id: d,", "id: a,"), ":10: .*sensor id 'a' is already in use"),
        (BASE + DECK.replace("20", "20, topic: shm/harbour/sensors/a"), ":10: .*already in use"),
        (BASE + DECK.replace("20", "20, topic: shm/harbour/structures/x"), ":10: .*publishes"),
        (BASE + DECK + "    window: {length_s: 60, hop_s: 90}\n", ":11: .*hop of 90 s"),
        (BASE + DECK + "    alerts: {mode_shift_percent: 2, mode_shift_warning_percent: 3}\n", ":11: .*must be below"),
        (BASE + "    temperature: air/+\n", ":8: .*temperature.topic: a wildcard"),
        (BASE + "    temperature: shm/{site}/air\n", ":8: .*{site} is filled in only for sensors"),
        (BASE + "    temperature:\n", ":8: .*temperature.topic: this key is required"),
        (BASE + "    temperature: {topic: shm/harbour/cables/S12/force}\n", ":8: .*publishes"),
        (BASE + NODE % ("b", "format: influx") + "    temperature: gw\n", r":9: .*must be in JSON \(see line 8\)"),
        (BASE + NODE % ("b", "device: id") + NODE % ("c", "device: id") + "    temperature: gw\n", ":10: .*mixed"),
        ("- a\n", ":1: the file must be a section of keys"),
        (BASE + "\tends: pinned\n", ":8: not valid YAML.*not tabs"),
        (BASE + "---\nsite: b\n", ":8: not valid YAML"),
        (BASE + "broker: *absent\n", ":8: not valid YAML.*alias"),
        (BASE + "broker: !include b.yaml\n", ":8: the tag '!include'"),
        (BASE + "\0", ":8: .*U\\+0000"),
        ("a: " + "[" * 100_000, ":1: .*nest"),
        ("a: &a [*a]", "refers to itself"),
        ("a: &a {<<: *a}", "refers to itself"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "once aliases are expanded",
        ),
        ("#" * (MAX_FILE_BYTES + 1), "at most 4 MiB"),
    ],
    ids=lambda value: value[-30:].encode("unicode_escape").decode(),
)
def test_one_mistake_gives_one_line(mistakes, text, message):
    (line,) = mistakes(text)
    assert re.search(message, line)
    assert line.isprintable()


def test_a_temperature_may_be_its_topic_alone(load):
    assert load(BASE + "    temperature: air/1\n") == load(BASE + "    temperature: {topic: air/1}\n")


def test_structures_alone_take_the_sensors_defaults_but_not_the_cables_window(load):
    site = "site: a\nwindow: {length_s: 60}\nsensor_defaults: {topic: 'n/{sensor}'}\n"
    config = load(site + DECK + "    window: {hop_s: 90}\n")
    (deck,) = config.members
    assert (config.sensor_topic(deck.sensors[0]), deck.window.length_s) == ("n/d", None)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: cannot read"):
        load_config(tmp_path / "absent.yaml")


def test_models_built_in_python_are_checked_too():
    cable = {"id": "a", "length_m": 1, "mass_kg_per_m": 1, "sensors": [{"id": "a", "rate_hz": 50}]}
    with pytest.raises(ValidationError, match="already in use"):
        model.Config(site="a", cables=[cable, cable])
    for wrong in (True, float("nan"), float("inf")):
        with pytest.raises(ValidationError):
            model.CableConfig(**cable | {"length_m": wrong})


@pytest.mark.parametrize(
    ("given", "modes"), [("1.08", ((1, 1.08),)), ("{3: 3.25, '2': 2.16}", ((2, 2.16), (3, 3.25))), ("null", ())]
)
def test_known_frequencies_and_a_damper(load, given, modes):
    (cable,) = load(f"{BASE}    frequency_hz: {given}\n    damper: {{position_m: 3.6}}\n").cables
    assert (cable.properties.known_modes, cable.properties.damper_position_m) == (modes, 3.6)
    assert CableConfig.model_validate(cable.model_dump()) == cable


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("frequency_hz: 1,08", "no unit or comma"),
        ("frequency_hz: 0", "greater than 0"),
        ("frequency_hz: [1.08, 2.16]", "does not say which modes"),
        ("frequency_hz: {}", "by mode number"),
        ("frequency_hz: 2:2.16,3:3.25", "with the braces"),
        ("frequency_hz: {2:2.16}", "a space after the colon"),
        ("frequency_hz: {2: 2,16}", "not 2,16"),
        ("frequency_hz: {0: 1.08}", "from 1 to 40, not '0'"),
        ("frequency_hz: {41: 45}", "from 1 to 40, not '41'"),
        ("frequency_hz: {2.16: 2}", "from 1 to 40, not '2.16'"),
        ("frequency_hz: {2: 2.16, 02: 2.2}", "mode 2 is given twice"),
        ("frequency_hz: {2: 2.16 Hz}", "mode 2 must be a number"),
        ("frequency_hz: {2: 3.25, 3: 2.16}", "must rise"),
        ("frequency_hz: {1: 1.08, 2: 4.3}", "in proportion"),
        ("damper: {position_m: 116.4}", "from the nearer anchorage"),
    ],
)
def test_a_wrong_frequency_or_damper_is_told_with_its_place(mistakes, line, cause):
    (found,) = mistakes(f"{BASE}    {line}\n")
    assert found.startswith(f"c.yaml:8: cables[0].{line.partition(':')[0]}: ") and cause in found
