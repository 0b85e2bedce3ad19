"""Works out the site's status from a copy of the live state, with one state for each cable and structure.

A result's values are taken from its published message, so the status agrees with MQTT to the last digit.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import msgspec

from shm_daemon import __version__
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.site import Member
from shm_daemon.model.alert import Alert
from shm_daemon.model.messages import VALUE_DIGITS, rounded
from shm_daemon.model.reasons import CABLE_EXPLANATIONS, STRUCTURE_EXPLANATIONS
from shm_daemon.status.live_state import DaemonHealth, LatestResult, LiveSnapshot, MessageKeys
from shm_daemon.status.site_status import (
    STATES,
    UNHEALTHY_LAG_S,
    CableStatus,
    MemberStatus,
    SiteStatus,
    State,
    StructureStatus,
)
from shm_daemon.trend.drift import SIGMAS
from shm_daemon.util.units import DAY_S

# The drift is that of a day, so a trend that is a day behind the force no longer tells of the present.
TREND_STALE_S = DAY_S

_LOW_LIMITS = ("force_low_kn", "force_low_warning_kn")
_HIGH_LIMITS = ("force_high_kn", "force_high_warning_kn")
_DRIFT_LIMITS = ("force_drift_percent", "force_drift_warning_percent")
_SHIFT_LIMITS = ("mode_shift_percent", "mode_shift_warning_percent")
# The rules that would notice a loss of force or stiffness, by the start of their names.
_LOSS_RULES = ("force_low", "force_change", "force_drift", "mode_shift")

# The keys that a status takes over from a force or modes message.
_RESULT_KEYS = ("quality", "reasons", "missing_fraction", "modes")
_FORCE_KEYS = ("force_kn", "force_std_kn", "force_model_std_kn", "averaged_s", "frequency_hz", "findings", "advice")
_COMPENSATION_KEYS = ("compensation", "compensated_force_kn", "compensated_force_std_kn", "temperature_c")

# Decodes only the outer object. The series, which is most of a force message, is never needed.
_MESSAGE_DECODER = msgspec.json.Decoder(dict[str, msgspec.Raw])


def judge(live: LiveSnapshot) -> SiteStatus:
    """The status of the whole site. It reads no clock, and may run on any thread."""
    alerts = sorted(live.daemon.alerts, key=_gravest_first)
    severities = defaultdict(set)
    for alert in alerts:
        severities[alert.cable].add(alert.severity)
    return SiteStatus(
        site=live.config.site,
        shard=live.daemon.shard,
        version=__version__,
        host_time=live.wall_time,
        lag_s=round(live.daemon.lag_s, 1),
        problems=problems(live.daemon),
        alerts=[msgspec.json.decode(alert.payload) for alert in alerts],
        cables=[_cable(cable, live, severities[cable.id]) for cable in live.config.cables],
        structures=[_structure(each, live, severities[each.id]) for each in live.config.structures],
    )


def problems(daemon: DaemonHealth) -> list[str]:
    """Why the daemon cannot do its job. A fault of a cable, a sensor or the store does not keep it from that."""
    found = []
    if not daemon.connected:
        found.append("the daemon has no connection to the broker")
    if daemon.lag_s > UNHEALTHY_LAG_S:
        found.append(f"the daemon is {daemon.lag_s:.0f} s behind the samples")
    if any(alert.cable is None and alert.rule == "worker_failed" for alert in daemon.alerts):
        found.append("a worker keeps failing")
    return [*found, *daemon.problems]


def _gravest_first(alert: Alert) -> tuple[bool, bool, float]:
    """Critical before warning, the site before its cables, and new before old."""
    return alert.severity != "critical", bool(alert.cable), -alert.since


def _cable(cable: CableConfig, live: LiveSnapshot, severities: Collection[str]) -> CableStatus:
    limits = _limits(cable, (*_LOW_LIMITS, *_HIGH_LIMITS))
    status = CableStatus(id=cable.id, design_force_kn=cable.design_force_kn, limits=limits)
    own_keys = (*_FORCE_KEYS, *_COMPENSATION_KEYS) if cable.temperature else _FORCE_KEYS
    _fill_in(status, cable, live, own_keys)
    status.explanation = _explanation(status.reasons, CABLE_EXPLANATIONS)
    if cable.has_trend:
        status.drift_limits = _limits(cable, _DRIFT_LIMITS)
        status.trend = _marked_if_stale(live.trends.get(cable.id), status)
    if cable.fatigue:
        status.fatigue = _without_histogram(live.fatigue.get(cable.id))
    status.state = _state(status, severities, _state_of_force(status))
    return status


def _structure(structure: StructureConfig, live: LiveSnapshot, severities: Collection[str]) -> StructureStatus:
    status = StructureStatus(id=structure.id, limits=_limits(structure, _SHIFT_LIMITS))
    _fill_in(status, structure, live, own_keys=())
    status.explanation = _explanation(status.reasons, STRUCTURE_EXPLANATIONS)
    # They are numbered as they were found. The reference keeps a mode's place while it is not seen.
    status.modes.sort(key=lambda mode: mode["reference_hz"] or mode["frequency_hz"] or math.inf)
    for mode in status.modes:
        mode["explanation"] = _explanation(mode["reasons"], STRUCTURE_EXPLANATIONS)
    status.state = _state(status, severities, _state_of_modes(status))
    return status


def _fill_in(status: MemberStatus, member: Member, live: LiveSnapshot, own_keys: Collection[str]) -> None:
    """Fill in what cables and structures share, and ``own_keys``: from the last message, or else None."""
    status.sensors = [_sensor(sensor.id, live.sensor_health.get(sensor.id)) for sensor in member.sensors]
    status.no_limits = not member.has_loss_limit
    status.rules = [
        replace(each, value=rounded(each.value, VALUE_DIGITS), worst=rounded(each.worst, VALUE_DIGITS))
        for each in live.rules.get(member.id, ())
    ]
    for key in own_keys:
        setattr(status, key, None)
    if latest := live.latest.get(member.id):
        _fill_in_result(status, latest, (*_RESULT_KEYS, *own_keys), live.now)


def _fill_in_result(status: MemberStatus, latest: LatestResult, keys: Iterable[str], now: float) -> None:
    age_s = max(0.0, now - latest.heard_at)
    status.t = latest.t
    status.age_s = round(age_s, 1)
    status.stale_after_s = latest.stale_after_s
    status.stale = age_s > latest.stale_after_s
    message = _MESSAGE_DECODER.decode(latest.payload)
    for key in keys:
        if key in message:
            setattr(status, key, msgspec.json.decode(message[key]))


def _limits(member: Member, keys: Iterable[str]) -> dict[str, float]:
    return {key: limit for key in keys if (limit := getattr(member.alerts, key))}


def _sensor(name: str, payload: bytes | None) -> MessageKeys:
    return msgspec.json.decode(payload, type=MessageKeys) if payload else {"sensor": name, "state": "unknown"}


def _explanation(reasons: Iterable[str], explanations: Mapping[str, str]) -> str:
    return "; ".join(explanations.get(code, code.replace("_", " ")) for code in reasons)


def _marked_if_stale(trend: MessageKeys | None, status: CableStatus) -> MessageKeys | None:
    if trend and (status.stale or abs(status.t - trend["t"]) > TREND_STALE_S):
        return trend | {"stale": True}
    return trend


def _without_histogram(totals: MessageKeys | None) -> MessageKeys | None:
    """With every histogram, a large site's status would be several times the size."""
    if totals is None:
        return None
    return {key: value for key, value in totals.items() if key != "histogram"}


