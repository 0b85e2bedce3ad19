"""From a solved window to a track: the force, its error, and how far to trust it."""

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, uniform_filter1d

from shm_daemon.arrays import Flags, Floats
from shm_daemon.cable.ladder import Ladder
from shm_daemon.cable.numbering import LEAST_MODES
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.refinement import STEPS_PER_CYCLE, Pass
from shm_daemon.cable.track import Track
from shm_daemon.stream.blocks import Window

LEAST_SUPPORT = 0.2  # Below this `Pass.support`, the bands look like noise,
SUPPORT_SHARE = 0.25  # and below this share of the window's usual support, the comb has slipped off the modes.
UNUSUAL = 0.05  # In log frequency. So far from the window's usual level, a comb can sit on the wrong modes,
UNUSUAL_SUPPORT, UNUSUAL_SHARE = 0.6, 0.55  # and so the path needs more support.
FAR, FAR_CYCLES = 0.08, 5  # Further still it must also last, for the support to be its own.
GAP_CYCLES = 6  # There is no force where so long a stretch
GAP_COVERAGE = 0.08  # holds less than this share of its samples.
LEAST_COVERAGE = 0.35  # A window with a smaller share observed is degraded.
UNCERTAIN = 0.02  # A standard error, as a share of the force, that makes a window degraded,
USELESS = 0.04  # and one at which no force is given.


def supported(found: Pass) -> Flags:
    """Mark the points of the path that rest on data in which the modes show."""
    departure = np.abs(found.path.log_hz - np.median(found.path.log_hz))
    usual = float(np.quantile(found.support, 0.75))
    needed = np.where(
        departure > UNUSUAL, max(UNUSUAL_SUPPORT, UNUSUAL_SHARE * usual), max(LEAST_SUPPORT, SUPPORT_SHARE * usual)
    )
    far = departure > FAR
    fleeting = far & ~binary_opening(far, np.ones(FAR_CYCLES * STEPS_PER_CYCLE, dtype=bool))
    covered = uniform_filter1d(found.coverage, GAP_CYCLES * STEPS_PER_CYCLE) > GAP_COVERAGE
    # Support is a running mean, and so fails some cycles inside the stretch that is at fault.
    doubtful: Flags = maximum_filter1d(covered & (fleeting | (found.support < needed)), 4 * STEPS_PER_CYCLE + 1)
    sound: Flags = covered & ~doubtful
    return sound


def assess(window: Window, recording: Recording, found: Pass, ladder: Ladder, sound: Flags) -> Track:
    """Return the track of a window's last pass, with values only at the ``sound`` points."""
    string_hz = np.exp(found.path.log_hz)
    force = ladder.force_kn(string_hz)
    if not np.isfinite(force).all():
        return Track("none", ("bad_calibration",))
    error = 2 * np.sqrt(found.phase.smoother.variance() + ladder.scale_std**2)
    sound = sound & (error < USELESS)
    if not sound.any():
        return Track("none", ("uncertain",))
    faults = {
        "few_modes": len(found.modes) < LEAST_MODES,
        "mostly_lost": found.coverage[sound].mean() < LEAST_COVERAGE,
        "uncertain": np.median(error[sound]) > UNCERTAIN,
    }
    reasons = tuple(reason for reason, holds in faults.items() if holds)

    # The path's points stand in the middle of their steps. Carry the outer ones to the window's ends, if those are near.
    step_s = 1 / (STEPS_PER_CYCLE * found.string_hz)
    times = found.path.times
    before = np.linspace(min(window.start, times[0] - 1e-3 * step_s), times[0], _steps(times[0] - window.start, step_s))
    after = np.linspace(times[-1], max(window.end, times[-1] + 1e-3 * step_s), _steps(window.end - times[-1], step_s))
    all_times = np.concatenate([before[:-1], times, after[1:]])
    near = (all_times > times[0] - STEPS_PER_CYCLE * step_s) & (all_times < times[-1] + STEPS_PER_CYCLE * step_s)

    def padded(values: Floats) -> Floats:
        return np.where(
            near, np.pad(np.where(sound, values, np.nan), (len(before) - 1, len(after) - 1), "edge"), np.nan
        )

    fundamental_hz = ladder.fundamental_hz(string_hz, found.string_hz)
    sensors = [channel.sensor for channel in recording.channels]
    return Track(
        quality="degraded" if reasons else "good",
        reasons=reasons,
        times=all_times,
        frequency_hz=padded(fundamental_hz),
        force_kn=padded(force),
        force_std_kn=padded(force * error),
        modes=tuple(found.modes.tolist()),
        mode_ratios=tuple((found.ratios[found.modes - 1] * np.median(string_hz / fundamental_hz)).tolist()),
        sensor_snr=dict(zip(sensors, found.lines.channel_snr.tolist(), strict=True)),
        model=ladder.model,
        bending_stiffness_knm2=ladder.stiffness_knm2 if ladder.stiffness_knm2 > 0 else None,
        missing_fraction=recording.missing_fraction,
        outlier_fraction=recording.outlier_fraction + found.outlier_fraction,
    )


def _steps(span_s: float, step_s: float) -> int:
    """Return how many points, counting both ends, cover ``span_s``."""
    return max(int(span_s / step_s), 0) + 2
