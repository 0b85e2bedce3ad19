"""NumPy's file of one array. It is mapped anew for each piece, so that memory does not grow with it."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from shm_daemon.readers.files import variables
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.series import Array
from shm_daemon.readers.guards import reading
from shm_daemon.util.errors import InputError


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    def mapped() -> Array:
        with reading(path, "NPY file"):
            array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array

    with reading(path, "NPY file"), path.open("rb") as file:
        if holds_objects(file):
            raise InputError(f"{path}: holds pickled Python objects, which are never loaded; save an array of numbers")
    return assemble(variables.source_of(path, "NumPy NPY", {"": mapped}), rate_hz, columns)


def holds_objects(file: IO[bytes]) -> bool:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    return bool(read_header(file)[2].hasobject)
