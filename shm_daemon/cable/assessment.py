"""Which parts of a solved window can be trusted, and how far.

How fast a swing of force a window's smoother lets through.
"""

import math

import numpy as np
from scipy.ndimage import binary_opening

from shm_daemon.cable.estimate import UNCERTAIN, Estimate
from shm_daemon.cable.refinement import BAND_FLAT, FOCUS_CYCLES, STEPS_PER_CYCLE, Iteration
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.util.arrays import Flags, Floats, quantile, running_mean

GAIN = math.sqrt(0.5)  # At the bandwidth.
FIRST_GUESS = 0.7  # The bandwidth as a share of η, where the roughness is the window's own.
ROLL_OFF = 3.0  # What the smoother takes away, over what it leaves, grows with about this power of the frequency.
OPENING = 1.1  # A swing also opens the smoother a little, which a fixed one does not show. Measured with sinusoids.
GAIN_LIMITS = (0.02, 0.98)  # Beyond these, the window's ends say more than the roll-off.


def bandwidth_hz(found: Iteration, sound: Flags) -> float:
    """Return the frequency at which a swing of force shows with a gain of `GAIN`, at the ``sound`` points.

    The smoother opens where the force moves and closes where it rests, so η alone does not tell. This sends a
    sinusoid through it, and reads the gain where the force is away from its mean.
    """
    smoother, log_hz = found.phase.smoother, found.path.log_hz
    rest = smoother.rest or 0.0
    trial = FIRST_GUESS * smoother.bandwidth
    angle = trial * np.arange(len(log_hz))
    gains = sum(wave * (smoother.smooth(wave + rest) - rest) for wave in (np.cos(angle), np.sin(angle)))
    weights = sound * ((log_hz - log_hz[sound].mean()) ** 2 + 1e-30)
    gain = min(max(float(weights @ gains / weights.sum()), GAIN_LIMITS[0]), GAIN_LIMITS[1])
    per_step = OPENING * trial * math.pow((1 / GAIN - 1) / (1 / gain - 1), 1 / ROLL_OFF)
    # However open the smoother, it sees only what the envelopes' band lets through.
    return found.string_hz * min(per_step * STEPS_PER_CYCLE / math.tau, BAND_FLAT)


# A path fitted to noise makes lines of it. Theirs stay below this log likelihood ratio, which grows with the path's
# travel in log frequency; the faintest cables that can be numbered have several hundred.
LEAST_EVIDENCE, TRAVEL_EVIDENCE = 30.0, 200.0
SUPPORT_CYCLES = 8  # Support is judged over this long.
CHANCE_SUPPORT = 1.1  # What noise often gives one line. A stretch must stay above it, and somewhere reach twice it.
SLIP_SHARE = 0.5  # Below this share of the window's usual support the comb has slipped off the modes,
SLIP_DEPTH = 3.0  # if that is also a fall of this over the root of the number of lines, which fading seldom gives.
DIP_SHARE, DIP_DEPTH = 0.4, 5.0  # The same for a dip too brief to show in the running mean.
DIP_COVERAGE = 0.78  # Dips are looked for only where this share of the samples around was observed.
BROAD_LINES = 0.06  # In string frequencies. A line wider than this spills out of the middle of its band.
SWERVE = 0.03  # In log frequency. Even a brief departure this far from the usual level needs more than chance.
UNUSUAL = 0.05  # In log frequency. So far from the window's usual level, a comb can sit on the wrong modes,
UNUSUAL_SUPPORT, UNUSUAL_SHARE = 0.6, 0.55  # and so the path needs more support.
FAR, FAR_CYCLES = 0.08, 5  # Further still it must also last, for the support to be its own.
GAP_CYCLES = 6  # There is no force where so long a stretch
GAP_COVERAGE = 0.08  # holds less than this share of its samples.
LEAST_COVERAGE = 0.35  # A window with a smaller share observed is degraded.
USELESS = 2 * UNCERTAIN  # A standard error, as a share of the force, at which no force is given.


