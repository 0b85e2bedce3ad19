"""The quick simulator of a cable shaken at random, and the accelerometers on it.

Each mode is a carrier whose frequency follows the force, times its own random envelope: a complex first-order process
with the bandwidth ζω of a lightly damped resonator. Modes therefore share a frequency ratio and no phase.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from shm_daemon.model.mechanics import Cable, mode_ratios, string_frequency_hz
from shm_daemon.util.arrays import Complexes, Floats

SIGNAL_RMS_M_PER_S2 = 0.05  # A stay in moderate wind.
PASSBAND = 0.45  # A sensor's anti-alias filter passes this share of its rate.
GAP_SAMPLES = (5, 50)  # Range of the length of a run of lost samples.
SPIKE_RMS = (8.0, 25.0)  # Range of a spike's height, in multiples of the signal's RMS.


@dataclass(frozen=True)
class SimulatedSensor:
    """An accelerometer at ``position``, a share of the length from one end.

    ``noise`` is the RMS of its white noise over that of an ordinary cable's signal. ``loss`` and ``spikes`` are the
    shares of samples lost in runs and hit by spikes. Sensors in different planes see independent motion.
    """

    rate_hz: float
    position: float = 0.04
    noise: float = 0.1
    loss: float = 0.0
    spikes: float = 0.0
    plane: int = 0


@dataclass(frozen=True)
class ForeignLine:
    """A spectral line that ignores the force: a deck mode or, with no damping, hum. ``level`` is a relative RMS."""

    frequency_hz: float
    level: float = 1.0
    damping: float = 0.01


@dataclass(frozen=True)
class Excitation:
    """Which modes of a cable move, and what else shakes the sensors.

    ``gains`` scales single modes by number (0 removes one), and ``shifts`` detunes them.
    """

    modes: int = 10
    damping: float = 0.002
    gains: Mapping[int, float] = field(default_factory=dict)
    shifts: Mapping[int, float] = field(default_factory=dict)
    foreign: tuple[ForeignLine, ...] = ()


class SimulatedCable:
    """A cable whose force is ``force_kn(seconds)``. It makes its sensors' samples piece by piece, from time 0."""

    def __init__(
        self,
        cable: Cable,
        force_kn: Callable[[Floats], Floats],
        sensors: Sequence[SimulatedSensor],
        seed: int = 0,
        excitation: Excitation | None = None,
    ) -> None:
        self._cable = cable
        self._force_kn = force_kn
        self._sensors = tuple(sensors)
        excitation = excitation or Excitation()
        self._excitation = excitation
        self._random = np.random.default_rng(seed)
        self._numbers = np.arange(1, excitation.modes + 1)
        self._rate_hz = max(sensor.rate_hz for sensor in sensors)
        self._seconds = 0.0
        self._gap_left = [0] * len(sensors)  # The samples that each sensor has yet to lose of its last gap.

        resting_hz = self._frequencies_hz(np.zeros(1))[:, 0]
        damping = np.array([excitation.damping] * excitation.modes + [line.damping for line in excitation.foreign])
        self._decay = np.exp(-2 * math.pi * damping * resting_hz / self._rate_hz)
        strengths = self._random.uniform(0.6, 1.4, excitation.modes)
        self._shapes = [self._shape(sensor, strengths, resting_hz) for sensor in sensors]
        self._offsets = self._random.uniform(-0.3, 0.3, len(sensors))

        # The state at step self._step of the common time grid.
        self._step = 0
        self._phase: Floats = np.zeros(len(resting_hz))
        self._envelope = self._complex_noise((1 + max(sensor.plane for sensor in sensors), len(resting_hz)))
        self._envelope[:, damping == 0] /= np.abs(self._envelope[:, damping == 0])

    def advance(self, seconds: float) -> list[Floats]:
        """Return each sensor's samples for the next ``seconds``, in m/s² and with NaN where lost."""
        start = self._seconds
        self._seconds += seconds
        first_step = self._step
        phase, envelope = self._move(math.ceil(self._seconds * self._rate_hz) + 1)
        records = []
        for index, sensor in enumerate(self._sensors):
            numbers = sample_numbers(start, self._seconds, sensor.rate_hz)
            steps = np.maximum(numbers * (self._rate_hz / sensor.rate_hz) - first_step, 0)
            whole = steps.astype(int)
            angle = phase[:, whole] + (steps - whole) * (phase[:, whole + 1] - phase[:, whole])
            moving = envelope[sensor.plane][:, whole]
            motion = self._shapes[index] @ (moving.real * np.cos(angle) - moving.imag * np.sin(angle))
            records.append(self._measure(index, motion))
        self._step = max(first_step, math.floor(self._seconds * self._rate_hz - 1e-6))
        self._phase = phase[:, self._step - first_step] % (2 * math.pi)
        self._envelope = envelope[:, :, self._step - first_step]
        return records

    def _frequencies_hz(self, times: Floats) -> Floats:
        """Return every line's frequency at ``times``: the cable's modes, then the foreign lines."""
        force = self._force_kn(times)
        table_kn = np.linspace(force.min(), force.max(), 9 if np.ptp(force) > 0.01 * force.max() else 2)
        string_hz = [string_frequency_hz(self._cable, each) for each in table_kn]
        table_hz = np.array([hz * mode_ratios(self._cable, hz, self._numbers) for hz in string_hz]).T
        shifts = self._excitation.shifts
        modes = [
            (1 + shifts.get(number, 0.0)) * np.sqrt(np.interp(force, table_kn, row**2))
            for number, row in enumerate(table_hz, start=1)
        ]
        foreign = [np.full(len(times), line.frequency_hz) for line in self._excitation.foreign]
        return np.array(modes + foreign).reshape(-1, len(times))

    def _shape(self, sensor: SimulatedSensor, strengths: Floats, resting_hz: Floats) -> Floats:
        """Return the amplitude with which the sensor sees each line."""
        modes = strengths * np.sin(self._numbers * math.pi * sensor.position)
        modes /= max(float(np.linalg.norm(modes)), 1e-12)
        modes *= [self._excitation.gains.get(number, 1.0) for number in range(1, len(modes) + 1)]
        amplitudes = np.concatenate([modes, [line.level for line in self._excitation.foreign]])
        shape: Floats = math.sqrt(2) * SIGNAL_RMS_M_PER_S2 * amplitudes * (resting_hz < PASSBAND * sensor.rate_hz)
        return shape

    def _move(self, last_step: int) -> tuple[Floats, Complexes]:
        """Return the phases (lines, steps) and envelopes (planes, lines, steps) from the current step on."""
        count = last_step - self._step
        turns = self._frequencies_hz((self._step + 0.5 + np.arange(count)) / self._rate_hz) / self._rate_hz
        phase = np.cumsum(np.column_stack([self._phase, 2 * math.pi * turns]), axis=1)
        drive = self._complex_noise((*self._envelope.shape, count + 1)) * np.sqrt(1 - self._decay**2)[:, None]
        drive[:, :, 0] = self._envelope
        for line, decay in enumerate(self._decay):
            drive[:, line] = lfilter([1.0], [1.0, -decay], drive[:, line])
        return phase, drive

    def _measure(self, index: int, motion: Floats) -> Floats:
        """Add one sensor's offset, noise, spikes and gaps."""
        sensor = self._sensors[index]
        random = self._random
        count = len(motion)
        samples: Floats = motion + self._offsets[index] + sensor.noise * SIGNAL_RMS_M_PER_S2 * random.normal(size=count)
        hit = np.flatnonzero(random.random(count) < sensor.spikes)
        samples[hit] += SIGNAL_RMS_M_PER_S2 * random.uniform(*SPIKE_RMS, len(hit)) * random.choice([-1, 1], len(hit))
        self._gap_left[index] = cut_gaps(samples, sensor.loss, self._gap_left[index], random)
        return samples

    def _complex_noise(self, shape: tuple[int, ...]) -> Complexes:
        real, imaginary = self._random.normal(scale=math.sqrt(0.5), size=(2, *shape))
        noise: Complexes = real + 1j * imaginary
        return noise


