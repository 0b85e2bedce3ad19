"""Turns channels that are each an array of their own, a ``Series``, into columns that are read side by side.

A reader of a binary format lists its channels as ``Series``, and gives them to ``series_source``.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shm_daemon.readers.files.record import CHUNK_SAMPLES, HEAD_ROWS, Batch, Column, ColumnSource, Scan
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

MIN_SAMPLES = 48  # Beside a longer array, one shorter than this holds settings, such as a gain for each channel.
MAX_SERIES = 4096  # Far more channels than a logger has. It bounds the work of opening a file.


Array = NDArray[Any]


@dataclass(frozen=True)
class Series:
    """One channel, or one column of times, of a file that holds arrays."""

    label: str  # With its unit in brackets, by which an acceleration is converted to m/s².
    length: int
    pieces: Callable[[], Iterable[Array]]  # Each call goes through the values from the first, in pieces of any size.
    timing: str  # In words for the user. Only series with the same timing were sampled together.
    rate_hz: float | None = None  # As the file states it.
    start: float | None = None  # The Unix time of the first sample, as the file states it.


def series_source(path: Path, format_name: str, series: Sequence[Series], notes: Sequence[str] = ()) -> ColumnSource:
    """The series as columns, less those too short to be signals. Raises InputError if there are none."""
    longest = max((each.length for each in series), default=0)
    if not longest:
        raise InputError("; ".join([f"{path}: the {format_name} file holds no record", *notes]))
    refuse_too_many(path, len(series))
    least = min(MIN_SAMPLES, longest)
    kept = [each for each in series if each.length >= least]
    if short := [each.label for each in series if each.length < least]:
        notes = [*notes, f"too short to be signals: {listing(short)}"]
    columns = [_column(index, each) for index, each in enumerate(kept)]
    return ColumnSource(
        name=str(path), format=format_name, columns=columns, scan=partial(_SeriesScan, kept), notes=notes
    )


def timing_of(length: int, rate_hz: float | None) -> str:
    """A ``timing`` for formats in which series of one length and rate were sampled together."""
    return f"{length:,} samples at {rate_hz:g} Hz" if rate_hz else f"{length:,} samples"


def is_readable(dtype: np.dtype[Any]) -> bool:
    """Whether the type is one of real numbers, flags or dates."""
    return dtype.kind in "fiubM"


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


class _SeriesScan(Scan):
    """One pass over several series at once. One that ends early is padded with NaN."""

    def __init__(self, series: Sequence[Series], signals: Sequence[Column], clock: Sequence[Column]) -> None:
        super().__init__(signals, clock)
        self._series = series

    def batches(self, timed: bool) -> Iterator[Batch]:
        columns = (*self.signals, *self.clock) if timed else self.signals
        streams = [_regrouped(self._series[column.index].pieces(), CHUNK_SAMPLES) for column in columns]
        count = len(self.signals)
        done = 0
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
    """The pieces cut anew, to ``size`` values each but for the last."""
    held: list[Array] = []
    count = 0
    for piece in pieces:
        while count + len(piece) >= size:
            yield np.concatenate([*held, piece[: size - count]])
            piece = piece[size - count :]
            held = []
            count = 0
        held.append(piece)
        count += len(piece)
    if count:
        yield np.concatenate(held)


def _to_floats(values: Array, origin: float | None) -> tuple[Floats, float | None]:
    """The values as floats, and their origin.

    Dates become seconds after ``origin``, a whole Unix time that is chosen here if none is given.
    """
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
