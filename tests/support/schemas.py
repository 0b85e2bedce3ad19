"""The published JSON Schemas, held against messages."""

import json
from functools import cache
from pathlib import Path

from jsonschema import Draft202012Validator

FOLDER = Path(__file__).parents[2] / "schemas"


@cache
def _validator(name):
    schema = json.loads((FOLDER / f"{name}.schema.json").read_text())
    Draft202012Validator.check_schema(schema)
    # A consumer must take keys that it does not know, but each key of ours must be described.
    for part in (schema, *schema.get("$defs", {}).values()):
        part["additionalProperties"] = False
    return Draft202012Validator(schema)


def check_message(name, body):
    _validator(name).validate(body)
    return body
