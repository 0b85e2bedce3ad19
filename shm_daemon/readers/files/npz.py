"""NumPy's archive of named arrays."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from shm_daemon.readers.files import variables
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.npy import holds_objects
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.guards import reading, refuse_larger, unpacked_size
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing


def recognises(members: Sequence[str]) -> bool:
    return any(name.endswith(".npy") for name in members)


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    refuse_larger(path, unpacked_size(path), variables.MAX_LOADED_BYTES, "unpacked, the archive", "save it as NPY")
    arrays, pickled = {}, []
    with reading(path, "NPZ archive"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if (name := member.removesuffix(".npy")) == member:
                continue
            with archive.open(member) as file:
                if holds_objects(file):
                    pickled.append(name)
                else:
                    file.seek(0)
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    notes = [f"pickled Python objects are never loaded: {listing(pickled)}"] if pickled else []
    if notes and all(array.size <= 1 for array in arrays.values()):
        raise InputError(f"{path}: {notes[0]}; save arrays of numbers")
    source = variables.source_of(path, "NumPy NPZ", {name: array.view for name, array in arrays.items()})
    return assemble(replace(source, notes=[*source.notes, *notes]), rate_hz, columns)
