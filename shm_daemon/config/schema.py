"""The JSON Schema of a configuration file.

An editor guesses each scalar's type by YAML's rules, while we read the text as typed. So the schema also takes what
an editor makes of a valid file: the id ``01`` as a number, ``6e1`` as text, and a bare heading as null.
"""

from typing import Any

from shm_daemon.config.payload import SPELLINGS
from shm_daemon.config.site import Config
from shm_daemon.config.values import NUMBER, to_number

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_IDS = ("id", "site")


def json_schema() -> Schema:
    """Pydantic's schema of ``Config``, widened to what an editor sees."""
    root = Config.model_json_schema()
    _adapt_keys(root)
    for section in root["$defs"].values():
        _adapt_keys(section)
        if "required" not in section:
            section["type"] = ["object", "null"]
    root["$defs"]["TemperatureConfig"]["type"] = ["object", "string"]  # the topic alone
    root["anyOf"] = [{"required": [key], "properties": {key: {"minItems": 1}}} for key in ("cables", "structures")]
    return {"$schema": _DIALECT, "title": "shm-daemon configuration", **root}


def _adapt_keys(section: Schema) -> None:
    # The class's name and docstring are for developers.
    section.pop("title", None)
    section.pop("description", None)
    for key, value in section["properties"].items():
        description = value.pop("description", None)
        adapted = _as_typed(value)
        if description:
            adapted["description"] = description
        if key in _IDS:
            adapted["pattern"] = "^[^/+#]+$"
        if adapted.get("type") == "array" and key in section.get("required", ()):
            adapted["minItems"] = 1
        section["properties"][key] = adapted


def _as_typed(value: Schema) -> Schema:
    """One key's schema, with every type that YAML may guess for a valid value."""
    options = [option for option in value.get("anyOf", ()) if option.get("type") != "null"]
    nullable = len(options) < len(value.get("anyOf", ()))
    if len(options) == 1:
        value = {key: item for key, item in value.items() if key != "anyOf"} | options[0]
    plain = {_BOUNDS.get(key, key): item for key, item in value.items() if key not in ("title", "format")}
    if plain.get("default") is None or isinstance(plain["default"], dict):
        plain.pop("default", None)
    kind = plain.get("type")
    null_type = ["null"] if nullable else []
    if "enum" in plain:
        choices = plain["enum"]
        spellings = [other for other, choice in SPELLINGS.items() if choice in choices]
        numbers = [to_number(choice) for choice in choices if NUMBER.fullmatch(choice)]
        plain["enum"] = [*choices, *spellings, *numbers]
        if nullable:
            plain["enum"].append(None)
        del plain["type"]
    elif kind in ("number", "integer"):
        plain |= {"type": [kind, "string", *null_type], "pattern": f"^{NUMBER.pattern}$"}
    elif kind == "string":
        plain["type"] = ["string", "number", "boolean", *null_type]
    elif nullable:
        return {"anyOf": [plain, {"type": "null"}]}
    return plain
