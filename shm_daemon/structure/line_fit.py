"""One resonance on a sloping background, fitted to a power spectrum by Whittle's likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.structure.spectra import BAND
from shm_daemon.util.arrays import Floats

BLUR_BINS = 0.4  # The half-width that the window's length alone gives to a steady tone,
SIDELOBE_BINS = 4.0  # and the distance beyond which its taper removes that tone's skirts.
DAMPING_RANGE = 1e-5, 0.2
TYPICAL_DAMPING = 0.01
TYPICAL_TILT = 1.5  # A resonance's skirts lean as f³ in acceleration and as 1/f in displacement, if the drive is white.
# How far each parameter may stray from its usual value: the frequency, the logs of damping, power and background,
# the tilts of line and background, and the log of the neighbours' leakage.
_SPREADS = np.array([1.0, 2.0, 30.0, 4.0, 2.0, 4.0, 0.5])
_LARGEST_STEPS = np.array([0.0, 1.0, 1.5, 1.5, 3.0, 3.0, 1.0])
PAIR_OFFSET = 0.9  # Two lines that pass for one lie about this many of its half-widths to either side.
PAIR_SWEEPS = 2
MAX_STEPS = 15
SETTLED = 0.02  # A step that gains less log likelihood is the last.


@dataclass(frozen=True)
class Line:
    """A resonance as a window of ``seconds`` shows it. The tilts are powers of the frequency."""

    frequency_hz: float
    damping: float
    power: float
    floor: float
    tilt: float
    floor_tilt: float
    seconds: float

    @property
    def width(self) -> float:
        """The half-width as seen, over the frequency."""
        return self.damping + BLUR_BINS / (self.seconds * self.frequency_hz)

    def upright(self, hz: Floats) -> Floats:
        """Return the resonance's power at ``hz`` without its tilt."""
        offsets = hz / self.frequency_hz - 1
        sidelobes = (1 + ((hz - self.frequency_hz) * self.seconds / SIDELOBE_BINS) ** 2) ** -2
        skirt = self.damping + (self.width - self.damping) * sidelobes
        power: Floats = self.power * skirt / (offsets**2 + self.width**2)
        return power

    def signal(self, hz: Floats) -> Floats:
        power: Floats = self.upright(hz) * self._leaning(hz, self.tilt)
        return power

    def background(self, hz: Floats) -> Floats:
        return self.floor * self._leaning(hz, self.floor_tilt)

    def _leaning(self, hz: Floats, tilt: float) -> Floats:
        ratio: Floats = np.clip(hz / self.frequency_hz, 1 - 1.2 * BAND, 1 + 1.2 * BAND) ** tilt
        return ratio


@dataclass(frozen=True)
class LineFit:
    """A fitted line, and how far it can be believed.

    ``evidence`` is the log likelihood ratio for the line, and ``variance`` that of its log frequency. Both take the
    bins as independent. The neighbours' leakage was scaled by ``leak_factor``, and ``misfit`` is the negative log
    likelihood.
    """

    line: Line
    leak_factor: float
    evidence: float
    variance: float
    misfit: float


