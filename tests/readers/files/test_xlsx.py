from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, assert_reads, read

ROWS = [["time_s", "a", "b"], *np.column_stack([TIMES, *SIGNALS]).tolist()]


def write(path, **sheets):
    book = Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_dates_a_title_a_cover_sheet_and_an_empty_last_cell(tmp_path):
    start = datetime(2026, 5, 28, 20, 26, 40)
    rows = [[start + timedelta(seconds=t), a, b] for t, a, b in ROWS[1:]]
    rows[-1].pop()
    path = write(tmp_path / "x.dat", Cover=[["Bridge", 7]], Data=[["Stay 12"], [], ["When", "a", "b"], *rows])
    expected = SIGNALS.copy()
    expected[1, -1] = np.nan
    record = assert_reads(path, expected)
    assert (record.format, record.start) == ("Excel workbook, 'Data'", EPOCH)


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = write(tmp_path / "x.xlsx", North=ROWS[:101], South=ROWS)
    with pytest.raises(InputError, match="--columns 'North/'"):
        read(path)
    assert_reads(path, columns=["South/"])
    assert_reads(path, SIGNALS[::-1, :100], columns=["North/b", "a"])


def test_a_bad_cell_is_placed_by_sheet_and_row(tmp_path):
    with pytest.raises(InputError, match=r"\(Data\):101: in 'a', '#REF!'"):
        read(write(tmp_path / "x.xlsx", Data=[*ROWS[:100], [1.98, "#REF!", 0.1], *ROWS[101:]]))
