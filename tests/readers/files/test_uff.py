import numpy as np
import pytest

from shm_daemon.util.errors import InputError
from tests.support.records import SIGNALS, TIMES, assert_reads, read


def data_set(name, values, function=1, step=0.02, unit="s", times=None):
    def axis(kind, label):
        return f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}"

    numbers = values if times is None else np.column_stack([times, values]).ravel()
    lines = [
        *("    -1", "    58", name, *["NONE"] * 4),
        f"{function:5}{0:10}{0:5}{0:10} {'NONE':10}{1:10}{3:4} {'NONE':10}{0:10}{0:4}",
        f"{2:10}{len(values):10}{times is None:10}{0:13.5E}{step:13.5E}{0:13.5E}",
        *(axis(17 if function == 1 else 18, unit), axis(12, "m/s2"), axis(0, "NONE"), axis(0, "NONE")),
        *("".join(f"{v:13.5E}" for v in numbers[at : at + 6]) for at in range(0, len(numbers), 6)),
    ]
    return "\n".join([*lines, "    -1\n"])


@pytest.mark.parametrize("options", [{}, {"step": 20, "unit": "ms"}, {"step": 0, "times": TIMES}])
def test_time_histories_are_channels_and_spectra_are_not(tmp_path, options):
    sets = [data_set(name, values, **options) for name, values in zip("ab", SIGNALS, strict=True)]
    (tmp_path / "x").write_text("".join([*sets, data_set("psd", SIGNALS[0], function=9)]))
    record = assert_reads(tmp_path / "x")
    assert record.channels == ("a [m/s2]", "b [m/s2]")
    assert "not time histories: 1" in record.notes[-1]


def test_a_file_of_spectra(tmp_path):
    (tmp_path / "x").write_text(data_set("psd", SIGNALS[0], function=9))
    with pytest.raises(InputError, match="no time history"):
        read(tmp_path / "x")


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "   \n")])
def test_a_file_that_an_editor_saved(tmp_path, encoding, end):
    text = data_set("Süd", SIGNALS[0]) + data_set("b", SIGNALS[1])
    (tmp_path / "x").write_bytes(text.replace("\n", end).rstrip("\r\n").encode(encoding))
    assert assert_reads(tmp_path / "x").channels[0] == "Süd [m/s2]"


def test_a_cut_set_is_named(tmp_path):
    (tmp_path / "x").write_text(data_set("a", SIGNALS[0]) + data_set("b", SIGNALS[1])[:-100])
    assert "ends inside a data set" in assert_reads(tmp_path / "x", SIGNALS[:1]).notes[0]
