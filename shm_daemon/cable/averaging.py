"""The force of a faint cable, from spectra that are averaged over as long as it takes.

A change of force stretches the whole spectrum. `match_signature` finds the shift in log frequency at which the cable's
signature fits a spectrum, and `Averager` chooses the span of data to fit it to.

A long mean goes on showing modes that have gone. So the modes must keep being confirmed, each time by data that came
after the last confirmation, and a mean counts only while the wait for the next is no longer than usual.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from shm_daemon.cable.candidates import LEAST_CYCLES
from shm_daemon.cable.lines import TYPICAL_DAMPING
from shm_daemon.cable.numbering import LEAST_MODES
from shm_daemon.cable.power import RIPPLE, AccumulatedSpectrum, PowerSpectrum, find_peaks, power_along
from shm_daemon.cable.ridge import shifted_ratios
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.dsp.spectrum import near_hum
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Floats

SHIFTS = np.arange(-1100, 400) * 1e-3  # In log frequency: from a loss of nine tenths of the force to over twice it.
RANK_SPACINGS = 3  # A place is ranked among those within about so many mode spacings: the deck crowds the low ones.
NEAR = 0.015  # In log frequency. Places this close are one match, and within it a force has not stepped.
TOP_SHARES = np.array([0.004, 0.02, 0.06, 0.15])  # Of the spectrum that the modes' tops take up, from sharp to broad.
EVIDENCE_PER_MODE = 2.5  # The log odds needed near the last frequency: so much for each mode,
ENOUGH = 7.0  # up to this.
FAR_PENALTY = 8.0  # What a match elsewhere pays, for the many places where chance could have put it.
MARGIN = 4.5  # The log odds needed over any other match.
USUALLY = 0.75  # A mode with this chance of showing must stand out
SHOWS = 2.0  # by so many standard deviations.
RIVAL = 9.0  # The log odds at which a match elsewhere, though not yet sure, puts the last frequency in doubt.
SIGNIFICANT = 4.5  # In standard deviations of noise: what the modes must reach together,
MOST_SIGMAS = 6.0  # and the most that one counts.

NEW_SHARE = 0.24  # A segment is added when this share of it is new.
LONGER = 1.4  # Each span that is tried is this much longer than the one before.
PRECISE = 3e-4  # In log frequency. A span is lengthened until its frequency is known this well,
AGREE_SIGMAS = 2.5  # as long as that agrees with the shorter spans' within so many of their standard errors.
LEAST_WAITS = 4  # The longest of at least so many waits for a confirmation counts as usual,
MOST_WAITS = 12  # and of at most so many.
SILENT_PATIENCE = 1.25  # A wait may be so much longer than usual if its newer half shows nothing of the modes,
PATIENCE = 2.0  # and so much if it shows something:
SOMETHING = 1.5  # that is, this many standard deviations.
PROBE_CYCLES = 20  # A change of force shows first in a spectrum of the newest samples alone.
NOVEL_STRENGTH = 18.0  # A peak this strong is new,
NOVEL_HEIGHT = 6.0  # if it is this many times as tall as in the mean.


@dataclass(frozen=True)
class MeanFrequency:
    """The log string frequency and its standard error, as a mean over ``seconds`` of data from ``start`` on."""

    log_hz: float
    std: float
    start: float
    seconds: float


@dataclass(frozen=True)
class Match:
    """The log string frequency at which a signature fits a spectrum best, and its standard error.

    It is ``sure`` if nothing else fits, and a ``rival`` to the last frequency if it fits clearly better than that.
    ``significance`` is that of the modes at the last frequency, in standard deviations of noise.
    """

    log_hz: float
    std: float
    sure: bool
    rival: bool
    significance: float


class Averager:
    """The mean frequency of the data since ``start``, for a fundamental near ``around_hz``.

    ``mean`` is the last one that it could tell, and None whenever the newest segment left it in doubt.
    """

    def __init__(self, start: float, around_hz: float) -> None:
        self.spectrum = AccumulatedSpectrum(start, around_hz)
        self.mean: MeanFrequency | None = None
        self._around_hz = around_hz
        self._last_log_hz: float | None = None  # The last mean found, however long ago.
        self._confirmed_at = start
        # The spectrum of the whole span as it was, back to before the newest segment began.
        self._earlier: deque[PowerSpectrum] = deque(maxlen=5)
        self._waits_s: deque[float] = deque(maxlen=MOST_WAITS)

    def add(self, recording: Recording, cable: Cable) -> bool:
        """Take the newest segment of ``recording``, if enough of it is new. Says whether it was."""
        spectrum = self.spectrum
        length_s = min(recording.end - max(recording.start, spectrum.start), spectrum.segment_s)
        if recording.end - spectrum.end < NEW_SHARE * length_s or length_s * self._around_hz < LEAST_CYCLES:
            return False
        spectrum.add(recording, FrequencyTrack.steady(self._around_hz), cable)
        self._earlier.append(spectrum.whole())
        return True

    def unconfirmed(self) -> PowerSpectrum:
        """Return the mean spectrum of all that has come since the modes were last confirmed."""
        spans = list(self.spectrum.spans())
        return next((power for start, power in reversed(spans) if start >= self._confirmed_at), spans[0][1])

    def is_challenged(self, recording: Recording, signature: Signature) -> bool:
        """Say whether the newest samples show the modes at another force, or a clear peak that was never there."""
        if self._last_log_hz is None:
            return False
        start = max(recording.end - PROBE_CYCLES / signature.string_hz, recording.start)
        probe = power_along(recording, FrequencyTrack.steady(self._around_hz), signature.cable, start)
        if match_signature(probe, signature, self._last_log_hz).rival:
            return True
        if not signature.is_sparse:  # Only few modes need this, and a deck that vehicles shake is full of such peaks.
            return False
        # The probe is too short to part the low modes of a slack cable, which the newest segment does.
        return any(self._has_novel_peak(each, signature) for each in (probe, next(self.spectrum.spans())[1]))

    def find(self, signature: Signature, afresh: bool = False) -> None:
        """Set ``mean`` by the shortest span in which ``signature`` shows, refined by longer ones that agree.

        The search starts from the last mean, or ``afresh`` from the signature's frequency.
        """
        last_log_hz = None if afresh else self._last_log_hz
        self.mean = None
        tried_s = 0.0
        one_segment = False  # Whether the last match rests on no more.
        matches: list[Match] = []
        spans = list(self.spectrum.spans())
        longest_start = spans[-1][0]
        for start, power in spans:
            if power.seconds < LONGER * tried_s and start > longest_start:
                continue
            tried_s = power.seconds
            found = match_signature(power, signature, last_log_hz)
            if matches:
                if len(matches) == 1 and one_segment and found.sure and 0 < matches[0].log_hz - found.log_hz < NEAR:
                    matches = []  # One segment may have been all vehicle, and a rise must last to be believed.
                if any(abs(found.log_hz - each.log_hz) > AGREE_SIGMAS * each.std for each in matches):
                    break
            elif found.sure:
                if not self._is_current(start, found, signature, spans):
                    break
            elif found.rival:  # The newest data speak for another force.
                break
            if found.sure:
                matches.append(found)
                one_segment = power.seconds < LONGER * self.spectrum.segment_s
                self.mean = MeanFrequency(found.log_hz, found.std, start, power.seconds)
                if found.std < PRECISE:
                    break
        if self.mean:
            self._last_log_hz = self.mean.log_hz

    def _is_current(
        self, start: float, found: Match, signature: Signature, spans: list[tuple[float, PowerSpectrum]]
    ) -> bool:
        """Say whether modes that were ``found`` in no shorter span than from ``start`` on are still there."""
        end = self.spectrum.end
        segment_s = self.spectrum.segment_s
        newer = min((power for _, power in spans), key=lambda each: abs(each.seconds - (end - start) / 2))
        shows = match_signature(newer, signature, found.log_hz).significance > SOMETHING
        wait_s = end - self._confirmed_at
        usual_s = max(self._waits_s, default=0.0)
        if shows and start >= self._confirmed_at - segment_s / 2:
            # After a long silence, the wait says nothing of how long the cable needs.
            self._waits_s.append(min(wait_s, PATIENCE * (usual_s or end - start)))
            self._confirmed_at = end
            return True
        if shows:
            return wait_s <= PATIENCE * usual_s
        # Only a cable that has come back several times is known to fall silent between vehicles.
        return len(self._waits_s) >= LEAST_WAITS and wait_s <= SILENT_PATIENCE * usual_s

    def _has_novel_peak(self, probe: PowerSpectrum, signature: Signature) -> bool:
        peaks = find_peaks(probe)
        whole = self._earlier[0]
        reach = round(probe.resolution_hz / whole.bin_hz)
        heights = maximum_filter1d(whole.values, 2 * reach + 1) / np.median(whole.values)
        familiar = heights.take(np.rint(peaks.frequency_hz / whole.bin_hz).astype(np.intp), mode="clip")
        modes_hz = signature.string_hz * signature.modal_model.modes_at(signature.string_hz).ratios
        # A vehicle may lift a mode that was too faint before, and shifts it.
        own = np.abs(peaks.frequency_hz[:, None] / modes_hz - 1).min(axis=1, initial=1) < 2 * NEAR
        novel = (peaks.strength > NOVEL_STRENGTH) & (np.exp(peaks.prominence) > NOVEL_HEIGHT * familiar)
        return bool(np.any(novel & ~own))


def match_signature(spectrum: PowerSpectrum, signature: Signature, last_log_hz: float | None = None) -> Match:
    """Return where ``signature`` fits ``spectrum`` best. The last frequency is the signature's own unless it is given.

    A mode gains by the rank of its place among all places in the spectrum, and not by its height. So no foreign line
    can outvote the modes, however loud it is and however long it is averaged.
    """
    # Where each mode (rows) would lie at each of the shifts (columns), and how wide it is.
    string_hz = signature.string_hz if last_log_hz is None else math.exp(last_log_hz)
    mode_ratios = signature.modal_model.modes_at(string_hz)
    index = signature.modes[mode_ratios.trusted[signature.modes - 1]] - 1
    ratios = mode_ratios.ratios[index]
    places_hz = string_hz * shifted_ratios(ratios[:, None], mode_ratios.slopes[index, None], SHIFTS)
    in_band = places_hz < (len(spectrum.values) - 2) * spectrum.bin_hz
    in_band &= ~near_hum(places_hz.ravel(), np.array(2 * spectrum.resolution_hz)).reshape(in_band.shape)
    half_widths = signature.half_widths[index]
    half_widths = np.where(np.isnan(half_widths), TYPICAL_DAMPING * ratios, half_widths)
    widths_hz = np.hypot(2 * half_widths * string_hz, spectrum.resolution_hz)
    widths = np.rint(2 ** np.rint(np.log2(np.maximum(widths_hz / spectrum.bin_hz, 1)))).astype(int) | 1

    # What the spectrum shows there.
    contrast, rank = np.zeros((2, *places_hz.shape))
    for width in np.unique(widths).tolist():
        rows = widths == width
        for values, curve in zip((contrast, rank), _contrast(spectrum, width, string_hz), strict=True):
            values[rows] = np.interp(places_hz[rows] / spectrum.bin_hz, np.arange(len(curve)), curve)
    averages = spectrum.averages.mean() * np.maximum(widths * spectrum.independence, 1)
    sigmas = (in_band * contrast * np.minimum(np.sqrt(averages), 1 / RIPPLE)[:, None]).clip(-MOST_SIGMAS, MOST_SIGMAS)

    # The best shift, and whether any other comes near it.
    chance = (0.5 + 0.4 * signature.presence[index])[:, None]
    tops = TOP_SHARES[:, None, None]
    evidence = (in_band * np.log(1 - chance + chance * np.exp(-rank / tops) / tops)).sum(axis=1).max(axis=0)
    significance = sigmas.sum(axis=0) / np.sqrt(np.maximum(in_band.sum(axis=0), 1))
    near = np.abs(SHIFTS) < NEAR
    score = np.where(near, evidence, evidence - FAR_PENALTY)
    best = int(score.argmax())
    # Between modes as broad as a damper makes them, the next match starts further off.
    breadth = 2 * float(np.median(widths_hz / ratios) / string_hz) if len(index) else 0
    others = np.abs(SHIFTS - SHIFTS[best]) > max(NEAR, breadth)
    count = max(int(in_band[:, best].sum()), 1)
    usual = in_band[:, best] & (chance[:, 0] > USUALLY)
    sure = (
        score[best] >= min(EVIDENCE_PER_MODE * count, ENOUGH)
        and score[best] - score[others].max() >= MARGIN
        and evidence[best] > evidence[others].max()
        and significance[best] >= SIGNIFICANT
        # Of two or three modes, one alone may be another mode of a much lower force.
        and (count > LEAST_MODES or np.all(sigmas[usual, best] > SHOWS))
    )
    far = int(np.where(near, -np.inf, evidence).argmax())
    rival = evidence[far] >= max(evidence[near].max() + MARGIN, RIVAL) and significance[far] >= SIGNIFICANT

    reach = np.maximum(widths_hz, 1.5 * spectrum.bin_hz) / places_hz[:, best]
    information = (signature.reliability[index] * sigmas[:, best].clip(0) ** 2) / reach**2 + 1e-9
    shift = _centroid(contrast, reach, information, SHIFTS[best]) if len(index) else SHIFTS[best]
    return Match(
        log_hz=math.log(string_hz) + float(shift),
        std=(information.sum() + 1) ** -0.5,
        sure=bool(sure),
        rival=bool(rival),
        significance=float(significance[np.abs(SHIFTS).argmin()]),
    )


def _centroid(contrast: Floats, reach: Floats, information: Floats, shift: float) -> float:
    """Move ``shift`` to the modes' mean centre of power, since a line may be too coarse or too flat to show a top."""
    floor = 1e-9 * (np.abs(SHIFTS - shift) < NEAR)
    power = np.expm1(contrast).clip(0)
    for _ in range(3):
        excess = power * (1 - ((SHIFTS - shift) / (1.5 * reach[:, None])) ** 2).clip(0) + floor
        shift = information @ (excess @ SHIFTS / excess.sum(axis=1)) / information.sum()
    return shift


def _contrast(spectrum: PowerSpectrum, width: int, spacing_hz: float) -> tuple[Floats, Floats]:
    """Return how far a line of ``width`` bins at each bin stands out, and the share of the bins where one does more."""
    log_power = np.log(uniform_filter1d(uniform_filter1d(spectrum.values, width), width // 2 | 1).clip(1e-30))
    contrast = log_power - uniform_filter1d(log_power, max(round(spacing_hz / spectrum.bin_hz), 4 * width) | 1)
    rank = np.empty(len(contrast))
    block = math.ceil(RANK_SPACINGS * spacing_hz / spectrum.bin_hz)
    for first in range(0, len(contrast), block):
        around = np.sort(contrast[max(first - block, 0) : first + 2 * block])
        rank[first : first + block] = 1 - (np.searchsorted(around, contrast[first : first + block]) + 0.5) / len(around)
    return contrast, rank
