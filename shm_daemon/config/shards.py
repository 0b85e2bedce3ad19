"""Shards: the division of a site's cables and structures among daemons, and the names that keep them apart."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from shm_daemon.config.site import Config

_PREFIX = "shard-"


@dataclass(frozen=True)
class Shard:
    """Shard ``number`` of ``count``, from 1. Its names hold the number alone, so they outlast a change of the count."""

    number: int
    count: int

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"

    @property
    def name(self) -> str:
        return f"{_PREFIX}{self.number}"


def shard_of(cable: str, count: int) -> Shard:
    """The shard that has a cable or structure, by rendezvous hashing.

    Each shard hashes the id with its own number, and the highest wins. So a new shard takes cables, and no others move.
    Daemons of different releases must agree on this, so it can never change.
    """
    hashes = {number: hashlib.sha256(f"{number}/{cable}".encode()).digest() for number in range(1, count + 1)}
    return Shard(max(hashes, key=hashes.__getitem__), count)


def client_id(config: Config) -> str:
    return config.broker.client_id or f"shm-daemon-{config.site}"


def share_of(config: Config, shard: Shard | None) -> Config:
    """The configuration with the shard's members, which may be none, and its own client id and ``state_dir``."""
    if shard is None:
        return config
    members = [member for member in config.members if shard_of(member.id, shard.count) == shard]
    broker = config.broker.model_copy(update={"client_id": f"{client_id(config)}-{shard.name}"})
    state_dir = config.state_dir / shard.name if config.state_dir else None
    return config.with_members(members).model_copy(update={"broker": broker, "state_dir": state_dir})


def state_folders(state_dir: Path) -> list[Path]:
    """The folder of a daemon that has the whole site, and that of each shard that has ever run here."""
    return [state_dir, *sorted(state_dir.glob(f"{_PREFIX}[0-9]*"))]
