"""A stay that moves by its equations of motion under wind and traffic, and the accelerometers on it.

With w in the plane of sag (and likewise across it, without the weight), and h the force beyond the dead load T:

    m·ẅ + EI·w'''' − (T + h)·w'' = −h·m·g·cos i / T + wind − attachments − m·(1 − x/L)·(the anchorage's acceleration)
    h = EA/L · (the anchorage's pull along the chord + m·g·cos i / T · ∫w dx)

The damped system is diagonalised once, and again when a strand breaks. In between, h changes each mode's frequency
and leaves its shape and damping alone. The stretching ½·∫w'² dx is left out: it is tiny at these amplitudes. Nor
does the cable act on the deck or on its neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from shm_daemon.simulation.cable import SPIKE_RMS, cut_gaps, sample_numbers
from shm_daemon.simulation.loads import StayLoads
from shm_daemon.simulation.stay_modes import GRAVITY_M_PER_S2, Plane, Stay
from shm_daemon.util.arrays import Complexes, Floats

STEPS_PER_SAMPLE = 2  # Of the fastest sensor, so that its anti-alias filter has something to remove.
STEPS_PER_CYCLE = 8  # At least, so that the first two modes exist even if no sensor passes them.
HIGHEST_STAY_MODE = 0.27  # As a share of the steps' rate: just above the fastest sensor's Nyquist frequency.
SPARE_SINES, MOST_SINES = 8, 120  # The last few sines give poor modes, and time grows with the cube of their number.
CHUNK_STEPS = 2048  # Steps are made this many at a time, whatever is asked for, so that pieces equal the whole.
WARM_UP_CHUNKS = 5  # Before time 0: about 100 cycles, in which the modes build up.

WIND_LOAD = 2.4e-3  # On each shape, in N/m/√Hz per (m/s)²: gives a bare 120 m stay about 0.1 m/s² at 12 m/s.
WIND_CORNER_HZ = 1.0  # Above this, eddies are too small to push much of the cable at once.
GUST_S, GUST_SPREAD = 20.0, 0.4  # How long a gust lasts, and the standard deviation of the load's logarithm.
HORIZONTAL_SHARE = 0.3  # A deck moves this much along and across, as a share of its vertical motion.
RINGING_SHARE = 0.8  # The share of the deck's vibration that stretches the stay. The pylon's top follows the rest.
LARGEST_PLUCK = 0.1  # A break lets the sag drop. A larger loss plucks like this one, as the equations are linear.

GOOD_NOISE_UG, CHEAP_NOISE_UG = 25.0, 300.0  # In µg/√Hz: a low-noise MEMS sensor, and one from a phone.
FILTER_ORDER, FILTER_CORNER = 12, 0.42  # A Butterworth filter at this share of the rate, steep like a converter's.
KERNEL_STEPS = 4  # Half the length of the Lanczos kernel, which samples between steps within 1%.
# The second derivative by central differences, within 0.3% up to a fifth of the steps' rate.
SECOND_DIFFERENCE = np.array([-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560])

# A deck's global modes crowd below about 5 Hz and are lightly damped. Above lie a few local, well damped ones.
GLOBAL_MODES, GLOBAL_TOP_HZ, GLOBAL_DAMPING = 16, 4.6, (0.005, 0.015)
LOCAL_MODES, LOCAL_TOP_HZ, LOCAL_DAMPING = 14, 90.0, (0.03, 0.08)
LOCAL_GAIN = 1.4  # A local mode's RMS, over a global one's.
MODE_GAINS = (0.2, 1.5)  # An anchorage lies near the nodes of some modes and the crests of others.
HIGHEST_DECK_MODE = 0.3  # Of the rate of the steps. Higher modes are left out, as no sensor passes them.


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


class SimulatedStay:
    """A stay under its loads. It makes its sensors' samples piece by piece, from time 0, with the seed of ``loads``.

    After each ``advance``, ``force_kn`` holds the true force T + h at the instants of the first sensor's new samples.
    """

    def __init__(self, stay: Stay, loads: StayLoads, sensors: Sequence[Accelerometer]) -> None:
        self._stay = stay
        self._loads = loads
        self._sensors = tuple(sensors)
        fastest_hz = STEPS_PER_SAMPLE * max(sensor.rate_hz for sensor in sensors)
        self._step_hz = fastest_hz * math.ceil(STEPS_PER_CYCLE * stay.string_hz(loads.base_kn) / fastest_hz)
        self._step = -WARM_UP_CHUNKS * CHUNK_STEPS
        self._break_step = None
        if loads.break_at_s is not None:
            self._break_step = max(math.ceil(loads.break_at_s * self._step_hz), self._step)

        # Each part has its own random numbers, so that a further sensor leaves the motion as it is.
        randoms = (np.random.default_rng(each) for each in np.random.SeedSequence(loads.seed).spawn(6 + len(sensors)))
        self._gust_random = next(randoms)
        self._gust_state = np.zeros(1)
        self._vertical, self._along, self._across = (
            _DeckMotion(loads.deck_hz, self._step_hz, next(randoms)) for _ in range(3)
        )
        winds = next(randoms), next(randoms)
        self._planes = {
            plane: _PlaneMotion(stay, plane, loads, self._sensors, self._step_hz, winds[plane])
            for plane in sorted({0, *(sensor.plane for sensor in sensors)})
        }
        self._samplers = [Sampler(sensor, self._step_hz, self._step, next(randoms)) for sensor in sensors]

        self._seconds = 0.0
        # Made by the last chunk and not yet asked for: each sensor's samples, and the times and true force.
        self._waiting: list[Floats] = [np.zeros(0) for _ in sensors]
        self._truth: Floats = np.zeros((2, 0))
        self.force_kn: Floats = np.zeros(0)

    def advance(self, seconds: float) -> list[Floats]:
        """Return each sensor's samples for the next ``seconds``, in m/s² with gravity, and with NaN where lost."""
        start = self._seconds
        self._seconds += seconds
        numbers = [sample_numbers(start, self._seconds, sensor.rate_hz) for sensor in self._sensors]
        pieces = [[each] for each in self._waiting]
        truths = [self._truth]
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
        loads = self._loads
        end = self._step + CHUNK_STEPS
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
        self._step_hz = step_hz
        self._random = random
        lowest_kn = loads.base_kn * (1 if loads.break_at_s is None else 1 - loads.break_drop)
        self._sines = min(int(HIGHEST_STAY_MODE * step_hz / stay.string_hz(lowest_kn)) + SPARE_SINES, MOST_SINES)
        plane = Plane(stay, number, loads.base_kn, self._sines)
        self._plane = plane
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
        self._amplitudes = amplitudes[:, -1]
        self._last_loads = loads[:, -1]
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
        plane = self._plane
        self._force_kn = force_kn
        modes = plane.modes(force_kn, HIGHEST_STAY_MODE * self._step_hz)
        self._modes = modes
        lift = plane.lift_per_kn(force_kn)
        stretching = plane.stretching_kn(force_kn)
        self.kept_share = 1 + float(stretching @ plane.deflection(force_kn, lift))
        shapes = np.column_stack([np.eye(len(lift), self._sines), lift, -plane.ramp])
        self._inputs = modes.inputs @ shapes / self._step_hz
        self._seen = modes.seen_by(np.array([stretching, *self._sensor_rows]))
        # A step's load is applied as one blow. These Euler–Maclaurin terms make the response that to a smooth load.
        self._direct = ((self._seen * (modes.poles / (12 * self._step_hz) - 0.5)) @ self._inputs).real

    def _outputs(self, amplitudes: Complexes, loads: Floats) -> Floats:
        outputs: Floats = (self._seen @ amplitudes).real + self._direct @ loads
        return outputs


