"""The scale that turns a tracked frequency into a published force, and what it leaves open.

The model of a cable is fitted anew as data come, which moves the string frequency that it gives for the same
vibration. The scale takes that movement out, so a better model never looks like a change of force. It adopts the
better model only in a `Revision`, which everything that remembers a force is told of.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from shm_daemon.cable.fitting import MODES, model_modes
from shm_daemon.cable.modal_model import ModalModel
from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import Cable
from shm_daemon.model.track import Revision
from shm_daemon.util.arrays import Floats

SETTLED_CYCLES = 450.0  # A scale that was checked after this much data has settled.
WORTH_REVISING = 0.005  # Of the force. A smaller gain is not worth a step in the record; once settled, twice this.
URGENT = 0.04  # Of the force. A scale that has not settled and is this far off is checked at once.
FREE_LENGTH_STD = 0.0175  # Of the force. A bushing or guide can take 2% off the length, and no spectrum shows it.
END_FIXITY_STD = 0.5  # Real ends are neither pinned nor clamped: this share of the difference is unknown.
USUAL_STIFFNESS = 0.5  # Of a solid bar's, where the modes do not show one.
CALIBRATED_STD = 0.005  # Of the force. What is left at the calibration's own force, with its jack taken as exact.


@dataclass(frozen=True)
class Scale:
    """The conversion from string frequency to force, as it was adopted with ``stiffness_knm2``.

    The model's string frequency has since moved by the log factor ``drift``. The scale was last checked against the
    model after ``checked_cycles`` of data.
    """

    stiffness_knm2: float
    drift: float = 0.0
    checked_cycles: float = 0.0

    @property
    def settled(self) -> bool:
        return self.checked_cycles >= SETTLED_CYCLES

    def force_kn(self, cable: Cable, string_hz: Floats) -> Floats:
        """Return the force at the model's ``string_hz``; NaN if no force has the calibration's frequency."""
        held_hz = string_hz * math.exp(-self.drift)
        return mechanics.string_force_kn(cable, held_hz) * _calibration(cable, self.stiffness_knm2)

    def fundamental_hz(self, cable: Cable, string_hz: Floats, around_hz: float) -> Floats:
        """Return the first mode, without any lift from sag or a damper, for string frequencies near ``around_hz``."""
        taut = cable if cable.axial_stiffness_kn is None else replace(cable, axial_stiffness_kn=None)
        held = math.exp(-self.drift)
        ratios, sensitivity = model_modes(taut, held * around_hz, self.stiffness_knm2)
        fundamental: Floats = held * ratios[0] * (around_hz + sensitivity[0] * (string_hz - around_hz))
        return fundamental

    def checked(self, model: ModalModel, string_hz: float, cycles: float) -> tuple["Scale", Revision | None]:
        """Check the scale each time that the data have doubled, and adopt ``model`` if that is clearly better.

        A calibration refers to the settled scale's frequency, which therefore stays.
        """
        if cycles < 2 * self.checked_cycles and (self.settled or abs(2 * self.drift) < URGENT):
            return self, None
        cable = model.cable
        at = np.array([string_hz])
        fresh = Scale(model.stiffness_knm2, checked_cycles=cycles)
        force_factor = fresh.force_kn(cable, at) / self.force_kn(cable, at)
        frequency_factor = fresh.fundamental_hz(cable, at, string_hz) / self.fundamental_hz(cable, at, string_hz)
        revision = Revision(float(force_factor[0]), float(frequency_factor[0]))
        least = max(WORTH_REVISING, 2 * math.hypot(model.scale_std, model.damper_std))
        if self.settled:
            least *= 2
        if abs(math.log(revision.force_factor)) > least and not (self.settled and cable.calibration):
            return fresh, revision
        return replace(self, checked_cycles=cycles), None

    def model_std(self, model: ModalModel, string_hz: float) -> float:
        """Return one standard deviation of the force's constant error, as a share of the force."""
        cable = model.cable
        fitted = model.stiffness_knm2 > 0
        stiffness = model.stiffness_knm2 if fitted else USUAL_STIFFNESS * mechanics.solid_bar_stiffness_knm2(cable)
        bending = mechanics.inharmonicity(cable, string_hz, stiffness)
        parts = [
            FREE_LENGTH_STD,
            END_FIXITY_STD * 4 / math.pi * math.sqrt(bending),  # Clamping lifts every mode by 2√B/π.
            2 * model.scale_std,
            2 * model.damper_std,
            2 * self.drift,
        ]
        if np.count_nonzero(model.information > 1) < 3:  # Too few modes to show a stiffness, or which of them strays.
            parts.append(2 * float(np.abs(model.offsets).max()))
            if not fitted:
                parts.append(bending * float(np.average(MODES**2, weights=model.information + 1e-30)))
        std = math.hypot(*parts)
        if not cable.calibration:
            return std
        # Some of the error is not in proportion to the force, and returns away from the calibration's.
        away = abs(cable.calibration.force_kn / float(self.force_kn(cable, np.array([string_hz]))[0]) - 1)
        return math.hypot(CALIBRATED_STD, std * min(away, 1.0))


@lru_cache(maxsize=4096)
def _calibration(cable: Cable, stiffness_knm2: float) -> float:
    """Return the factor that gives the calibration's force at the calibration's frequency."""
    if (known := cable.calibration) is None:
        return 1.0
    return known.force_kn / mechanics.force_from_mode_kn(cable, known.frequency_hz, 1, stiffness_knm2)
