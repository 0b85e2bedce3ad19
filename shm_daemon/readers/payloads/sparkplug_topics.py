"""The topics of Sparkplug B."""

from typing import NamedTuple, Self

NAMESPACE = "spBv1.0"


class SparkplugTopic(NamedTuple):
    """``spBv1.0/<group>/<kind>/<node>``, with ``/<device>`` for a device behind the node."""

    group: str
    kind: str
    node: str
    device: str | None = None

    @classmethod
    def parse(cls, topic: str) -> Self | None:
        if not topic.startswith(f"{NAMESPACE}/"):
            return None
        levels = topic.split("/")[1:]
        return cls(*levels) if len(levels) in (3, 4) else None

    @classmethod
    def of_sensor(cls, topic: str) -> Self:
        """From a sensor's topic, which the configuration has checked."""
        return cls(*topic.split("/")[1:])

    @property
    def node_filter(self) -> str:
        """The filter for all that the node and its devices send. They share one sequence of numbers."""
        return f"{NAMESPACE}/{self.group}/+/{self.node}/#"

    def of_node(self, kind: str) -> str:
        """The node's topic of this kind. ``kind`` is without its first letter, such as ``BIRTH``."""
        return f"{NAMESPACE}/{self.group}/N{kind}/{self.node}"

    def own(self, kind: str) -> str:
        """The device's topic of this kind, or the node's if there is no device."""
        if self.device is None:
            return self.of_node(kind)
        return f"{NAMESPACE}/{self.group}/D{kind}/{self.node}/{self.device}"
