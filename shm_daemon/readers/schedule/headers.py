"""Reads a column's header for the quantity that it names and its unit.

Only known wordings count, so that a breaking force is never taken for a design force.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from shm_daemon.model.mechanics import GRAVITY_M_PER_S2

MAX_HEADER_CHARACTERS = 120  # A longer cell is a sentence.
MAX_UNIT_WORDS = 3  # As in kg per m.

# The units in which schedules give each quantity, as factors to the unit of its key.
_FOOT_M = 0.3048
_POUND_KG = 0.45359237
_KILOGRAM_KN = GRAVITY_M_PER_S2 / 1000
_LENGTH_UNITS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters", "米"), 1.0),
    **dict.fromkeys(("ft", "feet", "foot"), _FOOT_M),
    **dict.fromkeys(("in", "inch", "inches"), _FOOT_M / 12),
    "cm": 0.01,
    "mm": 0.001,
}
# Plain tons are missing on purpose: the short, the long and the metric one differ by a tenth.
_FORCE_UNITS = {
    **dict.fromkeys(("kn", "千牛"), 1.0),
    **dict.fromkeys(("t", "tf", "tonf", "tonne", "tonnes", "mp", "吨"), GRAVITY_M_PER_S2),
    **dict.fromkeys(("kip", "kips"), _POUND_KG * GRAVITY_M_PER_S2),
    **dict.fromkeys(("lbf", "lb", "lbs"), _POUND_KG * _KILOGRAM_KN),
    **dict.fromkeys(("kgf", "kg"), _KILOGRAM_KN),
    "n": 0.001,
    "dan": 0.01,
    "mn": 1000.0,
    "gn": 1e6,
}
_MASS_UNITS = {
    **{
        f"{force}/{length}": _FORCE_UNITS[force] / _KILOGRAM_KN / _LENGTH_UNITS[length]
        for force in _FORCE_UNITS
        for length in _LENGTH_UNITS
    },
    "plf": _POUND_KG / _FOOT_M,
    "klf": 1000 * _POUND_KG / _FOOT_M,
    "g/m": 0.001,
    "kg/km": 0.001,
}
_BENDING_UNITS = {
    f"{force}{length}2": _FORCE_UNITS[force] * _LENGTH_UNITS[length] ** 2
    for force in _FORCE_UNITS
    for length in _LENGTH_UNITS
}
_ANGLE_UNITS = {**dict.fromkeys(("°", "deg", "degree", "degrees", "grad", "度"), 1.0), "rad": math.degrees(1)}
_RATE_UNITS = {**dict.fromkeys(("hz", "sps", "1/s", "samples/s", "s/s"), 1.0), "khz": 1000.0}


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that a schedule's column can give."""

    key: str  # In the configuration.
    what: str  # In messages.
    wordings: tuple[str, ...]  # Ranks of phrases between commas. Where several columns fit, the first rank wins.
    unit: str = ""  # The key's.
    units: Mapping[str, float] = field(default_factory=dict)  # Factors to that. Empty for what is not a number.


def _combined(qualifiers: str, nouns: str) -> str:
    """Every qualifier before every noun. All three lists have commas between their items."""
    return ",".join(f"{qualifier} {noun}" for qualifier in qualifiers.split(",") for noun in nouns.split(","))


_FORCES = "force,tension,load,tension force,axial force"
_ALARMS = "alarm,alert,limit,threshold,alarm limit,force alarm,force alert,force limit,tension limit,force threshold"

ID = Quantity(
    "id",
    "the cable's id",
    (
        "cable id,stay id,hanger id,tendon id,cable,stay,stay cable,hanger,tendon,cable no,cable number,cable name,"
        "cable ref,cable mark,stay no,stay number,stay name,stay ref,hanger no,tendon no,seil,seil nr,seilnummer,kabel,"
        "hanger nr,hauban,no hauban,tirante,strallo,cavo,索号,索编号,拉索编号,斜拉索编号,吊杆编号",
        "id,name,tag,mark,label,ref,reference,designation,identifier,bezeichnung,repere,nom,nombre,编号",
        "no,nr,number,nummer,numero",
    ),
)
LENGTH = Quantity(
    "length_m",
    "the length",
    (
        _combined("free,vibrating,vibration,effective", "length")
        + ",freie lange,schwinglange,longueur libre,longitud libre,lunghezza libera,计算索长,计算长度,自由长度",
        "length,l,len,chord length,chord,length between anchorages,lange,laenge,seillange,longueur,longitud,lunghezza,"
        "索长,长度",
    ),
    unit="m",
    units=_LENGTH_UNITS,
)
MASS = Quantity(
    "mass_kg_per_m",
    "the mass per metre",
    (
        _combined("mass,weight", "length,unit length,metre,meter,m,foot,ft")
        + ","
        + _combined("unit,linear", "mass,weight")
        + ",linear density,linear mass density,massenbelegung,metergewicht,masse lineique,poids lineique,masa lineal,"
        "massa lineare,线密度,单位质量,单位重量,单位长度质量,每延米质量,每米质量",
        "mass,weight,self weight,m,μ,w,masse,gewicht,poids,masa,peso,massa,质量",
    ),
    unit="kg/m",
    units=_MASS_UNITS,
)
FORCE = Quantity(
    "design_force_kn",
    "the design force",
    (
        _combined("design,nominal,target", _FORCES) + ",sollkraft,bemessungskraft,tension nominale,设计索力",
        _combined("dead load,permanent,service,final,installed", _FORCES) + ",成桥索力,恒载索力",
        f"{_FORCES},t,kraft,seilkraft,zugkraft,effort,fuerza,tiro,forza,索力",
    ),
    unit="kN",
    units=_FORCE_UNITS,
)
BENDING = Quantity(
    "bending_stiffness_knm2",
    "the bending stiffness",
    (
        "ei,bending stiffness,bending stiffness ei,flexural rigidity,flexural stiffness,biegesteifigkeit,"
        "rigidite flexion,抗弯刚度",
    ),
    unit="kN·m²",
    units=_BENDING_UNITS,
)
AXIAL = Quantity(
    "axial_stiffness_kn",
    "the axial stiffness",
    ("ea,axial stiffness,axial stiffness ea,axial rigidity,dehnsteifigkeit,rigidite axiale,轴向刚度",),
    unit="kN",
    units=_FORCE_UNITS,
)
INCLINATION = Quantity(
    "inclination_deg",
    "the inclination",
    ("inclination,inclination angle,angle horizontal,neigung,inclinaison,inclinacion,倾角", "angle,slope,winkel"),
    unit="°",
    units=_ANGLE_UNITS,
)
HIGH = Quantity(
    "force_high_kn",
    "the high limit",
    (_combined("high,upper", _ALARMS) + ",force high",),
    unit="kN",
    units=_FORCE_UNITS,
)
LOW = Quantity(
    "force_low_kn", "the low limit", (_combined("low,lower", _ALARMS) + ",force low",), unit="kN", units=_FORCE_UNITS
)
ENDS = Quantity(
    "ends", "the ends", ("ends,end condition,end conditions,boundary condition,boundary conditions,lagerung",)
)
SENSORS = Quantity(
    "sensors",
    "the sensors",
    (
        "sensor,sensors,sensor id,sensor ids,sensor name,accelerometer,accelerometers,"
        "sensoren,capteur,传感器,传感器编号",
    ),
)
SENSOR_COUNT = Quantity("sensor_count", "the number of sensors", ("number sensors,no sensors,sensor count,传感器数量",))
RATE = Quantity(
    "rate_hz",
    "the sample rate",
    ("rate,fs,sample rate,sampling rate,sampling frequency,sensor rate,abtastrate,采样率,采样频率",),
    unit="Hz",
    units=_RATE_UNITS,
)

