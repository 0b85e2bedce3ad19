"""Named arrays, as NumPy and MATLAB save them: which are channels, and which single number is their rate."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from shm_daemon.readers.files import series
from shm_daemon.readers.files.record import CHUNK_SAMPLES
from shm_daemon.readers.files.series import Array, Series
from shm_daemon.readers.files.source import Source
from shm_daemon.util.text import listing

MAX_LOADED_BYTES = 2**29  # These formats are loaded whole. It is two weeks of one channel at 50 Hz.
MAX_STEP_S = 0.25  # A longer dt suits no cable, and is likelier to be in milliseconds.
SAME_RATE = 1e-4  # A fraction: room for a rate and a step that were each rounded.

_RATE = re.compile(r"(fs|sr|rate|(sample|sampling)(rate|freq|frequency))(hz)?")
_STEP = re.compile(r"(dt|deltat|timestep|(sample|sampling)(period|interval))s?")

Getter = Callable[[], Array]


def source_of(path: Path, format_name: str, variables: Mapping[str, Getter]) -> Source:
    """A field of a structure is named ``outer.inner``. It takes the rate from the nearest structure that has one."""
    flat = {inner: get for name, outer in variables.items() for inner, get in _fields(name, outer)}
    rates = {name: rate for name, get in flat.items() if (rate := _rate_hz(name, get()))}
    found: list[Series] = []
    unread = []
    for name, get in flat.items():
        array = get()
        shape = [size for size in array.shape if size != 1]
        if not shape or not array.size:
            continue
        if len(shape) > 2 or not series.is_readable(array.dtype):
            unread.append(f"{name} ({array.dtype.name}, {'×'.join(map(str, shape))})".lstrip())
            continue
        length, count = max(shape), array.size // max(shape)
        series.refuse_too_many(path, len(found) + count)
        rate_hz = _nearest_rate(name, rates)
        timing = f"{length:,} samples" + (f" at {rate_hz:g} Hz" if rate_hz else "")
        for index in range(count):
            label = f"{name}:{index + 1}" if name and count > 1 else name
            found.append(Series(label, length, partial(_pieces, get, index), timing, rate_hz))
    notes = [f"neither a vector nor a matrix of real numbers: {listing(unread)}"] if unread else []
    if rates:
        notes.append(f"the sample rate is stated in {listing(rates)}")
    return series.source_of(path, format_name, found, notes)


def _fields(name: str, get: Getter) -> Iterator[tuple[str, Getter]]:
    def field_of(field: str) -> Array:
        return get()[field]

    fields = get().dtype.names
    if fields is None:
        yield name, get
    for field in fields or ():
        yield from _fields(f"{name}.{field}" if name else field, partial(field_of, field))


def _pieces(get: Getter, index: int) -> Iterator[Array]:
    """One channel of a vector or a matrix, whose longer side is time. Each piece is a copy from a fresh ``get``."""
    for begin in range(0, max(get().shape), CHUNK_SAMPLES):
        matrix = np.atleast_2d(get().squeeze())
        channel = matrix[index] if matrix.shape[0] < matrix.shape[1] else matrix[:, index]
        yield np.array(channel[begin : begin + CHUNK_SAMPLES])


def _rate_hz(name: str, array: Array) -> float | None:
    if array.size != 1 or array.dtype.kind not in "fiu" or not 0 < (value := float(array.item())) < math.inf:
        return None
    word = name.rpartition(".")[2].replace("_", "").lower()
    return value if _RATE.fullmatch(word) else 1 / value if _STEP.fullmatch(word) and value <= MAX_STEP_S else None


def _nearest_rate(name: str, rates: Mapping[str, float]) -> float | None:
    """None also where the nearest rates disagree."""
    scope = name
    while True:
        scope = scope.rpartition(".")[0]
        near = {key: rate for key, rate in rates.items() if not scope or key.startswith(f"{scope}.")}
        near = {key: rate for key, rate in near.items() if key.rpartition(".")[0] == scope} or near
        if near and max(near.values()) > min(near.values()) * (1 + SAME_RATE):
            return None
        if near or not scope:
            return next(iter(near.values()), None)
