"""The limits on sensors' payloads, whatever their format: what one may hold, and how fast they may come."""

import re

import numpy as np

from shm_daemon.model.blocks import Block

# Bounds the memory and time that one message can take.
MAX_PAYLOAD_BYTES = 1 << 20
# Room for a burst of three minutes at 500 Hz.
MAX_SAMPLES = 100_000
# Levels of JSON arrays and objects: more than any device sends, and far from a parser's stack limit.
MAX_NESTING = 16
# The year 2286. A present-day time in milliseconds or finer lies beyond it.
MAX_TIME_S = 1e10
# Above the counts of a 32-bit converter, yet sums of squares stay finite in single precision.
MAX_MAGNITUDE = 1e12

# A message for each sample at 1 kHz.
MESSAGES_PER_S = 1000
# A day's backlog of one-second blocks.
BURST_MESSAGES = 100_000
# Four times what JSON takes at 48 kHz.
BYTES_PER_S = 4 << 20
# A quarter of what may wait for a worker, which leaves the rest to the other sensors.
BURST_BYTES = 32 << 20

# The closing quote is optional so that an unterminated string takes one pass, not one for each quote in it.
_JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


class PayloadError(ValueError):
    """A payload that cannot be used. The message gives the cause."""


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"{len(payload)} bytes is over the limit of {MAX_PAYLOAD_BYTES}")


def check_json_nesting(payload: bytes) -> None:
    if payload.count(b"[") + payload.count(b"{") <= MAX_NESTING:
        return
    text = np.frombuffer(_JSON_STRING.sub(b"", payload), dtype=np.uint8)
    steps = np.isin(text, list(b"[{")).astype(np.int32) - np.isin(text, list(b"]}"))
    if steps.cumsum().max(initial=0) > MAX_NESTING:
        raise PayloadError(f"nested deeper than {MAX_NESTING} levels")


def check_count(samples: int) -> None:
    if not 1 <= samples <= MAX_SAMPLES:
        raise PayloadError(f"{samples} samples, where 1 to {MAX_SAMPLES} are allowed")


def check_block(block: Block) -> None:
    if not 0 <= block.t < MAX_TIME_S:
        raise PayloadError(f"the time {block.t!r} is not in Unix seconds")
    check_count(len(block.samples))
    if (np.abs(block.samples) > MAX_MAGNITUDE).any():
        raise PayloadError(f"a sample is beyond ±{MAX_MAGNITUDE:g}")


class RateLimit:
    """How fast one sensor may send, so that a node gone wild cannot crowd out the others.

    There is a token bucket for messages, and one for bytes. Both start full.
    """

    __slots__ = ("_at", "_bytes", "_messages")

    def __init__(self, now: float) -> None:
        self._at = now
        self._messages = float(BURST_MESSAGES)
        self._bytes = float(BURST_BYTES)

    def admits(self, size: int, now: float) -> bool:
        """Whether a message of ``size`` bytes may pass at the monotonic time ``now``."""
        elapsed_s = now - self._at
        self._at = now
        self._messages = min(self._messages + elapsed_s * MESSAGES_PER_S, BURST_MESSAGES)
        self._bytes = min(self._bytes + elapsed_s * BYTES_PER_S, BURST_BYTES)
        if self._messages < 1 or self._bytes < size:
            return False
        self._messages -= 1
        self._bytes -= size
        return True
