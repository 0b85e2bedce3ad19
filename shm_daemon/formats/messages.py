"""The topics and JSON payloads that we publish."""

import json
import math

from shm_daemon.events import AlertChange, ForceResult, SensorHealth

SCHEMA = 1
VALUE_DIGITS = 6  # significant: rounding stays far below the tracking noise, for a wire as for a stay
SPREAD_DIGITS = 3  # significant: for error bars and fractions
TIME_DECIMALS = 6  # microseconds, about all that a double holds of a Unix time


def force_topic(site: str, cable: str) -> str:
    return f"shm/{site}/cables/{cable}/force"


def alert_topic(site: str, cable: str, rule: str) -> str:
    return f"shm/{site}/alerts/{cable}/{rule}"


def sensor_health_topic(site: str, cable: str, sensor: str) -> str:
    return f"shm/{site}/cables/{cable}/health/{sensor}"


def status_topic(site: str) -> str:
    return f"shm/{site}/status"


def encode_force(result: ForceResult) -> bytes:
    series = result.series
    return _encode(
        {
            "schema": SCHEMA,
            "cable": result.cable,
            "t": round(result.t, TIME_DECIMALS),
            "force_kn": _number(result.force_kn),
            "force_std_kn": _number(result.force_std_kn, SPREAD_DIGITS),
            "frequency_hz": _number(result.frequency_hz),
            "quality": result.quality,
            "reasons": result.reasons,
            "modes": [int(mode) for mode in result.modes],
            "model": result.model,
            "missing_fraction": _number(result.missing_fraction, SPREAD_DIGITS),
            "outlier_fraction": _number(result.outlier_fraction, SPREAD_DIGITS),
            # Not rounded, so that t0 + n·dt is the next message's t0 to the last bit.
            "series": {"t0": series.t0, "dt": series.dt, "force_kn": [_number(v) for v in series.force_kn.tolist()]},
        }
    )


def encode_alert(change: AlertChange) -> bytes:
    return _encode(
        {
            "schema": SCHEMA,
            "id": change.id,
            "cable": change.cable,
            "rule": change.rule,
            "state": change.state,
            "severity": change.severity,
            "t": round(change.t, TIME_DECIMALS),
            "since": round(change.since, TIME_DECIMALS),
            "value": _number(change.value),
            "limit": change.limit,
            "message": change.message,
            "sensors": change.sensors,
            "revision": change.revision,
            "acknowledged": change.acknowledged,
            "shelved": change.shelved,
            "shelved_until": None if change.shelved_until is None else round(change.shelved_until, TIME_DECIMALS),
        }
    )


def encode_sensor_health(health: SensorHealth) -> bytes:
    return _encode(
        {
            "schema": SCHEMA,
            "cable": health.cable,
            "sensor": health.sensor,
            "t": round(health.t, TIME_DECIMALS),
            "state": health.state,
            "faults": health.faults,
            "in_use": health.in_use,
            "rate_hz": _number(health.rate_hz),
            "jitter_s": _number(health.jitter_s, SPREAD_DIGITS),
            "rms_m_s2": _number(health.rms_m_s2, SPREAD_DIGITS),
            "snr": _number(health.snr, SPREAD_DIGITS),
        }
    )


def _number(value: float | None, digits: int = VALUE_DIGITS) -> float | None:
    return float(f"{value:.{digits}g}") if value is not None and math.isfinite(value) else None


def _encode(message: dict[str, object]) -> bytes:
    return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()
