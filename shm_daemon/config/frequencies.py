"""The key ``frequency_hz``: a cable's modes as once measured, as one number for mode 1 or by mode number."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from shm_daemon.config.values import NUMBER, to_number

HIGHEST_MODE = 40  # The tracker follows none above it.
MAX_DISPROPORTION = 1.5  # Between two modes' frequencies over their numbers. Great sag lifts the first by less.
MAX_INHARMONICITY = 0.03  # Of a very stiff hanger, whose mode n lies at n·√(1 + 0.03·n²) fundamentals.

_FORMS = "the first mode's frequency, such as 1.08, or frequencies by mode number, such as {2: 2.16, 3: 3.25}"


def disproportion(low: tuple[int, float], high: tuple[int, float], inharmonicity: float = 0.0) -> float:
    """The ``high`` mode's frequency over what the ``low`` one predicts. Each is a mode's number and frequency."""
    low_hz, high_hz = (hz / (mode * math.sqrt(1 + inharmonicity * mode**2)) for mode, hz in (low, high))
    return high_hz / low_hz


def by_mode(pairs: Iterable[tuple[object, object]]) -> dict[int, float]:
    """Read pairs of a mode's number and its frequency. Raises ValueError if they cannot be one cable's."""
    modes: dict[int, float] = {}
    for key, value in pairs:
        if (mode := _mode(key)) in modes:
            raise ValueError(f"mode {mode} is given twice")
        if value == "":
            raise ValueError(f"mode {mode} has no frequency; a comma ends a value, so write 2.16 and not 2,16")
        try:
            modes[mode] = _frequency(value)
        except ValueError as error:
            raise ValueError(f"mode {mode} {error}") from None
    if not modes:
        raise ValueError(f"must be {_FORMS}")
    rising = sorted(modes.items())
    for low, high in pairwise(rising):
        both = f"mode {low[0]} is at {low[1]:g} Hz and mode {high[0]} at {high[1]:g} Hz"
        if high[1] <= low[1]:
            raise ValueError(f"must rise with the mode number, but {both}")
        too_close = disproportion(low, high) < 1 / MAX_DISPROPORTION
        if too_close or disproportion(low, high, MAX_INHARMONICITY) > MAX_DISPROPORTION:
            raise ValueError(f"must be roughly in proportion to the mode number, but {both}")
    return dict(rising)


def _mode(key: object) -> int:
    text = str(key).strip()
    if ":" in text:
        raise ValueError(f"put a space after the colon in {text[:40]!r}")
    if not (text.isascii() and text.isdecimal() and len(text) < 9 and 1 <= int(text) <= HIGHEST_MODE):
        raise ValueError(f"a mode number must be a whole number from 1 to {HIGHEST_MODE}, not {text[:40]!r}")
    return int(text)


def _frequency(value: object) -> float:
    number = to_number(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError("must be a number")
    if not 0 < number < math.inf:
        raise ValueError(f"must be a finite number greater than 0, not {number:g}")
    return float(number)


def _known_modes(value: object) -> dict[int, float]:
    if isinstance(value, Mapping):
        return by_mode(value.items())
    if isinstance(value, list | tuple):
        raise ValueError(f"must be {_FORMS}; a list does not say which modes they are")
    if isinstance(value, str) and ":" in value:
        raise ValueError(f"must be {_FORMS}, with the braces and the spaces")
    return {1: _frequency(value)}


_HZ = {"type": ["number", "string"], "exclusiveMinimum": 0, "pattern": f"^{NUMBER.pattern}$"}
_SCHEMA = _HZ | {
    "type": ["number", "string", "object"],
    "minProperties": 1,
    "propertyNames": {"pattern": f"^0*({'|'.join(str(mode + 1) for mode in range(HIGHEST_MODE))})$"},
    "additionalProperties": _HZ,
}

KnownModes = Annotated[dict[int, float], BeforeValidator(_known_modes), WithJsonSchema(_SCHEMA)]
