import struct

import pytest

from shm_daemon.readers.payloads.limits import PayloadError
from tests.support.devices import START, G, beanair, cpsens_metadata, read

CPSENS = {"topic": "c/data", "rate_hz": 256, "payload": {"format": "cpsens"}}
METADATA = ("c/metadata", cpsens_metadata(rate_hz=256))
# The start of a frame from a real device.
FRAME = bytes.fromhex("1c000200354d206900000000e0052d0b00000000df84ba0c000000002dca89bb") + bytes(60)
BEANAIR = {"channel": "Y", "payload": {"format": "beanair"}}


def raw(**keys):
    return {"payload": {"format": "binary", "time": "none", "sample_type": "i16", **keys}}


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("kind", ["i8", "u8", "i16", "u16", "i24", "u24", "i32", "u32", "i64", "u64"])
def test_whole_numbers(kind, order):
    size, signed = int(kind[1:]) // 8, kind[0] == "i"
    top = 2 ** min(8 * size - signed, 39)
    values = [1, top - 1, *([-1, -top] if signed else [])]
    payload = b"".join(value.to_bytes(size, order, signed=signed) for value in values)
    assert read(raw(sample_type=kind, byte_order=order), payload)[0].samples.tolist() == values


def test_a_time_of_seconds_and_their_fraction():
    keys = raw(header_bytes=10, time="u32@0 + u32@4", time_unit="us", rate="u16@8")
    assert read(keys, struct.pack("<IIHh", int(START), 250_000, 50, 1))[0].t == START + 0.25
    with pytest.raises(PayloadError, match="time_unit"):
        read(keys, struct.pack("<IIHh", int(START), 250_000_000, 50, 1))


def test_a_real_cpsens_frame():
    (block,) = read(CPSENS, METADATA, FRAME)
    assert (block.t, len(block.samples)) == (1763724597.1875, 16)
    assert block.samples[0] == pytest.approx(-0.004205, abs=1e-6)


def test_a_cpsens_frame_of_version_1_with_a_configured_type():
    keys = {**CPSENS, "payload": {"format": "cpsens", "sample_type": "f32"}}
    assert read(keys, struct.pack("<HHQQf", 20, 1, int(START), 0, 0.5))[0].samples.tolist() == [0.5]


def test_a_short_last_beanair_frame_is_placed_by_the_one_before():
    (block,) = read(BEANAIR, beanair(3, [[5, -1000, 7], [5, 2, 7]], previous=100, bitmap=0b1101, ms=500))
    assert block.t == START + 6.5
    assert block.samples.tolist() == pytest.approx([-G, 0.002 * G])


@pytest.mark.parametrize(
    ("keys", "messages", "cause"),
    [
        (raw(), [b"abc"], "header_bytes, sample_type and channels"),
        (raw(format="binary_rows", header_bytes=2), [b"abcde"], "rows of 4"),
        (raw(sample_type="i8"), [bytes(100_001)], "100001 samples"),
        (raw(sample_type="f32"), [struct.pack(">f", 0.010101)[:3] + b"\x70"], "byte_order"),
        (CPSENS, [FRAME], "no metadata yet on c/metadata"),
        (CPSENS, [("c/metadata", cpsens_metadata(rate_hz=512)), FRAME], "states 512 Hz"),
        (CPSENS, [("c/metadata", cpsens_metadata("int"))], "Data.Type"),
        (CPSENS, [METADATA, FRAME[:-1]], "whole number"),
        (BEANAIR, [b"\1\1" + bytes(20)], "streaming mode"),
        (BEANAIR, [beanair(0, [[1]], 0, bitmap=1)], "switched off"),
        (BEANAIR, [beanair(0, [[1, 2, 3]], 0)[:-3]], "take 38"),
        (BEANAIR, [beanair(0, [[1, 2, 3]], 0, rate_hz=100)], "states 100 Hz"),
    ],
)
def test_refuses_with_the_cause(keys, messages, cause):
    with pytest.raises(PayloadError, match=cause):
        read(keys, *messages)
