"""Where the output of each record goes, and files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from shm_daemon.util.errors import InputError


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
    kept = {identity(path) for path in inputs}
    for path in outputs:
        if identity(path) in kept:
            raise InputError(f"{flag}: {path} is one of the input files; choose another name")


def identity(path: Path) -> tuple[int, int] | str:
    """The same for every name of one file."""
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return os.path.realpath(path)


@contextmanager
def open_output(flag: str, path: Path, make_folder: bool = False) -> Iterator[BinaryIO]:
    """Write beside ``path`` and move into place on success."""
    try:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        # A device or a pipe, such as /dev/stdout, can only be written to, and must not be replaced.
        direct = path.exists() and not path.is_file()
        target = path if direct else path.resolve()
        draft = target if direct else target.with_name(f".shm-daemon-{secrets.token_hex(6)}.tmp")
        file = draft.open("wb") if direct else draft.open("xb")
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
