"""The search for a cable's modes in one recording, with no more than a hint of where they are.

It gives the initial guess θ₀, which the paper takes as given.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.cable.averaging import match_signature
from shm_daemon.cable.candidates import LEAST_CYCLES
from shm_daemon.cable.faults import may_be_sidebands
from shm_daemon.cable.fitting import MODES
from shm_daemon.cable.lock import top_mode_for
from shm_daemon.cable.modal_model import ModalModel
from shm_daemon.cable.numbering import CONVINCING, LEAST_MODES, Numbering, number_modes
from shm_daemon.cable.power import CLEAR_PEAK, Peaks, PowerSpectrum, find_peaks, power_along
from shm_daemon.cable.priors import search_range_hz
from shm_daemon.cable.ridge import Comb, Spectrogram
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import Recording
from shm_daemon.model import mechanics
from shm_daemon.model.events import Candidate, Findings
from shm_daemon.model.mechanics import MAX_MODES, Cable
from shm_daemon.util.arrays import Integers

TRACK_REACH = (0.3, 0.3)  # In log frequency. The first track stays this close to the fundamental that the peaks give.
BLIND_MODES = 16  # Teeth of the comb that looks for a track before any numbering is known.
BLIND_SPACING = 0.7  # In log frequency, between the ranges that it tries.
# A track that is free to wander can line noise up into a comb. So, per unit of log frequency that it moves,
PEAK_HANDICAP = 50.0  # each peak loses this much strength
EVIDENCE_HANDICAP = 12.0  # and the numbering this much evidence.
PROMISING = 0.0  # Evidence from which a doubtful numbering is worth following to see whether it firms up.
UNNUMBERED_WEIGHT = 0.35  # In the first comb, of a mode that made no peak. A changing force may have smeared it.
PEAKS_SHOWN = 10  # The tallest are enough for an engineer to read, or to compare with a hand-held meter's.


@dataclass(frozen=True)
class InitialGuess:
    """A first frequency ``track``, and the blank ``signature`` whose ``modes`` it follows, from a ``numbering``."""

    track: FrequencyTrack
    signature: Signature
    modes: Integers
    numbering: Numbering


def search(recording: Recording, cable: Cable) -> InitialGuess | str:
    """Return an initial guess whose mode numbering is beyond doubt, or the reason code for having none."""
    slackest_hz, tightest_hz = search_range_hz(cable)
    needed_modes = 1 if cable.known_modes else LEAST_MODES
    lowest_hz = max(slackest_hz, LEAST_CYCLES / max(recording.end - recording.start, 1e-9))
    highest_hz = min(tightest_hz, float(recording.nyquist_hz.max()) / needed_modes)
    if lowest_hz >= highest_hz:
        return "too_short" if highest_hz > slackest_hz else "rate_too_low"

    plain = number_along(recording, FrequencyTrack.steady(math.sqrt(lowest_hz * highest_hz)), cable)
    best = plain
    if best is None or best.doubt:
        for other in _blind_numberings(recording, cable, lowest_hz, highest_hz):
            if best is None or other.evidence > best.evidence:
                best = other
        if best is None or best.evidence < PROMISING:
            return plain.doubt if plain and plain.doubt else "no_modes"
    if best.string_hz < lowest_hz:
        return "too_short"
    return _confirm(recording, cable, best, lowest_hz)


def _blind_numberings(recording: Recording, cable: Cable, lowest_hz: float, highest_hz: float) -> Iterator[Numbering]:
    """Yield the numberings along the tracks that an evenly spaced comb finds in each part of the range.

    A changing force smears the modes, and all by the same factor. So any track that follows some of the modes
    sharpens all of them, whatever it takes their numbers to be.
    """
    teeth = np.arange(1.0, BLIND_MODES + 1)
    comb = Comb(ratios=teeth, slopes=teeth, weights=np.ones(BLIND_MODES), near=0.0)
    top_ratio = BLIND_MODES * math.exp(BLIND_SPACING / 2)
    reach = 0.65 * BLIND_SPACING
    # Such a track can carry any line to a known frequency, which therefore proves nothing here.
    cable = replace(cable, known_modes=())
    for around_hz in np.exp(np.arange(math.log(lowest_hz) + BLIND_SPACING / 2, math.log(highest_hz), BLIND_SPACING)):
        track = Spectrogram(recording, recording.start, around_hz, top_ratio).follow(comb, (reach, reach))
        if numbering := number_along(recording, track, cable):
            yield numbering


def _confirm(recording: Recording, cable: Cable, first: Numbering, lowest_hz: float) -> InitialGuess | str:
    """Number the sharper spectrum along the track of the ``first`` numbering's modes, and choose between the two.

    The sharper spectrum shows more, so it may overrule the first numbering but is never overruled by it.
    """
    guess = _guess_from(recording, cable, first)
    first_outcome = first.doubt or guess
    sharper = number_along(recording, guess.track, cable)
    if sharper is None:
        return first_outcome
    if not agrees(sharper, guess.signature.modal_model, mean_hz(guess.track, recording)):
        if sharper.evidence < min(CONVINCING, first.evidence / 2):
            return first_outcome
        if sharper.doubt or sharper.evidence < first.evidence or sharper.string_hz < lowest_hz:
            return "ambiguous_modes"
    elif "sidebands" in (first.doubt, sharper.doubt):
        return "sidebands"
    elif first.doubt:
        if sharper.doubt:
            return sharper.doubt
    elif sharper.doubt or sharper.evidence < first.evidence:
        return guess
    return _guess_from(recording, cable, sharper)


def aligned(guess: InitialGuess, signature: Signature, recording: Recording) -> FrequencyTrack:
    """Return the track on which a known ``signature`` meets the peaks that ``guess`` follows.

    The two may put the same peaks at string frequencies some percent apart, which is a whole high mode's spacing.
    """
    string_hz = guess.track.usual_hz
    index = guess.modes - 1
    ratios = guess.signature.modal_model.modes_at(string_hz).ratios / signature.modal_model.modes_at(string_hz).ratios
    track = guess.track.scaled(float(np.median(np.log(ratios[index]))) if len(index) else 0.0)
    log_hz = math.log(mean_hz(track, recording))
    found = match_signature(power_along(recording, track, signature.cable, recording.start), signature, log_hz)
    if found.sure and signature.suits(math.exp(found.log_hz)):
        return track.scaled(found.log_hz - log_hz)
    return track


def number_along(recording: Recording, track: FrequencyTrack, cable: Cable) -> Numbering | None:
    """Number the peaks of the spectrum in ``track``'s θ coordinates. Frequencies are means over the recording."""
    spectrum = power_along(recording, track, cable, recording.start)
    _, numbering = number_spectrum(spectrum, recording, cable, track.travel)
    return numbering


