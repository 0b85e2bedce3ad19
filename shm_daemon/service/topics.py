"""The topics on which a cable or structure has results. Any other that is retained for it is left over."""

from collections.abc import Iterator

from shm_daemon.config.cables import CableConfig
from shm_daemon.config.model import Member
from shm_daemon.formats import messages


def health_topic(site: str, member: Member, sensor: str) -> str:
    topic = messages.sensor_health_topic if isinstance(member, CableConfig) else messages.structure_health_topic
    return topic(site, member.id, sensor)


def result_topics(site: str, member: Member) -> Iterator[str]:
    for sensor in member.sensors:
        yield health_topic(site, member, sensor.id)
    if not isinstance(member, CableConfig):
        yield messages.modes_topic(site, member.id)
        return
    yield messages.force_topic(site, member.id)
    yield messages.signature_topic(site, member.id)
    if member.has_trend:
        yield messages.trend_topic(site, member.id)
    if member.fatigue:
        yield messages.fatigue_topic(site, member.id)
