"""Measures one mode's frequency and shape by the decomposition of ``shm_daemon.decomposition``.

Its steps are θ coordinates, extension, an envelope for each sensor, and the phase update that they share. A warm
start takes about 2 updates, and a cold one about 10.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from shm_daemon.decomposition.envelopes import cut_envelopes, cutoff
from shm_daemon.decomposition.extension import extend
from shm_daemon.decomposition.narrowband import Lines, share_phase
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import EXTENSION, LEAST_OUTLIER, Recording
from shm_daemon.structure.resonance import Resonance
from shm_daemon.structure.spectra import BAND, Spectra
from shm_daemon.util.arrays import Complexes, Floats

POINTS_PER_CYCLE = 4  # Of the θ grid, on which
KEPT_RATIO = 1.7  # the signals are kept up to this multiple of the mode's frequency.
BAND_WIDTHS = 12.0  # The cut-off λ in half-widths of the line, within `BAND`,
LEAST_BAND, LEAST_BAND_BINS = 0.06, 20  # and no less than this share of the frequency, or this many bins.
LOUD_NEIGHBOUR = 10.0  # One this many times as high as the line stays outside the cut-off,
CLEARANCE, LEAST_WIDTHS = 0.7, 3.0  # which then ends this share of the way there, or at so many half-widths.
FLAT_SHARE = 0.7  # Of the cut-off's reach.
STEPS_PER_BAND = 3  # Envelope points per second, over the cut-off's reach in Hz.
NEWEST_SHARE = 0.25  # The end of the window that is compared with the whole.
WARM_WIDTHS = 2.0  # The last window's phase is of use while its frequency lies within this many half-widths.


@dataclass(frozen=True)
class Phase:
    """A mode's frequency through a window, and the η that it was smoothed with, in radians per cycle."""

    track: FrequencyTrack
    bandwidth: float


@dataclass(frozen=True)
class Refined:
    """What the decomposition gives for one mode in one window.

    ``frequency_hz`` is the mean over the window, weighted by the mode's power, and ``newest_hz`` that of its end.
    ``shape`` (channels,) is each sensor's envelope over the mode's motion, and ``shape_std`` its standard error, which
    is infinite for a sensor that does not hear the mode.
    """

    phase: Phase
    frequency_hz: float
    newest_hz: float
    shape: Complexes
    shape_std: Floats
    outlier_fraction: float
    warm: bool
    iterations: int