QUANTITIES = (ID, LENGTH, MASS, FORCE, BENDING, AXIAL, INCLINATION, HIGH, LOW, ENDS, SENSORS, SENSOR_COUNT, RATE)
REQUIRED = (ID, LENGTH, MASS)

# Words that a header may add to a wording without changing its meaning.
_JOINERS = frozenset(("of", "the", "per", "in", "to", "from", "de", "du", "en"))
_SUBJECTS = frozenset(("cable", "stay", "hanger", "tendon"))
_SYMBOLS = {LENGTH: {"l"}, MASS: {"m", "w", "μ"}, FORCE: {"t", "f", "n"}}


@dataclass(frozen=True)
class Meaning:
    """What a header means: its quantity, the rank of its wording, and its unit.

    ``unit`` is as it was typed, or empty. It may not be one of the quantity's.
    """

    quantity: Quantity
    rank: int
    unit: str


def meaning_of(header: str) -> Meaning | None:
    """The meaning of a header such as ``Free length L [mm]``, or None if its wording is not known."""
    if len(header) > MAX_HEADER_CHARACTERS:
        return None
    header = unicodedata.normalize("NFKC", re.sub(r"(?i)\bn[°º]", "No ", header).replace("º", "°")).strip(" *:")
    if bracketed := re.fullmatch(r"(.*?)[\[(]([^\[\]()]*)[\])]", header, re.DOTALL):
        return _meaning(bracketed[1], unit=bracketed[2].strip())
    # With no brackets, the last words are a unit only if they are one of the quantity that the others name.
    for gap in list(re.finditer(r"[\s_,/]+", header))[-MAX_UNIT_WORDS:]:
        meaning = _meaning(header[: gap.start()], unit=header[gap.end() :])
        if meaning and normalise_unit(meaning.unit) in meaning.quantity.units:
            return meaning
    return _meaning(header, unit="")


def normalise_unit(text: str) -> str:
    """A unit as the tables spell it: ``kN·m²`` is ``knm2``, and ``kg per m`` and ``kg m-1`` are ``kg/m``."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().replace("−", "-")
    text = re.sub(r"[\s_]per[\s_]", "/", text)
    text = re.sub(r"[\s.·*]?m\^?-1$", "/m", text)
    return re.sub(r"[\s_.·⋅*×^-]", "", text)


def _meaning(name: str, unit: str) -> Meaning | None:
    """Look up a header's ``name``, whatever the order of its words."""
    words = _words(name)
    bare = words - _SUBJECTS
    if found := _phrases().get(words) or _phrases().get(bare):
        quantity, rank = found
        return Meaning(quantity, rank, unit)
    # A header may add the quantity's symbol, as in Length L, or number the sensors, as in Sensor 2.
    extra = {word for word in bare if re.fullmatch(r"\d+|\w", word)}
    if found := _phrases().get(bare - extra):
        quantity, rank = found
        if quantity is SENSORS or extra <= _SYMBOLS.get(quantity, set()):
            return Meaning(quantity, rank, unit)
    return None


def _words(text: str) -> frozenset[str]:
    """The words that matter, in lower case and without accents."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z\d])", " ", text.replace("#", " no "))
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return frozenset(re.findall(r"[^\W_]+", plain.casefold())) - _JOINERS


@cache
def _phrases() -> dict[frozenset[str], tuple[Quantity, int]]:
    """The quantity and rank of every known wording, by its words."""
    return {
        _words(phrase): (quantity, rank)
        for quantity in QUANTITIES
        for rank, phrases in enumerate(quantity.wordings)
        for phrase in phrases.split(",")
    }
