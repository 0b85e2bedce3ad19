import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from shm_daemon.cli.main import main
from shm_daemon.config.schema import json_schema

EXAMPLES = Path(__file__).parents[2] / "config"
MINIMAL = (EXAMPLES / "minimal.yaml").read_text()
VALIDATOR = Draft202012Validator(json_schema())


def test_the_command_prints_a_valid_schema_with_every_key_described(capsys):
    assert main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    Draft202012Validator.check_schema(schema)
    keys = [pair for section in (schema, *schema["$defs"].values()) for pair in section["properties"].items()]
    assert [key for key, value in keys if not value.get("description")] == []


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_takes_the_examples(path):
    VALIDATOR.validate(json.loads(json.dumps(yaml.safe_load(path.read_text()))))  # An editor's keys are text.


def test_takes_what_yaml_makes_of_a_valid_file():
    text = MINIMAL.replace("id: S12\n", "id: 01\n").replace("S12-a", "NO").replace(": 60", ": 6e1")
    more = "broker: {protocol: 5, tls: }\nwindow:\nstate_dir: null\nsensor_defaults: {payload: {time_unit: µs}}\n"
    VALIDATOR.validate(yaml.safe_load(text + more))


def test_takes_a_topic_for_a_temperature_and_structures_for_cables():
    VALIDATOR.validate(yaml.safe_load(MINIMAL + "    temperature: air/1\n"))
    VALIDATOR.validate({"site": "a", "structures": [{"id": "deck", "sensors": [{"id": "d", "rate_hz": 20}]}]})
    assert not VALIDATOR.is_valid({"site": "a", "cables": []})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("length_m", "lenght_m"),
        ("120", "-120"),
        ("120", "120 m"),
        ("120", "120\n    frequency_hz: [1.1, 2.2]"),
        ("120", "120\n    frequency_hz: {'41': 45}"),
        ("120", "120\n    frequency_hz: {'2': -2}"),
        ("120", "120\n    damper: 3.6"),
        ("site: harbour", "site: a/b"),
        ("site: harbour", "site: a\nbroker: {port: 70000}"),
        (", rate_hz: 50", ""),
        ("rate_hz: 50", "rate_hz: 50, payload: {format: xml}"),
        ("\n      - {id: S12-a, rate_hz: 50}", " []"),
    ],
)
def test_refuses_a_wrong_file(old, new):
    assert not VALIDATOR.is_valid(yaml.safe_load(MINIMAL.replace(old, new)))
