"""The sheets of an xlsx workbook, for records and schedules alike."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from shm_daemon.formats.extras import require
from shm_daemon.formats.guards import reading, refuse_larger, unpacked_size

MAX_ROWS = 2**20  # A sheet's own limit. A damaged row number would otherwise give empty rows without end.

Sheet = tuple[str, Iterator[Sequence[Any]]]


def is_workbook(names: Sequence[str]) -> bool:
    """Whether a ZIP archive with these members is one."""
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
        if number == MAX_ROWS:
            raise ValueError(f"sheet {sheet.title!r} has more rows than a sheet can")
        yield row
