"""One iteration of the paper's Algorithm 5 on a window: θ coordinates, extension, envelopes, and the phase update.

One phase serves all modes, so Algorithm 1 is not needed, and one FFT holds them all. Each mode is cut out within half
the fundamental, where the paper takes half the mode's own frequency.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from shm_daemon.cable.lines import ModeLines, find_lines
from shm_daemon.cable.ridge import HEADROOM, shifted_ratios
from shm_daemon.cable.signature import USUAL_PRESENCE, Signature
from shm_daemon.decomposition.envelopes import cut_envelopes
from shm_daemon.decomposition.extension import Extension, extend
from shm_daemon.decomposition.narrowband import Lines, SharedPhase, share_phase, turn
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import EXTENSION, LEAST_OUTLIER, Recording
from shm_daemon.dsp.spectrum import Spectrum, near_hum
from shm_daemon.model.mechanics import MAX_MODES
from shm_daemon.util.arrays import Complexes, Flags, Floats, Integers, running_mean

STEPS_PER_CYCLE = 3  # Envelope points per cycle of the string frequency.
BAND_FLAT = 0.35  # The cut-off χ, in string frequencies: it is flat this far,
BAND_EDGE = 0.65  # and closed here, with half gain at the paper's λ = 1/2.
IN_BAND_SHARE = 0.97  # A channel shows a mode whose whole band lies below this share of its Nyquist frequency.
BLURRED_POINTS = 3  # Resampling blurs so many points at each end of the θ grid with the silence beyond.
FILL_ERROR = 0.03  # The share of a line's power that its envelope is wrong by where it rests on the extension.
OVERLAPPING_WIDTH = 0.3  # In string frequencies. Lines this broad overlap, and the valleys count their skirts as noise.
CLEAR_LINE = 5.0  # Evidence to spare at which a line counts as a mode seen. Fainter ones help, but may be noise.
FOCUS_CYCLES = 4  # An envelope that is locked changes little over this long.
HUM_MARGIN = 0.03  # A mode within this share of its frequency of the hum could be drawn onto it.


@dataclass(frozen=True)
class Iteration:
    """The result of one iteration: a better ``track``, and the ``lines`` that gave it.

    - ``support``: for each point of the track, how well the lines sit in the middle of their bands. Noise gives about
      zero. It is the mean of about ``effective_mode_count`` lines.
    - ``coverage``: the share of the samples around each point that the best channel observed.
    - ``modes``: the numbers of those that show clearly.
    - ``ratios`` and ``information`` (`MAX_MODES`,): the measurements for `ModalModel.learn`.
    - ``bias``: how much higher the lines together would have the log frequency than the smoother does.
    - ``moved``: the furthest that a line moved in its band, in string frequencies. If that is far, another iteration
      will gain.
    """

    track: FrequencyTrack
    phase: SharedPhase
    support: Floats
    effective_mode_count: float
    coverage: Floats
    string_hz: float
    lines: ModeLines
    modes: Integers
    ratios: Floats
    information: Floats
    bias: float
    moved: float
    outlier_fraction: float


def refine(
    recording: Recording,
    track: FrequencyTrack,
    signature: Signature,
    top_mode: int,
    *,
    bandwidth: float | None,
    continuation: bool,
    rest: float | None = None,
) -> Iteration | None:
    """Improve ``track`` with the modes up to ``top_mode``; None if no mode that can be trusted is there.

    The last three arguments are those of `share_phase`.
    """
    theta = Theta(track, recording.start, recording.end)
    expected = signature.modal_model.modes_at(theta.mean_hz)
    in_band = (expected.ratios + 0.5) * theta.mean_hz < IN_BAND_SHARE * recording.nyquist_hz[:, None]
    count = min(top_mode, int(in_band.any(axis=0).sum()))
    if count == 0:
        return None

    # 1. Resample to θ coordinates, and extend to a whole period.
    resampled = _resample(recording, theta, track.usual_hz, top_ratio=float(expected.ratios[count - 1]) + 1)
    times = resampled.times

    # 2. Find the modes' lines.
    lines = find_lines(resampled.spectrum, expected.ratios[:count], in_band[:, :count], signature.width_evidence)
    ratios = expected.ratios[lines.index]
    slopes = expected.slopes[lines.index]
    line_hz = ratios * theta.mean_hz
    hum = near_hum(line_hz, np.minimum(HUM_MARGIN * line_hz, theta.mean_hz / 2))
    trusted = expected.trusted[lines.index] & ~hum
    if not trusted.any():
        return None

    # 3. Cut out each line's envelope, and combine the channels.
    log_hz = -np.log(STEPS_PER_CYCLE * (times[1:] - times[:-1]))
    envelopes = _envelopes(resampled, ratios, slopes, shifts=log_hz - math.log(theta.mean_hz))
    coverage = recording.coverage(times)
    best_coverage = coverage.max(axis=0)
    combined, presence = _combine(envelopes, lines, coverage, in_band[:, lines.index])

    # 4. Update the phase that all lines share.
    unseen = 1 - running_mean(best_coverage, 2 * STEPS_PER_CYCLE + 1)
    noise = STEPS_PER_CYCLE * lines.floor[:, None] + FILL_ERROR * lines.power[:, None] * unseen**2
    reliability = trusted * signature.reliability[lines.index]
    resonances = Lines(
        envelopes=combined,
        precision=presence / noise,
        power=lines.power,
        decay=2 * math.pi * lines.half_width / (1 + lines.half_width / OVERLAPPING_WIDTH) / STEPS_PER_CYCLE,
        sensitivity=2 * math.pi * slopes / STEPS_PER_CYCLE,
        trusted=reliability,
    )
    phase = share_phase(resonances, log_hz, bandwidth, continuation, rest)
    influence = phase.information * reliability
    bias = float(influence @ phase.offset / influence.sum())

    # 5. Measure where each mode lies against that phase.
    # A line that noise could have made says nothing of where a mode lies, unless that mode is known to show.
    known_to_show = signature.presence[lines.index] > USUAL_PRESENCE
    real = known_to_show | (lines.evidence >= min(CLEAR_LINE, lines.evidence.max()))
    sensitivity = slopes / ratios
    measured = phase.information * (real & ~hum) / sensitivity**2
    information = np.bincount(lines.index, measured, MAX_MODES).astype(float)
    offsets = np.bincount(lines.index, measured * sensitivity * (phase.offset - bias), MAX_MODES)
    clear = trusted & (lines.evidence >= min(CLEAR_LINE, lines.evidence[trusted].max()))
    outliers = resampled.extension.outliers
    return Iteration(
        track=FrequencyTrack((times[1:] + times[:-1]) / 2, phase.log_frequency),
        phase=phase,
        support=_support(phase.envelopes, presence, influence),
        effective_mode_count=float(np.sqrt(influence).sum() ** 2 / influence.sum()),
        coverage=best_coverage[1:],
        string_hz=theta.mean_hz,
        lines=lines,
        modes=np.flatnonzero(np.bincount(lines.index[clear])) + 1,
        ratios=expected.ratios * np.exp(np.clip(offsets / np.maximum(information, 1e-9), -0.2, 0.2)),
        information=information,
        bias=bias,
        moved=float(np.abs(phase.log_frequency - log_hz).max() * (slopes @ influence) / influence.sum()),
        outlier_fraction=np.count_nonzero(outliers) / outliers.size,
    )


@dataclass(frozen=True)
class _Resampled:
    """A window in θ coordinates: its ``spectrum``, and its ``extension`` to a whole period.

    The envelopes' grid has the ``times`` within the window, and ``period`` points in all.
    """

    times: Floats
    period: int
    extension: Extension
    spectrum: Spectrum


def _resample(recording: Recording, theta: Theta, usual_hz: float, top_ratio: float) -> _Resampled:
    """Move ``recording`` to θ coordinates, as far up as ``top_ratio`` string frequencies."""
    # The θ grid is a whole multiple of the envelopes' grid, and fine enough that nothing folds into a band.
    top_hz = recording.band_hz(top_ratio * max(HEADROOM * usual_hz, theta.highest_hz))
    needed = max(top_hz / theta.lowest_hz + top_ratio, 2 * top_ratio) / STEPS_PER_CYCLE
    density = fft.next_fast_len(math.ceil(needed), real=True)
    fine_times = theta.grid(density * STEPS_PER_CYCLE)
    times = fine_times[::density]
    period = fft.next_fast_len(int(EXTENSION * len(times)), real=True)
    coverage = recording.coverage(fine_times)
    observed = coverage > 0.5
    observed[:, :BLURRED_POINTS] = False
    observed[:, -BLURRED_POINTS:] = False
    signals = recording.read(fine_times, top_hz)
    extension = extend(signals, observed, period * density, iterations=None, least_outlier=LEAST_OUTLIER)
    spectrum = Spectrum.of(extension.completed[:, : len(fine_times)], coverage, density * STEPS_PER_CYCLE)
    return _Resampled(times, period, extension, spectrum)


def _envelopes(resampled: _Resampled, ratios: Floats, slopes: Floats, shifts: Floats) -> Complexes:
    """Return the envelopes (channels, lines, points) of the lines at ``ratios``, each against its mode's own phase.

    ``shifts`` are the log frequency's departures from its mean. A stiff cable's modes do not keep their ratios as the
    force moves, so θ alone does not hold them still.
    """
    cycles = resampled.period / STEPS_PER_CYCLE
    centres = np.rint(ratios * cycles).astype(np.intp)
    coefficients = fft.rfft(resampled.extension.completed, norm="forward").astype(np.complex64)
    envelopes = cut_envelopes(coefficients, centres, BAND_FLAT * cycles, BAND_EDGE * cycles, resampled.period)
    moving_ratios = shifted_ratios(ratios[:, None], slopes[:, None], shifts) * np.exp(-shifts)
    angle = np.zeros((len(ratios), len(shifts) + 1))
    np.cumsum(2 * math.pi / STEPS_PER_CYCLE * (centres[:, None] / cycles - moving_ratios), axis=1, out=angle[:, 1:])
    return envelopes[..., : len(resampled.times)] * turn(angle)


def _combine(envelopes: Complexes, lines: ModeLines, coverage: Floats, in_band: Flags) -> tuple[Complexes, Floats]:
    """Add up the channels' envelopes for each line. Also returns how well each point was seen, against the mean."""
    # What was filled in only repeats the guess, so it counts for less than its share.
    weight = uniform_filter1d(coverage, STEPS_PER_CYCLE, mode="nearest") ** 2 + 1e-6
    seen = (np.abs(lines.shapes) ** 2 * in_band.T) @ weight + 1e-12
    gains = (lines.shapes.conj() / np.sqrt(lines.channel_floor)).T * in_band
    combined = (gains[:, :, None] * weight[:, None] * envelopes).sum(axis=0) / seen
    return combined.astype(np.complex64), seen * (seen.sum(axis=1) / (seen**2).sum(axis=1))[:, None]


def _support(envelopes: Complexes, presence: Floats, influence: Floats) -> Floats:
    """Return the log of the power near the bands' middles over what a flat spectrum would put there."""
    focus = FOCUS_CYCLES * STEPS_PER_CYCLE | 1
    weighted = presence * envelopes
    weight, real, imaginary, power = uniform_filter1d(
        [presence, weighted.real, weighted.imag, presence * np.abs(envelopes) ** 2], focus, mode="constant"
    )
    inner = (real**2 + imaginary**2) / np.maximum(weight, 1e-9) + 1e-30
    # A flat band has this many independent values in the focus, one of which is their mean.
    values = FOCUS_CYCLES * (BAND_FLAT + BAND_EDGE) * np.minimum(weight, 1)
    contrast = np.log(inner * np.maximum(values - 1, 0.5) / np.maximum(power - inner, 1e-3 * inner))
    weights = np.sqrt(influence)
    support: Floats = (weights @ contrast.clip(-1, 3) / weights.sum())[1:]
    return support
