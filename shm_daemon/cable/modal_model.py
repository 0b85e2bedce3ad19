"""The modal model: where a cable's modes lie relative to its string frequency, by its mechanics and as measured."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shm_daemon.cable.damper import DamperFit, fit_damper
from shm_daemon.cable.fitting import (
    DETECT_SIGMAS,
    DISAGREE_SHARE,
    LEAST_SCATTER,
    MODES,
    STRAYING,
    StiffnessFit,
    fit_model,
    model_modes,
)
from shm_daemon.model.mechanics import MAX_MODES, Cable
from shm_daemon.util.arrays import Flags, Floats

REFIT_SHARE = 0.12  # The model is fitted again when this share of the information is new since the last fit.
DISAGREE_SIGMAS = 4.0  # A mode this far from the model, and off by `DISAGREE_SHARE` too, is dropped.
DAMPED_SCATTER = 0.003  # Of its frequency. How far the lopsided peak of a damped mode lies from its model.
ANCHOR_MISS = 0.008  # Of its frequency. A dominant mode is measured far better than this.
LARGEST_OFFSET = 0.25  # In mode spacings. Further out, a line is no longer taken for its mode.


@dataclass(frozen=True)
class ModeRatios:
    """The modes at one string frequency: ``ratios`` to it, ``slopes`` with respect to it, and which are ``trusted``."""

    ratios: Floats
    slopes: Floats
    trusted: Flags


@dataclass(frozen=True)
class ModalModel:
    """The frequencies of a cable's modes 1 to `MAX_MODES`: a mechanical model, and each mode's offset from it.

    ``offsets`` are their mean log deviations from the model, known with the reciprocal variance ``information``, of
    which ``unfitted`` in all has come since the model was fitted. ``scatter`` is how far this cable's modes stray
    from the model, and ``scale_std`` the error in log frequency that comes from not knowing the stiffness.
    The model includes the log ``damper_shifts``, if it has a damper. ``damper_std`` is the error left by that choice.
    """

    cable: Cable
    stiffness_knm2: float
    offsets: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    information: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    unfitted: float = math.inf
    scatter: float = LEAST_SCATTER
    scale_std: float = 0.0
    damper_shifts: Floats | None = None
    damper_std: float = 0.0

    @property
    def name(self) -> str:
        """The name of the mechanics in use."""
        name = "taut_string"
        if self.stiffness_knm2 > 0:
            name = f"stiff_{self.cable.ends}"
        elif self.stiffness_knm2 < 0:
            name = "falling_ratios"
        parts = {
            "sag": self.cable.axial_stiffness_kn,
            "damper": self.damper_shifts,
            "calibrated": self.cable.calibration,
        }
        return "+".join([name, *(part for part, value in parts.items() if value is not None)])

    def modes_at(self, string_hz: float) -> ModeRatios:
        """Return the modes at ``string_hz``, each moved from the model as far as its own offset is certain."""
        ratios, sensitivity = self._model_modes(string_hz)
        followed, trusted = self._followed_and_trusted
        ratios = ratios + np.minimum(np.maximum(ratios * followed, -LARGEST_OFFSET), LARGEST_OFFSET)
        return ModeRatios(ratios, ratios * sensitivity, trusted)

    @cached_property
    def _followed_and_trusted(self) -> tuple[Floats, Flags]:
        """The part of each offset that is followed, and which modes agree with the model."""
        straying = self.scatter**2 * STRAYING
        variance = straying + 1 / np.maximum(self.information, 1e-9)
        squares = self.offsets**2
        # Heavy tails: an offset that chance cannot explain is followed in full.
        certainty = np.maximum(straying, squares - DETECT_SIGMAS**2 * variance) * self.information
        trusted = squares <= np.maximum(DISAGREE_SIGMAS**2 * variance, DISAGREE_SHARE**2)
        trusted |= np.count_nonzero(self.information > 1) < 3  # Of two modes that disagree, neither is outvoted.
        return self.offsets * certainty / (1 + certainty), trusted

    def _model_modes(self, string_hz: float) -> tuple[Floats, Floats]:
        ratios, sensitivity = model_modes(self.cable, string_hz, self.stiffness_knm2)
        if self.damper_shifts is not None:
            ratios = ratios * np.exp(self.damper_shifts)
        return ratios, sensitivity

    def measured(self, string_hz: float) -> Floats:
        """Return the modes' mean log ratios to ``string_hz``, as measured."""
        return np.log(self._model_modes(string_hz)[0]) + self.offsets

    def learn(
        self, string_hz: float, ratios: Floats, information: Floats, dampings: Floats, anchored: bool
    ) -> tuple["ModalModel", float]:
        """Take in measured ``ratios`` with the ``information`` that is new in them. Nothing is ever forgotten.

        Returns the new model, and the log factor by which the same signal's string frequency changes under it.
        """
        total = self.information + information
        offsets = self.offsets + information * (np.log(ratios) - self.measured(string_hz)) / np.maximum(total, 1e-9)
        learnt = replace(self, offsets=offsets, information=total, unfitted=self.unfitted + float(information.sum()))
        log_scale = 0.0
        if learnt.unfitted >= REFIT_SHARE * total.sum() and total.max() > 1:
            learnt, log_scale = learnt.fitted(string_hz, learnt.measured(string_hz), dampings, anchored)
        # The modes must stay where they were, on the average by which the phase update weighs them.
        before = self.modes_at(string_hz)
        after = learnt.modes_at(string_hz * math.exp(log_scale))
        sensitivity = after.slopes / after.ratios
        weights = total * after.trusted * sensitivity
        moved = weights @ (np.log(after.ratios / before.ratios) + log_scale) / max(float(weights @ sensitivity), 1e-9)
        return learnt, log_scale - float(moved)

    def fitted(
        self, string_hz: float, measured: Floats, dampings: Floats, anchored: bool
    ) -> tuple["ModalModel", float]:
        """Return the model that best fits the ``measured`` log ratios, and the log factor on ``string_hz``.

        A cable is ``anchored`` if its first two modes dominate the rest. No model may then miss them both.
        """
        cable = self.cable
        information = self.information
        damper = fit_damper(cable, string_hz, measured, information, dampings)
        if damper.shifts is None:
            fit = fit_model(cable, string_hz, measured, information, self.stiffness_knm2, self.scatter)
        else:
            ratios = model_modes(cable, string_hz * math.exp(damper.log_scale), damper.stiffness_knm2)[0]
            residuals = (measured - damper.log_scale - damper.shifts - np.log(ratios)) * (information > 1)
            fit = StiffnessFit(
                damper.log_scale, damper.stiffness_knm2, scale_std=0.0, scatter=DAMPED_SCATTER, residuals=residuals
            )
        if anchored and np.abs(fit.residuals[:2]).min() > ANCHOR_MISS:
            damper = DamperFit()
            given = cable.bending_stiffness_knm2 or 0.0
            fit = fit_model(cable, string_hz, measured, information * (MODES <= 2), given, DAMPED_SCATTER)
            ratios = model_modes(cable, string_hz * math.exp(fit.log_scale), given)[0]
            fit = replace(fit, residuals=(measured - fit.log_scale - np.log(ratios)) * (information > 1))
        model = ModalModel(
            cable=cable,
            stiffness_knm2=fit.stiffness_knm2,
            offsets=fit.residuals,
            information=information,
            unfitted=0.0,
            scatter=fit.scatter,
            scale_std=fit.scale_std,
            damper_shifts=damper.shifts,
            damper_std=damper.scale_std,
        )
        return model, fit.log_scale
