"""The sensors of ``live_load.py``. They share the cores with the daemon, so all that can be is encoded beforehand."""

import socket
import struct
from dataclasses import dataclass

import msgspec
import numpy as np

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads

RATE_HZ = 50
LOST = 0.1  # Share of the samples, in runs of up to a second.
POOL = 25  # Different cables. The daemon shares no work between the copies of one.
DECIMALS = 6  # Of m/s², finer than a 24-bit converter at ±2 g.
MASS_KG_PER_M = 60
LENGTHS_M = (90, 150)
FORCES_KN = (3400, 4600)
POSITIONS = {"a": 0.04, "b": 0.07}
TIMEOUT_S = 30.0  # A broker that takes nothing for this long is dead.


@dataclass(frozen=True)
class Recording:
    """One simulated cable. ``tails`` holds each sensor's payloads, second by second, without the time at their head."""

    length_m: float
    loads: Loads
    tails: dict[str, list[bytes]]


def record_pool(seconds: int) -> list[Recording]:
    """Simulate the ``POOL`` cables, each for the whole run so that no signal has a discontinuity."""
    pool, random = [], np.random.default_rng(0)
    sensors = [SimulatedSensor(RATE_HZ, position, loss=LOST) for position in POSITIONS.values()]
    for seed in range(POOL):
        length_m, loads = round(random.uniform(*LENGTHS_M), 1), Loads(round(random.uniform(*FORCES_KN)), seed)
        records = SimulatedCable(Cable(length_m, MASS_KG_PER_M), loads, sensors, seed).advance(seconds)
        tails = {
            side: [
                b',"samples":%b}' % msgspec.json.encode(row)
                for row in record.round(DECIMALS).reshape(-1, RATE_HZ).tolist()
            ]
            for side, record in zip(POSITIONS, records, strict=True)
        }
        pool.append(Recording(length_m, loads, tails))
    return pool


class Publisher:
    """As much of MQTT 3.1.1 as it takes to publish at QoS 1. ``streams`` has the payloads' tails for each topic."""

    def __init__(self, host: str, port: int, streams: dict[str, list[bytes]]) -> None:
        self._streams = [(_text(topic), tails) for topic, tails in streams.items()]
        self._socket = socket.create_connection((host, port), TIMEOUT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Level 4, a clean session, and no keep-alive.
        self._socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("sensors")))
        if self._receive(4) != b"\x20\x02\x00\x00":
            raise ConnectionError("the broker refuses the sensors")
        self._unacknowledged = 0

    def send(self, second: int, t: int) -> None:
        """Every sensor's block at once, after the broker's acknowledgements of the last ones."""
        self.settle()
        head = b'{"t":%d.0' % t
        packets = [
            _packet(0x32, topic + struct.pack(">H", number) + head + tails[second])
            for number, (topic, tails) in enumerate(self._streams, start=1)
        ]
        self._socket.sendall(b"".join(packets))
        self._unacknowledged = len(packets)

    def settle(self) -> None:
        self._receive(4 * self._unacknowledged)
        self._unacknowledged = 0

    def close(self) -> None:
        self._socket.close()

    def _receive(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self._socket.recv(size - len(data))):
                raise ConnectionError("the broker has closed the sensors' connection")
            data += more
        return data


def _text(text: str) -> bytes:
    return struct.pack(">H", len(text)) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    """An MQTT packet, for a body below 16 kB."""
    high, low = divmod(len(body), 128)
    return bytes((kind, low | 128, high) if high else (kind, low)) + body
