"""Judges every cable and structure of a moment. The page, the metrics and ``status`` all show this one verdict."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import msgspec

from shm_daemon import __version__
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.site import Member
from shm_daemon.model.events import Compensation
from shm_daemon.model.messages import SPREAD_DIGITS, TEMPERATURE_DIGITS, VALUE_DIGITS, rounded
from shm_daemon.model.reasons import CABLE_EXPLANATIONS, STRUCTURE_EXPLANATIONS
from shm_daemon.status.live_state import Body, DaemonHealth, LiveSnapshot
from shm_daemon.status.site_status import (
    STATES,
    UNHEALTHY_LAG_S,
    CableStatus,
    MemberStatus,
    SiteStatus,
    State,
    StructureStatus,
)
from shm_daemon.store.records import ForceRecord
from shm_daemon.trend.drift import SIGMAS

# The drift is that of a day, so a trend that is a day behind the force no longer tells of the present.
TREND_STALE_S = 86400.0

_LOW_LIMITS = ("force_low_kn", "force_low_warning_kn")
_HIGH_LIMITS = ("force_high_kn", "force_high_warning_kn")
_DRIFT_LIMITS = ("force_drift_percent", "force_drift_warning_percent")
_SHIFT_LIMITS = ("mode_shift_percent", "mode_shift_warning_percent")


class _Unstored(msgspec.Struct):
    """The keys of a force message that its ``ForceRecord`` for the store lacks."""

    force_model_std_kn: float | None = None
    averaged_s: float | None = None
    findings: Body | None = None
    advice: str | None = None


def judge(moment: LiveSnapshot) -> SiteStatus:
    alerts = sorted(moment.vitals.alerts, key=lambda each: (each.severity != "critical", bool(each.cable), -each.since))
    severities = defaultdict(set)
    for alert in alerts:
        severities[alert.cable].add(alert.severity)
    return SiteStatus(
        site=moment.config.site,
        shard=moment.vitals.shard,
        version=__version__,
        host_time=moment.wall_time,
        lag_s=round(moment.vitals.lag_s, 1),
        problems=problems(moment.vitals),
        alerts=[msgspec.json.decode(alert.payload) for alert in alerts],
        cables=[_cable(cable, moment, severities[cable.id]) for cable in moment.config.cables],
        structures=[_structure(each, moment, severities[each.id]) for each in moment.config.structures],
    )


def problems(vitals: DaemonHealth) -> list[str]:
    """Why the daemon cannot do its job. A fault of a cable, a sensor or the store does not keep it from that."""
    found = [] if vitals.connected else ["the daemon has no connection to the broker"]
    if vitals.lag_s > UNHEALTHY_LAG_S:
        found.append(f"the daemon is {vitals.lag_s:.0f} s behind the samples")
    if any(alert.cable is None and alert.rule == "worker_failed" for alert in vitals.alerts):
        found.append("a worker keeps failing")
    return [*found, *vitals.problems]


def _cable(cable: CableConfig, moment: LiveSnapshot, severities: Collection[str]) -> CableStatus:
    limits = _limits(cable, (*_LOW_LIMITS, *_HIGH_LIMITS))
    status = CableStatus(id=cable.id, design_force_kn=cable.design_force_kn, limits=limits)
    _fill_in(status, cable, moment)
    latest, compensation = moment.latest.get(cable.id), None
    if latest and isinstance(reading := latest.result, ForceRecord):
        status.force_kn = rounded(reading.force_kn, VALUE_DIGITS)
        status.force_std_kn = rounded(reading.force_std_kn, SPREAD_DIGITS)
        status.frequency_hz = rounded(reading.frequency_hz, VALUE_DIGITS)
        status.modes = [int(mode) for mode in reading.modes.split()]
        unstored = msgspec.json.decode(latest.payload or b"{}", type=_Unstored)
        status.force_model_std_kn, status.averaged_s = unstored.force_model_std_kn, unstored.averaged_s
        status.findings, status.advice = unstored.findings, unstored.advice
        compensation = reading.compensation
    if cable.temperature:
        _fill_in_compensation(status, compensation)
    _fill_in_long_term(status, cable, moment)
    status.state = _state(status, severities) or _gravest(_force_state(status), _by_rules(status))
    return status


def _fill_in_compensation(status: CableStatus, found: Compensation | None) -> None:
    status.compensation = found.state if found else None
    status.compensated_force_kn = rounded(found.force_kn if found else None, VALUE_DIGITS)
    status.compensated_force_std_kn = rounded(found.force_std_kn if found else None, SPREAD_DIGITS)
    status.temperature_c = rounded(found.temperature_c if found else None, TEMPERATURE_DIGITS)


def _fill_in_long_term(status: CableStatus, cable: CableConfig, moment: LiveSnapshot) -> None:
    if cable.has_trend:
        status.drift_limits = _limits(cable, _DRIFT_LIMITS)
        status.trend = trend = moment.trends.get(cable.id)
        if trend and (status.stale or abs(status.t - trend["t"]) > TREND_STALE_S):
            status.trend = trend | {"stale": True}
    if cable.fatigue:
        totals = moment.fatigue.get(cable.id)
        # With every histogram, a large site's status would be several times the size.
        status.fatigue = totals and {key: value for key, value in totals.items() if key != "histogram"}


def _structure(structure: StructureConfig, moment: LiveSnapshot, severities: Collection[str]) -> StructureStatus:
    status = StructureStatus(id=structure.id, limits=_limits(structure, _SHIFT_LIMITS))
    _fill_in(status, structure, moment)
    if latest := moment.latest.get(structure.id):
        modes = msgspec.json.decode(latest.payload)["modes"]
        # They are numbered as they were found. The reference keeps a mode's place while it is not seen.
        modes.sort(key=lambda mode: mode["reference_hz"] or mode["frequency_hz"] or math.inf)
        status.modes = [mode | {"explanation": _explained(mode["reasons"], structure)} for mode in modes]
    status.state = _state(status, severities) or _gravest(_modes_state(status), _by_rules(status))
    return status


def _limits(member: Member, keys: Iterable[str]) -> dict[str, float]:
    return {key: limit for key in keys if (limit := getattr(member.alerts, key))}


def _sensor(name: str, payload: bytes | None) -> Body:
    return msgspec.json.decode(payload, type=Body) if payload else {"sensor": name, "state": "unknown"}


def _fill_in(status: MemberStatus, member: Member, moment: LiveSnapshot) -> None:
    status.sensors = [_sensor(sensor.id, moment.health.get(sensor.id)) for sensor in member.sensors]
    status.no_limits = not member.has_loss_limit
    status.rules = [
        replace(each, value=rounded(each.value, VALUE_DIGITS), worst=rounded(each.worst, VALUE_DIGITS))
        for each in moment.rules.get(member.id, ())
    ]
    if not (latest := moment.latest.get(member.id)):
        return
    result, age_s = latest.result, max(0.0, moment.now - latest.heard_at)
    status.age_s, status.stale_after_s = round(age_s, 1), latest.stale_after_s
    status.stale = age_s > latest.stale_after_s
    status.t, status.quality = result.t, result.quality
    status.missing_fraction = rounded(result.missing_fraction, SPREAD_DIGITS)
    status.reasons = result.reasons.split() if isinstance(result, ForceRecord) else list(result.reasons)
    status.explanation = _explained(status.reasons, member)


def _explained(reasons: Iterable[str], member: Member) -> str:
    words = CABLE_EXPLANATIONS if isinstance(member, CableConfig) else STRUCTURE_EXPLANATIONS
    return "; ".join(words.get(code, code.replace("_", " ")) for code in reasons)


def _state(status: MemberStatus, severities: Collection[str]) -> State | None:
    """None if it depends on the values."""
    if severities:
        return "critical" if "critical" in severities else "warning"
    if status.t is None:
        return "waiting"
    return "stale" if status.stale else None


def _by_rules(status: MemberStatus) -> State:
    """A member is well only while a rule would notice it breaking, and none that is set is out of action."""
    if any(rule.past_limit for rule in status.rules):
        return "past_limit"
    states = {rule.state for rule in status.rules}
    if "blind" in states or "shelved" in states:
        return "blind" if "blind" in states else "shelved"
    if status.no_limits:
        return "no_limits"
    watching = {rule.state for rule in status.rules if rule.rule not in ("force_high", "vibration_high")}
    return "learning" if "learning" in watching and "armed" not in watching else "ok"


def _gravest(*states: State) -> State:
    return min(states, key=STATES.index)


def _force_state(status: CableStatus) -> State:
    if status.force_kn is None:
        return "no_force"
    # The alert may be waiting out its delay, or be shelved. Neither makes the cable well.
    low = max(status.limits.get(key, -math.inf) for key in _LOW_LIMITS)
    high = min(status.limits.get(key, math.inf) for key in _HIGH_LIMITS)
    if not low <= status.force_kn <= high:
        return "past_limit"
    trend = status.trend
    drifts = [(trend["drift_percent"], trend["drift_std_percent"] or 0.0)] if trend else []
    return _by_departures(drifts, status.drift_limits or {}, _sound(status) and status.compensation != "no_temperature")


def _modes_state(status: StructureStatus) -> State:
    """Not every load drives every mode, so it is for the quality to say whether enough of them show."""
    if not (seen := [mode for mode in status.modes if mode["frequency_hz"]]):
        return "no_modes"
    shifts = [(mode["shift_percent"], _shift_std_percent(mode)) for mode in seen]
    return _by_departures(shifts, status.limits, _sound(status))


def _shift_std_percent(mode: Body) -> float:
    """A peak that is not good may be another's, so it proves no shift."""
    return 100 * (mode["frequency_std_hz"] or 0.0) / mode["frequency_hz"] if mode["quality"] == "good" else math.inf


def _by_departures(departures: Iterable[tuple[float | None, float]], limits: dict[str, float], sound: bool) -> State:
    """Each is a percentage and its standard deviation. One that chance could explain proves nothing either way."""
    limit = min(limits.values(), default=math.inf)
    real = [abs(percent) > SIGMAS * std for percent, std in departures if percent and abs(percent) > limit]
    return "past_limit" if any(real) else "ok" if sound and not real else "degraded"


def _sound(status: MemberStatus) -> bool:
    return status.quality == "good" and not any(sensor.get("faults") for sensor in status.sensors)
