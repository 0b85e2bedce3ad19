"""Files of named arrays: NumPy's NPY and NPZ, and MATLAB's MAT of versions 4 to 7.

Each reader gathers its file's variables. ``_variables_source`` then decides which are channels, and which single number
is their rate.
"""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.record import CHUNK_SAMPLES, ColumnSource, FileFormat, Record
from shm_daemon.readers.files.series import Array, Series, is_readable, refuse_too_many, series_source, timing_of
from shm_daemon.readers.guards import reading, refuse_larger, unpacked_size
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

MAX_LOADED_BYTES = 2**29  # NPZ and MAT are loaded whole. It is two weeks of one channel at 50 Hz.
MAX_STEP_S = 0.25  # A longer dt suits no cable, and is likelier to be in milliseconds.
SAME_RATE = 1e-4  # A fraction: room for a rate and a step that were each rounded.

_RATE_NAME = re.compile(r"(fs|sr|rate|(sample|sampling)(rate|freq|frequency))(hz)?")
_STEP_NAME = re.compile(r"(dt|deltat|timestep|(sample|sampling)(period|interval))s?")

# MAT 4 has no signature. It starts with five integers (type, rows, columns, complex, length of name) and a name.
_MAT_4_HEADER = re.compile(rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]\w*\0", re.DOTALL)
_MAT_CLASS_BYTES = {
    "double": 8,
    "int64": 8,
    "uint64": 8,
    "single": 4,
    "int32": 4,
    "uint32": 4,
}  # Other classes count as 2.

Getter = Callable[[], Array]  # Gives a variable's array, which may be mapped afresh for each call.

# NumPy


def _is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def _is_npz(members: Sequence[str]) -> bool:
    return any(name.endswith(".npy") for name in members)


