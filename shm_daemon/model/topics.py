"""The MQTT topics that the daemon publishes on, and a message on one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Message:
    """An MQTT message. On one received, ``retain`` means that it is an old one, which the broker kept from before."""

    topic: str
    payload: bytes
    retain: bool = False


def force_topic(site: str, cable: str) -> str:
    return f"shm/{site}/cables/{cable}/force"


def signature_topic(site: str, cable: str) -> str:
    return f"shm/{site}/cables/{cable}/signature"


def trend_topic(site: str, cable: str) -> str:
    return f"shm/{site}/cables/{cable}/trend"


def fatigue_topic(site: str, cable: str) -> str:
    return f"shm/{site}/cables/{cable}/fatigue"


def modes_topic(site: str, structure: str) -> str:
    return f"shm/{site}/structures/{structure}/modes"


def alert_topic(site: str, cable: str, rule: str) -> str:
    return f"shm/{site}/alerts/{cable}/{rule}"


def site_alert_topic(site: str, rule: str) -> str:
    """The cable's level is empty: ``alerts/+/+`` matches it, and no cable can have that id."""
    return alert_topic(site, "", rule)


def sensor_health_topic(site: str, cable: str, sensor: str) -> str:
    return f"shm/{site}/cables/{cable}/health/{sensor}"


def structure_health_topic(site: str, structure: str, sensor: str) -> str:
    return f"shm/{site}/structures/{structure}/health/{sensor}"


def status_topic(site: str) -> str:
    return f"shm/{site}/status"
