"""Numbers packed as bytes."""

import numpy as np

from shm_daemon.config.payload import HeaderField, size_of
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.util.arrays import Floats


def unpack(data: bytes, sample_type: str, byte_order: str | None = None) -> Floats:
    """The numbers that fill ``data``. The default order is little-endian."""
    size, kind, big = size_of(sample_type), sample_type[0], byte_order == "big"
    if len(data) % size:
        raise PayloadError(f"{len(data)} bytes are no whole number of {sample_type} samples")
    if size != 3:
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.frombuffer(data, f"{'>' if big else '<'}{kind}{size}").astype(np.float64)
    weights = 256.0 ** np.arange(size)
    values: Floats = np.frombuffer(data, np.uint8).reshape(-1, size) @ (weights[::-1] if big else weights)
    return values if kind == "u" else np.where(values >= 2**23, values - 2**24, values)


def read_field(header: bytes, field: HeaderField, byte_order: str | None) -> float:
    """A whole number stays exact, as a 64-bit id must."""
    data = header[field.offset : field.end]
    if field.type.startswith("f"):
        return float(unpack(data, field.type, byte_order)[0])
    return int.from_bytes(data, "big" if byte_order == "big" else "little", signed=field.type.startswith("i"))
