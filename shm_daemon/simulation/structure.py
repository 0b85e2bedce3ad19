"""A deck or pylon shaken by wind, vehicles and impacts, and the accelerometers on it.

Each mode is a carrier with its own frequency, times its own random envelope: a complex first-order process with the
bandwidth ζω of a damped resonator. All sensors see that one motion, each by its entry in the mode's shape.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from shm_daemon.config.members import StructureConfig
from shm_daemon.simulation.cable import GAP_SAMPLES, PASSBAND, SPIKE_RMS, SimulatedSensor, gap_chance, samples_before
from shm_daemon.util.arrays import Complexes, Floats

MODE_RMS_M_PER_S2 = 0.01  # Of a mode of level one, where its shape is one: a deck under light traffic.
IMPACT_SIZES = (3.0, 10.0)  # Range of the amplitude that an impact adds to a mode, in multiples of its usual RMS.

# The modes of a configured structure that names none. They are not harmonic,
# and are lowered if its sensors are slower than the rate.
TYPICAL_MODES_HZ, TYPICAL_RATE_HZ = (1.9, 3.1, 5.3), 20.0
# A fraction: the most that the true modes are off the named ones, which come from a model.
MISTUNING = 0.01
# Of the spacing of the sensors, between the deck's end and the first: away from the middle, which is a node.
FIRST_PLACE = 0.37
# The share of its frequency that a damaged mode loses.
MODE_DROP = 0.05


@dataclass(frozen=True)
class SimulatedMode:
    """A mode whose ``frequency_hz`` is a number or a function of the seconds. With no ``damping`` it is a steady tone.

    ``shape`` has an entry for each sensor. ``level`` scales the drive, and may be a function of the seconds too.
    """

    frequency_hz: float | Callable[[Floats], Floats]
    shape: Sequence[float]
    damping: float = 0.01
    level: float | Callable[[Floats], Floats] = 1.0


class SimulatedStructure:
    """A structure with these modes. It makes its sensors' samples piece by piece, from time 0.

    A sensor's ``noise`` and spikes are relative to `MODE_RMS_M_PER_S2`; its ``position`` and ``plane`` are not used.
    Impacts strike all modes at once, at random times.
    """

    def __init__(
        self,
        modes: Sequence[SimulatedMode],
        sensors: Sequence[SimulatedSensor],
        seed: int = 0,
        impacts_per_s: float = 0.0,
    ) -> None:
        if any(len(mode.shape) != len(sensors) for mode in modes):
            raise ValueError(f"each mode's shape needs {len(sensors)} entries, one for each sensor")
        self._modes = tuple(modes)
        self._sensors = tuple(sensors)
        self._impacts_per_s = impacts_per_s
        self._random = np.random.default_rng(seed)
        self._rate_hz = max(sensor.rate_hz for sensor in sensors)
        self._offsets = self._random.uniform(-0.3, 0.3, len(sensors))
        self._resting_hz = self.frequencies_hz(np.zeros(1))[:, 0]
        self._seconds = 0.0
        self._lost_until = [0] * len(sensors)  # Sample numbers.

        # The phases and envelopes (modes, steps) that are still needed, from step self._step of the common grid on.
        self._step = 0
        self._phase: Floats = self._random.uniform(0, 2 * math.pi, (len(modes), 1))
        starts = [self._drive(1) * _at(mode.level, np.zeros(1)) if mode.damping else [1.0] for mode in modes]
        self._envelope: Complexes = np.array(starts, dtype=complex).reshape(len(modes), 1)

    def frequencies_hz(self, seconds: Floats) -> Floats:
        """Return the true frequencies (modes, times)."""
        return np.array([_at(mode.frequency_hz, seconds) for mode in self._modes]).reshape(-1, len(seconds))

    def advance(self, seconds: float) -> list[Floats]:
        """Return each sensor's samples for the next ``seconds``, in m/s² and with NaN where lost."""
        start = self._seconds
        self._seconds += seconds
        self._move(math.ceil(self._seconds * self._rate_hz) + 2 - self._step - self._phase.shape[1])
        steps = self._step + np.arange(self._phase.shape[1])
        records = []
        for index, sensor in enumerate(self._sensors):
            first = samples_before(start, sensor.rate_hz)
            last = samples_before(self._seconds, sensor.rate_hz)
            places = np.arange(first, last) * (self._rate_hz / sensor.rate_hz)
            motion = np.zeros(len(places))
            for mode, hz, phase, envelope in zip(
                self._modes, self._resting_hz, self._phase, self._envelope, strict=True
            ):
                if hz < PASSBAND * sensor.rate_hz:
                    turning = np.interp(places, steps, envelope) * np.exp(1j * np.interp(places, steps, phase))
                    gain = 1.0 if mode.damping else _at(mode.level, places / self._rate_hz)
                    motion += math.sqrt(2) * mode.shape[index] * gain * turning.real
            records.append(self._offsets[index] + MODE_RMS_M_PER_S2 * self._add_faults(index, first, motion))
        done = max(math.floor(self._seconds * self._rate_hz - 1e-6) - self._step, 0)
        self._step += done
        self._phase = self._phase[:, done:]
        self._envelope = self._envelope[:, done:]
        return records

    def _move(self, count: int) -> None:
        """Continue the phases and envelopes by ``count`` steps."""
        if count <= 0:
            return
        random = self._random
        seconds = (self._step + self._phase.shape[1] - 0.5 + np.arange(count)) / self._rate_hz
        phase = self._phase[:, -1:] + np.cumsum(2 * math.pi / self._rate_hz * self.frequencies_hz(seconds), axis=1)
        struck = np.flatnonzero(random.random(count) < self._impacts_per_s / self._rate_hz)
        envelope = np.ones(phase.shape, dtype=complex)
        for row, mode in enumerate(self._modes):
            if mode.damping:
                decay = math.exp(-2 * math.pi * mode.damping * self._resting_hz[row] / self._rate_hz)
                drive = self._drive(count) * math.sqrt(1 - decay**2) * _at(mode.level, seconds)
                sizes = random.uniform(*IMPACT_SIZES, len(struck)) * random.choice([-1, 1], len(struck))
                drive[struck] += sizes * 1j * np.exp(-1j * phase[row, struck])
                envelope[row] = lfilter([1.0], [1.0, -decay], drive, zi=decay * self._envelope[row, -1:])[0]
        self._phase = np.hstack([self._phase, phase])
        self._envelope = np.hstack([self._envelope, envelope])

    def _add_faults(self, index: int, first: int, motion: Floats) -> Floats:
        """Add a sensor's noise, spikes and gaps to its ``motion`` from sample number ``first`` on."""
        sensor = self._sensors[index]
        random = self._random
        count = len(motion)
        heights = random.uniform(*SPIKE_RMS, count) * random.choice([-1, 1], count)
        samples: Floats = random.normal(motion, sensor.noise) + heights * (random.random(count) < sensor.spikes)
        numbers = first + np.arange(count)
        begins = random.random(count) < gap_chance(sensor.loss)
        ends = np.where(begins, numbers + random.integers(*GAP_SAMPLES, count, endpoint=True), 0)
        lost_until = np.maximum.accumulate(np.concatenate([[self._lost_until[index]], ends]))
        samples[numbers < lost_until[1:]] = np.nan
        self._lost_until[index] = int(lost_until[-1])
        return samples

    def _drive(self, count: int) -> Complexes:
        return self._random.normal(scale=math.sqrt(0.5), size=2 * count).view(complex)


