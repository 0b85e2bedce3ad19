"""Guards around the libraries that read files: limits of size, and plain words for damage.

ZIP archives and xlsx workbooks are opened here, under those guards, for records and schedules alike.
"""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from shm_daemon.util.errors import InputError, require

MAX_SHEET_ROWS = 2**20  # A sheet's own limit. A damaged row number would otherwise give empty rows without end.

Sheet = tuple[str, Iterator[Sequence[Any]]]  # A title, and rows of openpyxl's cells.

_Item = TypeVar("_Item")


@contextmanager
def reading(name: Path | str, what: str) -> Iterator[None]:
    """Turn whatever a library raises at a damaged file into InputError, and silence its warnings.

    Libraries raise all kinds of exception, and warn of such things as a workbook's styles. ``what`` names the kind of
    file in the message.
    """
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
    """Yield ``items``, with ``reading`` around the making of each but not around their use."""
    while True:
        with reading(name, what):
            item = next(items, None)
        if item is None:
            return
        yield item


def refuse_larger(name: Path | str, size: int, limit: int, what: str, cure: str) -> None:
    """Raise InputError if ``size`` is over ``limit``, both in bytes. ``cure`` tells the user what to do."""
    if size > limit:
        raise InputError(f"{name}: {what} takes {size / 2**20:,.1f} MiB, and the limit is {limit >> 20} MiB; {cure}")


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\3\4", b"PK\5\6"))


def zip_members(path: Path) -> list[str]:
    with reading(path, "ZIP archive"), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def unpacked_size(path: Path) -> int:
    with reading(path, "ZIP archive"), zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def is_workbook(names: Sequence[str]) -> bool:
    """Whether a ZIP archive with these members is an xlsx workbook."""
    return "[Content_Types].xml" in names and any(name.startswith("xl/") for name in names)


@contextmanager
def open_sheets(path: Path, limit_bytes: int) -> Iterator[list[Sheet]]:
    """Each visible sheet's title and its rows of openpyxl's cells. A formula gives the value last saved with it."""
    refuse_larger(path, unpacked_size(path), limit_bytes, "unpacked, the workbook", "save the sheet as CSV")
    openpyxl = require("openpyxl", f"{path}: reading an xlsx workbook")
    # Given a file and not a name, openpyxl does not mind the extension.
    with (
        path.open("rb") as file,
        reading(path, "workbook"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        yield [(sheet.title, _rows(sheet)) for sheet in book.worksheets if sheet.sheet_state == "visible"]


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some writers state a size that would cut the table short.
    for number, row in enumerate(sheet.iter_rows()):
        if number == MAX_SHEET_ROWS:
            raise ValueError(f"sheet {sheet.title!r} has more rows than a sheet can")
        yield row
