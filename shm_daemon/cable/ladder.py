"""Where a cable's modes lie relative to its string frequency: the mechanical model, and what the modes have shown."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from shm_daemon.arrays import Flags, Floats
from shm_daemon.cable import mechanics
from shm_daemon.cable.fitting import (
    DETECT_SIGMAS,
    DISAGREE_SHARE,
    LEAST_SCATTER,
    MAX_MODES,
    STRAYING,
    fit_model,
    model_modes,
)
from shm_daemon.cable.properties import Cable

MEMORY_WINDOWS = 40.0  # Mode ratios are averaged over this many windows' worth of data.
REFIT_SHARE = 0.12  # The model is fitted again when this share of the information is new since the last fit.
DISAGREE_SIGMAS = 4.0  # A mode this far from the model, and off by `DISAGREE_SHARE` too, is dropped.
LARGEST_OFFSET = 0.25  # In mode spacings. Further out, a line is no longer taken for its mode.


@dataclass(frozen=True)
class Rungs:
    """The modes at one string frequency: ``ratios`` to it, ``slopes`` with respect to it, and which are ``trusted``."""

    ratios: Floats
    slopes: Floats
    trusted: Flags


@dataclass(frozen=True)
class Ladder:
    """A cable's modes 1 to `MAX_MODES`.

    ``offsets`` are their mean log deviations from the model, known with the reciprocal variance ``information``, of
    which ``unfitted`` in all has come since the model was fitted. ``scatter`` is how far this cable's modes stray
    from the model, and ``scale_std`` the error in log frequency that comes from not knowing the stiffness.
    """

    cable: Cable
    stiffness_knm2: float
    offsets: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    information: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    unfitted: float = math.inf
    scatter: float = LEAST_SCATTER
    scale_std: float = 0.0

    @property
    def model(self) -> str:
        """The name of the mechanics in use."""
        name = "taut_string"
        if self.stiffness_knm2 > 0:
            name = f"stiff_{self.cable.ends}"
        elif self.stiffness_knm2 < 0:
            name = "falling_ratios"
        sag, calibrated = self.cable.axial_stiffness_kn is not None, self.cable.calibration is not None
        return name + "+sag" * sag + "+calibrated" * calibrated

    def rungs(self, string_hz: float) -> Rungs:
        """Return the modes at ``string_hz``, each moved from the model as far as its own offset is certain."""
        ratios, sensitivity = model_modes(self.cable, string_hz, self.stiffness_knm2)
        followed, trusted = self._verdicts
        ratios = ratios + np.minimum(np.maximum(ratios * followed, -LARGEST_OFFSET), LARGEST_OFFSET)
        return Rungs(ratios, ratios * sensitivity, trusted)

    @cached_property
    def _verdicts(self) -> tuple[Floats, Flags]:
        """The part of each offset that is followed, and which modes agree with the model."""
        straying = self.scatter**2 * STRAYING
        variance = straying + 1 / np.maximum(self.information, 1e-9)
        squares = self.offsets**2
        # Heavy tails: an offset that chance cannot explain is followed in full.
        certainty = np.maximum(straying, squares - DETECT_SIGMAS**2 * variance) * self.information
        trusted = squares <= np.maximum(DISAGREE_SIGMAS**2 * variance, DISAGREE_SHARE**2)
        return self.offsets * certainty / (1 + certainty), trusted

    def learn(self, string_hz: float, ratios: Floats, information: Floats, share: float) -> tuple["Ladder", float]:
        """Take in measured ``ratios`` from a window of which ``share`` is new.

        Returns the new ladder and the log factor by which the string frequency changes under it.
        """
        model = np.log(model_modes(self.cable, string_hz, self.stiffness_knm2)[0])
        old, new = self.information * math.exp(-share / MEMORY_WINDOWS), share * information
        total = old + new
        offsets = (old * self.offsets + new * (np.log(ratios) - model)) / np.maximum(total, 1e-9)
        unfitted = self.unfitted + float(new.sum())
        if unfitted < REFIT_SHARE * total.sum() or total.max() <= 1:
            return replace(self, offsets=offsets, information=total, unfitted=unfitted), 0.0
        fit = fit_model(self.cable, string_hz, model + offsets, total, self.stiffness_knm2, self.scatter)
        return Ladder(
            self.cable, fit.stiffness_knm2, fit.residuals, total, 0.0, fit.scatter, fit.scale_std
        ), fit.log_scale

    def force_kn(self, string_hz: Floats) -> Floats:
        """Return the force at ``string_hz``, scaled to the calibration if there is one."""
        return mechanics.string_force_kn(self.cable, string_hz) * _calibration(self.cable, self.stiffness_knm2)

    def fundamental_hz(self, string_hz: Floats, around_hz: float) -> Floats:
        """Return the model's first mode, without any lift from sag, for string frequencies near ``around_hz``."""
        taut = self.cable if self.cable.axial_stiffness_kn is None else replace(self.cable, axial_stiffness_kn=None)
        ratios, sensitivity = model_modes(taut, around_hz, self.stiffness_knm2)
        fundamental: Floats = ratios[0] * (around_hz + sensitivity[0] * (string_hz - around_hz))
        return fundamental


@lru_cache(maxsize=4096)
def _calibration(cable: Cable, stiffness_knm2: float) -> float:
    if (known := cable.calibration) is None:
        return 1.0
    return known.force_kn / mechanics.force_from_mode_kn(cable, known.frequency_hz, 1, stiffness_knm2)
