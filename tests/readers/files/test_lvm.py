import numpy as np
import pytest

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, G, assert_reads, read

HEADER = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2026/05/28\n***End_of_Header***\t\n"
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
def write(tmp_path):
    def write(text):
        (tmp_path / "x.lvm").write_text(text)
        return tmp_path / "x.lvm"

    return write


FIRST, REST = slice(100), slice(100, None)
WHOLE = {
    "no times": HEADER + segment(),
    "times": HEADER + segment(x=TIMES),
    "decimal commas": HEADER + segment(x=TIMES).replace(".", ","),
    "comma separator": (HEADER + segment()).replace("\t", ",").replace("Tab", "Comma"),
    "special block": HEADER + SPECIAL + segment(FIRST) + SPECIAL + segment(REST, x0=2),
    "jittered segments": HEADER + segment(FIRST) + segment(REST, second=42.03),
    "times that restart": HEADER + segment(FIRST, x=TIMES) + segment(REST, x=TIMES, second=42),
    "times that go on": HEADER + segment(FIRST, x=TIMES) + segment(REST, x=TIMES[REST], x0=2),
}


@pytest.mark.parametrize("text", WHOLE.values(), ids=WHOLE)
def test_layouts(write, text):
    record = assert_reads(write(text), SIGNALS * G)
    assert (record.channels, record.start) == (("a [g]", "b [g]"), EPOCH)


@pytest.mark.parametrize("later", [{"second": 45}, {"x0": 5}, {"second": 45, "x0": 5}, {"second": 45, "x": TIMES}])
def test_a_pause_between_segments_is_a_gap(write, later):
    expected = np.insert(SIGNALS * G, [100] * 150, np.nan, axis=1)
    assert_reads(write(HEADER + segment(FIRST) + segment(REST, **later)), expected)


def test_channels_of_two_rates_are_picked_apart(write):
    path = write(HEADER + segment(x=TIMES, steps=(0.02, 0.01)))
    with pytest.raises(InputError, match=r"every 0\.02 s.*every 0\.01 s.*--columns"):
        read(path)
    assert_reads(path, SIGNALS[1:] * G, rate=100, columns=["b"])


def test_a_rounded_step_is_noted_and_can_be_corrected(write):
    path = write(HEADER + segment(steps=[1 / 1024] * 2))
    assert "off by 0.1%" in read(path)[0].notes[-1]
    assert not assert_reads(path, SIGNALS * G, rate=1024, rate_hz=1024).notes


@pytest.mark.parametrize("x", [None, range(300)])
def test_a_step_of_one_is_no_rate(write, x):
    path = write(HEADER + segment(x=x, steps=(1, 1)))
    with pytest.raises(InputError, match="--rate"):
        read(path)
    assert_reads(path, SIGNALS * G, rate_hz=50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no line that starts with X_Value"),
        (HEADER + segment(dimension="Frequency"), "function of 'Frequency'"),
        (HEADER + segment(FIRST) + segment(REST, steps=(0.01, 0.01)), ":127: .*another rate"),
    ],
    ids=["empty", "spectrum", "rates"],
)
def test_refusals(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(text))
