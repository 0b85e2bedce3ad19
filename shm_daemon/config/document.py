"""Reads a YAML file as plain data, with the line of every key."""

from dataclasses import dataclass, field
from pathlib import Path

import yaml

from shm_daemon.config.conflicts import KeyPath
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import detect_unicode

MAX_FILE_BYTES = 4 * 2**20  # Room for about ten thousand cables.
MAX_DEPTH = 20  # Levels of nesting; a valid file has six.
MAX_VALUES = 500_000  # With aliases expanded, since a few lines of them can stand for billions of values.

_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_STANDARD_TAGS = "tag:yaml.org,2002:"


# The C parser, which PyYAML's wheels include, reads a large bridge about ten times faster.
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class Document:
    """A parsed YAML file.

    ``data`` holds dicts, lists, the text of each scalar as typed, and None for ``null``. ``repeats`` lists each key
    that a mapping gives again: its path, its line, and the line where it first stood.
    """

    data: object = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    repeats: list[tuple[KeyPath, int, int]] = field(default_factory=list)

    def line(self, path: KeyPath) -> int:
        """The line of ``path``, or of the section that should have held it."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 1)


def read_document(path: Path) -> Document:
    return parse_document(read_text(path), path)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the configuration: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: a configuration may be at most {MAX_FILE_BYTES // 2**20} MiB")
    # Bytes of a code page are harmless in a comment. In a value they are refused, since a guess could change a topic.
    return content.decode(detect_unicode(content) or "utf-8", errors="replace")


def parse_document(text: str, path: Path) -> Document:
    """Parse YAML ``text``, or raise InputError. ``path`` is only for the messages."""
    if forbidden := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, forbidden.start()) + 1
        raise InputError(f"{path}:{line}: remove the unprintable character U+{ord(forbidden[0]):04X}")
    try:
        _check_shape(text, path)
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(path, text, error)) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None
    builder = _Builder(path)
    builder.document.data = "" if root is None else builder.build(root, (), _line(root), 0)
    return builder.document


def _check_shape(text: str, path: Path) -> None:
    """Refuse too deep or too large a file before the composer runs, since that recurses and keeps every node."""
    depth = values = 0
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.NodeEvent):
            values += 1
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if values > MAX_VALUES and event.start_mark:
            raise InputError(f"{path}:{event.start_mark.line + 1}: more than {MAX_VALUES:,} keys and values")
        if depth > MAX_DEPTH and event.start_mark:
            raise InputError(f"{path}:{event.start_mark.line + 1}: nested more than {MAX_DEPTH} levels deep")


def _syntax_message(path: Path, text: str, error: yaml.MarkedYAMLError) -> str:
    """YAML's own message, with advice for the usual causes."""
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    message = f"{path}:{line}: not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        message += f" ({error.context}, line {error.context_mark.line + 1})"
    typed = "".join(text.splitlines()[line - 1 : line])
    indentation = typed[: len(typed) - len(typed.lstrip())]
    if indentation.strip(" "):
        message += "; indent with ordinary spaces, not tabs"
    elif "\xa0" in text:
        where = text.count("\n", 0, text.index("\xa0")) + 1
        message += f"; replace the no-break space in line {where} with an ordinary one"
    elif typed.startswith("```"):
        message += "; remove the ``` around the configuration"
    return message


def _line(node: yaml.Node) -> int:
    return int(node.start_mark.line) + 1


class _Builder:
    """Turns YAML's nodes into a ``Document``. It expands aliases and merge keys, within the limits."""

    def __init__(self, file: Path) -> None:
        self.document = Document()
        self._file = file
        self._values = 0

    def build(self, node: yaml.Node, path: KeyPath, line: int, depth: int) -> object:
        self._visit(node, depth)
        self.document.lines[path] = line
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, index), _line(item), depth + 1) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            entries = self._entries(node, path, depth).items()
            return {key: self.build(value, (*path, key), at, depth + 1) for key, (at, value) in entries}
        return None if node.tag == _NULL and node.value else node.value

    def _entries(self, node: yaml.Node, path: KeyPath, depth: int) -> dict[str, tuple[int, yaml.Node]]:
        """A mapping's keys with their lines and values. Its own keys win over merged ones."""
        if not isinstance(node, yaml.MappingNode):
            raise self._error(node, "only a section of keys can be merged with <<")
        own: dict[str, tuple[int, yaml.Node]] = {}
        merged: dict[str, tuple[int, yaml.Node]] = {}
        for key, value in node.value:
            self._visit(key, depth)
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a plain name")
            if key.tag == _MERGE:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    self._visit(source, depth)
                    merged = self._entries(source, path, depth + 1) | merged
            elif key.value in own:
                self.document.repeats.append(((*path, key.value), _line(key), own[key.value][0]))
            else:
                own[key.value] = (_line(key), value)
        return merged | own

    def _visit(self, node: yaml.Node, depth: int) -> None:
        """Count the node, and refuse it if it is beyond the limits or cannot be read."""
        self._values += 1
        if depth > MAX_DEPTH:
            raise self._error(node, f"aliases nest more than {MAX_DEPTH} levels deep, or one refers to itself")
        if self._values > MAX_VALUES:
            raise self._error(node, f"more than {MAX_VALUES:,} keys and values once aliases are expanded")
        if isinstance(node, yaml.ScalarNode) and "\ufffd" in node.value:
            raise self._error(node, "this line is not UTF-8 text; save the file as UTF-8")
        if not node.tag.startswith(_STANDARD_TAGS):
            raise self._error(node, f"the tag {node.tag!r} is not supported; quote a value that starts with !")

    def _error(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(f"{self._file}:{_line(node)}: {cause}")
