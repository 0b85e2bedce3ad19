"""WAV, TDMS and UFF 58."""

import struct
import wave

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import wavfile

from shm_daemon.readers.files import open_record
from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, G, assert_reads, read

WAV_SIGNALS = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 20_000))


def samples_of(record):
    return np.hstack(list(record.chunks()))


@pytest.fixture
def wav_path(tmp_path):
    """The signals in 24 bits, under a name that does not give the format away."""
    wav_path = tmp_path / "record.dat"
    with wave.open(str(wav_path), "wb") as file:
        file.setparams((3, 3, 400, 0, "NONE", ""))
        file.writeframes(
            b"".join(int(value * 2**23).to_bytes(3, "little", signed=True) for value in WAV_SIGNALS.T.flat)
        )
    return wav_path


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [("u1", 2**7, 128), ("i2", 2**15, 0), ("i4", 2**31, 0), ("f4", 1, 0), ("f8", 1, 0)]
)
def test_wav_sample_types(tmp_path, dtype, scale, zero):
    wavfile.write(tmp_path / "a.wav", 400, (WAV_SIGNALS.T * scale + zero).astype(dtype))
    record = open_record(tmp_path / "a.wav")
    assert (record.rate_hz, record.start, record.duration_s) == (400, None, 50)
    assert np.allclose(samples_of(record), WAV_SIGNALS, rtol=0, atol=1 / scale if scale > 1 else 1e-7)


def test_24_bits_and_a_choice_of_channels(wav_path):
    assert np.allclose(samples_of(open_record(wav_path, columns=["3", "channel 1"])), WAV_SIGNALS[[2, 0]], atol=2**-23)


def test_rf64_with_an_extensible_header_and_other_chunks(wav_path):
    data = wav_path.read_bytes()[44:]
    chunks = [
        struct.pack("<4sIQQQI", b"ds64", 28, 0, len(data), 0, 0),
        struct.pack("<4sIHHIIHHHHIH14x", b"fmt ", 40, 0xFFFE, 3, 400, 3600, 9, 24, 22, 24, 0, 1),
        b"note\3\0\0\0odd\0",
        b"data\xff\xff\xff\xff" + data,
        b"LIST\x20\0\0\0" + bytes(32),
    ]
    wav_path.write_bytes(b"RF64\xff\xff\xff\xffWAVE" + b"".join(chunks))
    assert np.allclose(samples_of(open_record(wav_path)), WAV_SIGNALS, atol=2**-23)


def test_a_file_cut_short_is_read_with_a_note(wav_path):
    wav_path.write_bytes(wav_path.read_bytes()[: 44 + 9 * 1000 + 4])
    record = open_record(wav_path)
    assert samples_of(record).shape == (3, 1000)
    assert "ends sooner" in record.notes[0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:30], "no data chunk"),
        (lambda content: content[:44], "no samples"),
        (lambda content: content[:20] + b"\x55\0" + content[22:], "compressed"),
        (lambda content: content[:22] + b"\0\0" + content[24:], "0 channels"),
    ],
)
def test_wav_damage_is_named(wav_path, damage, message):
    wav_path.write_bytes(damage(wav_path.read_bytes()))
    with pytest.raises(InputError, match=message):
        open_record(wav_path)


def test_a_rate_that_contradicts_the_header_is_refused(wav_path):
    with pytest.raises(InputError, match="400 Hz, not 50 Hz"):
        open_record(wav_path, rate_hz=50)


@pytest.mark.filterwarnings("ignore:Chunk")
def test_a_real_recording_matches_scipy(records):
    wav_path = records / "measured/a2_f_rr1.wav"
    rate, expected = wavfile.read(wav_path)
    record = open_record(wav_path)
    assert record.rate_hz == rate
    assert np.array_equal(samples_of(record)[0], expected / 2**31)


WAVEFORM = {"wf_increment": 0.02, "wf_start_time": np.datetime64(EPOCH, "s"), "unit_string": "g"}


def write_tdms(path, *channels):
    with TdmsWriter(path) as writer:
        for part in np.array_split(np.arange(300), 4):
            writer.write_segment([ChannelObject(group, name, data[part], keys) for group, name, data, keys in channels])
    return path


def test_waveforms_in_several_segments(tmp_path):
    path = write_tdms(tmp_path / "x", ("S1", "a", SIGNALS[0], WAVEFORM), ("S1", "b", SIGNALS[1], WAVEFORM))
    record = assert_reads(path, SIGNALS * G)
    assert (record.channels, record.start) == (("a [g]", "b [g]"), EPOCH)


def test_a_channel_of_times(tmp_path):
    stamps = np.datetime64(EPOCH, "s") + np.arange(300) * np.timedelta64(20_000, "us")
    path = write_tdms(tmp_path / "x", ("S1", "when", stamps, {}), ("S1", "a", SIGNALS[0], {"wf_increment": 1.0}))
    assert assert_reads(path, SIGNALS[:1]).start == pytest.approx(EPOCH, abs=1e-3)


def test_groups_are_not_mixed(tmp_path):
    path = write_tdms(tmp_path / "x", ("run 1", "a", SIGNALS[0], WAVEFORM), ("run 2", "a", SIGNALS[1], WAVEFORM))
    with pytest.raises(InputError, match=r"group 'run 2'.*--columns"):
        read(path)
    assert_reads(path, SIGNALS[1:] * G, columns=["run 2/a"])


def test_a_spectrum_is_no_record(tmp_path):
    with pytest.raises(InputError, match="not real numbers against time: 'a'"):
        read(write_tdms(tmp_path / "x", ("S1", "a", SIGNALS[0], {"wf_increment": 0.02, "wf_xunit_string": "Hz"})))


def test_a_cut_tdms_file_gives_what_is_there(tmp_path):
    path = write_tdms(tmp_path / "x", ("S1", "a", SIGNALS[0], WAVEFORM))
    path.write_bytes(path.read_bytes()[:-80])
    assert "ends sooner" in assert_reads(path, SIGNALS[:1, :290] * G).notes[0]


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


def test_a_uff_file_of_spectra(tmp_path):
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
