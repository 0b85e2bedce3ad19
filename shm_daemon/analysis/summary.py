"""What a whole record showed, gathered in bounded memory."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Any

import numpy as np

from shm_daemon.analysis.pipeline import Progress, sensor_ids
from shm_daemon.analysis.rows import Row
from shm_daemon.model.events import AlertChange, CableSignature, FatigueTotals, ForceResult
from shm_daemon.model.messages import published_keys
from shm_daemon.model.reasons import advice_for
from shm_daemon.readers.files import Record
from shm_daemon.readers.files.labels import unit_of
from shm_daemon.util.arrays import Floats

BIN_WIDTH = 2e-5  # A fraction of the value: below the last of the digits shown.
MAX_ALERTS = 1000  # Changes kept; the rest are only counted.
USUAL_SHARE = 0.5  # Of the windows with a force, for a mode to be listed.

_SENSOR_RULE = "sensor_"


@dataclass(frozen=True)
class Range:
    median: float
    min: float
    max: float


@dataclass(frozen=True)
class Channel:
    """``faults`` gives the time at which each was first found."""

    name: str
    unit: str | None
    missing_fraction: float
    faults: dict[str, float]


@dataclass(frozen=True)
class Alert:
    t: float
    rule: str
    state: str
    severity: str
    message: str


@dataclass(frozen=True)
class Bin:
    from_mpa: float
    to_mpa: float
    cycles: float


@dataclass(frozen=True)
class Fatigue:
    """The keys are those of the daemon's fatigue message."""

    counted_s: float
    cycles: float
    damage: float
    max_range_mpa: float | None
    noise_mpa: float | None
    bandwidth_hz: float | None
    histogram: list[Bin]

    @classmethod
    def of(cls, totals: FatigueTotals) -> "Fatigue":
        keys = {field.name: getattr(totals, field.name) for field in fields(cls)}
        keys["histogram"] = [Bin(*row) for row in totals.histogram]
        return cls(**keys)


@dataclass(frozen=True)
class Summary:
    """The fields are the keys of ``analyze --json``, so none may be renamed. docs/analyze.md gives their meanings."""

    format: str
    channels: list[Channel]
    rate_hz: float
    start: float | None
    duration_s: float
    gap_count: int
    longest_gap_s: float
    notes: list[str]
    force_kn: Range | None
    force_std_kn: float | None
    frequency_hz: Range | None
    modes: list[int]
    model: str | None
    bending_stiffness_knm2: float | None
    quality: dict[str, float]
    reasons: dict[str, float]
    alerts: list[Alert]
    alert_count: int
    fatigue: Fatigue | None
    force_model_std_kn: float | None
    averaged_s: Range | None
    averaged_share: float
    signature: list[dict[str, Any]]
    findings: dict[str, Any] | None
    advice: str | None


class Spread:
    """The median and the range of positive values, weighted by time, from a histogram."""

    def __init__(self) -> None:
        self._seconds: defaultdict[int, float] = defaultdict(float)
        self._low, self._high = math.inf, -math.inf

    def add(self, value: float, seconds: float) -> None:
        if 0 < value < math.inf:
            self._seconds[round(math.log(value) / BIN_WIDTH)] += seconds
            self._low, self._high = min(self._low, value), max(self._high, value)

    @property
    def range(self) -> Range | None:
        if not self._seconds:
            return None
        bins, half = sorted(self._seconds), sum(self._seconds.values()) / 2
        totals = accumulate(self._seconds[number] for number in bins)
        middle = next(number for number, total in zip(bins, totals, strict=True) if total >= half)
        return Range(min(max(math.exp(middle * BIN_WIDTH), self._low), self._high), self._low, self._high)

    @property
    def median(self) -> float | None:
        return found.median if (found := self.range) else None


class Losses:
    """Counts each channel's lost samples, and the gaps: runs in which every channel is lost."""

    def __init__(self, channels: int) -> None:
        self.lost = np.zeros(channels, dtype=np.int64)
        self.samples = self.gaps = self.longest = 0
        self._open = 0  # The length of the gap in which the last chunk ended.

    def add(self, chunk: Floats) -> None:
        missing = np.isnan(chunk)
        self.lost += missing.sum(axis=1)
        self.samples += chunk.shape[1]
        begins, ends = np.flatnonzero(np.diff(missing.all(axis=0), prepend=False, append=False)).reshape(-1, 2).T
        lengths = ends - begins + self._open * (begins == 0)
        self.gaps += int(np.count_nonzero(lengths == ends - begins))
        self.longest = int(lengths.max(initial=self.longest))
        self._open = int(lengths[ends == chunk.shape[1]].sum())


