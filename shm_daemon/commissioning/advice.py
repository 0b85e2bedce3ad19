"""Turns the findings of a survey into sentences on what to look into, and how to mend it."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.alerts.sensors import WRONG_RATE
from shm_daemon.commissioning.survey import MemberFindings, PayloadErrors, SensorFindings, Survey, ThermometerFindings
from shm_daemon.config.members import CableConfig
from shm_daemon.config.payload import NO_TIME
from shm_daemon.model.events import ForceResult
from shm_daemon.model.reasons import CABLE_EXPLANATIONS, STRUCTURE_EXPLANATIONS
from shm_daemon.util.text import nearest
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

RATE_SIGMAS = 3.0  # a short recording measures the rate poorly, which is no fault of the sensor
CLOCK_TOLERANCE_S = 5.0  # as long as a window waits for a cable's other sensors
THERMOMETER_CLOCK_TOLERANCE_S = 300.0  # a temperature that is off by less still belongs to the same force
ZONE_STEP_S = 900.0  # time zones are whole quarters of an hour from UTC
LARGEST_ZONE_S = 14 * 3600.0
LIKELY_RMS_M_PER_S2 = (1e-5, 20.0)  # from below the noise of a good sensor to beyond a galloping cable
LARGEST_MEAN_M_PER_S2 = 20.0  # twice gravity
LIKELY_FORCE_RATIO = 1.3  # a stay in service is within this of its design force
HEX_BYTES = 20  # of a binary payload: its header, in one line

_TIME_MAY_CURE = ("too_short", "rate_uncertain", "unconfirmed")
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
            for text in (*_of_errors(sensor.errors), *findings):
                yield sensor.config.id, text
        for text in _of_member(member):
            yield member.config.id, text
    for thermometer in survey.thermometers:
        for text in (*_of_errors(thermometer.errors), *_of_thermometer(thermometer, survey)):
            yield thermometer.topic, text


def excerpt(payload: bytes) -> str:
    """A payload's start on one line: as text if it is text, and otherwise in hexadecimal."""
    text = payload.decode(errors="replace")
    # The cut may have split the last character.
    plain = "\ufffd" not in text[:-1] and "".join(text.split()).isprintable()
    return " ".join(text.split()) if plain else payload[:HEX_BYTES].hex(" ")


def duration(seconds: float) -> str:
    """A clock's offset in the unit that suits it. One that is all but an hour reads as an hour."""
    for unit, unit_s, least_s in (("days", DAY_S, 2 * DAY_S), ("h", HOUR_S, HOUR_S), ("min", MINUTE_S, 2 * MINUTE_S)):
        if abs(seconds) >= least_s - CLOCK_TOLERANCE_S:
            return f"{round(seconds / unit_s, 1):g} {unit}"
    return f"{seconds:.2f} s"


def _of_errors(errors: PayloadErrors) -> Iterator[str]:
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
    elif sensor.config.burst_period_s:
        yield f"nothing on {source.topic}; it wakes every {sensor.config.burst_period_s:g} s"
    elif near := nearest(source.topic, survey.recording.others):
        yield f"nothing on {source.topic}; is it {near}?"
    else:
        yield f"nothing on {source.topic}"


def _of_samples(sensor: SensorFindings) -> Iterator[str]:
    nominal_hz = sensor.config.rate_hz
    if sensor.rate_hz and abs(sensor.rate_hz / nominal_hz - 1) > max(WRONG_RATE, RATE_SIGMAS * sensor.rate_error):
        yield f"its times show {sensor.rate_hz:.5g} Hz, but rate_hz is {nominal_hz:g}"
    if sensor.source.layout.time == NO_TIME:
        yield "has no times, so its rate and its losses are judged by arrival alone"
    elif sensor.has_clock and abs(sensor.offset_s) > CLOCK_TOLERANCE_S:
        yield _of_clock(sensor)
    stats = sensor.stats
    if stats is None:
        return
    if stats.flat:
        yield "all of its samples have one value"
    elif not LIKELY_RMS_M_PER_S2[0] < stats.rms < LIKELY_RMS_M_PER_S2[1]:
        yield f"a level of {stats.rms:.3g} m/s² is unlikely; check payload.unit and payload.scale"
    elif abs(mean := float(np.nanmedian(sensor.samples))) > LARGEST_MEAN_M_PER_S2:
        yield f"a mean of {mean:.3g} m/s² is more than gravity; check payload.unit and payload.scale"
    if stats.clipped:
        yield f"{stats.clipped:.0%} of its samples lie at the end of its range"


def _of_clock(sensor: SensorFindings) -> str:
    size_s = abs(sensor.offset_s)
    text = f"its clock is {_against_host(sensor.offset_s)}"
    nearest_zone_s = round(size_s / ZONE_STEP_S) * ZONE_STEP_S
    is_time_zone = size_s < LARGEST_ZONE_S + CLOCK_TOLERANCE_S and abs(size_s - nearest_zone_s) < CLOCK_TOLERANCE_S
    if not is_time_zone:
        return text
    cure = "set payload.utc_offset_h" if sensor.source.layout.time_unit == "iso8601" else "is it on local time?"
    return f"{text}; {cure}"


def _against_host(offset_s: float) -> str:
    side = "ahead of" if offset_s > 0 else "behind"
    return f"{duration(abs(offset_s))} {side} this computer's"


def _of_thermometer(thermometer: ThermometerFindings, survey: Survey) -> Iterator[str]:
    offset_s = thermometer.offset_s
    if thermometer.heard:
        if thermometer.messages and offset_s and abs(offset_s) > THERMOMETER_CLOCK_TOLERANCE_S:
            yield f"its times are {_against_host(offset_s)}; set its clock, or temperature.time: {NO_TIME}"
    elif thermometer.errors.count:
        return
    elif thermometer.messages:
        yield f"{thermometer.messages} message(s), but none with a reading"
    elif thermometer.retained:
        age = f"that is {duration(-offset_s)} old" if offset_s else "with no time or no reading"
        yield f"only a retained message {age}, which the daemon cannot use; listen for longer"
    else:
        near = nearest(thermometer.topic, survey.recording.others)
        yield f"nothing; is it {near}?" if near else "nothing; listen for longer if it reports seldom"


def _of_member(member: MemberFindings) -> Iterator[str]:
    result = member.result
    if not result:
        return
    explanations = CABLE_EXPLANATIONS if isinstance(result, ForceResult) else STRUCTURE_EXPLANATIONS
    for reason in result.reasons:
        text = _STREAM_REASONS.get(reason) or explanations.get(reason, reason)
        yield f"{text}; listen for longer" if reason in _TIME_MAY_CURE else text
    if isinstance(result, ForceResult) and isinstance(member.config, CableConfig):
        design = member.config.design_force_kn
        if result.force_kn and design and not 1 / LIKELY_FORCE_RATIO < result.force_kn / design < LIKELY_FORCE_RATIO:
            cure = "check length_m, mass_kg_per_m, and that its sensors are on this cable"
            yield f"the force is {result.force_kn / design:.3g} times the design force; {cure}"
