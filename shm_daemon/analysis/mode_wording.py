"""A structure's summary in words."""

import math
from collections.abc import Iterator

from shm_daemon.analysis import wording
from shm_daemon.analysis.modes import ModeSummary, StructureSummary
from shm_daemon.model.reasons import STRUCTURE_EXPLANATIONS


def lines(summary: StructureSummary, with_alerts: bool) -> Iterator[str]:
    modes = sorted(summary.modes, key=lambda mode: mode.frequency_hz.median if mode.frequency_hz else math.inf)
    findings = [(f"Mode {mode.mode}", text) for mode in modes for text in _mode(mode)]
    if not modes:
        findings = [("Modes", "none"), *(("Why", text) for text in _reasons(summary.reasons))]
    return wording.lines(summary.record, with_alerts, findings)


def _mode(mode: ModeSummary) -> Iterator[str]:
    if mode.frequency_hz:
        yield f"{wording.span(mode.frequency_hz, 'Hz', 4)}; standard error {mode.frequency_std_hz:.2g} Hz"
        if len(mode.amplitudes) > 1:
            values = {name: "unknown" if value is None else f"{value:+z.2f}" for name, value in mode.amplitudes.items()}
            yield "amplitudes: " + ", ".join(f"{name} {value}" for name, value in values.items())
    yield ", ".join(f"{name} {wording.share(share)}" for name, share in mode.quality.items())
    yield from _reasons(mode.reasons)


def _reasons(shares: dict[str, float]) -> Iterator[str]:
    for code, share in list(shares.items())[: wording.MAX_REASONS]:
        yield f"{wording.share(share)} of the results: {STRUCTURE_EXPLANATIONS.get(code, code)}"
