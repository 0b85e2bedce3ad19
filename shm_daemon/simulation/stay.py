"""A stay that moves by its equations of motion under wind and traffic, and the accelerometers on it.

With w in the plane of sag (and likewise across it, without the weight), and h the force beyond the dead load T:

    m·ẅ + EI·w'''' − (T + h)·w'' = −h·m·g·cos i / T + wind − attachments − m·(1 − x/L)·(the anchorage's acceleration)
    h = EA/L · (the anchorage's pull along the chord + m·g·cos i / T · ∫w dx)

The damped system is diagonalised once, and again when a strand breaks. In between, h changes each mode's frequency
and leaves its shape and damping alone. The stretching ½·∫w'² dx is left out: it is tiny at these amplitudes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from shm_daemon.simulation.accelerometer import Accelerometer, Sampler
from shm_daemon.simulation.stay_modes import GRAVITY_M_PER_S2, Plane, Stay
from shm_daemon.simulation.traffic import DeckMotion, Traffic
from shm_daemon.util.arrays import Complexes, Floats

STEPS_PER_SAMPLE = 2  # Of the fastest sensor, so that its anti-alias filter has something to remove.
STEPS_PER_CYCLE = 8  # At least, so that the first two modes exist even if no sensor passes them.
HIGHEST_MODE = 0.27  # As a share of the steps' rate: just above the fastest sensor's Nyquist frequency.
SPARE_SINES, MOST_SINES = 8, 120  # The last few sines give poor modes, and time grows with the cube of their number.
CHUNK_STEPS = 2048  # Steps are made this many at a time, whatever is asked for, so that pieces equal the whole.
WARM_UP_CHUNKS = 5  # Before time 0: about 100 cycles, in which the modes build up.

WIND_LOAD = 2.4e-3  # On each shape, in N/m/√Hz per (m/s)²: gives a bare 120 m stay about 0.1 m/s² at 12 m/s.
WIND_CORNER_HZ = 1.0  # Above this, eddies are too small to push much of the cable at once.
GUST_S, GUST_SPREAD = 20.0, 0.4  # How long a gust lasts, and the standard deviation of the load's logarithm.
HORIZONTAL_SHARE = 0.3  # A deck moves this much along and across, as a share of its vertical motion.
RINGING_SHARE = 0.8  # The share of the deck's vibration that stretches the stay. The pylon's top follows the rest.
LARGEST_PLUCK = 0.1  # A break lets the sag drop. A larger loss plucks like this one, as the equations are linear.


@dataclass(frozen=True)
class StayLoads:
    """What acts on a stay. Called with seconds, it gives the force in kN without that of the vibrations.

    ``deck_m_per_s2`` is the RMS of one deck mode under the heaviest vehicle, and ``deck_hz`` about the lowest mode.
    From ``break_at_s`` on, the share ``break_drop`` of the force is gone. ``slow_factor`` multiplies the force by a
    function of the seconds, as temperature does, and should stay within about 10% of 1.
    """

    base_kn: float
    seed: int = 0
    traffic: Traffic = field(default_factory=Traffic)
    wind_m_per_s: float = 4.0
    deck_m_per_s2: float = 0.011
    deck_hz: float = 0.3
    break_at_s: float | None = None
    break_drop: float = 0.08
    slow_factor: Callable[[Floats], Floats | float] | None = None

    def __call__(self, times: ArrayLike) -> Floats:
        seconds = np.asarray(times, dtype=float)
        pull = np.zeros_like(seconds)
        # A minute at a time, since the work grows with the times multiplied by the vehicles among them.
        minutes = seconds // 60
        for minute in np.unique(minutes):
            pull[minutes == minute] = self.traffic.pull(seconds[minutes == minute], self.seed)
        force_kn: Floats = self.level_kn(seconds) * (1 + pull)
        return force_kn

    def level_kn(self, seconds: Floats) -> Floats:
        """Return the force without traffic."""
        broken = seconds >= (math.inf if self.break_at_s is None else self.break_at_s)
        level_kn = self.base_kn * np.where(broken, 1 - self.break_drop, 1.0)
        return level_kn * self.slow_factor(seconds) if self.slow_factor else level_kn


class SimulatedStay:
    """Makes the sensors' samples piece by piece, with time counted from 0. The seed is that of ``loads``.

    After each ``advance``, ``force_kn`` holds the true force T + h at the instants of the first sensor's new samples.
    """

    def __init__(self, stay: Stay, loads: StayLoads, sensors: Sequence[Accelerometer]) -> None:
        self._stay, self._loads, self._sensors = stay, loads, tuple(sensors)
        fastest_hz = STEPS_PER_SAMPLE * max(sensor.rate_hz for sensor in sensors)
        self._step_hz = fastest_hz * math.ceil(STEPS_PER_CYCLE * stay.string_hz(loads.base_kn) / fastest_hz)
        self._step = -WARM_UP_CHUNKS * CHUNK_STEPS
        self._break_step = None
        if loads.break_at_s is not None:
            self._break_step = max(math.ceil(loads.break_at_s * self._step_hz), self._step)

        # Each part has its own random numbers, so that a further sensor leaves the motion as it is.
        randoms = (np.random.default_rng(each) for each in np.random.SeedSequence(loads.seed).spawn(6 + len(sensors)))
        self._gust_random, self._gust_state = next(randoms), np.zeros(1)
        self._vertical, self._along, self._across = (
            DeckMotion(loads.deck_hz, self._step_hz, next(randoms)) for _ in range(3)
        )
        winds = next(randoms), next(randoms)
        self._planes = {
            plane: _PlaneMotion(stay, plane, loads, self._sensors, self._step_hz, winds[plane])
            for plane in sorted({0, *(sensor.plane for sensor in sensors)})
        }
        self._samplers = [Sampler(sensor, self._step_hz, self._step, next(randoms)) for sensor in sensors]

        self._seconds = 0.0
        self._waiting: list[Floats] = [np.zeros(0) for _ in sensors]
        self._truth: Floats = np.zeros((2, 0))
        self.force_kn: Floats = np.zeros(0)

    def advance(self, seconds: float) -> list[Floats]:
        """Return each sensor's samples for the next ``seconds``, in m/s² with gravity, and with NaN where lost."""
        start, self._seconds = self._seconds, self._seconds + seconds
        numbers = [
            np.arange(*(math.ceil(t * sensor.rate_hz - 1e-6) for t in (start, self._seconds)))
            for sensor in self._sensors
        ]
        pieces, truths = [[each] for each in self._waiting], [self._truth]
        while any(sum(map(len, own)) <= len(wanted) for own, wanted in zip(pieces, numbers, strict=True)):
            samples, truth = self._next_chunk()
            truths.append(truth)
            for own, new in zip(pieces, samples, strict=True):
                own.append(new)
        truth = np.hstack(truths)
        self.force_kn = np.interp(numbers[0] / self._sensors[0].rate_hz, *truth)
        self._truth = truth[:, truth[0] >= self._seconds - 2 / self._step_hz]
        parts = [np.split(np.concatenate(own), [len(wanted)]) for own, wanted in zip(pieces, numbers, strict=True)]
        self._waiting = [rest for _, rest in parts]
        return [taken for taken, _ in parts]

    def _next_chunk(self) -> tuple[list[Floats], Floats]:
        """Return each sensor's further samples, and the steps' times and true force as two rows."""
        loads, end = self._loads, self._step + CHUNK_STEPS
        if self._break_step is not None:
            if self._step == self._break_step:
                for plane in self._planes.values():
                    plane.lose_force(loads.break_drop)
            elif self._step < self._break_step:
                end = min(end, self._break_step)
        times = np.arange(self._step, end) / self._step_hz
        self._step = end

        slope = math.radians(self._stay.cable.inclination_deg)
        shaking = loads.deck_m_per_s2 * loads.traffic.shaking(times, loads.seed)
        vertical, lift_m = self._vertical.advance(shaking)
        along, _ = self._along.advance(HORIZONTAL_SHARE * shaking)
        anchorage = {0: vertical * math.cos(slope) + along * math.sin(slope)}
        if 1 in self._planes:
            anchorage[1], _ = self._across.advance(HORIZONTAL_SHARE * shaking)

        # The sag takes up part of a slow pull, so the anchorage must pull harder than the force rises.
        kept_share = self._planes[0].kept_share
        level_kn = loads.level_kn(times)
        pull_kn = level_kn * loads.traffic.pull(times, loads.seed) / kept_share
        pull_kn += RINGING_SHARE * self._stay.axial_n_per_m / 1e3 * math.sin(slope) * lift_m
        wind = WIND_LOAD * loads.wind_m_per_s**2 / self._stay.cable.mass_kg_per_m * self._gusts(len(times))
        moved = {
            number: plane.advance(level_kn + kept_share * pull_kn, pull_kn, anchorage[number], wind)
            for number, plane in self._planes.items()
        }

        samples = []
        for index, (sensor, sampler) in enumerate(zip(self._sensors, self._samplers, strict=True)):
            displacement_m, tilt = moved[sensor.plane][1 + 2 * index : 3 + 2 * index]
            felt = (1 - sensor.position) * anchorage[sensor.plane] + GRAVITY_M_PER_S2 * math.sin(slope) * tilt
            gravity = GRAVITY_M_PER_S2 * math.cos(slope) if sensor.plane == 0 else 0.0
            samples.append(gravity + sampler.sample(displacement_m, felt))
        return samples, np.array([times, level_kn + pull_kn + moved[0][0]])

    def _gusts(self, count: int) -> Floats:
        """Return a factor on the wind's load for each step: log-normal, with a mean square of 1."""
        decay = math.exp(-1 / (GUST_S * self._step_hz))
        noise = math.sqrt(1 - decay**2) * self._gust_random.standard_normal(count)
        gusts, self._gust_state = lfilter([1.0], [1.0, -decay], noise, zi=self._gust_state)
        factor: Floats = np.exp(GUST_SPREAD * gusts - GUST_SPREAD**2)
        return factor


