"""Where a cable's modes lie relative to its string frequency: the mechanical model, fitted to what the modes show."""

from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Flags, Floats
from shm_daemon.cable import mechanics
from shm_daemon.cable.properties import Cable

MAX_MODES = 40  # Higher modes add little, and depend ever more on the stiffness.
MODES = np.arange(1.0, MAX_MODES + 1)
MEMORY_WINDOWS = 40.0  # Mode ratios are averaged over this many windows' worth of data.
LEAST_SCATTER = 2e-4  # No real mode follows a model closer than this share of its frequency.
DETECT_SIGMAS, KEEP_SIGMAS = 3.0, 2.0  # Evidence needed to start, and to go on, using a fitted stiffness.
GIVEN_TOLERANCE = 0.1  # A given stiffness stands unless the fit differs from it by this share as well.
DISAGREE_SIGMAS = 4.0  # A mode this far from the model is dropped,
DISAGREE_SHARE = 0.004  # provided it is also off by this share of its frequency.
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

    ``offsets`` are their mean log deviations from the model, known with the reciprocal variance ``information``.
    ``scatter`` is how far real modes of this cable stray from the model, and ``scale_std`` the error in log
    frequency that a ``fitted`` stiffness brings with it.
    """

    cable: Cable
    stiffness_knm2: float
    fitted: bool
    offsets: Floats
    information: Floats
    scatter: float = LEAST_SCATTER
    scale_std: float = 0.0

    @classmethod
    def guess(cls, cable: Cable, stiffness_knm2: float) -> "Ladder":
        fitted = stiffness_knm2 != (cable.bending_stiffness_knm2 or 0.0)
        return cls(cable, stiffness_knm2, fitted, np.zeros(MAX_MODES), np.zeros(MAX_MODES))

    @property
    def model(self) -> str:
        """The name of the mechanics in use."""
        name = "taut_string"
        if self.stiffness_knm2 > 0:
            name = f"stiff_{self.cable.ends}"
        elif self.stiffness_knm2 < 0:
            name = "falling_ratios"
        return (
            name + "+sag" * (self.cable.axial_stiffness_kn is not None) + "+calibrated" * bool(self.cable.calibration)
        )

    def rungs(self, string_hz: float) -> Rungs:
        """Return the modes at ``string_hz``, each moved from the model as far as its own offset is certain."""
        ratios, sensitivity = self._model(string_hz, self.stiffness_knm2)
        variance = self.scatter**2 + 1 / np.maximum(self.information, 1e-9)
        disagrees = (self.offsets**2 > DISAGREE_SIGMAS**2 * variance) & (np.abs(self.offsets) > DISAGREE_SHARE)
        # Heavy tails: an offset that chance cannot explain is followed in full.
        spread = np.maximum(self.scatter**2, self.offsets**2 - DETECT_SIGMAS**2 * variance)
        followed = self.offsets * spread * self.information / (1 + spread * self.information)
        ratios = ratios + np.clip(ratios * followed, -LARGEST_OFFSET, LARGEST_OFFSET)
        return Rungs(ratios, ratios * sensitivity, ~disagrees)

    def learn(self, string_hz: float, ratios: Floats, information: Floats, share: float) -> tuple["Ladder", float]:
        """Take in measured ``ratios`` from a window of which ``share`` is new, and fit the model again.

        Returns the new ladder and the log factor by which the string frequency changes under it.
        """
        model, _ = self._model(string_hz, self.stiffness_knm2)
        old, new = self.information * np.exp(-share / MEMORY_WINDOWS), share * information
        total = old + new
        offsets = (old * self.offsets + new * np.log(ratios / model)) / np.maximum(total, 1e-9)
        seen = total > 1.0
        if not seen.any():
            return self, 0.0
        measured = np.log(model) + offsets

        given = self.cable.bending_stiffness_knm2 or 0.0
        fit = self._fit(string_hz, measured, total, self.stiffness_knm2, free=np.count_nonzero(seen) >= 3)
        needed = (KEEP_SIGMAS if self.fitted else DETECT_SIGMAS) * fit.stiffness_std + GIVEN_TOLERANCE * given
        fitted = bool(abs(fit.stiffness_knm2 - given) > needed)
        if not fitted:
            fit = self._fit(string_hz, measured, total, given, free=False)
        learnt = replace(
            self,
            stiffness_knm2=fit.stiffness_knm2,
            fitted=fitted,
            offsets=np.where(seen, fit.residuals, 0.0),
            information=total,
            scatter=fit.scatter,
            scale_std=fit.scale_std,
        )
        return learnt, fit.log_scale

    def force_kn(self, string_hz: Floats) -> Floats:
        """Return the force at ``string_hz``, scaled to the calibration if there is one."""
        force = mechanics.string_force_kn(self.cable, string_hz)
        if known := self.cable.calibration:
            modelled = mechanics.force_from_mode_kn(self.cable, known.frequency_hz, 1, self.stiffness_knm2)
            force = force * known.force_kn / modelled
        return force

    def fundamental_hz(self, string_hz: Floats, around_hz: float) -> Floats:
        """Return the model's first mode, without any lift from sag, for string frequencies near ``around_hz``."""
        taut = replace(self.cable, axial_stiffness_kn=None)
        table_hz = around_hz * np.array([0.5, 0.9, 1.0, 1.1, 2.0])
        ratios = [mechanics.mode_ratios(taut, hz, [1], self.stiffness_knm2)[0] for hz in table_hz]
        fundamental: Floats = string_hz * np.interp(-1 / string_hz, -1 / table_hz, ratios)
        return fundamental

    def _model(self, string_hz: float, stiffness_knm2: float) -> tuple[Floats, Floats]:
        """Return the model's ratios, and the share of a change in string frequency that each mode follows."""
        ratios, nearby = (mechanics.mode_ratios(self.cable, string_hz * up, MODES, stiffness_knm2) for up in (1, 1.001))
        return ratios, np.clip(1 + np.log(nearby / ratios) / np.log(1.001), 0.05, 1.5)

    def _fit(self, string_hz: float, measured: Floats, information: Floats, stiffness: float, free: bool) -> "_Fit":
        """Fit the scale and, if ``free``, the stiffness to ``measured`` log ratios, giving outlying modes little say."""
        per_stiffness = mechanics.inharmonicity(self.cable, string_hz, 1.0)
        seen = information > 1.0
        noise = 1 / np.maximum(information, 1e-9)
        scatter, log_scale, covariance = self.scatter, 0.0, np.zeros((1, 1))
        ratios, sensitivity = self._model(string_hz, stiffness)
        residuals = measured - np.log(ratios)
        for attempt in range(4):
            variance = noise + scatter**2
            doubt = (residuals**2 / variance / DETECT_SIGMAS**2) if attempt else (residuals / DISAGREE_SHARE) ** 2
            weights = seen / variance / (1 + doubt)
            bending = MODES**2 / (2 + 2 * abs(stiffness * per_stiffness) * MODES**2)
            basis = np.array([sensitivity, bending][: 1 + free])
            covariance = np.linalg.inv((basis * weights) @ basis.T)
            step = covariance @ (basis @ (weights * residuals))
            log_scale += float(step[0])
            if free:
                stiffness += float(step[1]) / per_stiffness
                before = ratios
                ratios = mechanics.mode_ratios(self.cable, string_hz, MODES, stiffness)
                # Clamping lifts all modes alike as the stiffness grows, which is a change of scale.
                log_scale -= float(np.log(ratios[0] / before[0]) - step[1] * bending[0])
            residuals = measured - np.log(ratios) - log_scale * sensitivity
            scatter = _scatter(residuals[seen], noise[seen])
        if not free:
            return _Fit(log_scale, stiffness, np.inf, 0.0, scatter, residuals)
        stretch_std = float(np.sqrt(covariance[1, 1]))
        scale_std = abs(float(covariance[0, 1])) / stretch_std
        if self.cable.ends == "clamped":
            stretch = max(stiffness * per_stiffness, 0.0)
            scale_std += 2 / np.pi * (np.sqrt(stretch + stretch_std) - np.sqrt(stretch))
        return _Fit(log_scale, stiffness, stretch_std / per_stiffness, scale_std, scatter, residuals)


@dataclass(frozen=True)
class _Fit:
    log_scale: float
    stiffness_knm2: float
    stiffness_std: float
    scale_std: float
    scatter: float
    residuals: Floats


_SCATTERS = np.geomspace(LEAST_SCATTER, 0.02, 14)


def _scatter(residuals: Floats, noise: Floats) -> float:
    """Return the likeliest spread of the modes about the model, beyond their ``noise`` variance, allowing outliers."""
    variance = noise + _SCATTERS[:, None] ** 2
    likelihood = -0.5 * np.log(variance) - 2.5 * np.log1p(residuals**2 / (4 * variance))
    return float(_SCATTERS[np.argmax(likelihood.sum(axis=1) - 0.5 * np.log(_SCATTERS))])
