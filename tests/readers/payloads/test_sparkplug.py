import struct
import sys

import numpy as np
import pytest

from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.readers.payloads.sparkplug import payload_class
from shm_daemon.util.errors import InputError
from tests.support.devices import START, read, site, sparkplug

KEYS = {"topic": "spBv1.0/DATA/NDATA/n", "channel": "z", "payload": {"format": "sparkplug"}}
MS = int(START) * 1000


def birth(*metrics):
    return "spBv1.0/DATA/NBIRTH/n", sparkplug(*metrics)


@pytest.mark.parametrize(("code", "layout"), [(23, "<2h"), (24, "<2i"), (30, "<2f"), (31, "<2d")])
def test_arrays(code, layout):
    (block,) = read(KEYS, sparkplug({"name": "z", "type": code, "bytes": struct.pack(layout, -2, 3)}, timestamp=MS))
    assert (block.t, block.samples.tolist()) == (START, [-2, 3])


def test_single_values_are_rows():
    values = [{"int": 2**16 - 2}, {"null": 1}, {"int": 2**32 - 3}, {"int": 4}]
    data = sparkplug(*({"alias": 0, "t": MS + 20 * index, **value} for index, value in enumerate(values)))
    (block,) = read(KEYS, birth({"name": "z", "alias": 0, "type": 2, "int": 99}), data)
    np.testing.assert_array_equal(block.samples, [-2, np.nan, -3, 4])


def test_a_rebirth_deals_the_aliases_anew():
    def data(ms):
        return sparkplug({"alias": 1, "float": 1.0}, {"alias": 2, "float": 2.0}, timestamp=ms)

    births = [birth({"name": "z", "alias": alias, "type": 9}) for alias in (1, 2)]
    assert read(KEYS, births[0], data(MS), births[1], data(MS + 20))[0].samples.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (sparkplug({"alias": 1, "float": 1.0}, timestamp=MS), "rebirth"),
        (birth({"name": "x", "alias": 1, "type": 9}), "no metric 'z'"),
        (sparkplug({"name": "z", "bytes": bytes(8)}, timestamp=MS), "sample_type"),
        (sparkplug({"name": "z", "float": 1.0}), "timestamp"),
        (b'{"t": 1}', "not a Sparkplug"),
    ],
)
def test_refuses_with_the_cause(message, cause):
    with pytest.raises(PayloadError, match=cause):
        read(KEYS, message)


def test_a_missing_library_is_one_line_with_its_cure(monkeypatch):
    payload_class.cache_clear()
    monkeypatch.setitem(sys.modules, "google.protobuf", None)
    with pytest.raises(InputError, match="pip install protobuf"):
        TopicRoutes(site(KEYS))


@pytest.mark.parametrize(("quality", "value"), [(192, 1.0), (0, np.nan), (500, np.nan)])
def test_samples_of_bad_or_stale_quality_are_lost(quality, value):
    array = {"name": "z", "type": 30, "bytes": struct.pack("<2f", 1, 1), "quality": quality}
    np.testing.assert_array_equal(read(KEYS, sparkplug(array, timestamp=MS))[0].samples, [value, value])
    rows = [{"name": "z", "t": MS + 20 * index, "float": 1.0} for index in range(3)]
    rows[1]["quality"] = quality
    np.testing.assert_array_equal(read(KEYS, sparkplug(*rows))[0].samples, [1, value, 1])