def refine(recording: Recording, spectra: Spectra, resonance: Resonance, last: Phase | None) -> Refined:
    """Follow ``resonance`` through the window, starting from the ``last`` window's phase if that suits."""
    line, heard = resonance.line, resonance.heard
    track = _carried_over(last, recording, resonance)
    theta = Theta(track or FrequencyTrack.steady(line.frequency_hz), recording.start, recording.end)
    reach = _reach(resonance, theta.cycles)
    stride = int(POINTS_PER_CYCLE / (STEPS_PER_BAND * reach))
    fine_times = theta.grid(POINTS_PER_CYCLE)
    times = fine_times[::stride]
    period = POINTS_PER_CYCLE * fft.next_fast_len(math.ceil(EXTENSION * len(times) / POINTS_PER_CYCLE), real=True)
    signals = recording.read(fine_times, recording.band_hz(KEPT_RATIO * line.frequency_hz))[heard]
    extension = extend(
        signals * np.interp(fine_times, spectra.times, spectra.gain),
        recording.coverage(fine_times)[heard] > 0.5,
        period * stride,
        iterations=None,
        least_outlier=LEAST_OUTLIER,
    )

    # The update takes a line to stand upright in white noise, so the neighbours and the slopes are levelled first.
    centre = period * stride // POINTS_PER_CYCLE
    offsets = np.arange(-int(reach * centre), int(reach * centre) + 1)
    hz = theta.mean_hz * (1 + offsets / centre)
    upright = line.upright(hz)
    floor = float(np.interp(line.frequency_hz, resonance.hz, resonance.rest))
    coefficients = fft.rfft(extension.completed, norm="forward")
    coefficients[:, centre + offsets] *= np.sqrt(
        (upright + floor) / (line.signal(hz) + np.interp(hz, resonance.hz, resonance.rest))
    )
    summed = resonance.weights[heard].conj() @ coefficients
    filtered = summed.copy()
    filtered[centre + offsets] *= upright / (upright + floor)
    edge = reach * centre
    cut = cut_envelopes(
        np.vstack([coefficients, summed, filtered]), np.array([centre]), FLAT_SHARE * edge, edge, period
    )
    envelopes = cut[:-2, 0, : len(times)]
    combined, motion = cut[-2:, 0, : len(times)]

    coverage = recording.coverage(times)[heard]
    contribution = np.abs(resonance.weights * resonance.shape)[heard]
    presence = (contribution @ coverage / contribution.sum()) ** 2 + 1e-6
    passed = cutoff(offsets.astype(float), FLAT_SHARE * edge, edge) ** 2
    unit = float(np.mean(np.abs(combined) ** 2)) / float(passed @ (upright + floor)) + 1e-30
    step_cycles = stride / POINTS_PER_CYCLE
    shared = share_phase(
        Lines(
            envelopes=combined[None],
            precision=presence[None] / (unit * floor * period),
            power=np.array([unit * upright.sum()]),
            decay=np.array([2 * math.pi * line.width * step_cycles]),
            sensitivity=np.array([2 * math.pi * step_cycles]),
            trusted=np.array([True]),
        ),
        np.log(step_cycles / np.diff(times)),
        last.bandwidth * step_cycles if last and track else None,
        continuation=track is None,
    )
    weight = np.abs(motion[1:] * motion[:-1]) * presence[1:] + 1e-300
    newest = int((1 - NEWEST_SHARE) * len(weight))
    shape = np.zeros(len(heard), dtype=complex)
    shape_std = np.full(len(heard), np.inf)
    shape[heard], shape_std[heard] = _shape(envelopes, combined, motion, coverage)
    return Refined(
        phase=Phase(
            FrequencyTrack((times[1:] + times[:-1]) / 2, shared.log_frequency), shared.smoother.bandwidth / step_cycles
        ),
        frequency_hz=math.exp(weight @ shared.log_frequency / weight.sum()),
        newest_hz=math.exp(weight[newest:] @ shared.log_frequency[newest:] / weight[newest:].sum()),
        shape=shape,
        shape_std=shape_std,
        outlier_fraction=np.count_nonzero(extension.outliers) / extension.outliers.size,
        warm=track is not None,
        iterations=shared.iterations,
    )


def _reach(resonance: Resonance, cycles: float) -> float:
    """Return the cut-off λ, as a share of the frequency. It stops short of a neighbour that is too loud to level."""
    line = resonance.line
    loud = resonance.hz[resonance.rest > LOUD_NEIGHBOUR * line.signal(resonance.hz).max()]
    clear = CLEARANCE * float(np.abs(loud / line.frequency_hz - 1).min(initial=np.inf))
    wanted = min(max(BAND_WIDTHS * line.width, LEAST_BAND), max(clear, LEAST_WIDTHS * line.width))
    return min(max(wanted, LEAST_BAND_BINS / cycles), BAND)


def _carried_over(last: Phase | None, recording: Recording, resonance: Resonance) -> FrequencyTrack | None:
    """Return the last window's track, continued at the peak's frequency; None if it does not lead to ``resonance``."""
    if last is None:
        return None
    kept = (last.track.times > recording.start) & (last.track.times < recording.end)
    times, log_hz = last.track.times[kept], last.track.log_hz[kept]
    centre = math.log(resonance.frequency_hz)
    if len(times) < 2 or abs(log_hz.mean() - centre) > WARM_WIDTHS * resonance.line.width:
        return None
    reach = WARM_WIDTHS * resonance.line.width + LEAST_BAND / 2
    return FrequencyTrack(
        np.append(times, recording.end), np.append(log_hz.clip(centre - reach, centre + reach), centre)
    )


def _shape(envelopes: Complexes, combined: Complexes, motion: Complexes, coverage: Floats) -> tuple[Complexes, Floats]:
    """Regress each sensor's envelope on the mode's, where that sensor was observed."""
    weight = coverage**2 + 1e-9
    common = weight @ (combined * motion.conj())
    shape = (weight * envelopes) @ motion.conj() / common
    # Only the misfit at the mode's own frequencies disturbs that, and a neighbour's lies elsewhere.
    misfit = np.abs(fft.fft(weight * (envelopes - shape[:, None] * combined))) ** 2
    return shape, np.sqrt(misfit @ np.abs(fft.fft(motion, norm="forward")) ** 2) / np.abs(common)
