"""The topics and JSON payloads that we publish.

What would settle a result with no force, in one sentence.

No advice names a reading to copy. A known frequency is believed, so a wrong one would give a wrong force that is good.
"""

import json
import math
from typing import Any

from shm_daemon.model.events import (
    AlertChange,
    CableSignature,
    Compensation,
    FatigueTotals,
    ForceResult,
    ModalResult,
    SensorHealth,
    Trend,
)
from shm_daemon.model.track import Findings, SignatureMode

SCHEMA = 1
VALUE_DIGITS = 6  # significant: rounding stays far below the tracking noise, for a wire as for a stay
SPREAD_DIGITS = 3  # significant: for error bars and fractions
TEMPERATURE_DIGITS = 4
SUM_DIGITS = 10  # significant: ten minutes still show in the sum of a century
TIME_DECIMALS = 6  # microseconds, about all that a double holds of a Unix time


def encode_force(result: ForceResult) -> bytes:
    series = result.series
    return _encode(
        {
            "schema": SCHEMA,
            "cable": result.cable,
            "t": round(result.t, TIME_DECIMALS),
            "force_kn": _number(result.force_kn),
            "force_std_kn": _number(result.force_std_kn, SPREAD_DIGITS),
            "force_model_std_kn": _number(result.force_model_std_kn, SPREAD_DIGITS),
            "averaged_s": _number(result.averaged_s, SPREAD_DIGITS),
            **_compensation(result.compensation),
            "frequency_hz": _number(result.frequency_hz),
            "quality": result.quality,
            "reasons": result.reasons,
            "modes": [int(mode) for mode in result.modes],
            "model": result.model,
            "missing_fraction": _number(result.missing_fraction, SPREAD_DIGITS),
            "outlier_fraction": _number(result.outlier_fraction, SPREAD_DIGITS),
            "findings": findings_keys(result.findings) if result.findings else None,
            "advice": advice_for(result),
            # Not rounded, so that t0 + n·dt is the next message's t0 to the last bit.
            "series": {"t0": series.t0, "dt": series.dt, "force_kn": [_number(v) for v in series.force_kn.tolist()]},
        }
    )


def _compensation(compensation: Compensation | None) -> dict[str, object]:
    if compensation is None:
        return {}
    return {
        "compensated_force_kn": _number(compensation.force_kn),
        "compensated_force_std_kn": _number(compensation.force_std_kn, SPREAD_DIGITS),
        "temperature_c": _number(compensation.temperature_c, TEMPERATURE_DIGITS),
        "compensation": compensation.state,
    }


def findings_keys(findings: Findings) -> dict[str, Any]:
    """The findings as JSON data, for the force message and for ``analyze``."""
    return {
        "seconds": _number(findings.seconds),
        "peaks_hz": [_number(peak_hz) for peak_hz in findings.peaks_hz],
        "readings": [
            {
                "frequency_hz": _number(reading.frequency_hz),
                "force_kn": _number(reading.force_kn),
                "modes": [int(mode) for mode in reading.modes],
            }
            for reading in findings.readings
        ],
    }


def signature_mode_keys(mode: SignatureMode) -> dict[str, Any]:
    """A mode of a signature as JSON data, for its message and for ``analyze``."""
    return {
        "mode": int(mode.number),
        "frequency_hz": _number(mode.frequency_hz),
        "damping_percent": _number(mode.damping_percent, SPREAD_DIGITS),
        "strength_db": {sensor: _number(value, SPREAD_DIGITS) for sensor, value in mode.strength_db.items()},
        "weight": _number(mode.weight, SPREAD_DIGITS),
    }


def encode_signature(signature: CableSignature) -> bytes:
    return _encode(
        {
            "schema": SCHEMA,
            "cable": signature.cable,
            "t": round(signature.t, TIME_DECIMALS),
            "settled": bool(signature.settled),
            "learnt_s": round(signature.learnt_s, 1),
            "modes": [signature_mode_keys(mode) for mode in signature.modes],
            "revisions": [
                {"t": round(each.t, TIME_DECIMALS), "force_factor": _number(each.force_factor)}
                for each in signature.revisions
            ],
        }
    )


