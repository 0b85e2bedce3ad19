"""Writes the raw samples around an alert as CSV files that ``analyze`` reads, in a folder with a quota."""

import math
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Capture

FOLDER_NAME = "captures"
# Of an id in a file's name, which leaves room for the rest within the 255 bytes of a file system.
MAX_ID_BYTES = 120
# Of the episode's id: enough to find it by.
EPISODE_CHARACTERS = 8
# Between the dates of two files, where the clock does not part them. Some file systems keep only whole seconds.
ORDER_STEP_NS = 10**9

# Only files with names like ours count towards the quota, or are ever deleted.
_CAPTURE_NAME = re.compile(r"\d{8}T\d{6}Z_.+\.csv(\.part)?")


@dataclass(frozen=True)
class CaptureFile:
    """A capture as CSV, ready to be saved."""

    name: str
    content: bytes = field(repr=False)


def render(capture: Capture) -> list[CaptureFile]:
    """A capture as one file, or one for each sample rate: the samples are raw, so none is resampled."""
    groups: list[list[Block]] = []
    for block in capture.blocks:
        for group in groups:
            if _same_rate(group[0], block):
                group.append(block)
                break
        else:
            groups.append([block])
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(capture.t))
    cable = _escaped(capture.cable).encode()[:MAX_ID_BYTES].decode(errors="ignore")
    stem = f"{stamp}_{cable}_{capture.rule}_{capture.id[:EPISODE_CHARACTERS]}"
    return [
        CaptureFile(f"{stem}.csv" if number == 1 else f"{stem}_{number}.csv", _table(group))
        for number, group in enumerate(groups, 1)
    ]


def save(folder: Path, file: CaptureFile, max_bytes: float) -> Path:
    """Write ``file`` whole or not at all, after deleting the oldest to make room. Raises OSError or ValueError."""
    if len(file.content) > max_bytes:
        raise ValueError(f"its {len(file.content):,} bytes are more than store.captures_mb allows")
    folder.mkdir(exist_ok=True)
    kept = [(entry.stat(), entry) for entry in folder.iterdir() if _CAPTURE_NAME.fullmatch(entry.name)]
    excess = sum(status.st_size for status, _ in kept) + len(file.content) - max_bytes
    for status, entry in sorted(kept, key=lambda each: (each[0].st_mtime_ns, each[1].name)):
        if excess > 0:
            entry.unlink()
            excess -= status.st_size
    partial = folder / f"{file.name}.part"
    try:
        with partial.open("wb") as stream:
            stream.write(file.content)
            stream.flush()
            os.fsync(stream.fileno())
        # The files' dates are their order, which a host's clock that has gone back must not upset.
        newest_ns = max((status.st_mtime_ns for status, _ in kept), default=0)
        if partial.stat().st_mtime_ns <= newest_ns:
            os.utime(partial, ns=(newest_ns + ORDER_STEP_NS, newest_ns + ORDER_STEP_NS))
        return partial.replace(folder / file.name)
    finally:
        partial.unlink(missing_ok=True)


def _same_rate(first: Block, block: Block) -> bool:
    """Whether the two stay within half a sample of each other to the end."""
    return abs(block.rate_hz / first.rate_hz - 1) * len(block.samples) < 0.5


def _table(blocks: Sequence[Block]) -> bytes:
    start = min(block.t for block in blocks)
    rate_hz = blocks[0].rate_hz
    offsets = [round((block.t - start) * rate_hz) for block in blocks]
    rows = max(offset + len(block.samples) for offset, block in zip(offsets, blocks, strict=True))
    values = np.full((rows, len(blocks)), np.nan)
    for column, (offset, block) in enumerate(zip(offsets, blocks, strict=True)):
        values[offset : offset + len(block.samples), column] = block.samples
    lines = [",".join(["time_s", *(f"{_escaped(block.sensor)} [m/s2]" for block in blocks)])]
    for index, row in enumerate(values.tolist()):
        cells = ("" if math.isnan(value) else repr(value) for value in row)
        lines.append(f"{start + index / rate_hz:.6f},{','.join(cells)}")
    return "\n".join([*lines, ""]).encode()


def _escaped(name: str) -> str:
    """``name`` with all but letters, digits and inner ``-_.`` escaped as in a URL: no path, separator or formula."""
    return re.sub(r"^\W|[^\w.-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)
