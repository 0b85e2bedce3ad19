"""Campbell Scientific's CSIJSON: JSON rows whose columns and units are named in the message's head."""

from collections.abc import Sequence

from shm_daemon.readers.payloads.json_paths import find, load
from shm_daemon.readers.payloads.json_rows import JsonRows
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import EXCERPT_CHARACTERS, AbsentError, Packet, Reading
from shm_daemon.util.text import suggestion


class CsiJson(JsonRows):
    def read(self, packet: Packet) -> Sequence[Reading]:
        fields = find(packet.parsed(load), ("head", "fields"))
        if not isinstance(fields, list) or not all(isinstance(field, dict) for field in fields):
            raise PayloadError("no list at 'head.fields', so the columns are unknown")
        if not (items := self.items(packet)):
            return ()
        names, channel = [field.get("name") for field in fields], self.source.channel
        if channel not in names:
            choices = [str(name)[:EXCERPT_CHARACTERS] for name in names]
            raise AbsentError(f"the channel {channel!r} is not among the fields; {suggestion(channel, choices)}")
        for item in items:
            if not isinstance(values := find(item, ("vals",)), list) or len(values) != len(fields):
                raise PayloadError(f"a row does not have one value for each of the {len(fields)} fields")
        column = names.index(channel)
        unit = fields[column].get("units")
        return self.rows(items, ("vals", str(column)), unit if isinstance(unit, str) else None)
