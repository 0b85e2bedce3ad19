"""The topics on which a cable or structure has results. Any other that is retained for it is left over."""

from collections.abc import Iterator

from shm_daemon.config.members import CableConfig
from shm_daemon.config.site import Member
from shm_daemon.model.topics import (
    fatigue_topic,
    force_topic,
    modes_topic,
    sensor_health_topic,
    signature_topic,
    structure_health_topic,
    trend_topic,
)


def health_topic(site: str, member: Member, sensor: str) -> str:
    topic = sensor_health_topic if isinstance(member, CableConfig) else structure_health_topic
    return topic(site, member.id, sensor)


def result_topics(site: str, member: Member) -> Iterator[str]:
    for sensor in member.sensors:
        yield health_topic(site, member, sensor.id)
    if not isinstance(member, CableConfig):
        yield modes_topic(site, member.id)
        return
    yield force_topic(site, member.id)
    yield signature_topic(site, member.id)
    if member.has_trend:
        yield trend_topic(site, member.id)
    if member.fatigue:
        yield fatigue_topic(site, member.id)
