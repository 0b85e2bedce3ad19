"""A cable's string frequency through one window, with its error, before it is turned into force.

`supported_points` says which points of a solved window the data bear out, and `assess` makes an `Estimate` of them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import binary_opening

from shm_daemon.cable.averaging import MeanFrequency
from shm_daemon.cable.damper import are_damped
from shm_daemon.cable.refinement import BAND_FLAT, FOCUS_CYCLES, STEPS_PER_CYCLE, Iteration
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.track import Track
from shm_daemon.util.arrays import Flags, Floats, Integers, quantile, running_mean

UNCERTAIN = 0.015  # A standard error, as a share of the force, that makes a window degraded.
POINTS_PER_CYCLE = 3  # Of an estimate that is only a mean.
RECENT_CYCLES = 16  # The part of a window that is still to be published.
LEAST_SAMPLED = 0.35  # A mean stands in only where this share of the samples came,
SAMPLED_POINTS = 13  # over so many points, which is 4 cycles.
MEAN_BANDWIDTH = 0.44  # Over its span: the frequency that a running mean passes at 70%.
VAGUE = 0.003  # Of the force. A value with a smaller standard error is better than any mean.
VEHICLE_MODES = 4  # A faint window overrules a mean where so many modes show a rise,
DEPARTURE_SIGMAS = 5.0  # or where it departs by so many standard errors; see `Estimate.filled`.

# How long the phase's own wandering can pass for a change of force.
LONE_WANDER_CYCLES = 40.0  # With mode 1 alone. A mode tells of the force in proportion to its number.
FAINT_WANDER_CYCLES = 20.0  # Where modes fade.
DAMPED_WANDER_CYCLES = 10.0  # Where they are damped.
_SETTLED_BY_A_MEAN = ("uncertain", "few_modes", "jumped", "lapsed")

# The bandwidth that is reported: how fast a swing of force the smoother lets through.
BANDWIDTH_GAIN = math.sqrt(0.5)  # The gain at that bandwidth.
TRIAL_SHARE = 0.7  # The bandwidth as a share of η, where the roughness is the window's own.
GAIN_EXPONENT = 3.0  # What the smoother takes away, over what it leaves, grows with about this power of the frequency.
OPENING = 1.1  # A swing also opens the smoother a little, which a fixed one does not show. Measured with sinusoids.
GAIN_LIMITS = (0.02, 0.98)  # Beyond these, the window's ends say more than the roll-off.

# Which points of a track can be trusted, and how far.
LEAST_EVIDENCE = 30.0  # A track fitted to noise makes lines of it. Theirs stay below this log likelihood ratio,
TRAVEL_EVIDENCE = 200.0  # plus this per unit of travel. The faintest cables that can be numbered have several hundred.
SUPPORT_CYCLES = 8  # Support is judged over this long.
CHANCE_SUPPORT = 1.1  # What noise often gives one line. A segment must stay above it, and somewhere reach twice it.
SLIP_SHARE = 0.5  # Below this share of the window's usual support the comb has slipped off the modes,
SLIP_DEPTH = 3.0  # if that is also a fall of this over the root of the number of lines, which fading seldom gives.
DIP_SHARE = 0.4  # The same two for a dip
DIP_DEPTH = 5.0  # that is too brief to show in the running mean.
DIP_COVERAGE = 0.78  # Dips are looked for only where this share of the samples around was observed.
BROAD_LINES = 0.06  # In string frequencies. A line wider than this spills out of the middle of its band.
SWERVE = 0.03  # In log frequency. Even a brief departure this far from the usual frequency needs more than chance.
UNUSUAL = 0.05  # In log frequency. So far from the window's usual frequency, a comb can sit on the wrong modes,
UNUSUAL_SUPPORT = 0.6  # and so the track needs this much support,
UNUSUAL_SHARE = 0.55  # and this share of the usual.
FAR = 0.08  # So far out, a departure must also last
FAR_CYCLES = 5  # this long, for the support to be its own.
GAP_CYCLES = 6  # There is no force where so long a segment
GAP_COVERAGE = 0.08  # holds less than this share of its samples.
LEAST_COVERAGE = 0.35  # A window with a smaller share observed is degraded.
USELESS = 2 * UNCERTAIN  # A standard error, as a share of the force, at which no force is given.


@dataclass(frozen=True)
class Estimate:
    """The log string frequency ``log_hz`` at ``times`` that span a window, NaN where it is unknown.

    ``error`` is the force's relative standard error. ``evidence`` is the modes' log likelihood ratio per cycle.
    The rest are as in `Track`.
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
        """Return this estimate with one more ``reason`` for being degraded."""
        return replace(self, reasons=(*self.reasons, reason))

    def unclear_since(self, recording: Recording, string_hz: float) -> float | None:
        """Return when the newest segment with samples and no value began, if any of it is still to be published."""
        unclear = self._unclear(recording)
        last = np.flatnonzero(unclear & (self.times > self.times[-1] - RECENT_CYCLES / string_hz))
        if not len(last):
            return None
        before = np.flatnonzero(np.isfinite(self.log_hz[: last[-1]]))
        return float(self.times[before[-1] if len(before) else 0])

    def filled(self, recording: Recording, mean: MeanFrequency, swing: float) -> "Estimate":
        """Return this estimate with ``mean`` wherever it has no better value. That also settles the mode numbers.

        In a faint window a few lines can be led off by the deck's modes. So it is believed where it shows a vehicle
        with several of them, or a departure from the mean that is far beyond its own error. Where traffic gives
        the force a large ``swing``, a mean says little of any one instant.
        """
        departure = 2 * (self.log_hz - mean.log_hz) / self.error
        vehicle = (departure > 0) & (len(self.modes) >= VEHICLE_MODES)
        fill = self._unclear(recording) | ((self.error > VAGUE) & (np.abs(departure) < DEPARTURE_SIGMAS) & ~vehicle)
        fill &= self.times >= mean.start
        recent = fill & (self.times > self.times[-1] - RECENT_CYCLES / math.exp(mean.log_hz))
        reasons = tuple(reason for reason in self.reasons if reason not in _SETTLED_BY_A_MEAN)
        if math.hypot(2 * mean.std, swing) > UNCERTAIN:
            reasons += ("uncertain",)
        return replace(
            self,
            log_hz=np.where(fill, mean.log_hz, self.log_hz),
            error=np.where(fill, 2 * mean.std, self.error),
            reasons=reasons,
            bandwidth_hz=self.bandwidth_hz or MEAN_BANDWIDTH / mean.seconds,
            averaged_s=mean.seconds if recent.any() else None,
        )

    def force_track(self, recording: Recording, signature: Signature) -> Track:
        """Return the force that ``signature``'s scale gives for this estimate."""
        cable = signature.cable
        model = signature.modal_model
        scale = signature.scale
        known = np.isfinite(self.log_hz)
        string_hz = np.exp(self.log_hz)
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
            mode_ratios=tuple((model.modes_at(around_hz).ratios[self.modes - 1] * around_hz / first_hz).tolist()),
            sensor_snr=self.sensor_snr,
            model=model.name,
            bending_stiffness_knm2=model.stiffness_knm2 if model.stiffness_knm2 > 0 else None,
            missing_fraction=recording.missing_fraction,
            outlier_fraction=recording.outlier_fraction + self.outlier_fraction,
            warm=self.warm,
            iterations=self.iterations,
            bandwidth_hz=self.bandwidth_hz,
            averaged_s=self.averaged_s,
            wander_s=_wander_cycles(self.modes, signature) / around_hz,
            model_std=math.hypot(scale.model_std(model, around_hz), signature.numbering_std),
        )

    def _unclear(self, recording: Recording) -> Flags:
        """Mark the points that have samples but no value."""
        unclear: Flags = np.isnan(self.log_hz)
        if unclear.any():
            times = np.linspace(self.times[0], self.times[-1], len(self.times))
            unclear &= running_mean(recording.coverage(times).max(axis=0), SAMPLED_POINTS) > LEAST_SAMPLED
        return unclear


