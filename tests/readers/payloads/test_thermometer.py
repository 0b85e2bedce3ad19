import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.config.site import Config
from shm_daemon.model.blocks import Temperature
from shm_daemon.readers.payloads.routing import Decoder, Route, TopicRoutes
from tests.support.commands import cable
from tests.support.devices import START, to_bytes


def site(*thermometers):
    cables = [cable(f"C{n}", sensors=1, temperature=keys) for n, keys in enumerate(thermometers)]
    return Config.model_validate({"site": "test", "cables": cables})


def measure(payload, retained=False, **keys):
    payload = payload if isinstance(payload, bytes) else to_bytes(payload)
    (found,) = Decoder(site({"topic": "air", **keys})).decode("air", payload, START, retained).measurements
    return found


@pytest.mark.parametrize(
    ("payload", "keys", "t"),
    [
        *((text, {}, None) for text in (b"12.5", b" +12.50\r\n", b'"12.5"', b"\xef\xbb\xbf012.5\0")),
        *(({key: 12.5}, {}, None) for key in ("temperature_c", "temperature", "value")),
        ({"value": 3, "temperature": "12.5", "t": START}, {}, START),
        ({"value": 12.5, "t": 1000 * START}, {}, START),
        ({"value": 12.5, "t": None}, {}, None),
        ({"value": 12.5, "t": 86400}, {"time": "none"}, None),
        ({"t": 12.5}, {"value": "t"}, None),
        ({"probes": [3, {"c": 12.5}], "at": "2026-05-28T22:26:40+02:00"}, {"value": "probes.1.c", "time": "at"}, START),
        ([{"t": START - 1, "value": 3}, {"t": START, "value": 12.5}, {"t": START + 1}], {}, START),
        (b"54.5", {"unit": "F"}, None),
        (b"285.65", {"unit": "K"}, None),
    ],
)
def test_the_forms_of_a_reading(payload, keys, t):
    assert measure(payload, **keys).reading == Temperature(pytest.approx(12.5), t)


def test_zero_is_a_reading():
    assert measure(b"0").reading == measure({"temperature_c": 0, "value": 9}).reading == Temperature(0.0)


@pytest.mark.parametrize("payload", [b"null", b"nan", {"temperature": None, "value": 3}, {"value": "NaN"}])
def test_no_reading_is_no_error(payload):
    found = measure(payload)
    assert (found.reading, found.error) == (None, None)


@pytest.mark.parametrize(
    ("payload", "keys", "cause"),
    [
        (b"-127", {}, "-127 C is outside -70 to 80 °C; has the probe failed?"),
        (b"85", {}, "has the probe failed"),
        (b"285.65", {}, "should temperature.unit be K"),
        (b"12.5", {"unit": "K"}, "should temperature.unit be C"),
        (b"inf", {}, "outside"),
        (b"12,5", {}, "no unit or comma"),
        ("12.5 °C".encode(), {}, "no unit or comma"),
        ({"temp": 12.5}, {}, "set temperature.value"),
        (b"12.5", {"value": "air"}, "no temperature at 'air'"),
        ({"value": True}, {}, "True is not a number"),
        ({"value": [12, 14]}, {}, "name one entry"),
        ({"value": 12.5}, {"time": "at"}, "no time at 'at'"),
        ({"value": 12.5, "t": 86400}, {}, "or to none"),
        ({"value": 12.5, "t": "1970-01-01T00:10:00"}, {}, "from 2001 on"),
        pytest.param(b"[" * 100, {}, "nested deeper", id="deep"),
        pytest.param(b"1" * (2 << 20), {}, "over the limit", id="large"),
    ],
)
def test_a_bad_payload_names_its_cause(payload, keys, cause):
    found = measure(payload, **keys)
    assert found.reading is None and cause in str(found.error)


def test_a_retained_reading_needs_its_time():
    assert measure(b"12.5", retained=True).reading is None
    assert measure({"value": 12.5, "t": START}, retained=True).reading == Temperature(12.5, START)


def test_a_shared_message_is_parsed_once(monkeypatch):
    config = site("air", {"topic": "air", "max_age_s": 60}, {"topic": "air", "value": "steel"}, None)
    calls, decode = [], msgspec.json.decode
    monkeypatch.setattr(msgspec.json, "decode", lambda data: calls.append(data) or decode(data))
    found = Decoder(config).decode("air", to_bytes({"value": 10, "steel": 20}), START).measurements
    assert [(each.thermometer.cables, each.reading.celsius) for each in found] == [(["C0", "C1"], 10), (["C2"], 20)]
    assert len(calls) == 1
    assert TopicRoutes(config).find("air") == Route(("C0", "C1", "C2"), (), False, True)


def test_a_node_may_put_its_temperature_among_its_samples():
    topic, block = "shm/test/sensors/C0-a", {"t": START, "samples": [0.1]}
    decoder = Decoder(site(topic))

    def decode(body, retained=False):
        decoded = decoder.decode(topic, to_bytes(body), START, retained)
        return len(decoded.blocks), decoded.measurements[0].reading, bool(decoded.measurements[0].error)

    assert decode(block) == (1, None, True)
    assert decode(block | {"temperature": 6}, retained=True) == (0, Temperature(6, START), False)
    assert decode(block | {"temperature": 7}) == (1, Temperature(7, START), False)
    assert decode(block) == (1, None, False)
    assert decode(block | {"temperature": -127}) == (1, None, True)
    assert decode(block | {"temperature": 6}, retained=True) == (0, None, False)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-300, 300) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["t", "value", "x"]), inner),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.binary(max_size=12) | JSON.map(to_bytes))
def test_any_payload_gives_a_plausible_reading_or_none(payload):
    reading = measure(payload).reading
    assert reading is None or -70 <= reading.celsius <= 80
