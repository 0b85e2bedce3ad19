"""What a fatigue counter keeps across a restart.

This is a stored format, and holds years of counting that cannot be made again. Every later release must read it: add
fields with defaults, and never rename one or change its meaning. Unknown fields are ignored.
"""

from typing import Annotated

from msgspec import Meta, Struct, field

VERSION = 1

# The bounds also refuse NaN and infinity.
_Time = Annotated[float, Meta(ge=-1e30, le=1e30)]
_Positive = Annotated[float, Meta(gt=0, le=1e30)]
_Sum = Annotated[float, Meta(ge=0, le=1e100)]


class Mean(Struct):
    """A weighted mean, as its two sums."""

    total: _Sum = 0.0
    weight: _Sum = 0.0

    def add(self, value: float | None, weight: float) -> None:
        if value is not None:
            self.total += value * weight
            self.weight += weight

    @property
    def value(self) -> float | None:
        return self.total / self.weight if self.weight else None


class LockFilterState(Struct):
    """What ``filters.LockFilter`` keeps. ``usual_kn`` rests on ``usual_s``, and has been left for ``away_s``."""

    last_kn: _Positive
    usual_kn: _Positive = field(name="level_kn")
    usual_s: _Sum = field(default=0.0, name="level_s")
    away_s: _Sum | None = field(default=None, name="astray_s")


class Sums(Struct):
    """The running totals beside the histogram.

    ``noise_kn`` and ``bandwidth_hz`` are weighted by time, ``cycle_bandwidth_hz`` by cycles times kN cubed.
    """

    counted_s: _Sum = 0.0
    max_range_kn: _Sum = 0.0
    noise_kn: Mean = field(default_factory=Mean)
    bandwidth_hz: Mean = field(default_factory=Mean)
    cycle_bandwidth_hz: Mean = field(default_factory=Mean)


class FatigueState(Struct, frozen=True):
    """All that a counter keeps.

    ``histogram`` holds the closed cycles, as pairs of range in MPa on ``steel_area_mm2`` and number. ``residue`` holds
    each open reversal's force and standard error in kN and its bandwidth in Hz, and ``spans`` the start and end of each
    span of time that has been seen. ``since`` and ``t`` are None until something is counted.
    """

    version: int
    steel_area_mm2: _Positive
    since: _Time | None
    t: _Time | None
    sums: Sums
    histogram: list[tuple[_Positive, _Positive]]
    residue: list[tuple[_Positive, _Sum, _Positive | None]]
    spans: list[tuple[_Time, _Time]]
    steps: LockFilterState | None = None