def encode_trend(trend: Trend) -> bytes:
    return _encode(
        {
            "schema": SCHEMA,
            "cable": trend.cable,
            "t": round(trend.t, TIME_DECIMALS),
            "level_kn": _number(trend.level_kn),
            "compensation": trend.compensation,
            "temperature_c": _number(trend.temperature_c, TEMPERATURE_DIGITS),
            "compensated_kn": _number(trend.compensated_kn),
            "kn_per_c": _number(trend.kn_per_c, SPREAD_DIGITS),
            "reference_kn": _number(trend.reference_kn),
            "reference_c": _number(trend.reference_c, TEMPERATURE_DIGITS),
            "reference_t": None if trend.reference_t is None else round(trend.reference_t, TIME_DECIMALS),
            "drift_percent": _number(trend.drift_percent, SPREAD_DIGITS),
            "drift_std_percent": _number(trend.drift_std_percent, SPREAD_DIGITS),
        }
    )


def encode_fatigue(totals: FatigueTotals) -> bytes:
    return _encode(
        {
            "schema": SCHEMA,
            "cable": totals.cable,
            "t": round(totals.t, TIME_DECIMALS),
            "since": round(totals.since, TIME_DECIMALS),
            "counted_s": round(totals.counted_s, 1),
            "cycles": totals.cycles,
            "damage": _number(totals.damage, SUM_DIGITS),
            "max_range_mpa": _number(totals.max_range_mpa),
            "noise_mpa": _number(totals.noise_mpa, SPREAD_DIGITS),
            "bandwidth_hz": _number(totals.bandwidth_hz, SPREAD_DIGITS),
            "histogram": [
                {"from_mpa": _number(low), "to_mpa": _number(high), "cycles": cycles}
                for low, high, cycles in totals.histogram
            ],
        }
    )


def encode_modes(result: ModalResult) -> bytes:
    modes = [
        {
            "mode": mode.number,
            "frequency_hz": _number(mode.frequency_hz),
            "frequency_std_hz": _number(mode.frequency_std_hz, SPREAD_DIGITS),
            "quality": mode.quality,
            "reasons": mode.reasons,
            "amplitudes": {sensor: _number(value, SPREAD_DIGITS) for sensor, value in mode.amplitudes.items()},
            "reference_hz": _number(mode.reference_hz),
            "shift_percent": _number(mode.shift_percent, SPREAD_DIGITS),
        }
        for mode in result.modes
    ]
    return _encode(
        {
            "schema": SCHEMA,
            "structure": result.cable,
            "t": round(result.t, TIME_DECIMALS),
            "quality": result.quality,
            "reasons": result.reasons,
            "modes": modes,
            "missing_fraction": _number(result.missing_fraction, SPREAD_DIGITS),
            "outlier_fraction": _number(result.outlier_fraction, SPREAD_DIGITS),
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
            **({} if change.worst is None else {"worst": _number(change.worst)}),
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


_MEASURED = "once a tap test or an earlier survey tells"
_UNNUMBERED = f"Give {{key}} {_MEASURED} which mode each peak is; a guess can give a wrong force that looks good."

# The first reason that a result has decides.
_ADVICE = {
    "contradicts_signature": (
        "The force may have changed greatly, or something else shakes the sensor: inspect the cable, and give a new "
        "{key} only if a tap test shows that its first mode has moved."
    ),
    "modes_gone": (
        "The known peaks have gone and the force may have changed greatly: inspect the cable and its sensor, and "
        "change {key} only to what a new tap test shows."
    ),
    "rate_too_low": f"Sample at 7.5 times the fundamental or more, or give {{key}} {_MEASURED} it.",
    "steady_tones": "Look for a machine near the sensor, or a logger that sends the same samples again.",
    "aliased": "Turn on the sensor's anti-alias filter, or sample so fast that the modes die away below half the rate.",
    "distorted": "Give the sensor a wider range, and check that it is fixed firmly.",
    "interleaved": "Send or read each axis as a channel of its own.",
    "pulses": "Look for a radio, a memory card or a loose part that disturbs the sensor at a steady rate.",
    "too_short": "Use a record and a window of about 60 cycles of the fundamental.",
    "too_few_modes": _UNNUMBERED,
    "ambiguous_modes": _UNNUMBERED,
    "not_a_cable": (
        f"Check that the sensor is on the cable and measures across it; if so, give {{key}} {_MEASURED} which peaks "
        "are the cable's modes."
    ),
    "no_modes": "Allow more time or wind, or use a quieter sensor or one further from the anchorage.",
}


def advice_for(result: ForceResult, key: str = "frequency_hz") -> str | None:
    """None with a force, or if no option would help. ``key`` is what the reader calls the known frequency."""
    if result.quality != "none":
        return None
    return next((text.format(key=key) for reason, text in _ADVICE.items() if reason in result.reasons), None)