def sample_numbers(start_s: float, end_s: float, rate_hz: float) -> NDArray[np.int64]:
    """Return the numbers of the samples from ``start_s`` up to ``end_s``, where sample 0 is at time 0."""
    return np.arange(samples_before(start_s, rate_hz), samples_before(end_s, rate_hz))


def samples_before(t: float, rate_hz: float) -> int:
    """Return the number of samples before ``t``. One that only rounding puts before it does not count."""
    return math.ceil(t * rate_hz - 1e-6)


def gap_chance(loss: float) -> float:
    """Return the chance that a gap starts at a sample, if gaps that may overlap are to take the share ``loss``."""
    return float(-math.log1p(-min(loss, 0.999)) / np.mean(GAP_SAMPLES))


def cut_gaps(samples: Floats, loss: float, gap_left: int, random: np.random.Generator) -> int:
    """Set the first ``gap_left`` samples, and random runs, to NaN. Return how far the last run reaches past the end."""
    gap_end = gap_left
    samples[:gap_end] = np.nan
    for start in np.flatnonzero(random.random(len(samples)) < gap_chance(loss)):
        end = int(start + random.integers(*GAP_SAMPLES, endpoint=True))
        samples[start:end] = np.nan
        gap_end = max(gap_end, end)
    return max(gap_end - len(samples), 0)
