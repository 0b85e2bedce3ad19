import struct
import wave

import numpy as np
import pytest
from scipy.io import wavfile

from shm_daemon.readers.files import open_record
from shm_daemon.util.errors import InputError

SIGNALS = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 20_000))


def samples_of(record):
    return np.hstack(list(record.chunks()))


@pytest.fixture
def path(tmp_path):
    """The signals in 24 bits, under a name that does not give the format away."""
    path = tmp_path / "record.dat"
    with wave.open(str(path), "wb") as file:
        file.setparams((3, 3, 400, 0, "NONE", ""))
        file.writeframes(b"".join(int(value * 2**23).to_bytes(3, "little", signed=True) for value in SIGNALS.T.flat))
    return path


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [("u1", 2**7, 128), ("i2", 2**15, 0), ("i4", 2**31, 0), ("f4", 1, 0), ("f8", 1, 0)]
)
def test_sample_types(tmp_path, dtype, scale, zero):
    wavfile.write(tmp_path / "a.wav", 400, (SIGNALS.T * scale + zero).astype(dtype))
    record = open_record(tmp_path / "a.wav")
    assert (record.rate_hz, record.start, record.duration_s) == (400, None, 50)
    assert np.allclose(samples_of(record), SIGNALS, rtol=0, atol=1 / scale if scale > 1 else 1e-7)


def test_24_bits_and_a_choice_of_channels(path):
    assert np.allclose(samples_of(open_record(path, columns=["3", "channel 1"])), SIGNALS[[2, 0]], atol=2**-23)


def test_rf64_with_an_extensible_header_and_other_chunks(path):
    data = path.read_bytes()[44:]
    chunks = [
        struct.pack("<4sIQQQI", b"ds64", 28, 0, len(data), 0, 0),
        struct.pack("<4sIHHIIHHHHIH14x", b"fmt ", 40, 0xFFFE, 3, 400, 3600, 9, 24, 22, 24, 0, 1),
        b"note\3\0\0\0odd\0",
        b"data\xff\xff\xff\xff" + data,
        b"LIST\x20\0\0\0" + bytes(32),
    ]
    path.write_bytes(b"RF64\xff\xff\xff\xffWAVE" + b"".join(chunks))
    assert np.allclose(samples_of(open_record(path)), SIGNALS, atol=2**-23)


def test_a_file_cut_short_is_read_with_a_note(path):
    path.write_bytes(path.read_bytes()[: 44 + 9 * 1000 + 4])
    record = open_record(path)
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
def test_damage_is_named(path, damage, message):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        open_record(path)


def test_a_rate_that_contradicts_the_header_is_refused(path):
    with pytest.raises(InputError, match="400 Hz, not 50 Hz"):
        open_record(path, rate_hz=50)


@pytest.mark.filterwarnings("ignore:Chunk")
def test_a_real_recording_matches_scipy(records):
    path = records / "measured/a2_f_rr1.wav"
    rate, expected = wavfile.read(path)
    record = open_record(path)
    assert record.rate_hz == rate
    assert np.array_equal(samples_of(record)[0], expected / 2**31)
