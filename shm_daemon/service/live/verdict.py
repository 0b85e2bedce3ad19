"""Judges every cable of a moment. The page, the metrics and the ``status`` command all show this one verdict."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import msgspec

from shm_daemon import __version__
from shm_daemon.cable.reasons import EXPLANATIONS
from shm_daemon.config.cables import CableConfig
from shm_daemon.formats.messages import SPREAD_DIGITS, VALUE_DIGITS
from shm_daemon.service.live.board import Latest, Moment, Vitals
from shm_daemon.service.live.status import UNHEALTHY_LAG_S, CableStatus, SiteStatus, State

_LOW_LIMITS = ("force_low_kn", "force_low_warning_kn")
_HIGH_LIMITS = ("force_high_kn", "force_high_warning_kn")


def judge(moment: Moment) -> SiteStatus:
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
    )


def problems(vitals: Vitals) -> list[str]:
    """Why the daemon cannot do its job. A fault of a cable, a sensor or the store does not keep it from that."""
    found = [] if vitals.connected else ["the daemon has no connection to the broker"]
    if vitals.lag_s > UNHEALTHY_LAG_S:
        found.append(f"the daemon is {vitals.lag_s:.0f} s behind the samples")
    if any(alert.cable is None and alert.rule == "worker_failed" for alert in vitals.alerts):
        found.append("a worker keeps failing")
    return found


def _cable(cable: CableConfig, moment: Moment, severities: Collection[str]) -> CableStatus:
    status = CableStatus(
        id=cable.id,
        design_force_kn=cable.design_force_kn,
        limits={key: limit for key in (*_LOW_LIMITS, *_HIGH_LIMITS) if (limit := getattr(cable.alerts, key))},
        sensors=[_sensor(sensor.id, moment.health.get(sensor.id)) for sensor in cable.sensors],
    )
    if latest := moment.latest.get(cable.id):
        _fill_in(status, latest, moment.now)
    status.state = _state(status, severities)
    return status


def _sensor(name: str, payload: bytes | None) -> dict[str, Any]:
    return msgspec.json.decode(payload, type=dict[str, Any]) if payload else {"sensor": name, "state": "unknown"}


def _fill_in(status: CableStatus, latest: Latest, now: float) -> None:
    reading, age_s = latest.reading, max(0.0, now - latest.heard_at)
    status.age_s, status.stale_after_s, status.stale = (
        round(age_s, 1),
        latest.stale_after_s,
        age_s > latest.stale_after_s,
    )
    status.t, status.quality = reading.t, reading.quality
    status.force_kn = _rounded(reading.force_kn, VALUE_DIGITS)
    status.force_std_kn = _rounded(reading.force_std_kn, SPREAD_DIGITS)
    status.frequency_hz = _rounded(reading.frequency_hz, VALUE_DIGITS)
    status.missing_fraction = _rounded(reading.missing_fraction, SPREAD_DIGITS)
    status.reasons, status.modes = reading.reasons.split(), [int(mode) for mode in reading.modes.split()]
    status.explanation = "; ".join(EXPLANATIONS.get(code, code.replace("_", " ")) for code in status.reasons)


def _state(status: CableStatus, severities: Collection[str]) -> State:
    if severities:
        return "critical" if "critical" in severities else "warning"
    if status.t is None:
        return "waiting"
    if status.stale:
        return "stale"
    if status.force_kn is None:
        return "no_force"
    # The alert may be waiting out its delay, or be shelved. Neither makes the cable well.
    low = max(status.limits.get(key, -math.inf) for key in _LOW_LIMITS)
    high = min(status.limits.get(key, math.inf) for key in _HIGH_LIMITS)
    if not low <= status.force_kn <= high:
        return "past_limit"
    sound = status.quality == "good" and not any(sensor.get("faults") for sensor in status.sensors)
    return "ok" if sound else "degraded"


def _rounded(value: float | None, digits: int) -> float | None:
    return float(f"{value:.{digits}g}") if value is not None and math.isfinite(value) else None