class Tally:
    """Takes the events and the rows of one record, and passes over those of a kind that it does not know.

    Its advice calls the known frequency ``frequency_key``.
    """

    def __init__(self, record: Record, frequency_key: str = "--frequency") -> None:
        self._record = record
        self._frequency_key = frequency_key
        self._losses = Losses(len(record.channels))
        self._force, self._std, self._frequency, self._stiffness = Spread(), Spread(), Spread(), Spread()
        self._seconds = {"good": 0.0, "degraded": 0.0, "none": 0.0}
        self._reasons: defaultdict[str, float] = defaultdict(float)
        self._modes: Counter[int] = Counter()
        self._models: Counter[str] = Counter()
        self._faults: defaultdict[str, dict[str, float]] = defaultdict(dict)
        self._alerts: list[Alert] = []
        self._alert_count = 0
        self._fatigue: FatigueTotals | None = None
        self._model_std, self._averaged = Spread(), Spread()
        self._averaged_total_s = 0.0
        self._signature: CableSignature | None = None
        self._unsettled: ForceResult | None = None  # The most telling result since the last that had a force.

    def add(self, item: object) -> None:
        match item:
            case Row():
                self._seconds[item.quality] += item.dt
                for reason in item.reasons:
                    self._reasons[reason] += item.dt
                self._force.add(item.force_kn, item.dt)
                self._std.add(item.force_std_kn, item.dt)
                self._frequency.add(item.frequency_hz, item.dt)
            case Progress():
                self._losses.add(item.samples)
            case ForceResult() if item.quality != "none":
                self._modes.update(item.modes)
                self._models[item.model or "unknown"] += 1
                self._stiffness.add(item.bending_stiffness_knm2 or 0.0, 1.0)
                self._model_std.add(item.force_model_std_kn or 0.0, 1.0)
                self._unsettled = None
                if item.averaged_s:
                    self._averaged.add(item.averaged_s, 1.0)
                    self._averaged_total_s += item.series.dt * int(np.isfinite(item.series.force_kn).sum())
            case ForceResult() if item.advice:
                if item.findings or not (self._unsettled and self._unsettled.findings):
                    self._unsettled = item
            case CableSignature():
                self._signature = item
            case FatigueTotals():
                self._fatigue = item
            case AlertChange():
                self._alert_count += 1
                if len(self._alerts) < MAX_ALERTS:
                    self._alerts.append(Alert(item.t, item.rule, item.state, item.severity, item.message))
                if item.rule.startswith(_SENSOR_RULE) and item.state == "firing":
                    for sensor in item.sensors:
                        self._faults[sensor].setdefault(item.rule.removeprefix(_SENSOR_RULE), item.t)

    def summary(self) -> Summary:
        record, losses, unsettled = self._record, self._losses, self._unsettled
        total = sum(self._seconds.values()) or 1.0
        usual = [mode for mode, count in self._modes.items() if count >= USUAL_SHARE * self._models.total()]
        return Summary(
            format=record.format,
            channels=[
                Channel(label, unit_of(label), int(lost) / max(losses.samples, 1), self._faults[sensor])
                for label, sensor, lost in zip(record.channels, sensor_ids(record), losses.lost, strict=True)
            ],
            rate_hz=record.rate_hz,
            start=record.start,
            duration_s=losses.samples / record.rate_hz,
            gap_count=losses.gaps,
            longest_gap_s=losses.longest / record.rate_hz,
            notes=list(record.notes),
            force_kn=self._force.range,
            force_std_kn=self._std.median,
            frequency_hz=self._frequency.range,
            modes=sorted(map(int, usual or self._modes)),
            model=self._models.most_common(1)[0][0] if self._models else None,
            bending_stiffness_knm2=self._stiffness.median,
            quality={name: seconds / total for name, seconds in self._seconds.items()},
            reasons={code: seconds / total for code, seconds in Counter(self._reasons).most_common()},
            alerts=self._alerts,
            alert_count=self._alert_count,
            fatigue=Fatigue.of(self._fatigue) if self._fatigue else None,
            force_model_std_kn=self._model_std.median,
            averaged_s=self._averaged.range,
            averaged_share=min(self._averaged_total_s / total, 1.0),
            signature=[published_keys(mode) for mode in self._signature.modes] if self._signature else [],
            findings=published_keys(unsettled.findings) if unsettled and unsettled.findings else None,
            advice=advice_for(unsettled.reasons, self._frequency_key) if unsettled else None,
        )
