"""Campbell TOA5, SensorConnect and LabVIEW LVM."""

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


LVM_HEADER = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2026/05/28\n***End_of_Header***\t\n"
SPECIAL = "***Start_Special***\nPacket_Notes\n12\t34\n***End_Special***\n"


def segment(part=slice(None), x=None, second=40, x0=0, steps=(0.02, 0.02), dimension="Time"):
    tags = {
        "Samples": [100] * 2,
        "Date": ["2026/05/28"] * 2,
        "Time": [f"20:26:{second}"] * 2,
        "Y_Unit_Label": ["g", "g"],
        "X_Dimension": [dimension] * 2,
        "X0": [x0] * 2,
        "Delta_X": [f"{step:.6f}" for step in steps],
    }
    lines = ["\t", "Channels\t2\t\t", *(f"{tag}\t{a}\t{b}\t" for tag, (a, b) in tags.items()), "***End_of_Header***"]
    rows = [f"{'' if x is None else f'{x[i]:.6f}'}\t{a}\t{b}" for i, (a, b) in enumerate(SIGNALS.T[part])]
    return "\n".join([*lines, "X_Value\ta\tb\tComment", rows[0] + "\tstarted", *rows[1:], ""])


@pytest.fixture
def write_lvm(tmp_path):
    def write_lvm(text):
        (tmp_path / "x.lvm").write_text(text)
        return tmp_path / "x.lvm"

    return write_lvm


FIRST, REST = slice(100), slice(100, None)
WHOLE = {
    "no times": LVM_HEADER + segment(),
    "times": LVM_HEADER + segment(x=TIMES),
    "decimal commas": LVM_HEADER + segment(x=TIMES).replace(".", ","),
    "comma separator": (LVM_HEADER + segment()).replace("\t", ",").replace("Tab", "Comma"),
    "special block": LVM_HEADER + SPECIAL + segment(FIRST) + SPECIAL + segment(REST, x0=2),
    "jittered segments": LVM_HEADER + segment(FIRST) + segment(REST, second=42.03),
    "times that restart": LVM_HEADER + segment(FIRST, x=TIMES) + segment(REST, x=TIMES, second=42),
    "times that go on": LVM_HEADER + segment(FIRST, x=TIMES) + segment(REST, x=TIMES[REST], x0=2),
}


@pytest.mark.parametrize("text", WHOLE.values(), ids=WHOLE)
def test_lvm_layouts(write_lvm, text):
    record = assert_reads(write_lvm(text), SIGNALS * G)
    assert (record.channels, record.start) == (("a [g]", "b [g]"), EPOCH)


@pytest.mark.parametrize("later", [{"second": 45}, {"x0": 5}, {"second": 45, "x0": 5}, {"second": 45, "x": TIMES}])
def test_a_pause_between_segments_is_a_gap(write_lvm, later):
    expected = np.insert(SIGNALS * G, [100] * 150, np.nan, axis=1)
    assert_reads(write_lvm(LVM_HEADER + segment(FIRST) + segment(REST, **later)), expected)


def test_channels_of_two_rates_are_picked_apart(write_lvm):
    path = write_lvm(LVM_HEADER + segment(x=TIMES, steps=(0.02, 0.01)))
    with pytest.raises(InputError, match=r"every 0\.02 s.*every 0\.01 s.*--columns"):
        read(path)
    assert_reads(path, SIGNALS[1:] * G, rate=100, columns=["b"])


def test_a_rounded_step_is_noted_and_can_be_corrected(write_lvm):
    path = write_lvm(LVM_HEADER + segment(steps=[1 / 1024] * 2))
    assert "off by 0.1%" in read(path)[0].notes[-1]
    assert not assert_reads(path, SIGNALS * G, rate=1024, rate_hz=1024).notes


@pytest.mark.parametrize("x", [None, range(300)])
def test_a_step_of_one_is_no_rate(write_lvm, x):
    path = write_lvm(LVM_HEADER + segment(x=x, steps=(1, 1)))
    with pytest.raises(InputError, match="--rate"):
        read(path)
    assert_reads(path, SIGNALS * G, rate_hz=50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LVM_HEADER, "no line that starts with X_Value"),
        (LVM_HEADER + segment(dimension="Frequency"), "function of 'Frequency'"),
        (LVM_HEADER + segment(FIRST) + segment(REST, steps=(0.01, 0.01)), ":127: .*another rate"),
    ],
    ids=["empty", "spectrum", "rates"],
)
def test_lvm_refusals(write_lvm, text, message):
    with pytest.raises(InputError, match=message):
        read(write_lvm(text))
