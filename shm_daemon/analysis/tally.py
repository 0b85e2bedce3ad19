"""Gathers the events and rows of a record into its summary, in memory that does not grow with the record."""

import math
from collections import Counter, defaultdict
from itertools import accumulate

import numpy as np

from shm_daemon.analysis.pipeline import Progress, sensor_ids
from shm_daemon.analysis.rows import ForceRow
from shm_daemon.analysis.summary import Alert, CableSummary, Channel, ModeSummary, Range, StructureSummary, Summary
from shm_daemon.model.events import AlertChange, CableSignature, FatigueTotals, ForceResult, ModalResult, Mode
from shm_daemon.model.messages import published_keys
from shm_daemon.model.reasons import advice_for
from shm_daemon.readers.files import Record
from shm_daemon.readers.files.labels import unit_of
from shm_daemon.util.arrays import Floats

BIN_WIDTH = 2e-5  # A fraction of the value: below the last of the digits shown.
MAX_KEPT_ALERTS = 1000  # Further changes are only counted.
LISTED_MODE_SHARE = 0.5  # Of the windows with a force, for a mode to be listed.

_QUALITIES = ("good", "degraded", "none")
_SENSOR_RULE = "sensor_"


class Tally:
    """Counts what cables and structures share: lost samples, sensor faults and alerts."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._gaps = GapCounter(len(record.channels))
        self._faults: defaultdict[str, dict[str, float]] = defaultdict(dict)
        self._alerts: list[Alert] = []
        self._alert_count = 0

    def add(self, item: object) -> None:
        """Take an event, a mark of progress or a row. One of a kind that tells nothing is passed over."""
        if isinstance(item, Progress):
            self._gaps.add(item.samples)
        elif isinstance(item, AlertChange):
            self._add_alert(item)

    def summary(self) -> Summary:
        record, gaps = self._record, self._gaps
        channels = [
            Channel(
                name=label,
                unit=unit_of(label),
                missing_fraction=int(lost) / max(gaps.samples, 1),
                faults=self._faults[sensor],
            )
            for label, sensor, lost in zip(record.channels, sensor_ids(record), gaps.lost, strict=True)
        ]
        return Summary(
            format=record.format,
            channels=channels,
            rate_hz=record.rate_hz,
            start=record.start,
            duration_s=gaps.samples / record.rate_hz,
            gap_count=gaps.count,
            longest_gap_s=gaps.longest / record.rate_hz,
            notes=list(record.notes),
            alerts=self._alerts,
            alert_count=self._alert_count,
        )

    def _add_alert(self, change: AlertChange) -> None:
        self._alert_count += 1
        if len(self._alerts) < MAX_KEPT_ALERTS:
            self._alerts.append(Alert(change.t, change.rule, change.state, change.severity, change.message))
        if change.rule.startswith(_SENSOR_RULE) and change.state == "firing":
            for sensor in change.sensors:
                self._faults[sensor].setdefault(change.rule.removeprefix(_SENSOR_RULE), change.t)


class CableTally(Tally):
    """The tally of a cable's record. Its advice calls the known frequency ``frequency_key``."""

    def __init__(self, record: Record, frequency_key: str = "--frequency") -> None:
        super().__init__(record)
        self._frequency_key = frequency_key
        # From the rows, weighted by their seconds.
        self._force_kn = Distribution()
        self._force_std_kn = Distribution()
        self._frequency_hz = Distribution()
        self._quality_s = dict.fromkeys(_QUALITIES, 0.0)
        self._reason_s: defaultdict[str, float] = defaultdict(float)
        # From the results that have a force.
        self._modes: Counter[int] = Counter()
        self._models: Counter[str] = Counter()
        self._stiffness_knm2 = Distribution()
        self._model_std_kn = Distribution()
        self._averaged_s = Distribution()
        self._averaged_total_s = 0.0
        # The latest of each.
        self._fatigue: FatigueTotals | None = None
        self._signature: CableSignature | None = None
        self._without_force: ForceResult | None = None  # The most telling result since the last that had a force.

    def add(self, item: object) -> None:
        match item:
            case ForceRow():
                self._add_row(item)
            case ForceResult() if item.quality != "none":
                self._add_force(item)
            case ForceResult() if item.advice:
                has_findings = self._without_force and self._without_force.findings
                if item.findings or not has_findings:
                    self._without_force = item
            case CableSignature():
                self._signature = item
            case FatigueTotals():
                self._fatigue = item
            case _:
                super().add(item)

    def summary(self) -> CableSummary:
        total_s = sum(self._quality_s.values()) or 1.0
        windows = self._models.total()
        usual_modes = [mode for mode, count in self._modes.items() if count >= LISTED_MODE_SHARE * windows]
        findings = advice = None
        if self._without_force:
            advice = advice_for(self._without_force.reasons, self._frequency_key)
            if self._without_force.findings:
                findings = published_keys(self._without_force.findings)
        return CableSummary(
            **vars(super().summary()),
            force_kn=self._force_kn.range,
            force_std_kn=self._force_std_kn.median,
            frequency_hz=self._frequency_hz.range,
            modes=sorted(map(int, usual_modes or self._modes)),
            model=self._models.most_common(1)[0][0] if self._models else None,
            bending_stiffness_knm2=self._stiffness_knm2.median,
            quality={name: seconds / total_s for name, seconds in self._quality_s.items()},
            reasons={code: seconds / total_s for code, seconds in Counter(self._reason_s).most_common()},
            fatigue=self._fatigue,
            force_model_std_kn=self._model_std_kn.median,
            averaged_s=self._averaged_s.range,
            averaged_share=min(self._averaged_total_s / total_s, 1.0),
            signature=[published_keys(mode) for mode in self._signature.modes] if self._signature else [],
            findings=findings,
            advice=advice,
        )

    def _add_row(self, row: ForceRow) -> None:
        self._quality_s[row.quality] += row.dt
        for reason in row.reasons:
            self._reason_s[reason] += row.dt
        self._force_kn.add(row.force_kn, row.dt)
        self._force_std_kn.add(row.force_std_kn, row.dt)
        self._frequency_hz.add(row.frequency_hz, row.dt)

    def _add_force(self, result: ForceResult) -> None:
        self._modes.update(result.modes)
        self._models[result.model or "unknown"] += 1
        self._stiffness_knm2.add(result.bending_stiffness_knm2 or 0.0)
        self._model_std_kn.add(result.force_model_std_kn or 0.0)
        self._without_force = None
        if result.averaged_s:
            self._averaged_s.add(result.averaged_s)
            self._averaged_total_s += result.series.dt * int(np.isfinite(result.series.force_kn).sum())


