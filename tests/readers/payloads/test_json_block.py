import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.model.blocks import Block
from shm_daemon.readers.payloads import json_block, limits
from shm_daemon.readers.payloads.limits import PayloadError

decode = json_block.JsonBlockDecoder("a", 50.0)


def with_extra(extra):
    return b'{"t": 1, "samples": [1], "extra": ' + extra + b"}"


def test_reads_integers_floats_and_nulls():
    (block,) = decode(b'{"t": 1780000000, "samples": [0.012, null, -3, 1e-3], "battery": {"volts": 3.1}}')
    assert (block.sensor, block.t, block.rate_hz) == ("a", 1780000000.0, 50.0)
    np.testing.assert_array_equal(block.samples, [0.012, np.nan, -3.0, 0.001])


def test_a_block_of_nothing_but_lost_samples_is_valid():
    (block,) = decode(b'{"t": 0, "samples": [null, null]}')
    assert np.isnan(block.samples).tolist() == [True, True]


def test_a_round_trip_is_exact_and_strict_json():
    samples = np.random.default_rng(1).normal(size=50)
    samples[3] = np.nan
    payload = json_block.encode(Block("a", np.float64(1780000000.02), 50.0, samples))
    assert json.loads(payload)["samples"][3] is None
    (block,) = decode(payload)
    assert block.t == 1780000000.02
    np.testing.assert_array_equal(block.samples, samples)


@pytest.mark.parametrize("value", [-1.2345678901234567e-300, -1.2345678901234567e-5])
def test_the_longest_safe_block_is_within_the_limits(value):
    samples = np.full(json_block.SAFE_SAMPLES, value)
    (block,) = decode(json_block.encode(Block("a", 1780000000.1234567, 50.0, samples)))
    assert len(block.samples) == len(samples)


BAD = {
    "text": (b"hello", "malformed"),
    "binary": (b"\xff\xfe\x00", "malformed"),
    "cut short": (b'{"t": 1, "samples": [1,', "truncated"),
    "array": (b"[1, 2]", "object"),
    "no time": (b'{"samples": [1]}', "`t`"),
    "no samples": (b'{"t": 1}', "`samples`"),
    "empty": (b'{"t": 1, "samples": []}', "0 samples"),
    "string sample": (b'{"t": 1, "samples": ["1.5"]}', "str"),
    "boolean sample": (b'{"t": 1, "samples": [true]}', "bool"),
    "nested samples": (b'{"t": 1, "samples": [[1]]}', "array"),
    "NaN": (b'{"t": 1, "samples": [NaN]}', "malformed"),
    "Infinity": (b'{"t": 1, "samples": [-Infinity]}', "malformed"),
    "overflow": (b'{"t": 1, "samples": [1e999]}', "range"),
    "huge sample": (b'{"t": 1, "samples": [null, -1e300]}', "beyond"),
    "string time": (b'{"t": "1", "samples": [1]}', "str"),
    "boolean time": (b'{"t": true, "samples": [1]}', "bool"),
    "null time": (b'{"t": null, "samples": [1]}', "null"),
    "negative time": (b'{"t": -1, "samples": [1]}', "Unix seconds"),
    "milliseconds": (b'{"t": 1780000000000, "samples": [1]}', "Unix seconds"),
    "many samples": (b'{"t": 1, "samples": [' + b"0," * limits.MAX_SAMPLES + b"0]}", "100001 samples"),
    "large": (with_extra(b" " * limits.MAX_PAYLOAD_BYTES + b"1"), "bytes"),
    "deep": (with_extra(b"[" * 100_000 + b"]" * 100_000), "nested"),
    "one level too deep": (with_extra(b"[" * limits.MAX_NESTING + b"]" * limits.MAX_NESTING), "nested"),
    "open string": (b"[" * 20 + b'"' + b'\\"' * 400_000, "nested"),
}


@pytest.mark.parametrize("name", BAD)
def test_refuses_with_the_cause(name):
    payload, cause = BAD[name]
    with pytest.raises(PayloadError, match=cause):
        decode(payload)


@pytest.mark.parametrize("extra", [b'"\\"' + b"[" * 40 + b'"', b"[" + b"[1]," * 40 + b"[1]]"])
def test_many_brackets_are_not_deep_nesting(extra):
    assert decode(with_extra(extra))[0].samples.tolist() == [1.0]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.integers(0, 50), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_payload_is_refused_or_usable(position, removed, inserted):
    whole = b'{"t":1780000000.5,"samples":[0.5,null,-2e3],"k":"v"}'
    try:
        (block,) = decode(whole[:position] + inserted + whole[position + removed :])
    except PayloadError:
        return
    assert np.isfinite(block.t)
    assert not np.isinf(block.samples).any()
