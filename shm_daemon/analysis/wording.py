"""Puts a summary into the lines that ``analyze`` prints, each under a heading."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from shm_daemon.analysis.summary import CableSummary, ModeSummary, Range, StructureSummary, Summary
from shm_daemon.model.reasons import CABLE_EXPLANATIONS, STRUCTURE_EXPLANATIONS
from shm_daemon.readers.files.labels import has_acceleration_unit
from shm_daemon.util.text import listing, printable

HEADING_WIDTH = 11
MAX_ALERTS = 20  # Changes listed; more would push the force off the screen.
MAX_MODES = 8  # Of the signature, the lowest; the JSON has all.
MAX_REASONS = 3  # The commonest are the ones to act on.

# The tracker's reasons, and those that the monitor adds.
_REASONS = {
    "clock_jump": "a sensor's clock jumped",
    "rate_uncertain": "the sample rate is not known well enough",
    "wrong_rate": "the samples do not come at the stated rate",
} | CABLE_EXPLANATIONS
_FAULTS = {"stuck": "repeats one value or one run of samples", "clipping": "clips", "noise_only": "gives only noise"}

Entry = tuple[str, str]
"""A heading, and one line of text under it."""


def lines(summary: Summary, with_alerts: bool) -> Iterator[str]:
    """The lines to print. A heading stands only beside the first of its lines."""
    entries = list(_input(summary))
    if isinstance(summary, CableSummary):
        for part in (_estimate, _signature, _quality, _without_force, _fatigue):
            entries += part(summary)
    elif isinstance(summary, StructureSummary):
        entries += _structure(summary)
    entries += _faults(summary)
    if with_alerts:
        entries += _alerts(summary)
    last_heading = ""
    for heading, text in entries:
        shown = "" if heading == last_heading else heading
        yield printable(f"{shown:<{HEADING_WIDTH}}{text}")
        last_heading = heading


def force(summary: CableSummary) -> str:
    """The median force and its range, or why there is none."""
    if summary.force_kn:
        return _range(summary.force_kn, "kN", 4)
    if summary.findings and summary.findings["peaks_hz"]:
        return "none: the record shows peaks, but they do not prove a force"
    return "none: the record does not show a cable's vibration"


def reason(code: str) -> str:
    """A cable's reason code in words. One that is not known stays a code."""
    return _REASONS.get(code, code)


def start(summary: Summary) -> str | None:
    """The date and time of the first sample in UTC, or None if the record has none that a calendar holds."""
    if summary.start is None:
        return None
    try:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=summary.start)
    except OverflowError:
        return None
    return f"{moment:%Y-%m-%d %H:%M:%S}"


def share(fraction: float) -> str:
    """A fraction in percent. It never rounds a little to 0%, or nearly all to 100%."""
    if 0 < fraction < 0.01:
        return "<1%"
    if 0.99 < fraction < 1 - 1e-9:
        return ">99%"
    return f"{fraction:.0%}"


def _input(summary: Summary) -> Iterator[Entry]:
    moment = start(summary)
    since = f" from {moment}" if moment else ""
    yield "Read", f"{summary.duration_s:.6g} s at {summary.rate_hz:.6g} Hz{since}"
    yield "Format", summary.format
    yield "Channels", listing([channel.name for channel in summary.channels])
    yield "Units", ", ".join(dict.fromkeys(_unit(channel.name, channel.unit) for channel in summary.channels))
    lost = sum(channel.missing_fraction for channel in summary.channels) / len(summary.channels)
    gaps = f"{summary.gap_count:,}, the longest {summary.longest_gap_s:.6g} s" if summary.gap_count else "none"
    yield "Gaps", f"{gaps}; samples lost: " + (f"{100 * lost:.3g}%" if lost else "none")
    yield from (("Note", note) for note in summary.notes)


def _unit(label: str, unit: str | None) -> str:
    if unit is None:
        return "not stated"
    return unit if has_acceleration_unit(label) else f"{unit} (not a known acceleration)"


def _estimate(summary: CableSummary) -> Iterator[Entry]:
    std = f"; standard deviation of an estimate {_digits(summary.force_std_kn, 2)} kN" if summary.force_std_kn else ""
    yield "Force", force(summary) + std
    if summary.force_kn and (model_std := summary.force_model_std_kn):
        percent = _digits(100 * model_std / summary.force_kn.median, 2)
        yield (
            "Force",
            f"the model leaves a constant error of {_digits(model_std, 2)} kN ({percent}%, one standard deviation)",
        )
    if averaged := summary.averaged_s:
        over = f"a mean over {averaged.median:.0f} s (median; at most {averaged.max:.0f} s)"
        yield "Averaged", f"{share(summary.averaged_share)} of the time the modes are faint, and the force is {over}"
    if summary.frequency_hz:
        yield "Frequency", _range(summary.frequency_hz, "Hz", 5)
    if summary.model:
        stiffness = summary.bending_stiffness_knm2
        told = f", bending stiffness {_digits(stiffness, 3)} kN·m²" if stiffness else ""
        yield "Modes", ", ".join(map(str, summary.modes))
        yield "Model", summary.model.replace("_", " ") + told


