"""From a payload's numbers to m/s²."""

from shm_daemon.config.payload import PayloadConfig
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import quoted

_G = 9.80665  # m/s², by definition
_M_PER_S2 = {
    "m/s2": 1.0,
    "m/s/s": 1.0,
    "ms-2": 1.0,
    "cm/s2": 0.01,
    "mm/s2": 0.001,
    "gal": 0.01,
    "g": _G,
    "mg": _G / 1000,
}
_PLAIN = str.maketrans({"²": "2", "^": None, " ": None})


def factor(layout: PayloadConfig, stated: str | None) -> float:
    """The configured unit stands over the one that the payload states."""
    unit = layout.unit or (stated or "").translate(_PLAIN).lower() or "m/s2"
    if unit not in _M_PER_S2:
        raise PayloadError(f"the unit {quoted(stated)} is no known acceleration; set payload.unit and payload.scale")
    return _M_PER_S2[unit] * (layout.scale or 1.0)