def supported(found: Iteration) -> Flags:
    """Mark the points of the path that rest on data in which the modes show."""
    if found.lines.evidence.sum() < LEAST_EVIDENCE + TRAVEL_EVIDENCE * found.path.travel:
        return np.zeros(len(found.support), dtype=bool)
    around = _running(found.coverage, SUPPORT_CYCLES)
    covered = _running(found.coverage, GAP_CYCLES) > GAP_COVERAGE
    support = _running(found.support * found.coverage, SUPPORT_CYCLES) / np.maximum(around, 1e-9)
    usual = quantile(support, 0.7)
    slipped = min(SLIP_SHARE * usual, usual - SLIP_DEPTH / found.voices**0.5)
    departure = np.abs(found.path.log_hz - quantile(found.path.log_hz))
    needed = np.where(departure > UNUSUAL, max(UNUSUAL_SUPPORT, UNUSUAL_SHARE * usual), slipped)
    chance = CHANCE_SUPPORT / found.voices**0.5
    # Broad modes give little support at best. A path at rest has not been bent to fit noise, and so needs less.
    resting = min(chance, usual / 4) if quantile(found.lines.half_width) > BROAD_LINES else chance
    doubtful = support < np.maximum(needed, np.where(departure > SWERVE / 2, chance, resting))
    # Where many clear modes make the support steady, even a brief dip is a slip.
    dip = min(DIP_SHARE * usual, usual - DIP_DEPTH / found.voices**0.5)
    lowest = np.where(departure > SWERVE, max(dip, chance), dip)
    # Gaps and the window's ends make dips of their own, as loud modes leak into faint ones there.
    doubtful |= (around > DIP_COVERAGE) & (found.support < lowest)
    if (far := departure > FAR).any():
        doubtful |= far & ~binary_opening(far, np.ones(FAR_CYCLES * STEPS_PER_CYCLE, dtype=bool))
    # Support is a running mean, and so fails some cycles inside the stretch that is at fault.
    sound: Flags = covered & (_running((covered & doubtful).astype(float), FOCUS_CYCLES) < 1e-6)
    stretches = np.cumsum(~sound)
    convincing = np.bincount(stretches, sound & (support > max(UNUSUAL_SUPPORT, 2 * chance))) > 0
    sound &= convincing[stretches]
    return sound


def _running(values: Floats, cycles: int) -> Floats:
    return running_mean(values, cycles * STEPS_PER_CYCLE | 1)


def assess(
    window: Window, recording: Recording, found: Iteration, signature: Signature, sound: Flags
) -> Estimate | None:
    """Return the estimate of a window's last pass, with values only at the ``sound`` points; None if all are vague."""
    error = 2 * np.sqrt(found.phase.smoother.variance() + signature.ladder.scale_std**2)
    sound = sound & (error < USELESS)
    if not sound.any():
        return None
    faults = {
        "few_modes": not signature.is_shown_by(found.modes),
        "mostly_lost": found.coverage[sound].mean() < LEAST_COVERAGE,
        "uncertain": quantile(error[sound]) > UNCERTAIN,
    }

    # The path's points stand in the middle of their steps. The outer ones hold for one more cycle, and then nothing.
    step_s = 1 / (STEPS_PER_CYCLE * found.string_hz)
    times = found.path.times
    before, after = (int(max(span / step_s, 0)) + 1 for span in (times[0] - window.start, window.end - times[-1]))
    steps = np.arange(-before, len(times) + after)
    nearest = steps.clip(0, len(times) - 1)
    all_times = (times[nearest] + (steps - nearest) * step_s).clip(window.start, window.end)
    known = sound[nearest] & (np.abs(steps - nearest) <= STEPS_PER_CYCLE)

    def padded(values: Floats) -> Floats:
        return np.where(known, values[nearest], np.nan)

    sensors = [channel.sensor for channel in recording.channels]
    return Estimate(
        times=all_times,
        log_hz=padded(found.path.log_hz),
        error=padded(error),
        reasons=tuple(reason for reason, holds in faults.items() if holds),
        modes=found.modes,
        sensor_snr=dict(zip(sensors, found.lines.channel_snr.tolist(), strict=True)),
        outlier_fraction=found.outlier_fraction,
        bandwidth_hz=bandwidth_hz(found, sound),
        evidence=float(found.lines.evidence.sum()) * STEPS_PER_CYCLE / len(times),
    )