def assess(
    window: Window, recording: Recording, found: Iteration, signature: Signature, valid: Flags
) -> Estimate | None:
    """Return the estimate of a window's last iteration at its ``valid`` points, or None if all are vague."""
    error = 2 * np.sqrt(found.phase.smoother.variance() + signature.modal_model.scale_std**2)
    valid = valid & (error < USELESS)
    if not valid.any():
        return None
    faults = {
        "few_modes": not signature.is_shown_by(found.modes),
        "mostly_lost": found.coverage[valid].mean() < LEAST_COVERAGE,
        "uncertain": quantile(error[valid]) > UNCERTAIN,
    }

    # The track's points stand in the middle of their steps. The outer ones hold for one more cycle, and then nothing.
    step_s = 1 / (STEPS_PER_CYCLE * found.string_hz)
    times = found.track.times
    before = int(max((times[0] - window.start) / step_s, 0)) + 1
    after = int(max((window.end - times[-1]) / step_s, 0)) + 1
    steps = np.arange(-before, len(times) + after)
    nearest = steps.clip(0, len(times) - 1)
    all_times = (times[nearest] + (steps - nearest) * step_s).clip(window.start, window.end)
    known = valid[nearest] & (np.abs(steps - nearest) <= STEPS_PER_CYCLE)

    def padded(values: Floats) -> Floats:
        return np.where(known, values[nearest], np.nan)

    sensors = [channel.sensor for channel in recording.channels]
    return Estimate(
        times=all_times,
        log_hz=padded(found.track.log_hz),
        error=padded(error),
        reasons=tuple(reason for reason, holds in faults.items() if holds),
        modes=found.modes,
        sensor_snr=dict(zip(sensors, found.lines.channel_snr.tolist(), strict=True)),
        outlier_fraction=found.outlier_fraction,
        bandwidth_hz=_bandwidth_hz(found, valid),
        evidence=float(found.lines.evidence.sum()) * STEPS_PER_CYCLE / len(times),
    )


