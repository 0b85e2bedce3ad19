"""Loads a configuration file, or lists all that is wrong with it in the words of someone who edits the file."""

from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from shm_daemon.config.conflicts import KeyPath, Problem, find_conflicts
from shm_daemon.config.document import Document, read_document
from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Config
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import nearest, printable, suggestion

# What a value must be, by the type of pydantic's error.
_EXPECTED = {
    "greater_than": "greater than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "less than {lt:g}",
    "less_than_equal": "at most {le:g}",
    "finite_number": "a finite number",
    "float_type": "a number",
    "int_type": "a whole number",
    "literal_error": "{expected}",
    "model_type": "a section of keys, written as 'key: value'",
    "path_type": "a path",
    "string_type": "text",
    "tuple_type": "a list, with '- ' before each entry",
}


def load_config(path: str | Path) -> Config:
    """Load and check a file. Raises InputError with one line for each mistake, as ``file:line: key: cause``."""
    document = read_document(Path(path))
    mistakes = [(line, key, f"the key is given twice (see line {first})") for key, line, first in document.repeats]
    problems = list(find_conflicts(document.data))
    try:
        config = Config.model_validate(document.data, context={"folder": Path(path).absolute().parent})
    except ValidationError as error:
        problems += explain_errors(error, Config)
    else:
        if not mistakes:
            return config
    for problem in problems:
        mistakes.append((document.line(problem.path), problem.path, problem.cause + _see_line(document, problem.other)))
    mistakes.sort(key=lambda mistake: mistake[0])
    raise InputError("\n".join(printable(f"{path}:{line}: {_key_prefix(key)}{cause}") for line, key, cause in mistakes))


def find_cable(config: Config, cable_id: str) -> CableConfig:
    """The cable that ``--cable`` names."""
    cables = {cable.id: cable for cable in config.cables}
    if cable_id not in cables:
        raise InputError(f"--cable: the configuration has no cable {cable_id!r}; {suggestion(cable_id, cables)}")
    return cables[cable_id]


def explain_errors(error: ValidationError, model: type[BaseModel]) -> list[Problem]:
    """Pydantic's findings, as one problem for each mistake.

    Conflicts between keys are left to ``find_conflicts``, which can place them.
    """
    details = [detail for detail in error.errors() if detail["type"] != "conflict"]
    # A misspelt key is one mistake, although the key that was meant is then missing too.
    meant = set()
    for detail in details:
        if detail["type"] == "extra_forbidden":
            section, key = detail["loc"][:-1], str(detail["loc"][-1])
            meant.add((*section, nearest(key, _keys_at(model, section))))
    return [
        Problem(detail["loc"], _cause(detail, model))
        for detail in details
        if not (detail["type"] == "missing" and detail["loc"] in meant)
    ]


def _cause(detail: ErrorDetails, model: type[BaseModel]) -> str:
    kind, path, context = detail["type"], detail["loc"], detail.get("ctx", {})
    if kind == "missing":
        return "this key is required"
    if kind == "extra_forbidden":
        return _unknown_key(model, path)
    if kind == "value_error":
        return str(context["error"])
    if kind in _EXPECTED:
        subject = "" if path else "the file "
        return f"{subject}must be {_EXPECTED[kind].format(**context)}, not {_describe(detail['input'])}"
    return detail["msg"]


def _unknown_key(model: type[BaseModel], path: KeyPath) -> str:
    key, keys = str(path[-1]), _keys_at(model, path[:-1])
    homes = [home for home, section in _sections(model) if key in section.model_fields]
    if homes:
        return f"unknown key here; it belongs {' or '.join(homes)}, so check its indentation"
    if key == "password":
        return "a password does not belong in this file; name its place with broker.password_file or password_env"
    if key.isdigit():
        return "unknown key; a comma ends a value inside { }, so write numbers as 4300 or 0.5"
    if ":" in key:
        return "unknown key; put a space after the colon"
    return f"unknown key; {suggestion(key, keys)}"


def _describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a section of keys"
    if value is None or value == "":
        return "empty"
    return f"{value:g}" if isinstance(value, float) else repr(value)[:40]


def _section_in(annotation: object) -> type[BaseModel] | None:
    """The model inside an annotation such as ``Model | None`` or ``tuple[Model, ...]``."""
    candidates = get_args(annotation) or (annotation,)
    return next((item for item in candidates if isinstance(item, type) and issubclass(item, BaseModel)), None)


def _keys_at(model: type[BaseModel], path: KeyPath) -> list[str]:
    """The keys of the section at ``path``."""
    for key in path:
        if isinstance(key, str):
            model = _section_in(model.model_fields[key].annotation) or model
    return list(model.model_fields)


def _sections(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """Every section from ``model`` down, with its place in words."""
    yield f"under {prefix[:-1]}" if prefix else "at the top level", model
    for key, field in model.model_fields.items():
        if section := _section_in(field.annotation):
            yield from _sections(section, f"{prefix}{key}.")


def _see_line(document: Document, other: KeyPath | None) -> str:
    return f" (see line {document.line(other)})" if other else ""


def _key_prefix(path: KeyPath) -> str:
    """A path as it starts a message, such as ``cables[0].id: ``."""
    spelled = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
    return f"{spelled[1:]}: " if spelled else ""
