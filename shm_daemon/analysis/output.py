"""An output file that appears whole or not at all."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from shm_daemon.errors import InputError


@contextmanager
def open_output(path: Path, inputs: Iterable[Path]) -> Iterator[TextIO]:
    """Write beside ``path`` and move into place on success. ``inputs`` are files that must not be overwritten."""
    try:
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"--out: {path} is one of the input files; choose another name")
        # A device or a pipe, such as /dev/stdout, can only be written to, and must not be replaced.
        direct = path.exists() and not path.is_file()
        target = path if direct else path.resolve()
        draft = target if direct else target.with_name(f".shm-daemon-{secrets.token_hex(6)}.tmp")
        file = draft.open("w" if direct else "x", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"--out: cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
