"""The records of the long-term history: trends, compensated forces, fatigue totals and modes.

One measure stands for a single result, or for a whole hour or day that ``join`` has rolled up. The order of the fields
is part of the store's format: a new field goes last and has a default.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, astuple, replace

from shm_daemon.model.events import CompensationState, FatigueTotals, ModalResult, Mode, StressBin, Trend
from shm_daemon.store.records import ForceRecord, LongTermEvent

# A body longer than this holds a histogram or many sensors, and shrinks by half or more.
COMPRESS_BYTES = 200
# The first byte of a compressed body. No MessagePack array starts with it.
_ZLIB_MARK = b"x"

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
            if not known:
                continue
            if isinstance(known[0], Mean):
                joined[name] = _weighted_mean(known)
            elif name in rules:
                joined[name] = rules[name](known)
        return replace(late, **joined)


class TrendMeasure(Measure, frozen=True):
    """A cable's force without traffic, and its drift. ``Trend`` describes the fields."""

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
    """A cable's force at the reference's temperature, as in ``Compensation``. Unlike a trend, it holds the traffic."""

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
    """How long a structure's modes could be told: ``known_s`` seconds, ``degraded_s`` of them on weaker evidence."""

    KIND = "structure"
    RULES: ClassVar = {"known_s": sum, "degraded_s": sum}

    known_s: float
    degraded_s: float


def _mean_shape(shapes: Iterable[dict[str, Mean]]) -> dict[str, Mean]:
    """The mean of mode shapes, each an amplitude by sensor.

    A shape is signed by the sensor that moves most, which can change. So each is turned to agree with the first.
    """
    pooled: dict[str, Mean] = {}
    for shape in shapes:
        agreement = sum(mean.value * pooled[name].value for name, mean in shape.items() if name in pooled)
        for name, mean in shape.items():
            turned = Mean(-mean.value, mean.seconds) if agreement < 0 else mean
            pooled[name] = _weighted_mean([pooled[name], turned]) if name in pooled else turned
    return pooled


class ModeMeasure(Measure, frozen=True):
    """One mode of a structure. ``Mode`` describes the fields.

    It had a frequency for ``frequency_hz.seconds``, of which ``degraded_s`` were not ``good``.
    """

    KIND = "mode"
    RULES: ClassVar = {"degraded_s": sum, "min_hz": min, "max_hz": max, "amplitudes": _mean_shape}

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
    """Roll measures up into one for each part and step, in order. Without a step, one for each part."""
    groups: dict[tuple[float, int], M] = {}
    for each in measures:
        key = (each.t // step_s, each.part)
        groups[key] = groups[key].join(each) if key in groups else each
    return sorted(groups.values(), key=lambda each: (each.t, each.part))


def from_record(record: ForceRecord) -> Iterator[Measure]:
    """The compensated force of a result, if its cable has a thermometer."""
    if found := record.compensation:
        seconds = record.series_length * record.series_dt
        yield CompensationMeasure(
            *_span(record.t, seconds),
            state=found.state,
            temperature_c=_mean(found.temperature_c, seconds),
            force_kn=_mean(found.force_kn, seconds),
            force_std_kn=_mean(found.force_std_kn, seconds),
        )


def from_event(event: LongTermEvent) -> Iterator[Measure]:
    if isinstance(event, Trend):
        yield _trend(event)
    elif isinstance(event, FatigueTotals):
        yield _fatigue(event)
    else:
        yield _structure(event)
        for mode in event.modes:
            yield _mode(event, mode)


def pack(measure: Measure) -> bytes:
    """The column ``body``: every field but ``t``, as MessagePack.

    Raises ValueError or TypeError for what could not be read back, and would then pass for damage.
    """
    body = msgspec.msgpack.encode(astuple(measure)[1:])
    unpack(type(measure), measure.t, body)
    return zlib.compress(body) if len(body) > COMPRESS_BYTES else body


def unpack(kind: type[M], t: float, body: bytes) -> M:
    """The measure in a row. Raises ValueError for a damaged one."""
    try:
        values = msgspec.msgpack.decode(zlib.decompress(body) if body[:1] == _ZLIB_MARK else body)
        return msgspec.convert([t, *values], kind)
    except (msgspec.DecodeError, zlib.error, TypeError) as error:
        raise ValueError(f"a row of measures cannot be read: {error}") from None


def _trend(trend: Trend) -> TrendMeasure:
    return TrendMeasure(
        *_span(trend.t, trend.seconds),
        level_kn=_mean(trend.level_kn, trend.seconds),
        temperature_c=_mean(trend.temperature_c, trend.seconds),
        compensated_kn=_mean(trend.compensated_kn, trend.seconds),
        compensation=trend.compensation,
        kn_per_c=_finite(trend.kn_per_c),
        reference_kn=_finite(trend.reference_kn),
        reference_c=_finite(trend.reference_c),
        reference_t=_finite(trend.reference_t),
        drift_percent=_finite(trend.drift_percent),
        drift_std_percent=_finite(trend.drift_std_percent),
    )


def _fatigue(totals: FatigueTotals) -> FatigueMeasure:
    return FatigueMeasure(
        *_span(totals.t, 0),
        since=float(totals.since),
        counted_s=float(totals.counted_s),
        cycles=float(totals.cycles),
        damage=float(totals.damage),
        histogram=tuple(StressBin(float(low), float(high), float(cycles)) for low, high, cycles in totals.histogram),
        max_range_mpa=_finite(totals.max_range_mpa),
        noise_mpa=_finite(totals.noise_mpa),
        bandwidth_hz=_finite(totals.bandwidth_hz),
    )


def _structure(result: ModalResult) -> StructureMeasure:
    seconds = float(result.seconds)
    return StructureMeasure(
        *_span(result.t, result.seconds),
        known_s=0.0 if result.quality == "none" else seconds,
        degraded_s=seconds if result.quality == "degraded" else 0.0,
    )


def _mode(result: ModalResult, mode: Mode) -> ModeMeasure:
    frequency = _finite(mode.frequency_hz)
    seconds = float(result.seconds)
    amplitudes = {sensor: mean for sensor, value in mode.amplitudes.items() if (mean := _mean(value, seconds))}
    return ModeMeasure(
        *_span(result.t, seconds),
        number=int(mode.number),
        degraded_s=seconds if frequency is not None and mode.quality != "good" else 0.0,
        frequency_hz=_mean(frequency, seconds),
        frequency_std_hz=_mean(mode.frequency_std_hz, seconds),
        min_hz=frequency,
        max_hz=frequency,
        amplitudes=amplitudes,
        reference_hz=_finite(mode.reference_hz),
        shift_percent=_finite(mode.shift_percent),
    )


def _span(t: float, seconds: float) -> tuple[float, float, float]:
    """The ``t``, ``begin`` and ``seconds`` of a measure."""
    return float(t), float(t - seconds), float(seconds)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _mean(value: float | None, seconds: float) -> Mean | None:
    known = _finite(value)
    return None if known is None else Mean(known, float(seconds))


def _weighted_mean(means: list[Mean]) -> Mean:
    seconds = sum(each.seconds for each in means)
    return Mean(sum(each.value * each.seconds for each in means) / seconds, seconds) if seconds else means[-1]
