"""How fast a swing of force a window's smoother lets through."""

import math

import numpy as np

from shm_daemon.arrays import Flags
from shm_daemon.cable.refinement import BAND_FLAT, STEPS_PER_CYCLE, Pass

GAIN = math.sqrt(0.5)  # At the bandwidth.
FIRST_GUESS = 0.7  # The bandwidth as a share of η, where the roughness is the window's own.
ROLL_OFF = 3.0  # What the smoother takes away, over what it leaves, grows with about this power of the frequency.
OPENING = 1.1  # A swing also opens the smoother a little, which a fixed one does not show. Measured with sinusoids.
GAIN_LIMITS = (0.02, 0.98)  # Beyond these, the window's ends say more than the roll-off.


def bandwidth_hz(found: Pass, sound: Flags) -> float:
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
