import pytest

from shm_daemon.readers.payloads.limits import PayloadError
from tests.support.devices import START, read


def sensor(channel="z", **keys):
    return {"channel": channel, "payload": {"format": "influx", "time_unit": "ms", **keys}}


def test_escapes_strings_comments_and_other_series():
    lines = [
        "# a comment",
        r'my\ acc,node=n\,1,site=x note="a \"z=9\", z=8 1",acc\ z=-1.5e0 1780000000000',
        "",
        r"my\ acc,node=n2 acc\ z=7 1780000000000",
        r"weather,node=n\,1 acc\ z=7 1780000000000",
        r"my\ acc,site=x,node=n\,1 ok=true,acc\ z=2i 1780000000020",
    ]
    keys = {**sensor("acc z", device="node", measurement="my acc"), "device": "n,1"}
    (block,) = read(keys, "\r\n".join(lines).encode())
    assert (block.t, block.samples.tolist()) == (pytest.approx(START, abs=1e-6), [-1.5, 2])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"m z=1 1780000000000\nm z 5", "line 2"),
        (b"m z=1", "payload.time: none"),
        (b"m z=1 1780000000000000000", "time_unit: ns"),
        (b'm z="1" 1780000000000', "not a number"),
        (b"m x=1 1780000000000", "no line has the field 'z'"),
        (b"m,n=1 z=1 1780000000000\nm,n=2 z=1 1780000000007", "payload.device"),
        pytest.param(b'm z="' + b'\\"' * 300_000, "line 1", id="open string"),
    ],
)
def test_refuses_with_the_cause(payload, cause):
    with pytest.raises(PayloadError, match=cause):
        read(sensor(), payload)


def test_series_that_alternate_between_messages_are_not_mixed_either():
    with pytest.raises(PayloadError, match="several series"):
        read(sensor(), b"m,n=1 z=1 1780000000000", b"m,n=2 z=1 1780000000007")
