"""JSON rows: each sample has its own time. ThingsBoard is a preset of this."""

from collections.abc import Sequence

from shm_daemon.readers.payloads.json_items import JsonItems
from shm_daemon.readers.payloads.json_paths import MISSING, Path, find, to_samples
from shm_daemon.readers.payloads.readings import Packet, Reading, Rows, Run


class JsonRows(JsonItems):
    def read(self, packet: Packet) -> Sequence[Reading]:
        return self.rows(self.items(packet), self.samples_path)

    def rows(self, items: Sequence[object], path: Path, unit: str | None = None) -> Sequence[Reading]:
        """A row without the channel is about something else, such as the battery."""
        found = [(item, value) for item in items if (value := find(item, path)) is not MISSING]
        if not found:
            if items:
                self.refuse_absence(path)
            return ()
        samples = to_samples([value for _, value in found])
        if not self.timed:
            return (Run(None, samples, unit=unit),)
        return (Rows([self.seconds(find(item, self.time_path)) for item, _ in found], samples, unit),)
