"""What a cable's trend keeps across a restart.

This is a stored format, under the rules of ``model.snapshot``. A ``log_force`` is the natural log of the force without
traffic, in kN. A ``lagged_c`` is the temperature in °C after each of the lags in ``thermometer.LAGS_S``.
"""

import math
from typing import Annotated

from msgspec import Meta, Struct, field

from shm_daemon.model.track import Revision

PerLag = tuple[float, float, float]  # one value for each of the thermometer's lags
_Spread = Annotated[float, Meta(ge=0)]


class Hour(Struct, frozen=True, array_like=True):
    """The mean of an hour around ``t``, or of a part of one, and whether any alert, or one on the force, was open."""

    t: float
    log_force: float
    lagged_c: PerLag | None
    no_alert: bool
    no_force_alert: bool


class Day(Struct, frozen=True, array_like=True):
    """The mean of the 24 hours up to ``t``. It is ``joined`` if nothing is known to part it from the day before."""

    t: float
    log_force: float
    std: _Spread
    lagged_c: PerLag | None
    joined: bool = False


class FilteredTemperature(Struct, frozen=True, array_like=True):
    """A reading, with the lagged temperatures at its time, and the mean over about the last day (``slow_c``)."""

    t: float
    celsius: float
    lagged_c: PerLag
    slow_c: float


class ThermometerState(Struct):
    """The ``last`` reading, since when it has had that value, and when the lagged temperatures can be trusted."""

    last: FilteredTemperature | None = None
    same_since: float = 0.0
    settled_at: float = 0.0


class ResponseState(Struct):
    """What has been learnt about temperature.

    ``gains`` are the change of the log force per °C of each lagged temperature, from the hours of ``fitted_days`` days,
    and ``scatter`` is what they leave unexplained. The seasons' slope is fitted to ``days``.
    """

    gains: PerLag = (0.0, 0.0, 0.0)
    covariance: tuple[PerLag, PerLag, PerLag] | None = None
    fitted_days: int = field(default=0, name="lessons")
    scatter: _Spread = 0.0
    days: list[Day] = []


class TrendState(Struct):
    """All that a trend keeps.

    - ``hours`` are those of the last two days. Those up to ``taught_until`` have been learnt from, and the next day to
      be learnt from is ``joined`` to the last as in ``Day``.
    - ``reference`` is the day that drift is measured from. ``anchor`` is the day whose temperature the force is
      compensated to, and ``anchor_doubt_c`` how far that of the reference may have been from it.
    - ``last_warm_day`` is the last day with a known temperature.
    - ``scale`` is the log of all corrections to the mechanics, which the log forces leave out. ``kn_per_hz2`` and
      ``outdated`` are as in ``BaselineState``.
    - ``lasting`` is the drift that is beyond doubt, and ``absorbed`` the part of it that the baseline of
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
        if self.kn_per_hz2:
            self.kn_per_hz2 *= revision.kn_per_hz2_factor
