"""What the engineer tells us about a cable."""

from dataclasses import dataclass
from typing import Literal

Ends = Literal["pinned", "clamped"]


@dataclass(frozen=True)
class Calibration:
    """A force known from a jack or lift-off test, and the ``frequency_hz`` that we reported at the time."""

    force_kn: float
    frequency_hz: float


@dataclass(frozen=True)
class Cable:
    """A cable's properties. The axial stiffness EA and the inclination from the horizontal serve the sag model.

    ``known_modes`` holds pairs of a mode's number and its frequency in Hz, as once measured. The damper's position is
    its distance from the nearer anchorage.
    """

    length_m: float
    mass_kg_per_m: float
    design_force_kn: float | None = None
    bending_stiffness_knm2: float | None = None
    ends: Ends = "pinned"
    axial_stiffness_kn: float | None = None
    inclination_deg: float = 0.0
    calibration: Calibration | None = None
    known_modes: tuple[tuple[int, float], ...] = ()
    damper_position_m: float | None = None