def fit_line(hz: Floats, power: Floats, leak: Floats, looks: float, start: Line) -> LineFit:
    """Fit a line beside the known ``leak`` to ``power``, each value of which is the mean of ``looks`` bins."""
    centre_hz = start.frequency_hz
    logs = np.log(hz / start.frequency_hz)
    median_power = float(np.median(power))
    usual_floor = math.log(median_power / 2)
    usual = np.array([0, math.log(TYPICAL_DAMPING), math.log(start.power), usual_floor, TYPICAL_TILT, 0, 0])
    precision = _SPREADS**-2

    def judge(values: Floats) -> tuple[float, Line, Floats, Floats]:
        shift, damping, strength, floor, tilt, floor_tilt, factor = values.tolist()
        line = Line(
            frequency_hz=centre_hz * (1 + shift),
            damping=math.exp(damping),
            power=math.exp(strength),
            floor=math.exp(floor),
            tilt=tilt,
            floor_tilt=floor_tilt,
            seconds=start.seconds,
        )
        parts = np.array([line.signal(hz), line.background(hz), math.exp(factor) * leak])
        model = parts.sum(axis=0)
        return looks * _misfit(power, model) + precision @ (values - usual) ** 2 / 2, line, parts, model

    values = np.array([0, *np.log([start.damping, start.power, start.floor]), start.tilt, start.floor_tilt, 0])
    cost, line, parts, model = judge(values)
    for _ in range(MAX_STEPS):
        slopes = _slopes(line, hz, logs, parts) / model
        curvature = looks * slopes @ slopes.T + np.diag(precision)
        gradient = looks * slopes @ (power / model - 1) - precision * (values - usual)
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 2 * SETTLED:
            break
        step /= max(1.0, abs(step[0]) / line.width, *(np.abs(step[1:]) / _LARGEST_STEPS[1:]))
        for share in (1.0, 0.4, 0.1):
            trial = values + share * step
            trial[0] = np.clip(trial[0], -BAND, BAND)
            trial[1] = np.clip(trial[1], *np.log(DAMPING_RANGE))
            judged = judge(trial)
            if judged[0] < cost:
                values = trial
                cost, line, parts, model = judged
                break
        else:
            break
    misfit = looks * _misfit(power, model)
    evidence = looks * _background_misfit(power, leak, logs) - misfit
    variance = float(np.linalg.inv(curvature)[0, 0])
    return LineFit(line, leak_factor=math.exp(values[-1]), evidence=evidence, variance=variance, misfit=misfit)


def fit_pair(hz: Floats, power: Floats, leak: Floats, looks: float, single: Line) -> tuple[LineFit, LineFit]:
    """Fit two lines in the place of ``single``. The second's ``misfit`` is that of both."""
    lower, upper = (
        replace(
            single,
            frequency_hz=single.frequency_hz * (1 + side * PAIR_OFFSET * single.damping),
            damping=single.damping / 3,
            power=single.power / 2,
        )
        for side in (-1, 1)
    )
    for _ in range(PAIR_SWEEPS):
        first = fit_line(hz, power, leak + upper.signal(hz), looks, lower)
        second = fit_line(hz, power, leak + first.line.signal(hz), looks, upper)
        lower, upper = first.line, second.line
    return first, second


def _misfit(power: Floats, model: Floats) -> float:
    return float((np.log(model) + power / model).sum())


def _slopes(line: Line, hz: Floats, logs: Floats, parts: Floats) -> Floats:
    """Return the model's derivatives (parameters, bins)."""
    signal, background, leak = parts
    offsets = hz / line.frequency_hz - 1
    spread = offsets**2 + line.width**2
    lobe = SIDELOBE_BINS / (line.seconds * line.frequency_hz)
    near = 1 / (1 + (offsets / lobe) ** 2)
    blurred = 1 - line.damping / (line.damping + (line.width - line.damping) * near**2)
    by_frequency = 2 * offsets * (1 + offsets) / spread + blurred * 4 * offsets * near / lobe**2 - line.tilt
    by_damping = 1 - blurred - 2 * line.width * line.damping / spread
    return np.array(
        [signal * by_frequency, signal * by_damping, signal, background, signal * logs, background * logs, leak]
    )


def _background_misfit(power: Floats, leak: Floats, logs: Floats) -> float:
    """Return the misfit of the best model with no line."""
    values = np.array([math.log(float(np.maximum(power - leak, 0.1 * power).mean())), 0.0, 0.0])
    precision = np.diag([1e-3, *_SPREADS[-2:] ** -2])
    best = math.inf
    for _ in range(MAX_STEPS):
        background, leaking = np.exp(values[0] + values[1] * logs), math.exp(values[2]) * leak
        model = background + leaking
        misfit = _misfit(power, model)
        if abs(best - misfit) < SETTLED:
            break
        best = min(best, misfit)
        slopes = np.array([background, background * logs, leaking]) / model
        pull = slopes @ (power / model - 1) - precision @ (values * [0, 1, 1])
        step = np.linalg.solve(slopes @ slopes.T + precision, pull)
        values += step / max(1.0, *(np.abs(step) / _LARGEST_STEPS[[3, 5, 6]]))
    return best
