"""The units in which schedules give each quantity, as factors to the unit of its key."""

import math
import re
import unicodedata

from shm_daemon.readers.files.labels import STANDARD_GRAVITY

_FOOT_M, _POUND_KG = 0.3048, 0.45359237
_KILOGRAM_KN = STANDARD_GRAVITY / 1000

LENGTH = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters", "米"), 1.0),
    **dict.fromkeys(("ft", "feet", "foot"), _FOOT_M),
    **dict.fromkeys(("in", "inch", "inches"), _FOOT_M / 12),
    "cm": 0.01,
    "mm": 0.001,
}
# Plain tons are missing on purpose: the short, the long and the metric one differ by a tenth.
FORCE = {
    **dict.fromkeys(("kn", "千牛"), 1.0),
    **dict.fromkeys(("t", "tf", "tonf", "tonne", "tonnes", "mp", "吨"), STANDARD_GRAVITY),
    **dict.fromkeys(("kip", "kips"), _POUND_KG * STANDARD_GRAVITY),
    **dict.fromkeys(("lbf", "lb", "lbs"), _POUND_KG * _KILOGRAM_KN),
    **dict.fromkeys(("kgf", "kg"), _KILOGRAM_KN),
    "n": 0.001,
    "dan": 0.01,
    "mn": 1000.0,
    "gn": 1e6,
}
MASS = {
    **{f"{force}/{length}": FORCE[force] / _KILOGRAM_KN / LENGTH[length] for force in FORCE for length in LENGTH},
    "plf": _POUND_KG / _FOOT_M,
    "klf": 1000 * _POUND_KG / _FOOT_M,
    "g/m": 0.001,
    "kg/km": 0.001,
}
BENDING = {f"{force}{length}2": FORCE[force] * LENGTH[length] ** 2 for force in FORCE for length in LENGTH}
ANGLE = {**dict.fromkeys(("°", "deg", "degree", "degrees", "grad", "度"), 1.0), "rad": math.degrees(1)}
RATE = {**dict.fromkeys(("hz", "sps", "1/s", "samples/s", "s/s"), 1.0), "khz": 1000.0}


def spelled(text: str) -> str:
    """A unit as the tables spell it: ``kN·m²`` is ``knm2``, and ``kg per m`` and ``kg m-1`` are ``kg/m``."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().replace("−", "-")
    text = re.sub(r"[\s_]per[\s_]", "/", text)
    text = re.sub(r"[\s.·*]?m\^?-1$", "/m", text)
    return re.sub(r"[\s_.·⋅*×^-]", "", text)
