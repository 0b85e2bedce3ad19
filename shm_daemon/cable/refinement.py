"""One pass of the paper's algorithm over a window: θ coordinates, extension, envelopes, and the shared phase update."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from shm_daemon.cable.fitting import MAX_MODES
from shm_daemon.cable.lines import ModeLines, find_lines
from shm_daemon.cable.modal_model import ModeRatios
from shm_daemon.cable.ridge import HEADROOM, shifted_ratios
from shm_daemon.cable.signature import USUAL_PRESENCE, Signature
from shm_daemon.decomposition.cutoff import cut_envelopes
from shm_daemon.decomposition.extension import extend
from shm_daemon.decomposition.narrowband import Lines, SharedPhase, share_phase, turn
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import LEAST_OUTLIER, Recording
from shm_daemon.dsp.spectrum import Spectrum, near_hum
from shm_daemon.util.arrays import Complexes, Flags, Floats, Integers, running_mean

STEPS_PER_CYCLE = 3  # Envelope points per cycle of the string frequency.
BAND_FLAT, BAND_EDGE = 0.35, 0.65  # The cut-off, in string frequencies: half gain at the paper's λ = 1/2.
HEARD_SHARE = 0.97  # A channel hears a mode whose whole band lies below this share of its Nyquist frequency.
EXTENSION = 1.3  # The extended period over the window. The paper's 2 is no more accurate on cables.
BLURRED_POINTS = 3  # Resampling blurs so many points at each end of the θ grid with the silence beyond.
FILL_ERROR = 0.03  # The share of a line's power that its envelope is wrong by where it rests on the extension.
BROAD = 0.3  # In string frequencies. Lines this broad overlap, and the valleys count their skirts as noise.
CLEAR_LINE = 5.0  # Evidence to spare at which a line counts as a mode seen. Fainter ones help, but may be noise.
FOCUS_CYCLES = 4  # An envelope that is locked changes little over this long.
HUM_MARGIN = 0.03  # A mode within this share of its frequency of the hum could be drawn onto it.


@dataclass(frozen=True)
class Iteration:
    """What one pass found.

    ``support`` says for each point of ``path`` how well the lines sit in the middle of their bands; noise gives
    about zero, and it is the mean of about ``voices`` lines.
    ``ratios`` and ``information`` (`MAX_MODES`,) are the measurements for `Ladder.learn`. ``lean`` is how much
    higher the lines together would have the log frequency than the smoother does. ``moved`` is the furthest that a
    line moved in its band, in string frequencies; if that is far, another pass will gain.
    """

    path: FrequencyTrack
    phase: SharedPhase
    support: Floats
    voices: float
    coverage: Floats
    string_hz: float
    lines: ModeLines
    modes: Integers
    ratios: Floats
    information: Floats
    lean: float
    moved: float
    outlier_fraction: float


def refine(
    recording: Recording,
    path: FrequencyTrack,
    signature: Signature,
    top_mode: int,
    bandwidth: float | None,
    continuation: bool,
    rest: float | None = None,
) -> Iteration | None:
    """Improve ``path`` with the modes up to ``top_mode``; None if no mode that can be trusted is there.

    The last three arguments are those of `share_phase`.
    """
    theta = Theta(path, recording.start, recording.end)
    rungs = signature.ladder.rungs(theta.mean_hz)
    heard = (rungs.ratios + 0.5) * theta.mean_hz < HEARD_SHARE * recording.nyquist_hz[:, None]
    count = min(top_mode, int(heard.any(axis=0).sum()))
    if count == 0:
        return None

    # The θ grid is a whole multiple of the envelopes' grid, and fine enough that nothing folds into a band.
    top_ratio = float(rungs.ratios[count - 1]) + 1
    top_hz = recording.band_hz(top_ratio * max(HEADROOM * path.usual_hz, theta.highest_hz))
    needed = max(top_hz / theta.lowest_hz + top_ratio, 2 * top_ratio) / STEPS_PER_CYCLE
    density = fft.next_fast_len(math.ceil(needed), real=True)
    fine_times = theta.grid(density * STEPS_PER_CYCLE)
    times = fine_times[::density]
    period = fft.next_fast_len(int(EXTENSION * len(times)), real=True)
    fine_coverage = recording.coverage(fine_times)
    observed = fine_coverage > 0.5
    observed[:, :BLURRED_POINTS] = observed[:, -BLURRED_POINTS:] = False
    extension = extend(
        recording.read(fine_times, top_hz), observed, period * density, iterations=None, least_outlier=LEAST_OUTLIER
    )

    spectrum = Spectrum.of(extension.completed[:, : len(fine_times)], fine_coverage, density * STEPS_PER_CYCLE)
    lines = find_lines(spectrum, rungs.ratios[:count], heard[:, :count], signature.width_evidence)
    line_hz = rungs.ratios[lines.index] * theta.mean_hz
    hum = near_hum(line_hz, np.minimum(HUM_MARGIN * line_hz, theta.mean_hz / 2))
    trusted = rungs.trusted[lines.index] & ~hum
    if not trusted.any():
        return None

    cycles = period / STEPS_PER_CYCLE
    centres = np.rint(rungs.ratios[lines.index] * cycles).astype(np.intp)
    coefficients = fft.rfft(extension.completed, norm="forward").astype(np.complex64)
    envelopes = cut_envelopes(coefficients, centres, BAND_FLAT * cycles, BAND_EDGE * cycles, period)[..., : len(times)]
    log_hz = -np.log(STEPS_PER_CYCLE * (times[1:] - times[:-1]))
    envelopes = envelopes * _recentring(rungs, lines.index, centres / cycles, log_hz - math.log(theta.mean_hz))
    coverage = recording.coverage(times)
    best_coverage = coverage.max(axis=0)
    combined, presence = _combine(envelopes, lines, coverage, heard[:, lines.index])

    unseen = 1 - running_mean(best_coverage, 2 * STEPS_PER_CYCLE + 1)
    noise = STEPS_PER_CYCLE * lines.floor[:, None] + FILL_ERROR * lines.power[:, None] * unseen**2
    reliability = trusted * signature.reliability[lines.index]
    phase = share_phase(
        Lines(
            envelopes=combined,
            precision=presence / noise,
            power=lines.power,
            decay=2 * math.pi * lines.half_width / (1 + lines.half_width / BROAD) / STEPS_PER_CYCLE,
            sensitivity=2 * math.pi * rungs.slopes[lines.index] / STEPS_PER_CYCLE,
            trusted=reliability,
        ),
        log_hz,
        bandwidth,
        continuation,
        rest,
    )
    follows = (rungs.slopes / rungs.ratios)[lines.index]
    # A line that noise could have made says nothing of where a mode lies, unless that mode is known to show.
    real = (lines.evidence >= min(CLEAR_LINE, lines.evidence.max())) | (
        signature.presence[lines.index] > USUAL_PRESENCE
    )
    measured = phase.information * (real & ~hum) / follows**2
    information = np.bincount(lines.index, measured, MAX_MODES).astype(float)
    say = phase.information * reliability
    lean = float(say @ phase.offset / say.sum())
    offsets = np.bincount(lines.index, measured * follows * (phase.offset - lean), MAX_MODES)
    clear = trusted & (lines.evidence >= min(CLEAR_LINE, lines.evidence[trusted].max()))
    return Iteration(
        path=FrequencyTrack((times[1:] + times[:-1]) / 2, phase.log_frequency),
        phase=phase,
        support=_support(phase.envelopes, presence, say),
        voices=float(np.sqrt(say).sum() ** 2 / say.sum()),
        coverage=best_coverage[1:],
        string_hz=theta.mean_hz,
        lines=lines,
        modes=np.flatnonzero(np.bincount(lines.index[clear])) + 1,
        ratios=rungs.ratios * np.exp(np.clip(offsets / np.maximum(information, 1e-9), -0.2, 0.2)),
        information=information,
        lean=lean,
        moved=float(np.abs(phase.log_frequency - log_hz).max() * (rungs.slopes[lines.index] @ say) / say.sum()),
        outlier_fraction=np.count_nonzero(extension.outliers) / extension.outliers.size,
    )


def _recentring(rungs: ModeRatios, index: Integers, carriers: Floats, shifts: Floats) -> Complexes:
    """Return the turn (lines, points) that takes each envelope from its carrier's bin to its mode's own phase.

    A stiff cable's modes do not keep their ratios as the force moves, so θ alone does not hold them still.
    """
    ratios = shifted_ratios(rungs.ratios[index, None], rungs.slopes[index, None], shifts) * np.exp(-shifts)
    angle = np.zeros((len(index), len(shifts) + 1))
    np.cumsum(2 * math.pi / STEPS_PER_CYCLE * (carriers[:, None] - ratios), axis=1, out=angle[:, 1:])
    return turn(angle)


def _combine(envelopes: Complexes, lines: ModeLines, coverage: Floats, heard: Flags) -> tuple[Complexes, Floats]:
    """Add up the channels' envelopes for each line. Also returns how well each point was seen, against the mean."""
    # What was filled in only repeats the guess, so it counts for less than its share.
    weight = uniform_filter1d(coverage, STEPS_PER_CYCLE, mode="nearest") ** 2 + 1e-6
    seen = (np.abs(lines.shapes) ** 2 * heard.T) @ weight + 1e-12
    gains = (lines.shapes.conj() / np.sqrt(lines.channel_floor)).T * heard
    combined = (gains[:, :, None] * weight[:, None] * envelopes).sum(axis=0) / seen
    return combined.astype(np.complex64), seen * (seen.sum(axis=1) / (seen**2).sum(axis=1))[:, None]


def _support(envelopes: Complexes, presence: Floats, say: Floats) -> Floats:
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
    weights = np.sqrt(say)
    support: Floats = (weights @ contrast.clip(-1, 3) / weights.sum())[1:]
    return support
