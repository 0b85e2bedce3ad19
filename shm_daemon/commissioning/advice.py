"""What to look into, from a survey."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.alerts.sensors import WRONG_RATE
from shm_daemon.commissioning.causes import Causes
from shm_daemon.commissioning.survey import MemberFindings, SensorFindings, Survey
from shm_daemon.commissioning.thermometers import ThermometerFindings
from shm_daemon.config.members import CableConfig
from shm_daemon.config.payload import NO_TIME
from shm_daemon.model.events import ForceResult
from shm_daemon.model.reasons import CABLE_EXPLANATIONS, STRUCTURE_EXPLANATIONS
from shm_daemon.util.text import nearest

RATE_SIGMAS = 3.0  # a short recording measures the rate poorly, which is no fault of the sensor
OFFSET_S = 5.0  # as long as a window waits for a cable's other sensors
READING_OFFSET_S = 300.0  # a temperature that is off by less still belongs to the same force
ZONE_STEP_S, LARGEST_ZONE_S = 900.0, 14 * 3600.0
LEVEL_M_PER_S2 = (1e-5, 20.0)  # from below the noise of a good sensor to beyond a galloping cable
LARGEST_MEAN_M_PER_S2 = 20.0  # twice gravity
FORCE_RATIO = 1.3  # a stay in service is within this of its design force
HEX_BYTES = 20  # of a binary payload: its header, in one line

_STREAM_REASONS = {
    "wrong_rate": "no sensor's times fit its rate_hz",
    "rate_uncertain": "the times do not give the rate closely enough yet",
    "clock_jump": "a sensor's clock jumped",
}


def advice(survey: Survey) -> Iterator[tuple[str, str]]:
    """Pairs of an id, or a thermometer's topic, and one finding."""
    for member in survey.members:
        for sensor in member.sensors:
            findings = _of_samples(sensor) if sensor.samples else _of_silence(sensor, survey)
            yield from ((sensor.config.id, text) for text in (*_of_errors(sensor.errors), *findings))
        yield from ((member.config.id, text) for text in _of_member(member))
    for each in survey.thermometers:
        yield from ((each.topic, text) for text in (*_of_errors(each.errors), *_of_thermometer(each, survey)))


def excerpt(payload: bytes) -> str:
    """As text if it is text, and otherwise in hexadecimal."""
    text = payload.decode(errors="replace")
    # The cut may have split the last character.
    plain = "\ufffd" not in text[:-1] and "".join(text.split()).isprintable()
    return " ".join(text.split()) if plain else payload[:HEX_BYTES].hex(" ")


def _of_errors(errors: Causes) -> Iterator[str]:
    for cause, start in errors.starts.items():
        yield f"{cause}\nit starts: {excerpt(start)}" if start else cause


def _of_silence(sensor: SensorFindings, survey: Survey) -> Iterator[str]:
    source = sensor.source
    if sensor.errors.count:
        return
    if sensor.messages:
        yield f"{sensor.messages} message(s) on {source.topic}, but none from the device {source.device!r}"
    elif sensor.retained:
        yield f"only a retained message on {source.topic}, which the daemon ignores"
    else:
        near = nearest(source.topic, survey.recording.others)
        period_s = sensor.config.burst_period_s
        hint = f"; it wakes every {period_s:g} s" if period_s else f"; is it {near}?" if near else ""
        yield f"nothing on {source.topic}{hint}"


def _of_samples(sensor: SensorFindings) -> Iterator[str]:
    nominal_hz, level = sensor.config.rate_hz, sensor.level
    if sensor.rate_hz and abs(sensor.rate_hz / nominal_hz - 1) > max(WRONG_RATE, RATE_SIGMAS * sensor.rate_error):
        yield f"its times show {sensor.rate_hz:.5g} Hz, but rate_hz is {nominal_hz:g}"
    if sensor.source.layout.time == NO_TIME:
        yield "has no times, so its rate and its losses are judged by arrival alone"
    elif sensor.has_clock and abs(offset_s := sensor.offset_s) > OFFSET_S:
        zones = round(offset_s / ZONE_STEP_S)
        zoned = abs(offset_s) < LARGEST_ZONE_S + OFFSET_S and abs(offset_s - zones * ZONE_STEP_S) < OFFSET_S
        cure = "set payload.utc_offset_h" if sensor.source.layout.time_unit == "iso8601" else "is it on local time?"
        side = "ahead of" if sensor.offset_s > 0 else "behind"
        yield f"its clock is {duration(abs(offset_s))} {side} this computer's" + f"; {cure}" * zoned
    if level is None:
        return
    if level.flat:
        yield "all of its samples have one value"
    elif not LEVEL_M_PER_S2[0] < level.rms < LEVEL_M_PER_S2[1]:
        yield f"a level of {level.rms:.3g} m/s² is unlikely; check payload.unit and payload.scale"
    elif abs(mean := float(np.nanmedian(sensor.samples))) > LARGEST_MEAN_M_PER_S2:
        yield f"a mean of {mean:.3g} m/s² is more than gravity; check payload.unit and payload.scale"
    if level.clipped:
        yield f"{level.clipped:.0%} of its samples lie at the end of its range"


def _of_thermometer(found: ThermometerFindings, survey: Survey) -> Iterator[str]:
    offset_s = found.offset_s
    if found.heard:
        if found.messages and offset_s and abs(offset_s) > READING_OFFSET_S:
            side, cure = "ahead of" if offset_s > 0 else "behind", f"set its clock, or temperature.time: {NO_TIME}"
            yield f"its times are {duration(abs(offset_s))} {side} this computer's; {cure}"
    elif found.errors.count:
        return
    elif found.messages:
        yield f"{found.messages} message(s), but none with a reading"
    elif found.retained:
        age = f"that is {duration(-offset_s)} old" if offset_s else "with no time or no reading"
        yield f"only a retained message {age}, which the daemon cannot use; listen for longer"
    else:
        near = nearest(found.topic, survey.recording.others)
        yield f"nothing; is it {near}?" if near else "nothing; listen for longer if it reports seldom"


def _of_member(member: MemberFindings) -> Iterator[str]:
    if not (result := member.result):
        return
    explanations = CABLE_EXPLANATIONS if isinstance(result, ForceResult) else STRUCTURE_EXPLANATIONS
    for reason in result.reasons:
        text = _STREAM_REASONS.get(reason) or explanations.get(reason, reason)
        yield text + "; listen for longer" * (reason in ("too_short", "rate_uncertain", "unconfirmed"))
    if isinstance(result, ForceResult) and isinstance(member.config, CableConfig):
        design = member.config.design_force_kn
        if result.force_kn and design and not 1 / FORCE_RATIO < result.force_kn / design < FORCE_RATIO:
            cure = "check length_m, mass_kg_per_m, and that its sensors are on this cable"
            yield f"the force is {result.force_kn / design:.3g} times the design force; {cure}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= (size if unit == "h" else 2 * size) - OFFSET_S:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.2f} s"
