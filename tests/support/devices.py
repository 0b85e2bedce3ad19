"""Sensors of every family: their keys, and the messages that they would send, written from each layout."""

import json
import struct
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from shm_daemon.config.site import Config
from shm_daemon.readers.payloads.routing import Decoder

G = 9.80665
RATE_HZ = 50
START = 1_780_000_000.0


def site(*sensors, **defaults):
    """One cable for each sensor, which are a, b, c… unless they have an id."""
    cables = [
        {"id": f"C{index}", "length_m": 120, "mass_kg_per_m": 60, "sensors": [{"id": name, "rate_hz": RATE_HZ, **keys}]}
        for index, (name, keys) in enumerate(zip("abcdefghijklmnopq", sensors, strict=False))
    ]
    return Config.model_validate({"site": "test", "sensor_defaults": defaults, "cables": cables})


def to_bytes(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


def read(keys, *messages):
    """All blocks of one sensor from payloads on its topic, or from pairs of topic and payload. Raises their errors."""
    config = site(keys)
    decoder, topic = Decoder(config), config.sensor_topic(config.cables[0].sensors[0])
    pairs = [message if isinstance(message, tuple) else (topic, message) for message in messages]
    results = [decoder.decode(topic, to_bytes(payload), START) for topic, payload in pairs] + [decoder.flush()]
    for result in results:
        for error in result.errors.values():
            raise error
    return [block for result in results for _, block in result.blocks]


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number, value):
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    if isinstance(value, float):
        return _varint(number << 3 | 5) + struct.pack("<f", value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def sparkplug(*metrics, timestamp=None, seq=None):
    """By the wire format itself, so that it shares nothing with the reader."""
    numbers = {"name": 1, "alias": 2, "t": 3, "type": 4, "null": 7, "int": 10, "long": 11, "float": 12, "bytes": 16}

    def encode(key, value):
        if key == "quality":
            return _field(9, _field(1, "Quality") + _field(2, _field(1, 3) + _field(3, value)))
        return _field(14 if key == "bool" else numbers[key], value)

    bodies = [b"".join(encode(key, value) for key, value in metric.items()) for metric in metrics]
    head = (_field(1, timestamp) if timestamp else b"") + (b"" if seq is None else _field(3, seq))
    return head + b"".join(_field(2, body) for body in bodies)


def cpsens_metadata(kind="float", unit="m/s^2", rate_hz=RATE_HZ):
    return to_bytes({"Data": {"Type": kind, "Unit": unit, "Samples": -1}, "Analysis chain": [{"Sampling": rate_hz}]})


def beanair(frame, milli_g, previous, bitmap=0b111, rate_hz=RATE_HZ, ms=0):
    """``milli_g`` has a row for each sample and a column for each channel."""
    head = struct.pack("<BBIHHI", 1, 3, int(START), ms, rate_hz, bitmap) + frame.to_bytes(3, "little")
    head += struct.pack("<H", len(milli_g)) + bytes(6) + struct.pack("<H", previous) + bytes(2)
    values = np.rint(milli_g).astype(int).ravel().tolist()
    return head + b"".join((abs(value) | (value < 0) << 23).to_bytes(3, "little") for value in values)


def _rows(t, samples):
    return [(t + index / RATE_HZ, value) for index, value in enumerate(samples.tolist())]


def _json(t, samples):
    body = {"node": 7, "at": {"us": round(t * 1e6)}, "acc": [[0, value] for value in (samples / G).tolist()]}
    return [to_bytes(body)]


def _openeew(t, samples):
    traces = {"x": (100 * samples).tolist(), "z": [0] * len(samples)}
    return [to_bytes({"device_id": "e1", "sr": 50.04, "device_t": t + (len(samples) - 1) / RATE_HZ, "traces": traces})]


def _thingsboard(t, samples):
    return [to_bytes([{"ts": round(1000 * at), "values": {"az": value}} for at, value in _rows(t, samples)])]


def _csijson(t, samples):
    head = {"fields": [{"name": "Batt", "units": "V"}, {"name": "Acc(1)", "units": "g"}]}
    dated = [(datetime.fromtimestamp(at, UTC).replace(tzinfo=None), value) for at, value in _rows(t, samples)]
    return [to_bytes({"head": head, "data": [{"time": at.isoformat(), "vals": [12, v / G]} for at, v in dated]})]


def _influx(t, samples):
    return ["\n".join(f"acc,node=n1 z={v},n=3i {round(at * 1000)}000000" for at, v in _rows(t, samples)).encode()]


def _binary(t, samples):
    counts = np.column_stack([np.zeros(len(samples)), np.rint(samples / G * 16384)]).astype(">i2")
    return [struct.pack(">HQ", 12, round(t * 1000)) + counts.tobytes()]


def _binary_rows(t, samples):
    uptime = 2**32 - 30_000
    return [
        b"".join(struct.pack("<If", (uptime + round(1000 * (at - START))) % 2**32, v) for at, v in _rows(t, samples))
    ]


def _cpsens(t, samples):
    return [struct.pack("<HHQQQ", 28, 2, int(t) - 1, 10**9, 0) + samples.astype("<f8").tobytes()]


def _beanair(t, samples):
    return [beanair(round(t - START), np.outer(1000 * samples / G, [0, 1, 0]), RATE_HZ)]


def _sparkplug(t, samples):
    return [sparkplug({"alias": 4, "t": round(1000 * t), "bytes": samples.astype("<f4").tobytes()})]


@dataclass(frozen=True)
class Device:
    """``send`` turns a second of samples in m/s², and their first time, into payloads. ``first`` goes before them."""

    topic: str
    keys: dict
    send: Callable
    first: tuple | None = None

    @property
    def sensor(self):
        return {"topic": self.topic, **self.keys}

    def messages(self, samples):
        for second, part in enumerate(samples.reshape(-1, RATE_HZ)):
            yield from ((self.topic, payload) for payload in self.send(START + second, part))


DEVICES = {
    "native": Device("plain", {}, lambda t, samples: [to_bytes({"t": t, "samples": samples.tolist()})]),
    "json": Device(
        "gateway/3/data",
        {
            "topic": "gateway/+/data",
            "device": "7",
            "payload": {"samples": "acc.*.1", "device": "node", "time": "at.us", "time_unit": "us", "unit": "g"},
        },
        _json,
    ),
    "untimed": Device(
        "untimed", {"payload": {"samples": ".", "time": "none"}}, lambda t, samples: [to_bytes(samples.tolist())]
    ),
    "json_rows": Device(
        "rows",
        {"channel": "z", "payload": {"format": "json_rows"}},
        lambda t, samples: [to_bytes({"t": at, "z": value}) for at, value in _rows(t, samples)],
    ),
    "openeew": Device("eew", {"device": "e1", "channel": "x", "payload": {"format": "openeew"}}, _openeew),
    "thingsboard": Device("tb", {"channel": "az", "payload": {"format": "thingsboard"}}, _thingsboard),
    "csijson": Device("cs/v1/data", {"channel": "Acc(1)", "payload": {"format": "csijson"}}, _csijson),
    "influx": Device(
        "telegraf", {"device": "n1", "channel": "z", "payload": {"format": "influx", "device": "node"}}, _influx
    ),
    "binary": Device(
        "raw",
        {
            "device": "12",
            "channel": "1",
            "payload": {
                **{"format": "binary", "header_bytes": 10, "device": "u16@0", "time": "u64@2", "time_unit": "ms"},
                **{"sample_type": "i16", "byte_order": "big", "channels": 2, "unit": "g", "scale": 1 / 16384},
            },
        },
        _binary,
    ),
    "binary_rows": Device(
        "structs",
        {
            "payload": {
                **{"format": "binary_rows", "header_bytes": 4, "sample_type": "f32"},
                **{"time": "u32@0", "time_unit": "ms", "time_origin": "boot"},
            }
        },
        _binary_rows,
    ),
    "cpsens": Device(
        "cpsens/d/m/1/acc/raw/data",
        {"payload": {"format": "cpsens"}},
        _cpsens,
        ("cpsens/d/m/1/acc/raw/metadata", cpsens_metadata("double")),
    ),
    "beanair": Device("F0B5D1A4/STREAMING", {"channel": "x", "payload": {"format": "beanair"}}, _beanair),
    "sparkplug": Device(
        "spBv1.0/g/DDATA/n/d",
        {"channel": "acc/z", "payload": {"format": "sparkplug"}},
        _sparkplug,
        ("spBv1.0/g/DBIRTH/n/d", sparkplug({"name": "acc/z", "alias": 4, "type": 30})),
    ),
}
