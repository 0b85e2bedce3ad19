"""The native payload: ``{"t": 1780000000.0, "samples": [0.012, null, -0.003]}``. Other keys are ignored."""

from dataclasses import dataclass

import msgspec
import numpy as np

from shm_daemon.model.blocks import Block
from shm_daemon.readers.payloads import limits

# The longest that a double gets in JSON, with its comma.
_SAMPLE_BYTES = 25
# The keys, brackets and time around the samples.
_FRAME_BYTES = 64
# A block of this many samples always encodes to a payload within the limits.
SAFE_SAMPLES = min(limits.MAX_SAMPLES, (limits.MAX_PAYLOAD_BYTES - _FRAME_BYTES) // _SAMPLE_BYTES)


class _Body(msgspec.Struct):
    t: float
    samples: list[float | None]


_PARSER = msgspec.json.Decoder(_Body)


@dataclass(frozen=True)
class JsonBlockDecoder:
    """Reads one sensor's native payloads, which name neither the sensor nor its rate."""

    sensor: str
    rate_hz: float

    def __call__(self, payload: bytes) -> tuple[Block]:
        limits.check_size(payload)
        limits.check_json_nesting(payload)
        try:
            body = _PARSER.decode(payload)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise limits.PayloadError(str(error)) from None
        block = Block(self.sensor, body.t, self.rate_hz, np.array(body.samples, dtype=np.float64))
        limits.check_block(block)
        return (block,)


def encode(block: Block) -> bytes:
    """The payload of ``block``, at full precision. Samples that are not finite become ``null``."""
    return msgspec.json.encode(_Body(float(block.t), block.samples.tolist()))