def supported_points(found: Iteration) -> Flags:
    """Mark the points of the track that rest on data in which the modes show."""
    if found.lines.evidence.sum() < LEAST_EVIDENCE + TRAVEL_EVIDENCE * found.track.travel:
        return np.zeros(len(found.support), dtype=bool)
    coverage = _mean_over_cycles(found.coverage, SUPPORT_CYCLES)
    covered = _mean_over_cycles(found.coverage, GAP_CYCLES) > GAP_COVERAGE
    support = _mean_over_cycles(found.support * found.coverage, SUPPORT_CYCLES) / np.maximum(coverage, 1e-9)
    usual = quantile(support, 0.7)
    root_count = found.effective_mode_count**0.5
    chance = CHANCE_SUPPORT / root_count
    departure = np.abs(found.track.log_hz - quantile(found.track.log_hz))

    slipped = min(SLIP_SHARE * usual, usual - SLIP_DEPTH / root_count)
    needed = np.where(departure > UNUSUAL, max(UNUSUAL_SUPPORT, UNUSUAL_SHARE * usual), slipped)
    # Broad modes give little support at best. A track at rest has not been bent to fit noise, and so needs less.
    resting = min(chance, usual / 4) if quantile(found.lines.half_width) > BROAD_LINES else chance
    doubtful = support < np.maximum(needed, np.where(departure > SWERVE / 2, chance, resting))

    # Where many clear modes make the support steady, even a brief dip is a slip.
    dip = min(DIP_SHARE * usual, usual - DIP_DEPTH / root_count)
    lowest = np.where(departure > SWERVE, max(dip, chance), dip)
    # Gaps and the window's ends make dips of their own, as loud modes leak into faint ones there.
    doubtful |= (coverage > DIP_COVERAGE) & (found.support < lowest)
    far = departure > FAR
    if far.any():
        doubtful |= far & ~binary_opening(far, np.ones(FAR_CYCLES * STEPS_PER_CYCLE, dtype=bool))

    # Support is a running mean, and so fails some cycles inside the segment that is at fault.
    valid: Flags = covered & (_mean_over_cycles((covered & doubtful).astype(float), FOCUS_CYCLES) < 1e-6)
    segments = np.cumsum(~valid)
    convincing = np.bincount(segments, valid & (support > max(UNUSUAL_SUPPORT, 2 * chance))) > 0
    valid &= convincing[segments]
    return valid


def _wander_cycles(modes: Integers, signature: Signature) -> float:
    damped = are_damped(signature.half_widths[modes - 1] / modes, modes)
    lone = LONE_WANDER_CYCLES / max(int(modes.sum()), 1)
    return max(lone, FAINT_WANDER_CYCLES if signature.fades else 0.0, DAMPED_WANDER_CYCLES if damped else 0.0)


def _bandwidth_hz(found: Iteration, valid: Flags) -> float:
    """Return the frequency at which a swing of force shows with a gain of `BANDWIDTH_GAIN`, at the ``valid`` points.

    The smoother opens where the force moves and closes where it rests, so η alone does not tell. This sends a
    sinusoid through it, and reads the gain where the force is away from its mean.
    """
    smoother = found.phase.smoother
    log_hz = found.track.log_hz
    rest = smoother.rest or 0.0
    trial = TRIAL_SHARE * smoother.bandwidth
    angle = trial * np.arange(len(log_hz))
    gains = sum(wave * (smoother.smooth(wave + rest) - rest) for wave in (np.cos(angle), np.sin(angle)))
    weights = valid * ((log_hz - log_hz[valid].mean()) ** 2 + 1e-30)
    gain = min(max(float(weights @ gains / weights.sum()), GAIN_LIMITS[0]), GAIN_LIMITS[1])
    per_step = OPENING * trial * math.pow((1 / BANDWIDTH_GAIN - 1) / (1 / gain - 1), 1 / GAIN_EXPONENT)
    # However open the smoother, it sees only what the envelopes' band lets through.
    return found.string_hz * min(per_step * STEPS_PER_CYCLE / math.tau, BAND_FLAT)


def _mean_over_cycles(values: Floats, cycles: int) -> Floats:
    return running_mean(values, cycles * STEPS_PER_CYCLE | 1)
