"""Excel workbooks and ZIP archives."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, assert_reads, read

ROWS = [["time_s", "a", "b"], *np.column_stack([TIMES, *SIGNALS]).tolist()]


def write_workbook(path, **sheets):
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
    path = write_workbook(tmp_path / "x.dat", Cover=[["Bridge", 7]], Data=[["Stay 12"], [], ["When", "a", "b"], *rows])
    expected = SIGNALS.copy()
    expected[1, -1] = np.nan
    record = assert_reads(path, expected)
    assert (record.format, record.start) == ("Excel workbook, 'Data'", EPOCH)


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = write_workbook(tmp_path / "x.xlsx", North=ROWS[:101], South=ROWS)
    with pytest.raises(InputError, match="--columns 'North/'"):
        read(path)
    assert_reads(path, columns=["South/"])
    assert_reads(path, SIGNALS[::-1, :100], columns=["North/b", "a"])


def test_a_bad_cell_is_placed_by_sheet_and_row(tmp_path):
    with pytest.raises(InputError, match=r"\(Data\):101: in 'a', '#REF!'"):
        read(write_workbook(tmp_path / "x.xlsx", Data=[*ROWS[:100], [1.98, "#REF!", 0.1], *ROWS[101:]]))


def phone_table(unit="m/s^2"):
    axes = np.vstack([SIGNALS, 9.81 + SIGNALS[0, ::-1]])
    names = ["Time (s)", *(f"{name} ({unit})" for name in ("x", "y", "z", "Beschleunigung absolut"))]
    rows = np.vstack([TIMES + 0.013, axes, np.linalg.norm(axes, axis=0)]).T
    return axes, "\n".join([",".join(f'"{name}"' for name in names), *(",".join(f"{v:.9E}" for v in r) for r in rows)])


def test_phyphox_gives_the_axes_of_the_accelerometer_without_their_magnitude(tmp_path):
    axes, text = phone_table()
    with zipfile.ZipFile(tmp_path / "x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Gyroscope.csv", phone_table("rad/s")[1])
        archive.writestr("Accelerometer.csv", text)
        archive.writestr("meta/device.csv", '"property","value"\n"version","1.1"\n')
    record = assert_reads(tmp_path / "x.zip", axes)
    assert record.format == "phyphox export, 'Accelerometer'"
    assert "absolut" in record.notes[0]
    assert assert_reads(tmp_path / "x.zip", axes[1:2], columns=["Gyroscope/y"]).channels == ("y (rad/s)",)


def test_members_that_differ_only_in_their_suffix_are_separate_tables(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("run.csv", "\n".join(",".join(map(str, row)) for row in ROWS))
        archive.writestr("run.txt", "Measured at the lower anchorage.\n")
    record = assert_reads(tmp_path / "x.zip")
    assert record.format == "ZIP archive, 'run.csv'"
    assert "other tables, which were not read: 'run.txt'" in record.notes
