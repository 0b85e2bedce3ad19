"""A cable's string frequency through one window, before it is turned into force."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from shm_daemon.cable.averaging import MeanFrequency
from shm_daemon.cable.damper import are_damped
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.track import Track
from shm_daemon.util.arrays import Flags, Floats, Integers, quantile, running_mean

UNCERTAIN = 0.015  # A standard error, as a share of the force, that makes a window degraded.
POINTS_PER_CYCLE = 3  # Of an estimate that is only a mean.
RECENT_CYCLES = 16  # The part of a window that is still to be published.
LEAST_SAMPLED, SAMPLED_POINTS = 0.35, 13  # A mean stands in only where this share of the samples came, over 4 cycles.
MEAN_BANDWIDTH = 0.44  # Over its span: the frequency that a running mean passes at 70%.
VAGUE = 0.003  # Of the force. A value with a smaller standard error is better than any mean.
VEHICLE_MODES, DEPARTURE_SIGMAS = 4, 5.0  # What a faint window needs to overrule a mean; see `Estimate.filled`.

# How long the phase's own wandering can pass for a change of force: with mode 1 alone, where modes fade, where they are
# damped. A mode tells of the force in proportion to its number.
LONE_WANDER_CYCLES, FAINT_WANDER_CYCLES, DAMPED_WANDER_CYCLES = 40.0, 20.0, 10.0
_SETTLED_BY_A_MEAN = ("uncertain", "few_modes", "jumped", "lapsed")


@dataclass(frozen=True)
class Estimate:
    """``log_hz`` and ``error`` (the force's, as a share) at ``times`` that span the window; NaN where unknown.

    ``evidence`` is the modes' log likelihood ratio per cycle. The rest are as in `Track`.
    """

    times: Floats
    log_hz: Floats
    error: Floats
    modes: Integers
    reasons: tuple[str, ...] = ()
    sensor_snr: Mapping[str, float] = field(default_factory=dict)
    outlier_fraction: float = 0.0
    bandwidth_hz: float | None = None
    evidence: float = 0.0
    warm: bool = True
    iterations: int = 0
    averaged_s: float | None = None

    @classmethod
    def unknown(cls, window: Window, signature: Signature) -> "Estimate":
        """Return an estimate with no values, for a mean to fill."""
        count = math.ceil((window.end - window.start) * signature.string_hz * POINTS_PER_CYCLE) + 1
        nothing = np.full(count, np.nan)
        return cls(np.linspace(window.start, window.end, count), nothing, nothing, signature.modes)

    def doubted(self, reason: str) -> "Estimate":
        return replace(self, reasons=(*self.reasons, reason))

    def unclear_since(self, recording: Recording, string_hz: float) -> float | None:
        """Return when the newest stretch with samples and no value began, if any of it is still to be published."""
        unclear = self._unclear(recording)
        last = np.flatnonzero(unclear & (self.times > self.times[-1] - RECENT_CYCLES / string_hz))
        if not len(last):
            return None
        before = np.flatnonzero(np.isfinite(self.log_hz[: last[-1]]))
        return float(self.times[before[-1] if len(before) else 0])

    def filled(self, recording: Recording, level: MeanFrequency, swing: float) -> "Estimate":
        """Return this estimate with ``level`` wherever it has no better value. That also settles the mode numbers.

        In a faint window a few lines can be led off by the deck's modes. So it is believed where it shows a vehicle
        with several of them, or a departure from the mean that is far beyond its own error. Where traffic gives
        the force a large ``swing``, a mean says little of any one instant.
        """
        departure = 2 * (self.log_hz - level.log_hz) / self.error
        vehicle = (departure > 0) & (len(self.modes) >= VEHICLE_MODES)
        fill = self._unclear(recording) | ((self.error > VAGUE) & (np.abs(departure) < DEPARTURE_SIGMAS) & ~vehicle)
        fill &= self.times >= level.start
        recent = fill & (self.times > self.times[-1] - RECENT_CYCLES / math.exp(level.log_hz))
        reasons = tuple(reason for reason in self.reasons if reason not in _SETTLED_BY_A_MEAN)
        return replace(
            self,
            log_hz=np.where(fill, level.log_hz, self.log_hz),
            error=np.where(fill, 2 * level.std, self.error),
            reasons=(*reasons, "uncertain") if math.hypot(2 * level.std, swing) > UNCERTAIN else reasons,
            bandwidth_hz=self.bandwidth_hz or MEAN_BANDWIDTH / level.seconds,
            averaged_s=level.seconds if recent.any() else None,
        )

    def track(self, recording: Recording, signature: Signature) -> Track:
        """Return the force that ``signature``'s scale gives for this estimate."""
        cable, ladder, scale = signature.cable, signature.ladder, signature.scale
        known, string_hz = np.isfinite(self.log_hz), np.exp(self.log_hz)
        around_hz = quantile(string_hz[known])
        force = scale.force_kn(cable, string_hz)
        if not np.isfinite(force[known]).all():
            return Track("none", ("bad_calibration",))
        first_hz = scale.fundamental_hz(cable, np.array([around_hz]), around_hz)
        return Track(
            quality="degraded" if self.reasons else "good",
            reasons=self.reasons,
            times=self.times,
            frequency_hz=scale.fundamental_hz(cable, string_hz, around_hz),
            force_kn=force,
            force_std_kn=force * self.error,
            modes=tuple(self.modes.tolist()),
            mode_ratios=tuple((ladder.rungs(around_hz).ratios[self.modes - 1] * around_hz / first_hz).tolist()),
            sensor_snr=self.sensor_snr,
            model=ladder.model,
            bending_stiffness_knm2=ladder.stiffness_knm2 if ladder.stiffness_knm2 > 0 else None,
            missing_fraction=recording.missing_fraction,
            outlier_fraction=recording.outlier_fraction + self.outlier_fraction,
            warm=self.warm,
            iterations=self.iterations,
            bandwidth_hz=self.bandwidth_hz,
            averaged_s=self.averaged_s,
            wander_s=_wander_cycles(self.modes, signature) / around_hz,
            model_std=math.hypot(scale.model_std(ladder, around_hz), signature.numbering_std),
        )

    def _unclear(self, recording: Recording) -> Flags:
        unclear: Flags = np.isnan(self.log_hz)
        if unclear.any():
            times = np.linspace(self.times[0], self.times[-1], len(self.times))
            unclear &= running_mean(recording.coverage(times).max(axis=0), SAMPLED_POINTS) > LEAST_SAMPLED
        return unclear


def _wander_cycles(modes: Integers, signature: Signature) -> float:
    damped = are_damped(signature.half_widths[modes - 1] / modes, modes)
    lone = LONE_WANDER_CYCLES / max(int(modes.sum()), 1)
    return max(lone, FAINT_WANDER_CYCLES if signature.fades else 0.0, DAMPED_WANDER_CYCLES if damped else 0.0)