class _DeckMotion:
    """An anchorage's motion in one direction: some thirty resonators, each driven by noise of its own.

    Under steady shaking of 1, a typical global mode has an RMS acceleration of 1.
    """

    def __init__(self, lowest_hz: float, rate_hz: float, random: np.random.Generator) -> None:
        self._random = random
        spread = np.linspace(math.sqrt(lowest_hz), math.sqrt(GLOBAL_TOP_HZ), GLOBAL_MODES) ** 2
        hz = np.concatenate([spread, np.geomspace(GLOBAL_TOP_HZ, LOCAL_TOP_HZ, LOCAL_MODES + 1)[1:]])
        hz += np.gradient(hz) * random.uniform(-0.5, 0.5, len(hz))
        damping = np.r_[random.uniform(*GLOBAL_DAMPING, GLOBAL_MODES), random.uniform(*LOCAL_DAMPING, LOCAL_MODES)]
        # The slowest modes move far but accelerate little.
        rms = np.r_[np.sqrt(spread / spread.mean()), np.full(LOCAL_MODES, LOCAL_GAIN)]
        rms *= random.uniform(*MODE_GAINS, len(hz))
        kept = hz < HIGHEST_DECK_MODE * rate_hz
        self._rad_per_s = 2 * math.pi * hz[kept]
        angles = self._rad_per_s / rate_hz
        radii = np.exp(-damping[kept] * angles)
        self._gains = rms[kept] * np.sqrt((1 - radii**2) / 2)
        self._feedback = np.column_stack([np.ones(len(radii)), -2 * radii * np.cos(angles), radii**2])
        self._states = np.zeros((len(radii), 2))

    def advance(self, shaking: Floats) -> tuple[Floats, Floats]:
        """Return the acceleration and the displacement for each step of ``shaking``."""
        modes = self._random.standard_normal((len(self._gains), len(shaking))) * shaking
        for index, feedback in enumerate(self._feedback):
            modes[index], self._states[index] = lfilter([1, 0, -1], feedback, modes[index], zi=self._states[index])
        return self._gains @ modes, -(self._gains / self._rad_per_s**2) @ modes


