"""MATLAB's files of versions 4 to 7: vectors and matrices, also inside structures and cell arrays."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from shm_daemon.readers.files import variables
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.series import Array
from shm_daemon.readers.guards import reading, refuse_larger
from shm_daemon.util.errors import InputError

# Version 4 has no signature. It starts with five integers (type, rows, columns, complex, length of name) and a name.
_VERSION_4 = re.compile(rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]\w*\0", re.DOTALL)
_BYTES = {"double": 8, "int64": 8, "uint64": 8, "single": 4, "int32": 4, "uint32": 4}  # Other classes count as 2.


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or bool(_VERSION_4.match(head))


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    from scipy.io import matlab

    cure = "save the channels of one cable alone"
    with path.open("rb") as file, reading(path, "MAT file"):
        if matlab.matfile_version(file)[0] == 2:
            raise InputError(f"{path}: is a MAT file of version 7.3, which is not read; save it again with -v7")
        refuse_larger(path, path.stat().st_size, variables.MAX_LOADED_BYTES, "the file", cure)
        size = sum(math.prod(shape) * _BYTES.get(kind, 2) for _, shape, kind in matlab.whosmat(file))
        refuse_larger(path, size, variables.MAX_LOADED_BYTES, "unpacked, the file", cure)
        content = matlab.loadmat(file, simplify_cells=True)
    if any(isinstance(value, matlab.MatlabOpaque) for value in content.values()):
        raise InputError(f"{path}: holds MATLAB objects, such as a timetable, which are not read; save plain matrices")
    arrays = {
        inner: array.view
        for name, value in content.items()
        if not name.startswith("__")
        for inner, array in _flatten(name, value)
    }
    return assemble(variables.source_of(path, "MATLAB MAT", arrays), rate_hz, columns)


def _flatten(name: str, value: object) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        for number, inner in enumerate(value, start=1):
            yield from _flatten(f"{name}.{number}", inner)
    else:
        yield name, np.asarray(value)
