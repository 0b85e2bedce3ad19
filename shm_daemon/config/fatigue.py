"""The keys of a cable's steel and its S-N curve."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from shm_daemon.config.section import Section
from shm_daemon.config.values import Number

# The limits refuse square metres, pascals, millions of cycles and a slope of −1/m.
Area = Annotated[Number, Field(ge=0.1, le=1e7)]
Stress = Annotated[Number, Field(ge=1, le=1e4)]
Cycles = Annotated[Number, Field(ge=1000, le=1e15)]
Slope = Annotated[Number, Field(ge=1, le=25)]


class FatigueConfig(Section):
    """The curve passes through ``range_mpa`` at ``cycles``. Without ``knee_cycles``, a second slope starts there."""

    steel_area_mm2: Area
    range_mpa: Stress
    cycles: Cycles = 2e6
    slope: Slope
    knee_cycles: Cycles | None = None
    second_slope: Slope | None = None
    cutoff_cycles: Cycles | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.knee_cycles and not self.second_slope:
            raise ValueError("knee_cycles needs a second_slope; for no damage beyond it, give cutoff_cycles instead")
        if self.second_slope and self.second_slope < self.slope:
            raise ValueError(f"second_slope ({self.second_slope:g}) must be at least slope ({self.slope:g})")
        earlier = "cycles"
        for key in ("knee_cycles", "cutoff_cycles"):
            if (value := getattr(self, key)) is not None:
                if value < (least := getattr(self, earlier)):
                    raise ValueError(f"{key} ({value:g}) must be at least {earlier} ({least:g})")
                earlier = key
        return self
