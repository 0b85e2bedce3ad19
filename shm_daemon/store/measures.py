"""What the long-term history keeps of trends, compensated forces, fatigue and modes, and how two records become one.

One record stands for a single result or for a whole hour or day. The order of the fields is part of the store's
format: a new field goes last and has a default.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import asdict, replace

from shm_daemon.model.events import CompensationState, FatigueTotals, ModalResult, Mode, StressBin, Trend
from shm_daemon.store.records import ForceRecord, LongTermEvent

M = TypeVar("M", bound="Measure")


class Mean(Struct, frozen=True, array_like=True):
    """A mean over the ``seconds`` that had a value."""

    value: float
    seconds: float


class Measure(Struct, frozen=True, array_like=True):
    """The results from ``begin`` to ``t``, which stand for ``seconds`` of data.

    Of two that are joined, each ``Mean`` is weighted, the fields in ``RULES`` follow their rule, and any other field
    is the later one's.
    """

    KIND: ClassVar[str]
    RULES: ClassVar[dict[str, Callable[[Any], Any]]] = {}

    t: float
    begin: float
    seconds: float

    @property
    def part(self) -> int:
        """Tells apart the records of one kind and time, which are never joined."""
        return 0

    def join(self, other: Self) -> Self:
        early, late = (self, other) if self.t <= other.t else (other, self)
        rules: dict[str, Callable[[Any], Any]] = {"begin": min, "seconds": sum, **self.RULES}
        joined = {}
        for name in self.__struct_fields__:
            known = [value for value in (getattr(early, name), getattr(late, name)) if value is not None]
            if known and (rule := _pool if isinstance(known[0], Mean) else rules.get(name)):
                joined[name] = rule(known)
        return replace(late, **joined)


class TrendMeasure(Measure, frozen=True):
    """See ``Trend``."""

    KIND = "trend"

    level_kn: Mean | None
    temperature_c: Mean | None
    compensated_kn: Mean | None
    compensation: CompensationState | None
    kn_per_c: float | None
    reference_kn: float | None
    reference_c: float | None
    reference_t: float | None
    drift_percent: float | None
    drift_std_percent: float | None

    def event(self, cable: str) -> Trend:
        values: dict[str, Any] = asdict(self)
        values |= {name: each.value for name, each in values.items() if isinstance(each, Mean)}
        del values["begin"]
        return Trend(cable=cable, **values)


class CompensationMeasure(Measure, frozen=True):
    """See ``Compensation``. Unlike a trend's, this force holds the traffic."""

    KIND = "compensation"

    state: CompensationState
    temperature_c: Mean | None
    force_kn: Mean | None
    force_std_kn: Mean | None


class FatigueMeasure(Measure, frozen=True):
    """The last ``FatigueTotals`` of a count. Totals are kept and not gains, so that none can be added twice."""

    KIND = "fatigue"

    since: float
    counted_s: float
    cycles: float
    damage: float
    histogram: tuple[StressBin, ...]
    max_range_mpa: float | None
    noise_mpa: float | None
    bandwidth_hz: float | None

    @property
    def part(self) -> int:
        return int(self.since)

    def event(self, cable: str) -> FatigueTotals:
        values = asdict(self)
        del values["begin"], values["seconds"]
        return FatigueTotals(cable=cable, **values)


class StructureMeasure(Measure, frozen=True):
    """A structure's modes could be told for ``known_s`` seconds, ``degraded_s`` of them on weaker evidence."""

    KIND = "structure"
    RULES: ClassVar = {"known_s": sum, "degraded_s": sum}

    known_s: float
    degraded_s: float


def _pool_shapes(shapes: Iterable[dict[str, Mean]]) -> dict[str, Mean]:
    """A shape is signed by the sensor that moves most, which can change. So each is turned to agree with the first."""
    pooled: dict[str, Mean] = {}
    for shape in shapes:
        agreement = sum(mean.value * pooled[name].value for name, mean in shape.items() if name in pooled)
        for name, mean in shape.items():
            turned = Mean(-mean.value, mean.seconds) if agreement < 0 else mean
            pooled[name] = _pool([pooled[name], turned]) if name in pooled else turned
    return pooled