def _state(status: MemberStatus, severities: Collection[str], state_of_values: State) -> State:
    """An open alert decides first, then the result's age. Only a current result is judged by its values and rules."""
    if "critical" in severities:
        return "critical"
    if severities:
        return "warning"
    if status.t is None:
        return "waiting"
    if status.stale:
        return "stale"
    return min(state_of_values, _state_of_rules(status), key=STATES.index)


def _state_of_rules(status: MemberStatus) -> State:
    """A member is well only while a rule would notice it breaking, and none that is set is out of action."""
    if any(rule.past_limit for rule in status.rules):
        return "past_limit"
    states = {rule.state for rule in status.rules}
    if "blind" in states:
        return "blind"
    if "shelved" in states:
        return "shelved"
    if status.no_limits:
        return "no_limits"
    watching = {rule.state for rule in status.rules if rule.rule.startswith(_LOSS_RULES)}
    if "learning" in watching and "armed" not in watching:
        return "learning"
    return "ok"


def _state_of_force(status: CableStatus) -> State:
    if status.force_kn is None:
        return "no_force"
    # The alert may be waiting out its delay, or be shelved. Neither makes the cable well.
    low = max(status.limits.get(key, -math.inf) for key in _LOW_LIMITS)
    high = min(status.limits.get(key, math.inf) for key in _HIGH_LIMITS)
    if not low <= status.force_kn <= high:
        return "past_limit"
    trend = status.trend
    drifts = [(trend["drift_percent"], trend["drift_std_percent"] or 0.0)] if trend else []
    is_sound = _is_sound(status) and status.compensation != "no_temperature"
    return _state_of_changes(drifts, status.drift_limits or {}, is_sound)


def _state_of_modes(status: StructureStatus) -> State:
    """Not every load drives every mode, so it is for the quality to say whether enough of them show."""
    seen = [mode for mode in status.modes if mode["frequency_hz"]]
    if not seen:
        return "no_modes"
    shifts = [(mode["shift_percent"], _shift_std_percent(mode)) for mode in seen]
    return _state_of_changes(shifts, status.limits, _is_sound(status))


def _shift_std_percent(mode: MessageKeys) -> float:
    if mode["quality"] != "good":
        return math.inf  # The peak may be another mode's, so it proves no shift.
    std_percent: float = 100 * (mode["frequency_std_hz"] or 0.0) / mode["frequency_hz"]
    return std_percent


def _state_of_changes(changes: Iterable[tuple[float | None, float]], limits: dict[str, float], is_sound: bool) -> State:
    """Judge drifts or shifts from a reference, each a percentage and its standard deviation.

    One beyond the limit that chance could explain proves nothing either way.
    """
    limit = min(limits.values(), default=math.inf)
    beyond = [(abs(percent), std) for percent, std in changes if percent and abs(percent) > limit]
    if any(size > SIGMAS * std for size, std in beyond):
        return "past_limit"
    return "ok" if is_sound and not beyond else "degraded"


def _is_sound(status: MemberStatus) -> bool:
    return status.quality == "good" and not any(sensor.get("faults") for sensor in status.sensors)
