"""What the JSON formats share: a message holds items, each of which is a block or a row of some device."""

from collections.abc import Collection, Sequence

from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads import json_paths
from shm_daemon.readers.payloads.json_paths import MISSING, Path, spell
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet
from shm_daemon.readers.payloads.times import to_seconds


class JsonItems(Format):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.timed = self.layout.time != NO_TIME
        self.samples_path, self.time_path = self.path(self.layout.samples), self.path(self.layout.time)
        self._items_path, self._device_path = self.path(self.layout.items), self.path(self.layout.device)

    def path(self, text: str | None) -> Path:
        return json_paths.to_path(text, device=self.source.device, channel=self.source.channel)

    def devices(self, packet: Packet) -> Collection[str]:
        return packet.parsed(json_paths.by_device, self._items_path, self._device_path) if self.layout.device else ()

    def items(self, packet: Packet) -> Sequence[object]:
        """Those of this sensor's device."""
        found = packet.parsed(json_paths.items, self._items_path)
        if found is None:
            if "{device}" in (self.layout.items or ""):
                return ()
            raise AbsentError(f"nothing at {spell(self._items_path)}; check payload.items")
        if self.layout.device:
            return packet.parsed(json_paths.by_device, self._items_path, self._device_path).get(self.source.device, ())
        return found

    def refuse_absence(self, path: Path) -> None:
        """Where the path holds the device's id, a message without it is another device's."""
        if "{device}" not in (self.layout.samples or ""):
            raise AbsentError(f"no samples at {spell(path)}; check channel and payload.samples")

    def seconds(self, value: object) -> float:
        if value is MISSING:
            cure = f"name its place with payload.time, or give payload.time: {NO_TIME}"
            raise PayloadError(f"no time at {spell(self.time_path)}; {cure}")
        return to_seconds(value, self.layout)
