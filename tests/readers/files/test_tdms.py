import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, G, assert_reads, read

WAVEFORM = {"wf_increment": 0.02, "wf_start_time": np.datetime64(EPOCH, "s"), "unit_string": "g"}


def write(path, *channels):
    with TdmsWriter(path) as writer:
        for part in np.array_split(np.arange(300), 4):
            writer.write_segment([ChannelObject(group, name, data[part], keys) for group, name, data, keys in channels])
    return path


def test_waveforms_in_several_segments(tmp_path):
    path = write(tmp_path / "x", ("S1", "a", SIGNALS[0], WAVEFORM), ("S1", "b", SIGNALS[1], WAVEFORM))
    record = assert_reads(path, SIGNALS * G)
    assert (record.channels, record.start) == (("a [g]", "b [g]"), EPOCH)


def test_a_channel_of_times(tmp_path):
    stamps = np.datetime64(EPOCH, "s") + np.arange(300) * np.timedelta64(20_000, "us")
    path = write(tmp_path / "x", ("S1", "when", stamps, {}), ("S1", "a", SIGNALS[0], {"wf_increment": 1.0}))
    assert assert_reads(path, SIGNALS[:1]).start == pytest.approx(EPOCH, abs=1e-3)


def test_groups_are_not_mixed(tmp_path):
    path = write(tmp_path / "x", ("run 1", "a", SIGNALS[0], WAVEFORM), ("run 2", "a", SIGNALS[1], WAVEFORM))
    with pytest.raises(InputError, match=r"group 'run 2'.*--columns"):
        read(path)
    assert_reads(path, SIGNALS[1:] * G, columns=["run 2/a"])


def test_a_spectrum_is_no_record(tmp_path):
    with pytest.raises(InputError, match="not real numbers against time: 'a'"):
        read(write(tmp_path / "x", ("S1", "a", SIGNALS[0], {"wf_increment": 0.02, "wf_xunit_string": "Hz"})))


def test_a_cut_file_gives_what_is_there(tmp_path):
    path = write(tmp_path / "x", ("S1", "a", SIGNALS[0], WAVEFORM))
    path.write_bytes(path.read_bytes()[:-80])
    assert "ends sooner" in assert_reads(path, SIGNALS[:1, :290] * G).notes[0]
