"""The files that ``analyze`` writes: where each goes, and how it is opened."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from shm_daemon.util.errors import InputError
from shm_daemon.util.files import replacing


@dataclass(frozen=True)
class Output:
    """A file to write. With ``in_folder``, the folders on the way to ``path`` are made as needed."""

    path: Path
    in_folder: bool


def output_paths(flag: str, given: str, files: Sequence[Path], ending: str) -> list[Path]:
    """One path for each of ``files``: ``given`` itself, or the file's name and ``ending`` in the folder ``given``.

    The folders that tell the files apart are kept, so that no two outputs get one name.
    """
    place = Path(given)
    if not (place.is_dir() or given.endswith(os.sep)):
        if len(files) == 1:
            return [place]
        if place.exists() or place.suffix.lower() in (".csv", ".png"):
            raise InputError(f"{flag}: with several files, give a folder, not {given}")
    sources = [file.parent.resolve() / file.name for file in files]
    root = os.path.commonpath([source.parent for source in sources])
    return [place / f"{source.relative_to(root)}{ending}" for source in sources]


def refuse_overwriting(flag: str, outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise InputError if an output is one of the inputs, under any name."""
    kept = {identity(path) for path in inputs}
    for path in outputs:
        if identity(path) in kept:
            raise InputError(f"{flag}: {path} is one of the input files; choose another name")


def identity(path: Path) -> tuple[int, int] | str:
    """A key that is the same for every name of one file."""
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return os.path.realpath(path)


@contextmanager
def open_output(flag: str, path: Path, make_folder: bool = False) -> Iterator[BinaryIO]:
    """Open a file that appears whole or not at all. Raises InputError, which names ``flag``, if it cannot be opened."""
    with ExitStack() as stack:
        try:
            if make_folder:
                path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(replacing(path))
        except OSError as error:
            raise InputError(f"{flag}: cannot write {path}: {error.strerror}") from None
        yield file
