"""A thermometer's payload: a bare number such as ``12.5``, or JSON with the value and perhaps its time."""

import math
from dataclasses import dataclass

from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.site import Config
from shm_daemon.config.sources import TemperatureConfig
from shm_daemon.model.blocks import Temperature
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.json_formats import MISSING, Path, find, load, spell, to_path
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Packet, quoted, to_number
from shm_daemon.readers.payloads.times import any_present_time

# From the coldest air at any bridge to dark steel in a desert's sun. Failed probes give codes such as -127 and 85.
PLAUSIBLE_C = (-70.0, 80.0)
VALUE_KEYS = ("temperature_c", "temperature", "value")
TIME_PATH = ("t",)

# Each unit's reading at 0 °C, and its degrees in one kelvin.
SCALES = {"C": (0.0, 1.0), "K": (273.15, 1.0), "F": (32.0, 1.8)}


@dataclass(frozen=True, slots=True)
class Measurement:
    """What one message told of a thermometer. With neither ``reading`` nor ``error``, it was sound but had none."""

    thermometer: "ThermometerDecoder"
    reading: Temperature | None = None
    error: PayloadError | None = None


class ThermometerDecoder:
    """Reads temperatures from one topic in one way, for all the ``cables`` that are configured so."""

    def __init__(self, config: TemperatureConfig) -> None:
        self.config = config
        self.cables: list[str] = []
        self._value = None if config.value is None else to_path(config.value)
        self._time: Path | None = to_path(config.time) if config.time else TIME_PATH
        # Where t is the temperature, it is not the time as well.
        if config.time == NO_TIME or (config.time is None and self._value == TIME_PATH):
            self._time = None
        self._heard = False  # whether any message has had the value
        self._live = False  # whether a reading has come that was not retained

    def take(self, packet: Packet, retained: bool) -> Measurement:
        """A ``retained`` reading needs its time. It comes again with each connection, and must not follow live ones."""
        try:
            reading = self._read(packet)
        except AbsentError as error:
            # A node may put its temperature in only some of its messages.
            return Measurement(self, error=None if self._heard else error)
        except PayloadError as error:
            return Measurement(self, error=error)
        self._heard = True
        if reading and retained and (reading.t is None or self._live):
            return Measurement(self)
        if reading and not retained:
            self._live = True
        return Measurement(self, reading)

    def _read(self, packet: Packet) -> Temperature | None:
        limits.check_size(packet.payload)
        root = packet.parsed(_load)
        if root is None:
            return None
        path = self._obvious_path(root) if self._value is None else self._value
        value = find(root, path)
        time = MISSING if self._time is None else find(root, self._time)
        if value is MISSING:
            raise AbsentError(f"no temperature at {spell(path)}; check temperature.value")
        if isinstance(value, list):
            if not (isinstance(time, list) and len(time) == len(value)):
                raise PayloadError(f"{spell(path)} is a list without times; name one entry with temperature.value")
            rows = [row for row in zip(value, time, strict=True) if row[0] is not None]
            value, time = rows[-1] if rows else (None, None)
        if (celsius := self._celsius(value)) is None:
            return None
        return Temperature(celsius, self._seconds(time))

    def _obvious_path(self, root: object) -> Path:
        if not isinstance(root, dict | list):
            return ()
        for key in VALUE_KEYS:
            if find(root, (key,)) is not MISSING:
                return (key,)
        raise AbsentError(f"none of the keys {', '.join(VALUE_KEYS)} is there; set temperature.value to the right one")

    def _celsius(self, value: object) -> float | None:
        if value is None:
            return None
        if (number := to_number(value)) is None:
            raise PayloadError(f"the temperature {quoted(value)} is not a number; check temperature.value")
        if math.isnan(number):
            return None
        in_celsius = {unit: (number - zero) / degrees for unit, (zero, degrees) in SCALES.items()}
        fitting = [unit for unit, celsius in in_celsius.items() if PLAUSIBLE_C[0] <= celsius <= PLAUSIBLE_C[1]]
        if (unit := self.config.unit) not in fitting:
            cure = f", or should temperature.unit be {fitting[0]}" if fitting else ""
            cause = f"{number:g} {unit} is outside {PLAUSIBLE_C[0]:g} to {PLAUSIBLE_C[1]:g} °C"
            raise PayloadError(f"{cause}; has the probe failed{cure}?")
        return in_celsius[unit]

    def _seconds(self, time: object) -> float | None:
        if time is MISSING and self._time is not None and self.config.time:
            raise PayloadError(f"no time at {spell(self._time)}; check temperature.time")
        if time is MISSING or time is None:
            return None
        if (t := any_present_time(time)) is None:
            cure = f"set temperature.time to the right key, or to {NO_TIME}"
            raise PayloadError(f"the time {quoted(time)} is neither Unix time nor ISO 8601, from 2001 on; {cure}")
        return t


def thermometers(config: Config) -> dict[str, list[ThermometerDecoder]]:
    """The decoders of a site's thermometers, by topic. Cables that read a topic in the same way share one."""
    found: dict[str, dict[object, ThermometerDecoder]] = {}
    for cable in config.cables:
        if keys := cable.temperature:
            ways = found.setdefault(keys.topic, {})
            ways.setdefault((keys.value, keys.time, keys.unit), ThermometerDecoder(keys)).cables.append(cable.id)
    return {topic: list(ways.values()) for topic, ways in found.items()}


def _load(packet: Packet) -> object:
    """A bare number need not be JSON: ``+12.5`` and ``nan`` are not."""
    try:
        return packet.parsed(load)
    except PayloadError as error:
        if (number := to_number(packet.payload.rstrip(b"\0").decode("utf-8-sig", "replace"))) is None:
            raise PayloadError(f"neither a number such as 12.5, with no unit or comma, nor JSON: {error}") from None
        return number