def deck_modes(structure: StructureConfig, seed: int, drop: tuple[int, float] | None = None) -> list[SimulatedMode]:
    """Return plausible modes for a configured structure: those of a beam with the sensors along it, from the lowest up.

    ``drop`` is the number of a mode that is damaged, and the time at which it is.
    """
    slowest_hz = min(sensor.rate_hz for sensor in structure.sensors)
    named_hz = structure.modes_hz or [hz * min(slowest_hz / TYPICAL_RATE_HZ, 1.0) for hz in TYPICAL_MODES_HZ]
    tuning = 1 + np.random.default_rng(seed).uniform(-MISTUNING, MISTUNING)
    places = (FIRST_PLACE + np.arange(len(structure.sensors))) / len(structure.sensors)
    modes = []
    for number, hz in enumerate(sorted(tuning * hz for hz in named_hz), start=1):
        shape = np.sin(number * np.pi * places)
        frequency_hz = stepped(hz, drop[1], (1 - MODE_DROP) * hz) if drop and drop[0] == number else hz
        modes.append(SimulatedMode(frequency_hz, (shape / np.abs(shape).max()).tolist()))
    return modes


def stepped(before: float, at_s: float, after: float) -> Callable[[Floats], Floats]:
    """Return a frequency or a level that changes once."""
    return lambda seconds: np.where(seconds < at_s, before, after)


def _at(value: float | Callable[[Floats], Floats], seconds: Floats) -> Floats:
    return value(seconds) if callable(value) else np.full(len(seconds), float(value))
