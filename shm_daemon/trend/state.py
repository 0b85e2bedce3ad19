"""What is kept of a cable's long-term course.

This is a stored format, under the rules of ``shm_daemon.snapshot``. A level is the natural log of the force without
traffic, in kN. A warmth is the temperature in °C after each of the lags in ``thermometer.LAGS_S``.
"""

import math
from typing import Annotated

from msgspec import Meta, Struct, field

from shm_daemon.model.track import Revision

Warmth = tuple[float, float, float]
_Spread = Annotated[float, Meta(ge=0)]


class Hour(Struct, frozen=True, array_like=True):
    """It ``teaches`` if no alert was open, and is ``usual`` if none on the force was."""

    t: float
    level: float
    warmth: Warmth | None
    teaches: bool
    usual: bool


class Day(Struct, frozen=True, array_like=True):
    """The mean of the 24 hours up to ``t``. It is ``joined`` if nothing is known to part it from the day before."""

    t: float
    level: float
    std: _Spread
    warmth: Warmth | None
    joined: bool = False


class FilteredTemperature(Struct, frozen=True, array_like=True):
    """A reading, the warmth at its time, and the temperature's mean over about the last day."""

    t: float
    celsius: float
    warmth: Warmth
    slow_c: float


class ThermometerState(Struct):
    last: FilteredTemperature | None = None
    same_since: float = 0.0
    settled_at: float = 0.0


class ResponseState(Struct):
    """The level's ``gains`` per °C of each warmth, their ``covariance``, and what they leave unexplained."""

    gains: Warmth = (0.0, 0.0, 0.0)
    covariance: tuple[Warmth, Warmth, Warmth] | None = None
    lessons: int = 0
    scatter: _Spread = 0.0
    days: list[Day] = []


class TrendState(Struct):
    """``anchor`` is the day whose temperature the force is compensated to, and ``anchor_doubt_c`` how far that of the
    ``reference`` may have been from it. ``scale`` is the log of all corrections to the mechanics, which the levels
    leave out. ``lasting`` is the drift that is beyond doubt, and ``absorbed`` the part of it that the baseline of
    ``force_change`` has followed. That baseline was last moved for the temperature ``applied``.
    """

    hours: list[Hour] = []
    taught_until: float | None = None
    joined: bool = False
    reference: Day | None = None
    anchor: Day | None = None
    anchor_doubt_c: _Spread = 0.0
    last_warm_day: Day | None = None
    thermometer: ThermometerState = field(default_factory=ThermometerState)
    response: ResponseState = field(default_factory=ResponseState)
    scale: float = 0.0
    kn_per_hz2: Annotated[float, Meta(gt=0)] | None = None
    outdated: bool = False
    lasting: float = 0.0
    absorbed: float = 0.0
    applied: FilteredTemperature | None = None

    def revise(self, revision: Revision) -> None:
        """A better model has changed the force and the fundamental, and not the cable."""
        self.scale += math.log(revision.force_factor)
        self.kn_per_hz2 = self.kn_per_hz2 and self.kn_per_hz2 * revision.kn_per_hz2_factor
