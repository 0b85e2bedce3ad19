"""An accelerometer on a simulated stay: its anti-alias filter, sampling, noise, spikes and lost samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, sosfilt

from shm_daemon.simulation.cable import GAP_SAMPLES, SPIKE_RMS
from shm_daemon.simulation.stay_modes import GRAVITY_M_PER_S2
from shm_daemon.util.arrays import Floats

GOOD_NOISE_UG, CHEAP_NOISE_UG = 25.0, 300.0  # In µg/√Hz: a low-noise MEMS sensor, and one from a phone.
FILTER_ORDER, FILTER_CORNER = 12, 0.42  # A Butterworth filter at this share of the rate, steep like a converter's.
KERNEL_STEPS = 4  # Half the length of the Lanczos kernel, which samples between steps within 1%.
# The second derivative by central differences, within 0.3% up to a fifth of the steps' rate.
SECOND_DIFFERENCE = np.array([-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560])


@dataclass(frozen=True)
class Accelerometer:
    """A sensor at ``position``, a share of the length from the lower anchorage, with its axis across the cable.

    Plane 0 is that of the sag. ``noise_ug`` is in µg/√Hz. ``loss`` and ``spikes`` are the shares of samples lost in
    runs and hit by spikes.
    """

    rate_hz: float
    position: float = 0.045
    plane: int = 0
    noise_ug: float = GOOD_NOISE_UG
    loss: float = 0.0
    spikes: float = 0.0


class Sampler:
    """Turns motion at ``step_hz``, from step ``first_step`` on, into a sensor's samples from time 0 on.

    The samples are timed so that the filter's delay cancels at low frequencies.
    """

    def __init__(self, sensor: Accelerometer, step_hz: float, first_step: int, random: np.random.Generator) -> None:
        self._sensor, self._step_hz, self._random = sensor, step_hz, random
        corner_hz = FILTER_CORNER * sensor.rate_hz
        self._filter = butter(FILTER_ORDER, corner_hz, fs=step_hz, output="sos")
        self._filter_state = np.zeros((len(self._filter), 2))
        filter_delay = 0.5 / (math.tan(math.pi * corner_hz / step_hz) * math.sin(math.pi / (2 * FILTER_ORDER)))
        self._delay_steps = round(filter_delay) + len(SECOND_DIFFERENCE) // 2
        self._motion_tail: Floats = np.zeros((2, len(SECOND_DIFFERENCE) - 1))
        self._filtered_tail: Floats = np.zeros(2 * KERNEL_STEPS)
        self._next_step, self._next_sample, self._gap_left = first_step, 0, 0

    def sample(self, displacement_m: Floats, felt_m_per_s2: Floats) -> Floats:
        """Return the samples that further steps complete: the second derivative of the one, plus the other."""
        motion = np.hstack([self._motion_tail, [displacement_m, felt_m_per_s2]])
        half = len(SECOND_DIFFERENCE) // 2
        self._motion_tail = motion[:, -2 * half :]
        acceleration = self._step_hz**2 * np.convolve(motion[0], SECOND_DIFFERENCE, "valid") + motion[1, half:-half]
        filtered, self._filter_state = sosfilt(self._filter, acceleration, zi=self._filter_state)
        return self._spoil(self._interpolate(filtered))

    def _interpolate(self, filtered: Floats) -> Floats:
        steps = np.concatenate([self._filtered_tail, filtered])
        first_step = self._next_step - len(self._filtered_tail) - self._delay_steps
        self._filtered_tail = steps[-2 * KERNEL_STEPS :]
        self._next_step += len(filtered)
        ratio = self._step_hz / self._sensor.rate_hz
        end = max(math.floor((first_step + len(steps) - KERNEL_STEPS - 1) / ratio) + 1, self._next_sample)
        places = np.arange(self._next_sample, end) * ratio - first_step
        self._next_sample = end
        near = places.astype(int)[:, None] + np.arange(1 - KERNEL_STEPS, KERNEL_STEPS + 1)
        weights = np.sinc(places[:, None] - near) * np.sinc((places[:, None] - near) / KERNEL_STEPS)
        samples: Floats = np.sum(weights * steps[near], axis=1) / weights.sum(axis=1)
        return samples

    def _spoil(self, clean: Floats) -> Floats:
        """Add noise, spikes and gaps."""
        sensor, random, count = self._sensor, self._random, len(clean)
        if not count:
            return clean
        noise_rms = 1e-6 * GRAVITY_M_PER_S2 * sensor.noise_ug * math.sqrt(sensor.rate_hz / 2)
        samples = clean + noise_rms * random.standard_normal(count)
        hit = np.flatnonzero(random.random(count) < sensor.spikes)
        samples[hit] += samples.std() * random.uniform(*SPIKE_RMS, len(hit)) * random.choice([-1, 1], len(hit))
        gap_end = self._gap_left
        samples[:gap_end] = np.nan
        starts_per_sample = -math.log1p(-sensor.loss) / np.mean(GAP_SAMPLES)
        for start in np.flatnonzero(random.random(count) < starts_per_sample):
            end = int(start + random.integers(*GAP_SAMPLES, endpoint=True))
            samples[start:end] = np.nan
            gap_end = max(gap_end, end)
        self._gap_left = max(gap_end - count, 0)
        return samples
