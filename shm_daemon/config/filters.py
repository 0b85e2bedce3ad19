"""MQTT topic filters: which of them overlap, and how to subscribe to many without overlap."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


def has_wildcard(topic: str) -> bool:
    return "+" in topic or "#" in topic


class FilterTree(Generic[_Item]):
    """Items stored under topic filters, with one node for each level of a filter.

    A topic is a filter with no wildcard, so one search serves for both.
    """

    def __init__(self) -> None:
        self._items: list[_Item] = []
        self._children: dict[str, FilterTree[_Item]] = {}

    def add(self, pattern: str, item: _Item) -> None:
        node = self
        for level in pattern.split("/"):
            node = node._children.setdefault(level, FilterTree())
        node._items.append(item)

    def overlapping(self, pattern: str) -> Iterator[_Item]:
        """The items whose filter has a topic in common with ``pattern``."""
        nodes = [self]
        for level in pattern.split("/"):
            if level == "#":
                while nodes:
                    node = nodes.pop()
                    yield from node._items
                    nodes += node._children.values()
            following = []
            for node in nodes:
                yield from node._under_hash()
                names = node._children if level == "+" else (level, "+")
                following += [node._children[name] for name in names if name in node._children and name != "#"]
            if not following:
                return
            nodes = following
        for node in nodes:
            yield from node._items
            yield from node._under_hash()  # a/# takes in a itself

    def _under_hash(self) -> list[_Item]:
        """The items whose filter ends in ``#`` just below this node."""
        return self._children["#"]._items if "#" in self._children else []


def without_overlap(patterns: Iterable[str]) -> tuple[str, ...]:
    """Filters that cover ``patterns``, with no topic under two of them, since a broker may deliver that twice."""
    tree: FilterTree[str] = FilterTree()
    kept: dict[str, None] = {}
    for pattern in patterns:
        while others := {other for other in tree.overlapping(pattern) if other in kept}:
            for other in others:
                pattern = _covering(pattern, other)
                del kept[other]
        if pattern not in tree.overlapping(pattern):
            tree.add(pattern, pattern)
        kept[pattern] = None
    return tuple(kept)


def _covering(one: str, other: str) -> str:
    """The narrowest filter that takes in both of two filters that overlap."""
    levels: list[str] = []
    for a, b in zip(one.split("/"), other.split("/"), strict=False):
        if "#" in (a, b):
            return "/".join([*levels, "#"])
        levels.append(a if a == b else "+")
    return "/".join(levels if one.count("/") == other.count("/") else [*levels, "#"])
