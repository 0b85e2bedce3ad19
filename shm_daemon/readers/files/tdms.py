"""National Instruments' TDMS, through npTDMS. A channel's rate is in its waveform properties."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from shm_daemon.readers.files import labels, series
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.clock import EPOCHS_S
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.series import Array, Series
from shm_daemon.readers.guards import read_through, reading
from shm_daemon.util.errors import require
from shm_daemon.util.text import listing

_NO_TIMING = 1.0  # The increment that LabVIEW writes for plain numbers, which have no rate.


def recognises(head: bytes) -> bool:
    return head.startswith(b"TDSm") and b"\0" in head


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    nptdms = require("nptdms", f"{path}: reading TDMS")
    found, unread, notes = [], [], []
    with reading(path, "TDMS file"), path.open("rb") as file:
        content = nptdms.TdmsFile.open(file)
        channels = [channel for group in content.groups() for channel in group.channels() if len(channel)]
        uses = Counter(channel.name for channel in channels)
        for channel in channels:
            name = channel.name if uses[channel.name] == 1 else f"{channel.group_name}/{channel.name}"
            x_unit = str(channel.properties.get("wf_xunit_string") or "s")
            if series.is_readable(channel.dtype) and (unit_s := labels.to_seconds(x_unit)):
                found.append(_series(nptdms, path, channel, name, unit_s))
            else:
                unread.append(name)
        if content.file_status.incomplete_final_segment:
            notes.append("the file ends sooner than its header says; what is there was read")
    if unread:
        notes.append(f"not real numbers against time: {listing(unread)}")
    return assemble(series.source_of(path, "NI TDMS", found, notes), rate_hz, columns)


def _series(nptdms: ModuleType, path: Path, channel: Any, name: str, unit_s: float) -> Series:
    properties = channel.properties
    step = float(properties.get("wf_increment", _NO_TIMING))
    rate_hz = 1 / (step * unit_s) if 0 < step < math.inf and step * unit_s != _NO_TIMING else None
    start = None
    if isinstance(stamp := properties.get("wf_start_time"), np.datetime64):
        start = float((stamp - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        start += float(properties.get("wf_start_offset", 0.0)) * unit_s
    return Series(
        label=labels.with_unit(name, str(properties.get("unit_string", ""))),
        length=len(channel),
        pieces=partial(_pieces, nptdms, path, channel.group_name, channel.name),
        timing=f"group {channel.group_name!r}, " + (f"{rate_hz:g} Hz" if rate_hz else f"{len(channel):,} samples"),
        rate_hz=rate_hz and float(f"{rate_hz:.12g}"),
        start=start if start and EPOCHS_S[0] < start < EPOCHS_S[1] else None,
    )


def _pieces(nptdms: ModuleType, path: Path, group: str, name: str) -> Iterator[Array]:
    def chunks() -> Iterator[Array]:
        with path.open("rb") as file:
            yield from (chunk[:] for chunk in nptdms.TdmsFile.open(file)[group][name].data_chunks())

    return read_through(path, "TDMS file", chunks())