class _PlaneMotion:
    """The modes of one plane through time. ``kept_share`` is the share of a slow pull that the sag does not take up."""

    def __init__(
        self,
        stay: Stay,
        number: int,
        loads: StayLoads,
        sensors: Sequence[Accelerometer],
        step_hz: float,
        random: np.random.Generator,
    ) -> None:
        self._step_hz, self._random = step_hz, random
        lowest_kn = loads.base_kn * (1 if loads.break_at_s is None else 1 - loads.break_drop)
        self._sines = min(int(HIGHEST_MODE * step_hz / stay.string_hz(lowest_kn)) + SPARE_SINES, MOST_SINES)
        self._plane = plane = Plane(stay, number, loads.base_kn, self._sines)
        places_m = [sensor.position * stay.cable.length_m for sensor in sensors]
        self._sensor_rows = [row for x in places_m for row in (plane.displacement_at(x), plane.slope_at(x))]
        self._diagonalise(loads.base_kn)
        self._amplitudes: Complexes = np.zeros(len(self._modes.poles), dtype=complex)
        self._wind_state = np.zeros((self._sines, 1))
        self._last_loads: Floats = np.zeros(self._sines + 2)
        self._offsets: Floats = np.zeros(1 + len(self._sensor_rows))

    def advance(self, force_kn: Floats, pull_kn: Floats, anchorage: Floats, wind: Floats) -> Floats:
        """Return for each step the force that the sag adds, then each sensor's displacement and slope, as rows.

        ``anchorage`` is an acceleration, and ``wind`` the density of one, in m/s²/√Hz.
        """
        decay = math.exp(-2 * math.pi * WIND_CORNER_HZ / self._step_hz)
        noise = self._random.standard_normal((self._sines, len(wind))) * (math.sqrt(self._step_hz / 2) * wind)
        eddies, self._wind_state = lfilter([1 - decay], [1, -decay], noise, zi=self._wind_state)
        loads = np.vstack([eddies, pull_kn, anchorage])

        # Frequencies go with the root of the force. In a frame that turns with their change, the poles are constant.
        change_kn = 2 * (np.sqrt(np.maximum(force_kn, 0) * self._force_kn) - self._force_kn)
        turn = np.exp(1j * np.outer(self._modes.rad_per_s_per_kn, np.cumsum(change_kn) / self._step_hz))
        amplitudes = (self._inputs.real @ loads + 1j * (self._inputs.imag @ loads)) * turn.conj()
        for index, pole in enumerate(np.exp(self._modes.poles / self._step_hz)):
            amplitudes[index], _ = lfilter([1], [1, -pole], amplitudes[index], zi=[pole * self._amplitudes[index]])
        amplitudes *= turn
        self._amplitudes, self._last_loads = amplitudes[:, -1], loads[:, -1]
        return self._outputs(amplitudes, loads) + self._offsets[:, None]

    def lose_force(self, drop: float) -> None:
        """Go on with the modes of a force that is lower by the share ``drop``, from the present shape and speed."""
        before = self._outputs(self._amplitudes, self._last_loads)
        state = (self._modes.shapes @ self._amplitudes).real
        self._diagonalise((1 - drop) * self._force_kn)
        lift = self._plane.lift_per_kn(self._force_kn) * min(drop, LARGEST_PLUCK) * self._force_kn
        state[: len(lift)] += self._plane.deflection(self._force_kn, lift)
        self._amplitudes = self._modes.projection @ state
        # Displacements now count from the deeper sag, but the sensors have not moved.
        self._offsets[1:] = (before - self._outputs(self._amplitudes, self._last_loads))[1:]

    def _diagonalise(self, force_kn: float) -> None:
        plane, self._force_kn = self._plane, force_kn
        self._modes = modes = plane.modes(force_kn, HIGHEST_MODE * self._step_hz)
        lift, stretching = plane.lift_per_kn(force_kn), plane.stretching_kn(force_kn)
        self.kept_share = 1 + float(stretching @ plane.deflection(force_kn, lift))
        shapes = np.column_stack([np.eye(len(lift), self._sines), lift, -plane.ramp])
        self._inputs = modes.inputs @ shapes / self._step_hz
        self._seen = modes.seen_by(np.array([stretching, *self._sensor_rows]))
        # A step's load is applied as one blow. These Euler–Maclaurin terms make the response that to a smooth load.
        self._direct = ((self._seen * (modes.poles / (12 * self._step_hz) - 0.5)) @ self._inputs).real

    def _outputs(self, amplitudes: Complexes, loads: Floats) -> Floats:
        outputs: Floats = (self._seen @ amplitudes).real + self._direct @ loads
        return outputs