class StructureTally(Tally):
    """The tally of a structure's record."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._results = 0
        self._reasons: Counter[str] = Counter()
        self._modes: defaultdict[int, _ModeTally] = defaultdict(_ModeTally)

    def add(self, item: object) -> None:
        if isinstance(item, ModalResult):
            self._results += 1
            self._reasons.update(item.reasons)
            for mode in item.modes:
                self._modes[mode.number].add(mode)
        else:
            super().add(item)

    def summary(self) -> StructureSummary:
        return StructureSummary(
            **vars(super().summary()),
            modes=[tally.summary(number) for number, tally in sorted(self._modes.items())],
            reasons={code: count / self._results for code, count in self._reasons.most_common()},
        )


class _ModeTally:
    """The tally of one mode. Its figures are from the good estimates, or from the degraded ones if none was good."""

    def __init__(self) -> None:
        # These three are by quality.
        self._frequency_hz: defaultdict[str, Distribution] = defaultdict(Distribution)
        self._std_hz: defaultdict[str, Distribution] = defaultdict(Distribution)
        self._most_precise: dict[str, Mode] = {}
        self._qualities: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()

    def add(self, mode: Mode) -> None:
        self._qualities[mode.quality] += 1
        self._reasons.update(mode.reasons)
        if mode.frequency_hz and mode.frequency_std_hz:
            self._frequency_hz[mode.quality].add(mode.frequency_hz)
            self._std_hz[mode.quality].add(mode.frequency_std_hz)
            best = self._most_precise.setdefault(mode.quality, mode)
            if mode.frequency_std_hz < (best.frequency_std_hz or 0.0):
                self._most_precise[mode.quality] = mode

    def summary(self, number: int) -> ModeSummary:
        quality = "good" if self._qualities["good"] else "degraded"
        best = self._most_precise.get(quality)
        total = self._qualities.total()
        return ModeSummary(
            mode=number,
            frequency_hz=self._frequency_hz[quality].range,
            frequency_std_hz=self._std_hz[quality].median,
            amplitudes=dict(best.amplitudes) if best else {},
            quality={name: self._qualities[name] / total for name in _QUALITIES},
            reasons={code: count / total for code, count in self._reasons.most_common()},
        )


class Distribution:
    """A histogram of positive values, which gives their weighted median and their range. Other values are ignored."""

    def __init__(self) -> None:
        self._weights: defaultdict[int, float] = defaultdict(float)  # By bin of the value's logarithm.
        self._low = math.inf
        self._high = -math.inf

    def add(self, value: float, weight: float = 1.0) -> None:
        if 0 < value < math.inf:
            self._weights[round(math.log(value) / BIN_WIDTH)] += weight
            self._low = min(self._low, value)
            self._high = max(self._high, value)

    @property
    def range(self) -> Range | None:
        if not self._weights:
            return None
        bins = sorted(self._weights)
        half = sum(self._weights.values()) / 2
        totals = accumulate(self._weights[number] for number in bins)
        middle = next(number for number, total in zip(bins, totals, strict=True) if total >= half)
        median = min(max(math.exp(middle * BIN_WIDTH), self._low), self._high)
        return Range(median, self._low, self._high)

    @property
    def median(self) -> float | None:
        found = self.range
        return found.median if found else None


class GapCounter:
    """Counts each channel's ``lost`` samples, and the gaps: runs in which every channel is lost.

    ``count`` is the number of gaps, and ``longest`` is in samples.
    """

    def __init__(self, channels: int) -> None:
        self.lost = np.zeros(channels, dtype=np.int64)
        self.samples = 0
        self.count = 0
        self.longest = 0
        self._open = 0  # The length of the gap in which the last chunk ended.

    def add(self, chunk: Floats) -> None:
        missing = np.isnan(chunk)
        self.lost += missing.sum(axis=1)
        self.samples += chunk.shape[1]
        edges = np.flatnonzero(np.diff(missing.all(axis=0), prepend=False, append=False))
        begins, ends = edges.reshape(-1, 2).T
        # A gap at the chunk's start goes on with the open one, which has been counted.
        carried = np.where(begins == 0, self._open, 0)
        lengths = ends - begins + carried
        self.count += int(np.count_nonzero(carried == 0))
        self.longest = int(lengths.max(initial=self.longest))
        self._open = int(lengths[ends == chunk.shape[1]].sum())