def number_spectrum(
    spectrum: PowerSpectrum, recording: Recording, cable: Cable, travel: float = 0.0, handicap: float = 0.0
) -> tuple[Peaks, Numbering | None]:
    """Find and number the peaks of a ``spectrum`` that ends with ``recording``, along a track of this ``travel``."""
    peaks = find_peaks(spectrum, PEAK_HANDICAP * travel)
    handicap += min(EVIDENCE_HANDICAP * travel, CONVINCING)
    numbering = number_modes(peaks, cable, handicap) if len(peaks.strength) else None
    if numbering and numbering.evidence >= CONVINCING and may_be_sidebands(numbering, recording, cable):
        numbering = replace(numbering, doubt="sidebands")
    return peaks, numbering


def mean_hz(track: FrequencyTrack, recording: Recording) -> float:
    """Return the string frequency at which the modes appear in a spectrum taken along ``track``."""
    return Theta(track, recording.start, recording.end).mean_hz


def agrees(numbering: Numbering, model: ModalModel, string_hz: float) -> bool:
    """Say whether ``model`` at ``string_hz`` gives most of the peaks the numbers that ``numbering`` does."""
    low = numbering.modes <= max(MAX_MODES // 2, numbering.modes.min(initial=1) + 4)
    nearest = (
        np.abs(numbering.frequency_hz[low, None] - string_hz * model.modes_at(string_hz).ratios).argmin(axis=1) + 1
    )
    return bool(2 * np.count_nonzero(nearest == numbering.modes[low]) > len(nearest))


def findings_of(spectrum: PowerSpectrum, peaks: Peaks, numbering: Numbering | None, cable: Cable) -> Findings:
    """Return what to tell the engineer of a ``spectrum`` that gave no force."""
    clear = np.flatnonzero(peaks.strength >= CLEAR_PEAK)
    tallest = np.sort(clear[np.argsort(-peaks.prominence[clear])[:PEAKS_SHOWN]])
    candidates = (
        Candidate(string_hz, float(mechanics.string_force_kn(cable, string_hz)), modes)
        for string_hz, modes in (numbering.candidates if numbering and len(clear) else ())
    )
    return Findings(spectrum.seconds, tuple(peaks.frequency_hz[tallest].tolist()), tuple(candidates))


def _guess_from(recording: Recording, cable: Cable, numbering: Numbering) -> InitialGuess:
    """Follow the comb that ``numbering`` gives through the recording."""
    signature = Signature.blank(cable, numbering)
    mode_ratios = signature.modal_model.modes_at(signature.string_hz)
    top_mode = top_mode_for(numbering.modes)
    spectrogram = Spectrogram(recording, recording.start, signature.string_hz, mode_ratios.ratios[top_mode - 1])
    weights = np.where(np.isin(MODES, numbering.modes), 1.0, UNNUMBERED_WEIGHT)
    track = spectrogram.follow(
        Comb(mode_ratios.ratios[:top_mode], mode_ratios.slopes[:top_mode], weights[:top_mode]), TRACK_REACH
    )
    return InitialGuess(track, signature, numbering.modes[numbering.modes <= MAX_MODES], numbering)
