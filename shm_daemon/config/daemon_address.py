"""Finds a running daemon from its configuration file, even if that has mistakes elsewhere.

The daemon goes on under its old configuration when the file is spoilt, and an operator must still get through to it.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from shm_daemon.config.document import parse_document, read_text
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.loader import load_config
from shm_daemon.config.site import Config
from shm_daemon.config.values import Identifier, Location
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import nearest, printable

_TYPES: dict[str, Any] = {"site": Identifier, "state_dir": Location, "http": HttpConfig}
# A key and what follows it, however it is indented, quoted or parted from its value.
_KEY_LINE = re.compile(r"""\s*["']?([\w-]+)["']?\s*[:=\s]\s*(.*)""")


@dataclass(frozen=True)
class DaemonAddress:
    """The keys that lead to a daemon, and the file's ``mistakes`` as ``load_config`` words them.

    If there are mistakes, ``config`` has no members, and its ``site`` may be empty.
    """

    config: Config
    mistakes: str = ""


def find_daemon(path: Path) -> DaemonAddress:
    """Read the daemon's address from the file at ``path``.

    Raises InputError if the file has mistakes and gives neither one ``state_dir`` nor an ``http`` section.
    """
    try:
        return DaemonAddress(load_config(path))
    except InputError as error:
        mistakes = str(error)
    text = read_text(path)
    found = {key: _only_value(key, text, path) for key in _TYPES}
    if not (found["state_dir"] or found["http"]):
        hint = printable(f"{path}: no single state_dir can be read from it either, so the daemon cannot be found")
        raise InputError(f"{mistakes}\n{hint}")
    given = {key: value for key, value in found.items() if value}
    return DaemonAddress(Config.model_construct(site="").model_copy(update=given), mistakes)


def _only_value(key: str, text: str, path: Path) -> object:
    """The value of ``key`` if the file gives just one. A guess between two could send a command to another site."""
    values: list[object] = []
    adapter: TypeAdapter[object] = TypeAdapter(_TYPES[key])
    for data in list(_from_lines(key, text, path)) or [_parsed(key, text, path)]:
        with suppress(ValidationError):
            value = adapter.validate_python(data, context={"folder": path.absolute().parent})
            if value not in values:
                values.append(value)
    return values[0] if len(values) == 1 else None


def _from_lines(key: str, text: str, path: Path) -> Iterator[object]:
    """What stands after each line's ``key``, or failing that after a misspelling of it, read apart from the rest."""
    lines = [re.sub(r"^\s+", lambda blank: " " * len(blank[0].expandtabs()), line) for line in text.splitlines()]
    key_lines = [(number, match) for number, line in enumerate(lines) if (match := _KEY_LINE.match(line))]
    other_keys = Config.model_fields.keys() - {key}
    spelling = nearest(key, {match[1] for _, match in key_lines} - other_keys)
    for number, match in key_lines:
        if match[1] == spelling:
            line = f"{key}: {match[2].rstrip()}"
            section = "\n".join([line, *_indented_under(lines, number)])
            # The line alone, then with what is indented under it, then the whole file.
            yield _parsed(key, line.removesuffix(","), path) or _parsed(key, section, path) or _parsed(key, text, path)


def _indented_under(lines: list[str], number: int) -> Iterator[str]:
    """The lines that are indented under this one."""
    return takewhile(lambda line: _indent(line) > _indent(lines[number]), lines[number + 1 :])


def _indent(line: str) -> float:
    """The line's indentation. It is infinite for a blank line or a comment, which belong to any section."""
    content = line.lstrip()
    return len(line) - len(content) if content and not content.startswith("#") else float("inf")


def _parsed(key: str, text: str, path: Path) -> object:
    """The value of ``key`` in the YAML ``text``, or None."""
    try:
        data = parse_document(text, path).data
    except InputError:
        return None
    return data.get(key) if isinstance(data, dict) else None