class ModeMeasure(Measure, frozen=True):
    """See ``Mode``. It had a frequency for ``frequency_hz.seconds``, ``degraded_s`` of them not ``good``."""

    KIND = "mode"
    RULES: ClassVar = {"degraded_s": sum, "min_hz": min, "max_hz": max, "amplitudes": _pool_shapes}

    number: int
    degraded_s: float
    frequency_hz: Mean | None
    frequency_std_hz: Mean | None
    min_hz: float | None
    max_hz: float | None
    amplitudes: dict[str, Mean]
    reference_hz: float | None
    shift_percent: float | None

    @property
    def part(self) -> int:
        return self.number


def value_of(mean: Mean | None) -> float | None:
    return None if mean is None else mean.value


def joined(measures: Iterable[M], step_s: float = math.inf) -> list[M]:
    """One record for each part and step, in order. Without a step, one for each part."""
    groups: dict[tuple[float, int], M] = {}
    for each in measures:
        key = (each.t // step_s, each.part)
        groups[key] = groups[key].join(each) if key in groups else each
    return sorted(groups.values(), key=lambda each: (each.t, each.part))


def from_reading(reading: ForceRecord) -> Iterator[Measure]:
    if found := reading.compensation:
        seconds = len(reading.series_kn) // 4 * reading.series_dt
        means = (_mean(value, seconds) for value in (found.temperature_c, found.force_kn, found.force_std_kn))
        yield CompensationMeasure(*_span(reading.t, seconds), found.state, *means)


def from_event(event: LongTermEvent) -> Iterator[Measure]:
    if isinstance(event, Trend):
        yield _trend(event)
    elif isinstance(event, FatigueTotals):
        yield _fatigue(event)
    else:
        span = _span(event.t, event.seconds)
        yield StructureMeasure(*span, span[2] * (event.quality != "none"), span[2] * (event.quality == "degraded"))
        yield from (_mode(event, mode) for mode in event.modes)


def _trend(trend: Trend) -> TrendMeasure:
    return TrendMeasure(
        *_span(trend.t, trend.seconds),
        level_kn=_mean(trend.level_kn, trend.seconds),
        temperature_c=_mean(trend.temperature_c, trend.seconds),
        compensated_kn=_mean(trend.compensated_kn, trend.seconds),
        compensation=trend.compensation,
        kn_per_c=_number(trend.kn_per_c),
        reference_kn=_number(trend.reference_kn),
        reference_c=_number(trend.reference_c),
        reference_t=_number(trend.reference_t),
        drift_percent=_number(trend.drift_percent),
        drift_std_percent=_number(trend.drift_std_percent),
    )


def _fatigue(totals: FatigueTotals) -> FatigueMeasure:
    return FatigueMeasure(
        *_span(totals.t, 0),
        since=float(totals.since),
        counted_s=float(totals.counted_s),
        cycles=float(totals.cycles),
        damage=float(totals.damage),
        histogram=tuple(StressBin(float(low), float(high), float(cycles)) for low, high, cycles in totals.histogram),
        max_range_mpa=_number(totals.max_range_mpa),
        noise_mpa=_number(totals.noise_mpa),
        bandwidth_hz=_number(totals.bandwidth_hz),
    )


def _mode(result: ModalResult, mode: Mode) -> ModeMeasure:
    frequency, seconds = _number(mode.frequency_hz), float(result.seconds)
    amplitudes = {sensor: mean for sensor, value in mode.amplitudes.items() if (mean := _mean(value, seconds))}
    return ModeMeasure(
        *_span(result.t, seconds),
        number=int(mode.number),
        degraded_s=seconds * (frequency is not None and mode.quality != "good"),
        frequency_hz=_mean(frequency, seconds),
        frequency_std_hz=_mean(mode.frequency_std_hz, seconds),
        min_hz=frequency,
        max_hz=frequency,
        amplitudes=amplitudes,
        reference_hz=_number(mode.reference_hz),
        shift_percent=_number(mode.shift_percent),
    )


def _span(t: float, seconds: float) -> tuple[float, float, float]:
    return float(t), float(t - seconds), float(seconds)


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _mean(value: float | None, seconds: float) -> Mean | None:
    return None if (known := _number(value)) is None else Mean(known, float(seconds))


def _pool(means: list[Mean]) -> Mean:
    seconds = sum(each.seconds for each in means)
    return Mean(sum(each.value * each.seconds for each in means) / seconds, seconds) if seconds else means[-1]
