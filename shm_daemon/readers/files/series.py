"""Files that hold arrays: each channel is a series of its own, and they are read side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shm_daemon.readers.files.record import CHUNK_SAMPLES
from shm_daemon.readers.files.source import HEAD_ROWS, Column, Scan, Source
from shm_daemon.util.arrays import Floats, Integers
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

MIN_SAMPLES = 48  # Beside a longer array, one shorter than this holds settings, such as a gain for each channel.
MAX_SERIES = 4096  # Far more channels than a logger has. It bounds the work of opening a file.

Array = NDArray[Any]


@dataclass(frozen=True)
class Series:
    """``pieces`` goes through the values from the first. The other fields are as in ``Column``."""

    label: str
    length: int
    pieces: Callable[[], Iterable[Array]]
    timing: str
    rate_hz: float | None = None
    start: float | None = None


def is_readable(dtype: np.dtype[Any]) -> bool:
    """Whether the type is one of real numbers, flags or dates."""
    return dtype.kind in "fiubM"


def source_of(path: Path, format_name: str, series: Sequence[Series], notes: Sequence[str] = ()) -> Source:
    longest = max((each.length for each in series), default=0)
    if not longest:
        raise InputError("; ".join([f"{path}: the {format_name} file holds no record", *notes]))
    refuse_too_many(path, len(series))
    kept = [each for each in series if each.length >= min(MIN_SAMPLES, longest)]
    if short := [each.label for each in series if each.length < min(MIN_SAMPLES, longest)]:
        notes = [*notes, f"too short to be signals: {listing(short)}"]
    columns = [_column(index, each) for index, each in enumerate(kept)]
    return Source(str(path), format_name, columns, partial(_SideBySide, kept), notes)


def refuse_too_many(path: Path, count: int) -> None:
    if count > MAX_SERIES:
        raise InputError(f"{path}: the file holds {count:,} channels, and the limit is {MAX_SERIES:,}; split it")


def _column(index: int, series: Series) -> Column:
    head = next(_regrouped(series.pieces(), HEAD_ROWS), np.empty(0))
    values, origin = _to_floats(head, None)
    return Column(
        index=index,
        label=series.label or f"column {index + 1}",
        named=bool(series.label),
        kind="number" if origin is None else "stamp",
        head=_padded(values, HEAD_ROWS),
        timing=series.timing,
        rate_hz=series.rate_hz,
        start=series.start,
    )


class _SideBySide(Scan):
    def __init__(self, series: Sequence[Series], signals: Sequence[Column], clock: Sequence[Column]) -> None:
        super().__init__(signals, clock)
        self._series = series

    def batches(self, timed: bool) -> Iterator[tuple[Integers, Floats | None, Floats]]:
        columns = (*self.signals, *self.clock) if timed else self.signals
        streams = [_regrouped(self._series[column.index].pieces(), CHUNK_SAMPLES) for column in columns]
        count, done = len(self.signals), 0
        for pieces in zip_longest(*streams, fillvalue=np.empty(0)):
            size = max(map(len, pieces[:count]))
            if not size:
                return
            values = np.array([_padded(_to_floats(piece, None)[0], size) for piece in pieces[:count]])
            times = None
            if timed:
                times, self.origin = _to_floats(pieces[-1][:size], self.origin)
                times = _padded(times, size)
            yield np.arange(done + 1, done + size + 1), times, values
            done += size


def _regrouped(pieces: Iterable[Array], size: int) -> Iterator[Array]:
    held: list[Array] = []
    count = 0
    for piece in pieces:
        while count + len(piece) >= size:
            yield np.concatenate([*held, piece[: size - count]])
            piece, held, count = piece[size - count :], [], 0
        held.append(piece)
        count += len(piece)
    if count:
        yield np.concatenate(held)


def _to_floats(values: Array, origin: float | None) -> tuple[Floats, float | None]:
    """Dates become seconds after ``origin``, a whole Unix time that is chosen here if none is given."""
    if values.dtype.kind == "M":
        if origin is None:
            origin = float(values[~np.isnat(values)][:1].astype("datetime64[s]").astype(np.int64).sum())
        return (values - np.datetime64(int(origin), "s")) / np.timedelta64(1, "s"), origin
    with np.errstate(invalid="ignore", over="ignore"):
        floats = values.astype(np.float64)
    floats[np.isinf(floats)] = np.nan
    return floats, origin


def _padded(values: Floats, size: int) -> Floats:
    return np.concatenate([values, np.full(size - len(values), np.nan)])