class Sampler:
    """An accelerometer at work: its anti-alias filter, sampling, noise, spikes and lost samples.

    It turns motion at ``step_hz``, from step ``first_step`` on, into samples from time 0 on. They are timed so that the
    filter's delay cancels at low frequencies.
    """

    def __init__(self, sensor: Accelerometer, step_hz: float, first_step: int, random: np.random.Generator) -> None:
        self._sensor = sensor
        self._step_hz = step_hz
        self._random = random
        corner_hz = FILTER_CORNER * sensor.rate_hz
        self._filter = butter(FILTER_ORDER, corner_hz, fs=step_hz, output="sos")
        self._filter_state = np.zeros((len(self._filter), 2))
        filter_delay = 0.5 / (math.tan(math.pi * corner_hz / step_hz) * math.sin(math.pi / (2 * FILTER_ORDER)))
        self._delay_steps = round(filter_delay) + len(SECOND_DIFFERENCE) // 2
        self._motion_tail: Floats = np.zeros((2, len(SECOND_DIFFERENCE) - 1))
        self._filtered_tail: Floats = np.zeros(2 * KERNEL_STEPS)
        self._next_step = first_step
        self._next_sample = 0
        self._gap_left = 0

    def sample(self, displacement_m: Floats, felt_m_per_s2: Floats) -> Floats:
        """Return the samples that further steps complete, of the displacement's acceleration plus what is felt."""
        motion = np.hstack([self._motion_tail, [displacement_m, felt_m_per_s2]])
        half = len(SECOND_DIFFERENCE) // 2
        self._motion_tail = motion[:, -2 * half :]
        acceleration = self._step_hz**2 * np.convolve(motion[0], SECOND_DIFFERENCE, "valid") + motion[1, half:-half]
        filtered, self._filter_state = sosfilt(self._filter, acceleration, zi=self._filter_state)
        return self._add_faults(self._interpolate(filtered))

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

    def _add_faults(self, clean: Floats) -> Floats:
        """Add noise, spikes and gaps."""
        sensor = self._sensor
        random = self._random
        count = len(clean)
        if not count:
            return clean
        noise_rms = 1e-6 * GRAVITY_M_PER_S2 * sensor.noise_ug * math.sqrt(sensor.rate_hz / 2)
        samples = clean + noise_rms * random.standard_normal(count)
        hit = np.flatnonzero(random.random(count) < sensor.spikes)
        samples[hit] += samples.std() * random.uniform(*SPIKE_RMS, len(hit)) * random.choice([-1, 1], len(hit))
        self._gap_left = cut_gaps(samples, sensor.loss, self._gap_left, random)
        return samples
