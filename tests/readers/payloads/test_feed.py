"""What holds for every format."""

import random
from typing import get_args

import numpy as np
import pytest

from shm_daemon.config.payload import PRESETS, FormatName
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.feed import FORMATS
from shm_daemon.readers.payloads.routing import Decoder
from tests.support.devices import DEVICES, RATE_HZ, START, read, site

SAMPLES = np.random.default_rng(1).normal(size=4 * RATE_HZ)
SPLINTERS = [b"null", b"true", b'"x"', b"[]", b"{}", b"[[1]]", b"1e308", b"9" * 400, b"-1", b"0", b"\\", b"\xff" * 8]


def test_every_format_has_keys_a_reader_and_a_device_here():
    tested = {device.keys.get("payload", {}).get("format", "json") for device in DEVICES.values()}
    assert set(get_args(FormatName)) == set(PRESETS) == set(FORMATS) == tested


@pytest.mark.parametrize("name", DEVICES)
def test_from_bytes_to_samples(name):
    device = DEVICES[name]
    blocks = read(device.sensor, *filter(None, [device.first]), *device.messages(SAMPLES))
    np.testing.assert_allclose(np.concatenate([block.samples for block in blocks]), SAMPLES, atol=0.005)
    start = blocks[0].t if name in ("untimed", "binary_rows") else START
    assert [block.t - start for block in blocks] == pytest.approx([0, 1, 2, 3], abs=1e-5)


@pytest.mark.parametrize("name", DEVICES)
def test_the_size_is_limited(name):
    device = DEVICES[name]
    with pytest.raises(limits.PayloadError, match="over the limit"):
        read(device.sensor, (device.topic, b" " * (limits.MAX_PAYLOAD_BYTES + 1)))


@pytest.mark.parametrize("name", ["json", "json_rows", "openeew", "thingsboard", "csijson", "cpsens"])
def test_the_nesting_is_limited(name):
    device = DEVICES[name]
    with pytest.raises(limits.PayloadError, match="nested"):
        read(device.sensor, (device.first[0] if device.first else device.topic, b"[" * 9999 + b"]" * 9999))


def damaged(payload, chance):
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(min(len(payload), chance.choice([30, 10**6])) + 1)
        if chance.random() < 0.4 and (colon := payload.find(b": ", at)) > 0:
            ends = [end for mark in b",}" if (end := payload.find(mark, colon)) > 0]
            payload = payload[: colon + 1] + chance.choice(SPLINTERS) + payload[min(ends, default=colon) :]
        else:
            new = chance.choice([*SPLINTERS, chance.randbytes(1), chance.randbytes(4), b"", b"7"])
            payload = payload[:at] + new + payload[at + chance.choice([len(new), len(new), 0, 1, 10**6]) :]
    return payload


@pytest.mark.parametrize("name", DEVICES)
def test_a_damaged_payload_is_refused_or_usable(name, rounds=400):
    device, chance = DEVICES[name], random.Random(name)
    decoder = Decoder(site(device.sensor))
    messages = list(device.messages(SAMPLES))
    refused = 0
    for turn in range(rounds):
        if device.first:
            topic, payload = device.first
            decoder.decode(topic, damaged(payload, chance) if turn % 4 == 0 else payload, START)
        topic, payload = messages[turn % len(messages)]
        for result in (decoder.decode(topic, damaged(payload, chance), START + turn), decoder.flush(START + turn)):
            refused += len(result.errors)
            for _, block in result.blocks:
                assert np.isfinite(block.t)
                assert len(block.samples)
                assert not (np.abs(block.samples) > limits.MAX_MAGNITUDE).any()
    assert 0 < refused < rounds
