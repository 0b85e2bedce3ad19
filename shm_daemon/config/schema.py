"""The JSON Schema of a configuration file.

An editor guesses each scalar's type by YAML's rules, while we read the text as typed. So the schema also takes what
an editor makes of a valid file: the id ``01`` as a number, ``6e1`` as text, and a bare heading as null.
"""

from typing import Any

from shm_daemon.config.descriptions import DESCRIPTIONS
from shm_daemon.config.payload import SPELLINGS
from shm_daemon.config.site import Config
from shm_daemon.config.values import NUMBER, to_number

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_INHERITED = {"SensorConfig": DESCRIPTIONS["SensorDefaults"]}
_IDS = ("id", "site")


def json_schema() -> Schema:
    root = Config.model_json_schema()
    for name, section in (("Config", root), *root["$defs"].items()):
        descriptions = {**_INHERITED.get(name, {}), **DESCRIPTIONS.get(name, {})}
        for note in ("title", "description"):
            section.pop(note, None)
        for key, value in section["properties"].items():
            section["properties"][key] = plain = _as_typed(value)
            if description := descriptions.get(key) or value.get("description"):
                plain["description"] = description
            if key in _IDS:
                plain["pattern"] = "^[^/+#]+$"
            if plain.get("type") == "array" and key in section.get("required", ()):
                plain["minItems"] = 1
        if name != "Config" and "required" not in section:
            section["type"] = ["object", "null"]
    root["$defs"]["TemperatureConfig"]["type"] = ["object", "string"]  # the topic alone
    root["anyOf"] = [{"required": [key], "properties": {key: {"minItems": 1}}} for key in ("cables", "structures")]
    return {"$schema": _DIALECT, "title": "shm-daemon configuration", **root}


def _as_typed(value: Schema) -> Schema:
    options = [option for option in value.get("anyOf", ()) if option.get("type") != "null"]
    nullable = len(options) < len(value.get("anyOf", ()))
    if len(options) == 1:
        value = {key: item for key, item in value.items() if key != "anyOf"} | options[0]
    plain = {_BOUNDS.get(key, key): item for key, item in value.items() if key not in ("title", "format")}
    if plain.get("default") is None or isinstance(plain["default"], dict):
        plain.pop("default", None)
    kind = plain.get("type")
    if "enum" in plain:
        choices = plain["enum"]
        spellings = [other for other, choice in SPELLINGS.items() if choice in choices]
        numbers = [to_number(choice) for choice in choices if NUMBER.fullmatch(choice)]
        plain["enum"] = [*choices, *spellings, *numbers, *[None] * nullable]
        del plain["type"]
    elif kind in ("number", "integer"):
        plain |= {"type": [kind, "string", *["null"] * nullable], "pattern": f"^{NUMBER.pattern}$"}
    elif kind == "string":
        plain["type"] = ["string", "number", "boolean", *["null"] * nullable]
    elif nullable:
        return {"anyOf": [plain, {"type": "null"}]}
    return plain
