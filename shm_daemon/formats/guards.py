"""What stands between a file and the library that reads it: limits of size, and plain words for damage."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from shm_daemon.errors import InputError

_Item = TypeVar("_Item")


@contextmanager
def reading(name: Path | str, what: str) -> Iterator[None]:
    """Turns whatever a library raises at a damaged file into InputError. They raise all kinds, and warn of styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name}: the {what} is damaged or cut short ({cause})") from None


def read_through(name: Path | str, what: str, items: Iterator[_Item]) -> Iterator[_Item]:
    """``items``, with ``reading`` around the making of each but not around their use."""
    while True:
        with reading(name, what):
            item = next(items, None)
        if item is None:
            return
        yield item


def refuse_larger(name: Path | str, size: int, limit: int, what: str, cure: str) -> None:
    if size > limit:
        raise InputError(f"{name}: {what} takes {size / 2**20:,.1f} MiB, and the limit is {limit >> 20} MiB; {cure}")


def unpacked_size(path: Path) -> int:
    with reading(path, "ZIP archive"), zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\3\4", b"PK\5\6"))


def zip_members(path: Path) -> list[str]:
    with reading(path, "ZIP archive"), zipfile.ZipFile(path) as archive:
        return archive.namelist()
