import numpy as np
import pytest

from shm_daemon.readers.payloads.limits import MAX_SAMPLES, PayloadError
from tests.support.devices import START, G, read

MS = int(START) * 1000


def one(payload, message, **keys):
    (block,) = read({"payload": payload, **keys}, message)
    return block


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        ({"time_unit": "ms"}, MS + 250),
        ({"time_unit": "µs"}, (MS + 250) * 10**3),
        ({"time_unit": "ns"}, (MS + 250) * 10**6),
        ({"time_unit": "ns"}, str((MS + 250) * 10**6)),
        ({"time_unit": "iso8601"}, "2026-05-28T20:26:40.25Z"),
        ({"time_unit": "iso8601"}, "2026-05-28 20:26:40.250000000"),
        ({"time_unit": "iso8601", "utc_offset_h": 5.5}, "2026-05-29T01:56:40.25"),
        ({"time_unit": "iso8601", "utc_offset_h": 5.5}, "2026-05-28T22:26:40.25+02:00"),
        ({"time_marks": "last"}, START + 0.29),
    ],
)
def test_times(keys, time):
    assert one(keys, {"t": time, "samples": [1, 2, 3]}).t - START == pytest.approx(0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("unit", "time", "cure"),
    [
        (None, MS, "ms"),
        (None, "2026-05-28T20:26:40Z", "iso8601"),
        ("ms", START, "s"),
        ("ms", MS * 10**6, "ns"),
        ("ns", MS * 10**3, "us"),
        ("iso8601", MS, "ms"),
    ],
)
def test_a_time_in_another_unit_names_its_cure(unit, time, cure):
    with pytest.raises(PayloadError, match=rf"set payload.time_unit: {cure}\b"):
        one({"time_unit": unit}, {"t": time, "samples": [1]})


@pytest.mark.parametrize(
    ("keys", "expected"),
    [({"unit": "g"}, G), ({"unit": "mg"}, G / 1000), ({"unit": "gal"}, 0.01), ({"unit": "m/s²", "scale": 0.5}, 0.5)],
)
def test_units(keys, expected):
    assert one(keys, {"t": START, "samples": [1]}).samples[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"samples": "d.{channel}"}, {"t": START, "d": {"z": [1, None, 3]}}),
        ({"samples": "d.{channel}"}, {"t": START, "d": [{"z": 1}, {"x": 0}, {"z": 3}]}),
        ({"samples": "d.{channel}"}, {"t": START, "d": [{"z": [1, None]}, {"z": [3]}]}),
        ({"samples": "{device}.{channel}"}, {"t": START, "a": {"z": ["1", "NAN", 3]}, "b": {"z": [0]}}),
        ({"device": "id"}, [{"id": "b", "t": 5, "z": [0]}, {"id": "a", "t": START, "z": [1, None, 3]}]),
        ({"items": "nodes", "device": "id"}, {"t": START, "nodes": [{"id": "a", "z": [1, None, 3]}]}),
        ({"unit": "m/s2"}, b'\xef\xbb\xbf{"t": 1780000000, "z": [1, null, 3]}\0'),
        (
            {"format": "thingsboard", "items": "{device}"},
            {
                "a": [
                    {"ts": MS + 40, "values": {"z": "3"}},
                    {"ts": MS + 20, "values": {}},
                    {"ts": MS, "values": {"z": 1}},
                ]
            },
        ),
        (
            {"format": "json_rows", "items": "rows", "device": "id"},
            {"id": "a", "rows": [{"t": START, "z": 1}, {"t": START + 0.04, "z": 3}]},
        ),
    ],
)
def test_paths(keys, message):
    block = one(keys, message, channel="z")
    np.testing.assert_array_equal(block.samples, [1, np.nan, 3])
    assert block.t - START == pytest.approx(0, abs=1e-6)


def test_rows_as_bare_lists():
    block = one({"format": "json_rows", "time": "0"}, [[START, 9, 1], [START + 0.02, 9, 2]], channel="2")
    assert block.samples.tolist() == [1, 2]


def csijson(unit="mg", vals=(2,)):
    rows = [{"time": "2026-05-28T20:26:40", "vals": list(vals)}, {"time": "2026-05-28T20:26:40.02", "vals": ["NAN"]}]
    return {"head": {"fields": [{"name": "z", "units": unit}]}, "data": rows}


def test_csijson_states_its_unit_unless_it_is_configured():
    np.testing.assert_allclose(one({"format": "csijson"}, csijson(), channel="z").samples, [0.002 * G, np.nan])
    assert one({"format": "csijson", "unit": "gal"}, csijson("mV"), channel="z").samples[0] == 0.02


@pytest.mark.parametrize(
    ("keys", "message", "cause"),
    [
        ({}, {"t": START, "x": [1]}, "no samples at 'z'; check channel"),
        ({}, {"z": [1]}, "payload.time: none"),
        ({}, {"t": START, "z": 1}, "json_rows"),
        ({}, {"t": START, "z": [[1, 2]]}, "not a number"),
        ({}, {"t": START, "z": [True]}, "not a number"),
        ({}, {"t": START, "z": []}, "0 samples"),
        ({}, {"t": START, "z": [0] * (MAX_SAMPLES + 1)}, "100001 samples"),
        ({"unit": "g"}, {"t": START, "z": [1e308]}, "beyond"),
        ({"device": "id"}, {"t": START, "z": [1]}, "payload.device"),
        ({"rate": "fs"}, {"t": START, "fs": 100, "z": [1]}, "states 100 Hz, but rate_hz is 50"),
        ({"rate": "fs"}, {"t": START, "fs": 50.5, "z": [1] * 3000}, "states 50.5 Hz"),
        ({"format": "csijson"}, csijson("mV"), "'mV' .* payload.unit"),
        ({"format": "csijson"}, csijson(vals=(1, 2)), "one value for each"),
    ],
)
def test_refuses_with_the_cause(keys, message, cause):
    with pytest.raises(PayloadError, match=cause):
        one(keys, message, channel="z")


def test_other_telemetry_is_no_error_once_the_channel_has_been_seen():
    keys = {"channel": "z", "payload": {"format": "thingsboard"}}
    assert len(read(keys, {"ts": MS, "values": {"z": 1}}, {"ts": MS + 7, "values": {"battery": 3}})) == 1