def _signature(summary: CableSummary) -> Iterator[Entry]:
    for mode in summary.signature[:MAX_MODES]:
        parts = [f"mode {mode['mode']} at {mode['frequency_hz']:#.4g} Hz"]
        if mode["damping_percent"]:
            parts.append(f"damping {_digits(mode['damping_percent'], 2)}%")
        if strengths := [value for value in mode["strength_db"].values() if value is not None]:
            parts.append(f"{max(strengths):.0f} dB over the background")
        yield "Signature", ", ".join([*parts, f"weight {mode['weight'] or 0:.2f}"])
    if more := summary.signature[MAX_MODES:]:
        yield "Signature", f"and {len(more)} more, up to mode {more[-1]['mode']}"


def _without_force(summary: CableSummary) -> Iterator[Entry]:
    """What was seen where the record ends with no force."""
    if findings := summary.findings:
        peaks = ", ".join(_digits(peak_hz, 4) for peak_hz in findings["peaks_hz"])
        data = f"{'the last ' if summary.force_kn else ''}{findings['seconds']:.0f} s"
        yield "Peaks", f"{peaks} Hz, in {data}" if peaks else f"none stands out in {data}"
        for candidate in findings["readings"]:
            noun = "modes" if len(candidate["modes"]) > 1 else "mode"
            numbers = ", ".join(map(str, candidate["modes"]))
            figures = f"fundamental {_digits(candidate['frequency_hz'], 4)} Hz, {_digits(candidate['force_kn'], 3)} kN"
            yield "Unproved", f"as {noun} {numbers}: {figures}"
    if summary.advice:
        yield "Advice", ("The record ends with no force. " if summary.force_kn else "") + summary.advice


def _quality(summary: CableSummary) -> Iterator[Entry]:
    yield "Quality", _shares(summary.quality)
    for code, part in list(summary.reasons.items())[:MAX_REASONS]:
        yield "Why", f"{share(part)} of the time: {reason(code)}"


def _fatigue(summary: CableSummary) -> Iterator[Entry]:
    fatigue = summary.fatigue
    if not fatigue:
        return
    largest = f", the largest {_digits(fatigue.max_range_mpa, 3)} MPa" if fatigue.max_range_mpa else ""
    cycles = f"{fatigue.cycles:,.15g} {'cycle' if fatigue.cycles == 1 else 'cycles'}"
    yield "Fatigue", f"{cycles} in {fatigue.counted_s:.6g} s{largest}; damage {fatigue.damage:.3g} (Miner's sum)"
    if fatigue.noise_mpa and fatigue.bandwidth_hz:
        noise, bandwidth = _digits(fatigue.noise_mpa, 2), _digits(fatigue.bandwidth_hz, 2)
        yield "Fatigue", f"not seen: ranges under about {noise} MPa, and cycles beyond the bandwidth of {bandwidth} Hz"


def _structure(summary: StructureSummary) -> Iterator[Entry]:
    """The modes from the lowest frequency up, or why there are none."""
    for mode in sorted(summary.modes, key=lambda mode: mode.frequency_hz.median if mode.frequency_hz else math.inf):
        for text in _mode_lines(mode):
            yield f"Mode {mode.mode}", text
    if not summary.modes:
        yield "Modes", "none"
        for text in _structure_reasons(summary.reasons):
            yield "Why", text


def _mode_lines(mode: ModeSummary) -> Iterator[str]:
    if mode.frequency_hz:
        yield f"{_range(mode.frequency_hz, 'Hz', 4)}; standard error {mode.frequency_std_hz:.2g} Hz"
        if len(mode.amplitudes) > 1:
            values = {name: "unknown" if value is None else f"{value:+z.2f}" for name, value in mode.amplitudes.items()}
            yield "amplitudes: " + ", ".join(f"{name} {value}" for name, value in values.items())
    yield _shares(mode.quality)
    yield from _structure_reasons(mode.reasons)


def _structure_reasons(shares: dict[str, float]) -> Iterator[str]:
    for code, part in list(shares.items())[:MAX_REASONS]:
        yield f"{share(part)} of the results: {STRUCTURE_EXPLANATIONS.get(code, code)}"


def _faults(summary: Summary) -> Iterator[Entry]:
    for channel in summary.channels:
        if channel.missing_fraction == 1:
            yield "Faults", f"{channel.name!r} has no samples"
        for fault, t in channel.faults.items():
            yield "Faults", f"{channel.name!r} {_FAULTS.get(fault, fault)}, found at {t:.1f} s"


def _alerts(summary: Summary) -> Iterator[Entry]:
    for alert in summary.alerts[:MAX_ALERTS]:
        yield "Alerts", f"{alert.t:.1f} s: {alert.rule} {alert.state}: {alert.message}"
    if not summary.alerts:
        yield "Alerts", "none"
    if summary.alert_count > MAX_ALERTS:
        yield "Alerts", f"and {summary.alert_count - MAX_ALERTS} more changes"


def _digits(value: float, digits: int) -> str:
    """A positive value with at least this many significant digits, and never an exponent."""
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(value)))}f}"


def _range(values: Range, unit: str, digits: int) -> str:
    median, low, high = (_digits(value, digits) for value in (values.median, values.min, values.max))
    return f"{median} {unit} (median), from {low} to {high}"


def _shares(fractions: dict[str, float]) -> str:
    return ", ".join(f"{name} {share(fraction)}" for name, fraction in fractions.items())
