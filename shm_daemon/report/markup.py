"""HTML and SVG as text. Whatever is not already ``Markup`` is escaped, so no user's text can become an element."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias

from shm_daemon.util.text import printable

# A name of up to this many letters stays on one line of a table.
SHORT_NAME = 12

_BLOCKS = frozenset({"section", "tr", "p", "li", "figure", "h1", "h2", "h3"})


class Markup(str):
    __slots__ = ()


Content: TypeAlias = "str | Iterable[Content] | None"


def join(content: Content) -> Markup:
    if content is None or isinstance(content, Markup):
        return content or Markup()
    return Markup(escape(printable(content)) if isinstance(content, str) else "".join(map(join, content)))


def tag(name: str, /, *content: Content, **attributes: str | float | None) -> Markup:
    """In an attribute's name, ``_`` stands for a hyphen, or is left out at the end."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{join(value) if isinstance(value, str) else format(value, ".5g")}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{pairs}>{join(content)}</{name}>" + "\n" * (name in _BLOCKS))


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], layout: str) -> Markup:
    """``layout`` has a letter for each column: n for a name, t for text, w for words on one line, f for a figure."""

    def line(cell: str, cells: Sequence[Content]) -> Markup:
        kinds = ("n w" if layout[0] == "n" and len(join(cells[0])) <= SHORT_NAME else layout[0], *layout[1:])
        return tag("tr", (tag(cell, each, class_=kind) for each, kind in zip(cells, kinds, strict=True)))

    return tag("table", tag("thead", line("th", header)), tag("tbody", (line("td", row) for row in rows)))


def note(*content: Content) -> Markup:
    return tag("p", content, class_="note")
