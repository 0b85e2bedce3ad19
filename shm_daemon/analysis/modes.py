"""One file of a structure from end to end: its modes through time as CSV, and their summary."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, fields
from typing import Any

from shm_daemon.analysis.job import Output, Report
from shm_daemon.analysis.output import open_output
from shm_daemon.analysis.pipeline import feed, sensor_ids, sensors_of
from shm_daemon.analysis.summary import Range, Spread, Summary, Tally
from shm_daemon.config.members import StructureConfig
from shm_daemon.model.events import ModalResult, Mode
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.readers.files import Record
from shm_daemon.store.export import cell

COLUMNS = ("time_s", "mode", "frequency_hz", "frequency_std_hz", "quality", "reasons", "reference_hz", "shift_percent")
_RECORD_KEYS = ("format", "channels", "rate_hz", "start", "duration_s", "gap_count", "longest_gap_s", "notes")


@dataclass(frozen=True)
class ModeSummary:
    """The fields are keys of ``analyze --structure --json``, so none may be renamed."""

    mode: int
    frequency_hz: Range | None
    frequency_std_hz: float | None
    amplitudes: dict[str, float | None]
    quality: dict[str, float]
    reasons: dict[str, float]


@dataclass(frozen=True)
class StructureSummary:
    """Of ``record``, only what was read and the alerts apply. ``reasons`` are the shares of the results for each."""

    record: Summary
    modes: list[ModeSummary]
    reasons: dict[str, float]

    def as_json(self) -> dict[str, Any]:
        record, own = asdict(self.record), asdict(self)
        shared = {key: record[key] for key in (*_RECORD_KEYS, "alerts", "alert_count")}
        return shared | {field.name: own[field.name] for field in fields(self) if field.name != "record"}


class _ModeTally:
    """The figures are from the good estimates, or from the degraded ones if none was good."""

    def __init__(self) -> None:
        self._frequency: defaultdict[str, Spread] = defaultdict(Spread)
        self._std: defaultdict[str, Spread] = defaultdict(Spread)
        self._best: dict[str, Mode] = {}
        self._qualities: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()

    def add(self, mode: Mode) -> None:
        self._qualities[mode.quality] += 1
        self._reasons.update(mode.reasons)
        if mode.frequency_hz and mode.frequency_std_hz:
            self._frequency[mode.quality].add(mode.frequency_hz, 1.0)
            self._std[mode.quality].add(mode.frequency_std_hz, 1.0)
            best = self._best.setdefault(mode.quality, mode)
            if mode.frequency_std_hz < (best.frequency_std_hz or 0.0):
                self._best[mode.quality] = mode

    def summary(self, number: int) -> ModeSummary:
        kind, total = "good" if self._qualities["good"] else "degraded", self._qualities.total()
        return ModeSummary(
            mode=number,
            frequency_hz=self._frequency[kind].range,
            frequency_std_hz=self._std[kind].median,
            amplitudes=dict(self._best[kind].amplitudes) if kind in self._best else {},
            quality={name: self._qualities[name] / total for name in ("good", "degraded", "none")},
            reasons={code: count / total for code, count in self._reasons.most_common()},
        )


def analyse_structure(
    record: Record, structure: StructureConfig, out: Output | None, report: Report
) -> StructureSummary:
    """Run ``structure`` with the record's channels in the place of its sensors."""
    monitor = StructureMonitor(structure.model_copy(update={"sensors": sensors_of(record)}))
    tally, results = Tally(record), 0
    modes: defaultdict[int, _ModeTally] = defaultdict(_ModeTally)
    reasons: Counter[str] = Counter()
    with open_output("--out", out.path, out.in_folder) if out else nullcontext() as file:
        if file:
            file.write(_as_csv([[*COLUMNS, *(f"amplitude_{name}" for name in sensor_ids(record))]]))
        for item in feed(record, monitor):
            tally.add(item)
            if isinstance(item, ModalResult):
                results += 1
                reasons.update(item.reasons)
                for mode in item.modes:
                    modes[mode.number].add(mode)
                if file:
                    file.write(_as_csv(_rows(item, len(record.channels))))
                report("Analysing", item.t / record.duration_s)
    summaries = [each.summary(number) for number, each in sorted(modes.items())]
    return StructureSummary(tally.summary(), summaries, {code: n / results for code, n in reasons.most_common()})


def _rows(result: ModalResult, channels: int) -> Iterator[list[float | str | None]]:
    """One for each mode. A result with no modes has one too, which says why."""
    t = f"{round(result.t, 6):.15g}"
    if not result.modes:
        yield [t, None, None, None, result.quality, " ".join(result.reasons), None, None, *[None] * channels]
    for mode in result.modes:
        figures = mode.frequency_hz, mode.frequency_std_hz, mode.quality, " ".join(mode.reasons)
        yield [t, mode.number, *figures, mode.reference_hz, mode.shift_percent, *mode.amplitudes.values()]


def _as_csv(rows: Iterable[Iterable[float | str | None]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
