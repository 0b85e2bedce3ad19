"""Campbell TOA5, SensorConnect and phyphox."""

import zipfile

import numpy as np
import pytest

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, G, assert_reads, read


def test_toa5_with_any_units_and_a_lost_sample(tmp_path):
    header = '"TOA5","P1","CR6"\n"TIMESTAMP","RECORD","Acc(1)","Acc(2)"\n"TS","RN","g","metres/s2"\n"","","Smp","Smp"\n'
    rows = [f'"2026-05-28 20:26:{40 + i / 50:g}",{i},{a},{b}\n' for i, (a, b) in enumerate(SIGNALS.T)]
    rows[7] = '"2026-05-28 20:26:40.14",7,"NAN","NAN"\n'
    (tmp_path / "x.dat").write_text(header + "".join(rows[:100]) + header + "".join(rows[100:]))
    record = assert_reads(tmp_path / "x.dat", np.where(np.arange(300) == 7, np.nan, SIGNALS * [[G], [1]]))
    assert (record.format, record.channels) == ("Campbell TOA5", ("Acc(1) [g]", "Acc(2) [metres/s2]"))
    assert record.start == EPOCH


def sensorconnect(path, rates, row):
    info = "".join(f"7:ch{n},Timeseries,{rate},G\n" for n, rate in enumerate(rates, start=1))
    rows = "".join(f"{EPOCH * 10**9 + i * 20_000_000},{row(i, a, b)},1\n" for i, (a, b) in enumerate(SIGNALS.T))
    path.write_text(
        "FILE_INFO\nListSeparator=,\n\nCHANNEL_INFO\nChannel,Type,SampleRate,UnitSymbol\n"
        f"{info}\nDATA_START\nTime,7:ch1,7:ch2,7:ch1:valid\n{rows}"
    )
    return path


def test_sensorconnect_channels_of_two_rates(tmp_path):
    path = sensorconnect(tmp_path / "x.csv", ("50Hz", "25Hz"), lambda i, a, b: f"{a},{'' if i % 2 else b}")
    with pytest.raises(InputError, match=r"\(50 Hz\).*\(25 Hz\).*--columns"):
        read(path)
    assert_reads(path, SIGNALS[:1] * G, columns=["7:ch1"])
    assert_reads(path, SIGNALS[1:, ::2] * G, rate=25, columns=["7:ch2"])


def test_sensorconnect_nodes_that_sample_in_turn_are_not_one_faster_node(tmp_path):
    path = sensorconnect(tmp_path / "x.csv", ("25Hz", "25Hz"), lambda i, a, b: f",{b}" if i % 2 else f"{a},")
    with pytest.raises(InputError, match=r"states 25 Hz.*give 50 Hz.*--columns"):
        read(path)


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