def _read_npy(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read a file of one array. It is mapped anew for each piece, so that memory does not grow with it."""

    def mapped() -> Array:
        with reading(path, "NPY file"):
            array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array

    with reading(path, "NPY file"), path.open("rb") as file:
        if _holds_objects(file):
            raise InputError(f"{path}: holds pickled Python objects, which are never loaded; save an array of numbers")
    return assemble(_variables_source(path, "NumPy NPY", {"": mapped}), rate_hz, columns)


def _read_npz(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    refuse_larger(path, unpacked_size(path), MAX_LOADED_BYTES, "unpacked, the archive", "save it as NPY")
    arrays = {}
    pickled = []
    with reading(path, "NPZ archive"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                if _holds_objects(file):
                    pickled.append(name)
                else:
                    file.seek(0)
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    notes = [f"pickled Python objects are never loaded: {listing(pickled)}"] if pickled else []
    if notes and all(array.size <= 1 for array in arrays.values()):
        raise InputError(f"{path}: {notes[0]}; save arrays of numbers")
    source = _variables_source(path, "NumPy NPZ", {name: array.view for name, array in arrays.items()})
    return assemble(replace(source, notes=[*source.notes, *notes]), rate_hz, columns)


def _holds_objects(file: IO[bytes]) -> bool:
    """Whether an NPY file holds pickled objects, by its header alone."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    return bool(read_header(file)[2].hasobject)


# MATLAB


def _is_mat(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or bool(_MAT_4_HEADER.match(head))


def _read_mat(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read the vectors and matrices, also those inside structures and cell arrays."""
    from scipy.io import matlab

    cure = "save the channels of one cable alone"
    with path.open("rb") as file, reading(path, "MAT file"):
        if matlab.matfile_version(file)[0] == 2:
            raise InputError(f"{path}: is a MAT file of version 7.3, which is not read; save it again with -v7")
        refuse_larger(path, path.stat().st_size, MAX_LOADED_BYTES, "the file", cure)
        size = sum(math.prod(shape) * _MAT_CLASS_BYTES.get(kind, 2) for _, shape, kind in matlab.whosmat(file))
        refuse_larger(path, size, MAX_LOADED_BYTES, "unpacked, the file", cure)
        content = matlab.loadmat(file, simplify_cells=True)
    if any(isinstance(value, matlab.MatlabOpaque) for value in content.values()):
        raise InputError(f"{path}: holds MATLAB objects, such as a timetable, which are not read; save plain matrices")
    arrays = {
        inner: array.view
        for name, value in content.items()
        if not name.startswith("__")
        for inner, array in _flatten(name, value)
    }
    return assemble(_variables_source(path, "MATLAB MAT", arrays), rate_hz, columns)


def _flatten(name: str, value: object) -> Iterator[tuple[str, Array]]:
    """The arrays in a MATLAB variable, named as ``outer.field`` or ``outer.2``."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        for number, inner in enumerate(value, start=1):
            yield from _flatten(f"{name}.{number}", inner)
    else:
        yield name, np.asarray(value)


# Variables as channels


def _variables_source(path: Path, format_name: str, variables: Mapping[str, Getter]) -> ColumnSource:
    """The vectors and matrices among ``variables`` as columns.

    A field of a structure is named ``outer.inner``. It takes the rate from the nearest structure that has one.
    """
    flat = {inner: get for name, outer in variables.items() for inner, get in _fields(name, outer)}
    rates = {name: rate for name, get in flat.items() if (rate := _stated_rate_hz(name, get()))}
    found: list[Series] = []
    unread = []
    for name, get in flat.items():
        array = get()
        shape = [size for size in array.shape if size != 1]
        if not shape or not array.size:
            continue
        if len(shape) > 2 or not is_readable(array.dtype):
            unread.append(f"{name} ({array.dtype.name}, {'×'.join(map(str, shape))})".lstrip())
            continue
        length = max(shape)
        count = array.size // length
        refuse_too_many(path, len(found) + count)
        rate_hz = _nearest_rate(name, rates)
        timing = timing_of(length, rate_hz)
        for index in range(count):
            label = f"{name}:{index + 1}" if name and count > 1 else name
            found.append(Series(label, length, pieces=partial(_pieces, get, index), timing=timing, rate_hz=rate_hz))
    notes = [f"neither a vector nor a matrix of real numbers: {listing(unread)}"] if unread else []
    if rates:
        notes.append(f"the sample rate is stated in {listing(rates)}")
    return series_source(path, format_name, found, notes)


def _fields(name: str, get: Getter) -> Iterator[tuple[str, Getter]]:
    """The variable itself or, if it is a structured array, each of its fields."""

    def field_of(field: str) -> Array:
        return get()[field]

    fields = get().dtype.names
    if fields is None:
        yield name, get
        return
    for field in fields:
        yield from _fields(f"{name}.{field}" if name else field, partial(field_of, field))


def _pieces(get: Getter, index: int) -> Iterator[Array]:
    """One channel of a vector or a matrix, whose longer side is time. Each piece is a copy from a fresh ``get``."""
    for begin in range(0, max(get().shape), CHUNK_SAMPLES):
        matrix = np.atleast_2d(get().squeeze())
        channel = matrix[index] if matrix.shape[0] < matrix.shape[1] else matrix[:, index]
        yield np.array(channel[begin : begin + CHUNK_SAMPLES])


def _stated_rate_hz(name: str, array: Array) -> float | None:
    """The rate that a variable states, if it is one number with a name such as ``fs`` or ``dt``."""
    if array.size != 1 or array.dtype.kind not in "fiu":
        return None
    value = float(array.item())
    if not 0 < value < math.inf:
        return None
    word = name.rpartition(".")[2].replace("_", "").lower()
    if _RATE_NAME.fullmatch(word):
        return value
    if _STEP_NAME.fullmatch(word) and value <= MAX_STEP_S:
        return 1 / value
    return None


def _nearest_rate(name: str, rates: Mapping[str, float]) -> float | None:
    """The rate stated nearest to the variable ``name``. None if there is none, or the nearest ones disagree."""
    scope = name
    while True:
        scope = scope.rpartition(".")[0]
        within = {key: rate for key, rate in rates.items() if not scope or key.startswith(f"{scope}.")}
        directly_within = {key: rate for key, rate in within.items() if key.rpartition(".")[0] == scope}
        near = directly_within or within
        if near and max(near.values()) > min(near.values()) * (1 + SAME_RATE):
            return None
        if near or not scope:
            return next(iter(near.values()), None)


NPY = FileFormat(_read_npy, by_head=_is_npy)
NPZ = FileFormat(_read_npz, by_zip_members=_is_npz)
MAT = FileFormat(_read_mat, by_head=_is_mat)
