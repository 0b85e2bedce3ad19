"""JSON blocks in any layout: a list of samples with one time. OpenEEW is a preset of this."""

from collections.abc import Sequence

from shm_daemon.readers.payloads.json_items import JsonItems
from shm_daemon.readers.payloads.json_paths import MISSING, Path, find, load, spell, to_samples
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import Packet, Run, quoted


class JsonRuns(JsonItems):
    def read(self, packet: Packet) -> Sequence[Run]:
        # A bare list of lists is one item, such as [[x, y, z], …], if the path starts by going through it.
        whole = self.samples_path[:1] == ("*",) and not self.layout.items
        items = [packet.parsed(load)] if whole and not self.layout.device else self.items(packet)
        runs = []
        for item in items:
            if (values := find(item, self.samples_path)) is MISSING:
                continue
            if not isinstance(values, list):
                raise PayloadError(f"{spell(self.samples_path)} is no list; for rows, set payload.format: json_rows")
            t = self.seconds(_near(packet, item, self.time_path)) if self.timed else None
            runs.append(Run(t, to_samples(values), self._rate(packet, item)))
        if items and not runs:
            self.refuse_absence(self.samples_path)
        return runs

    def _rate(self, packet: Packet, item: object) -> float | None:
        if not self.layout.rate:
            return None
        path = self.path(self.layout.rate)
        if (value := _near(packet, item, path)) is MISSING:
            raise PayloadError(f"no rate at {spell(path)}; check payload.rate")
        try:
            return float(to_samples([value])[0])
        except PayloadError:
            raise PayloadError(f"the rate {quoted(value)} is not a number; check payload.rate") from None


def _near(packet: Packet, item: object, path: Path) -> object:
    """The item's value, or else the one that the message gives for all of its items."""
    if (own := find(item, path)) is not MISSING or not isinstance(root := packet.parsed(load), dict):
        return own
    return find(root, path)
