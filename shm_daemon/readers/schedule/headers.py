"""What a column's header means. Only known wordings count, so that a breaking force is never a design force."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from shm_daemon.readers.schedule import units

MAX_HEADER_CHARACTERS = 120  # A longer cell is a sentence.
MAX_UNIT_WORDS = 3  # As in kg per m.


@dataclass(frozen=True, eq=False)
class Quantity:
    """``wordings`` are ranks of phrases between commas. Where several columns fit, the first rank wins."""

    key: str
    what: str
    wordings: tuple[str, ...]
    unit: str = ""
    units: Mapping[str, float] = field(default_factory=dict)


def _combined(qualifiers: str, nouns: str) -> str:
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
    "m",
    units.LENGTH,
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
    "kg/m",
    units.MASS,
)
FORCE = Quantity(
    "design_force_kn",
    "the design force",
    (
        _combined("design,nominal,target", _FORCES) + ",sollkraft,bemessungskraft,tension nominale,设计索力",
        _combined("dead load,permanent,service,final,installed", _FORCES) + ",成桥索力,恒载索力",
        f"{_FORCES},t,kraft,seilkraft,zugkraft,effort,fuerza,tiro,forza,索力",
    ),
    "kN",
    units.FORCE,
)
BENDING = Quantity(
    "bending_stiffness_knm2",
    "the bending stiffness",
    (
        "ei,bending stiffness,bending stiffness ei,flexural rigidity,flexural stiffness,biegesteifigkeit,"
        "rigidite flexion,抗弯刚度",
    ),
    "kN·m²",
    units.BENDING,
)
AXIAL = Quantity(
    "axial_stiffness_kn",
    "the axial stiffness",
    ("ea,axial stiffness,axial stiffness ea,axial rigidity,dehnsteifigkeit,rigidite axiale,轴向刚度",),
    "kN",
    units.FORCE,
)
INCLINATION = Quantity(
    "inclination_deg",
    "the inclination",
    ("inclination,inclination angle,angle horizontal,neigung,inclinaison,inclinacion,倾角", "angle,slope,winkel"),
    "°",
    units.ANGLE,
)
HIGH = Quantity(
    "force_high_kn", "the high limit", (_combined("high,upper", _ALARMS) + ",force high",), "kN", units.FORCE
)
LOW = Quantity("force_low_kn", "the low limit", (_combined("low,lower", _ALARMS) + ",force low",), "kN", units.FORCE)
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
    "Hz",
    units.RATE,
)

QUANTITIES = (ID, LENGTH, MASS, FORCE, BENDING, AXIAL, INCLINATION, HIGH, LOW, ENDS, SENSORS, SENSOR_COUNT, RATE)
REQUIRED = (ID, LENGTH, MASS)

_JOINERS = frozenset(("of", "the", "per", "in", "to", "from", "de", "du", "en"))
_SUBJECTS = frozenset(("cable", "stay", "hanger", "tendon"))
_SYMBOLS = {LENGTH: {"l"}, MASS: {"m", "w", "μ"}, FORCE: {"t", "f", "n"}}


@dataclass(frozen=True)
class Meaning:
    """``unit`` is as it was typed, or empty. It may not be one of the quantity's."""

    quantity: Quantity
    rank: int
    unit: str


def meaning_of(header: str) -> Meaning | None:
    if len(header) > MAX_HEADER_CHARACTERS:
        return None
    header = unicodedata.normalize("NFKC", re.sub(r"(?i)\bn[°º]", "No ", header).replace("º", "°")).strip(" *:")
    if bracketed := re.fullmatch(r"(.*?)[\[(]([^\[\]()]*)[\])]", header, re.DOTALL):
        found = _named(bracketed[1])
        return found and Meaning(*found, bracketed[2].strip())
    # With no brackets, the last words are a unit only if they are one of the quantity that the others name.
    for split in list(re.finditer(r"[\s_,/]+", header))[-MAX_UNIT_WORDS:]:
        found, unit = _named(header[: split.start()]), header[split.end() :]
        if found and units.spelled(unit) in found[0].units:
            return Meaning(*found, unit)
    found = _named(header)
    return found and Meaning(*found, "")


def _named(name: str) -> tuple[Quantity, int] | None:
    words = _words(name)
    bare = words - _SUBJECTS
    if found := _phrases().get(words) or _phrases().get(bare):
        return found
    # A header may add the quantity's symbol, as in Length L, or number the sensors, as in Sensor 2.
    extra = {word for word in bare if re.fullmatch(r"\d+|\w", word)}
    found = _phrases().get(bare - extra)
    return found if found and (found[0] is SENSORS or extra <= _SYMBOLS.get(found[0], set())) else None


def _words(text: str) -> frozenset[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z\d])", " ", text.replace("#", " no "))
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return frozenset(re.findall(r"[^\W_]+", plain.casefold())) - _JOINERS


@cache
def _phrases() -> dict[frozenset[str], tuple[Quantity, int]]:
    return {
        _words(phrase): (quantity, rank)
        for quantity in QUANTITIES
        for rank, phrases in enumerate(quantity.wordings)
        for phrase in phrases.split(",")
    }
