"""Stands in for a site's sensors: publishes blocks as they would, at any speed."""

import asyncio
import secrets
import time
from collections.abc import Iterable

from shm_daemon.config.filters import has_wildcard
from shm_daemon.config.secrets import load_credentials
from shm_daemon.config.site import Config, Member
from shm_daemon.model.blocks import Block
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.connection import connect
from shm_daemon.readers.payloads import json_block
from shm_daemon.util.errors import InputError
from shm_daemon.util.tasks import race

# What sensors usually send in one message.
BLOCK_S = 1.0


def check_publishable(config: Config, members: Iterable[Member]) -> None:
    """Raise InputError unless the daemon would read our payloads as those of these members' sensors."""
    for sensor in (sensor for member in members for sensor in member.sensors):
        source = config.source(sensor)
        if not source.native or has_wildcard(source.topic):
            cause = "a wildcard in its topic" if source.native else f"a payload of its own ({source.format})"
            raise InputError(
                f"sensor {sensor.id!r} has {cause}, and this command publishes only the default JSON blocks; "
                "use a copy of the configuration with no sensor_defaults, topic, device, channel or payload"
            )


async def publish_blocks(config: Config, blocks: Iterable[Block | Message], speed: float) -> int:
    """Publish each block once its last sample is due, and return their count when the broker has them all.

    A message among them follows the block before it at once.
    """
    topics = {sensor.id: config.sensor_topic(sensor) for member in config.members for sensor in member.sensors}
    load_credentials(config.broker)  # A missing secret is a wrong configuration, not an absent broker.
    count = 0
    # Under the daemon's client id, or another publisher's, the broker would throw that one out.
    async with connect(config.broker, f"shm-sensors-{secrets.token_hex(4)}") as session:
        started = time.monotonic()
        first_t = None
        for block in blocks:
            if isinstance(block, Message):
                await session.publish(block)
                continue
            first_t = block.t if first_t is None else first_t
            wait_s = started + (block.end - first_t) / speed - time.monotonic()
            await (race(asyncio.sleep(wait_s), session.watch()) if wait_s > 0 else asyncio.sleep(0))
            for part in _split(block):
                await session.publish(Message(topics[block.sensor], json_block.encode(part)))
                count += 1
        await session.flush()
    return count


def _split(block: Block) -> Iterable[Block]:
    for first in range(0, len(block.samples), json_block.SAFE_SAMPLES):
        samples = block.samples[first : first + json_block.SAFE_SAMPLES]
        yield Block(block.sensor, block.t + first / block.rate_hz, block.rate_hz, samples)
