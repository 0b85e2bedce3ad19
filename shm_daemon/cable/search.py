"""The cold start: find a cable's modes in a recording, with no more than a hint of where they are.

Reads the mode numbers of a running lock afresh, from the spectrum that has accumulated since it was made.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.cable import fitting
from shm_daemon.cable.fitting import MAX_MODES, MODES
from shm_daemon.cable.lock import Lock, top_mode_for
from shm_daemon.cable.matching import match
from shm_daemon.cable.modal_model import ModalModel
from shm_daemon.cable.numbering import CONVINCING, LEAST_CYCLES, LEAST_MODES, Numbering, number_modes
from shm_daemon.cable.power import CLEAR, AccumulatedSpectrum, Peaks, PowerSpectrum, find_peaks, power_along
from shm_daemon.cable.ridge import Comb, Ridges
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import Recording
from shm_daemon.model import mechanics
from shm_daemon.model.events import Candidate, Findings
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Integers

PATH_REACH = (0.3, 0.3)  # In log frequency. The first path stays this close to the fundamental that the peaks give.
BLIND_MODES = 16  # Teeth of the comb that looks for a path before any numbering is known.
BLIND_SPACING = 0.7  # In log frequency, between the ranges that it tries.
# A path that is free to wander can line noise up into a comb. So, per unit of log frequency that it moves,
PEAK_HANDICAP = 50.0  # each peak loses this much strength
EVIDENCE_HANDICAP = 12.0  # and the numbering this much evidence.
PROMISING = 0.0  # Evidence from which a doubtful numbering is worth following to see whether it firms up.
UNNUMBERED_WEIGHT = 0.35  # In the first comb, of a mode that made no peak. A changing force may have smeared it.
PEAKS_SHOWN = 10  # The tallest are enough for an engineer to read, or to compare with a hand-held meter's.


@dataclass(frozen=True)
class Guess:
    """A first ``path`` and the blank ``signature`` whose ``modes`` it follows, on the numbering's ``evidence``."""

    path: FrequencyTrack
    signature: Signature
    modes: Integers
    evidence: float


def search(recording: Recording, cable: Cable) -> Guess | str:
    """Return a first guess whose mode numbering is beyond doubt, or the reason code for having none.

    A changing force smears the modes, and all by the same factor. So where the plain spectrum does not settle the
    numbering, any path that follows some of the modes sharpens all of them, whatever it takes their numbers to be.
    """
    lowest, highest = fitting.range_hz(cable)
    lowest = max(lowest, LEAST_CYCLES / max(recording.end - recording.start, 1e-9))
    highest = min(highest, float(recording.nyquist_hz.max()) / (1 if cable.known_modes else LEAST_MODES))
    if lowest >= highest:
        return "too_short" if highest > fitting.range_hz(cable)[0] else "rate_too_low"

    best = read_modes(recording, FrequencyTrack.steady(math.sqrt(lowest * highest)), cable)
    if best is None or best.doubt:
        plain = best
        teeth = np.arange(1.0, BLIND_MODES + 1)
        for around_hz in np.exp(np.arange(math.log(lowest) + BLIND_SPACING / 2, math.log(highest), BLIND_SPACING)):
            ridges = Ridges(recording, recording.start, around_hz, BLIND_MODES * math.exp(BLIND_SPACING / 2))
            path = ridges.follow(Comb(teeth, teeth, np.ones(BLIND_MODES), near=0.0), (0.65 * BLIND_SPACING,) * 2)
            # Such a path can carry any line to a known frequency, which therefore proves nothing here.
            other = read_modes(recording, path, replace(cable, known_modes=()))
            if other and (best is None or other.evidence > best.evidence):
                best = other
        if best is None or best.evidence < PROMISING:
            return (plain and plain.doubt) or "no_modes"

    if best.string_hz < lowest:
        return "too_short"
    guess = _follow(recording, cable, best)
    sharpened = read_modes(recording, guess.path, cable)
    if sharpened is None:
        return best.doubt or guess
    if not agrees(sharpened, guess.signature.ladder, mean_hz(guess.path, recording)):
        # The sharper spectrum shows more, so it may overrule the first reading but is never overruled by it.
        if sharpened.evidence < min(CONVINCING, best.evidence / 2):
            return best.doubt or guess
        if sharpened.doubt or sharpened.evidence < best.evidence or sharpened.string_hz < lowest:
            return "ambiguous_modes"
    elif sharpened.doubt or (sharpened.evidence < best.evidence and not best.doubt):
        return (best.doubt and sharpened.doubt) or guess
    return _follow(recording, cable, sharpened)


def aligned(guess: Guess, signature: Signature, recording: Recording) -> FrequencyTrack:
    """Return the path on which a known ``signature`` meets the peaks that ``guess`` follows.

    The two may put the same peaks at string frequencies some percent apart, which is a whole high mode's spacing.
    """
    string_hz, index = guess.path.usual_hz, guess.modes - 1
    ratios = guess.signature.ladder.rungs(string_hz).ratios / signature.ladder.rungs(string_hz).ratios
    path = guess.path.scaled(float(np.median(np.log(ratios[index]))) if len(index) else 0.0)
    log_hz = math.log(mean_hz(path, recording))
    found = match(power_along(recording, path, signature.cable, recording.start), signature, log_hz)
    return path.scaled(found.log_hz - log_hz) if found.sure and signature.suits(math.exp(found.log_hz)) else path


def read_modes(recording: Recording, path: FrequencyTrack, cable: Cable) -> Numbering | None:
    """Number the peaks of the spectrum in ``path``'s θ coordinates. Frequencies are means over the recording."""
    return read_spectrum(power_along(recording, path, cable, recording.start), cable, path.travel)[1]


def read_spectrum(
    spectrum: PowerSpectrum, cable: Cable, travel: float = 0.0, handicap: float = 0.0
) -> tuple[Peaks, Numbering | None]:
    """Find and number the peaks of a ``spectrum`` that was taken along a path with this ``travel``."""
    peaks = find_peaks(spectrum, PEAK_HANDICAP * travel)
    handicap += min(EVIDENCE_HANDICAP * travel, CONVINCING)
    return peaks, number_modes(peaks, cable, handicap) if len(peaks.strength) else None


def mean_hz(path: FrequencyTrack, recording: Recording) -> float:
    """Return the string frequency at which `read_modes` sees the modes along ``path``."""
    return Theta(path, recording.start, recording.end).mean_hz


def agrees(numbering: Numbering, ladder: ModalModel, string_hz: float) -> bool:
    """Say whether ``ladder`` at ``string_hz`` gives most of the peaks the numbers that ``numbering`` does."""
    low = numbering.modes <= max(MAX_MODES // 2, numbering.modes.min(initial=1) + 4)
    nearest = np.abs(numbering.frequency_hz[low, None] - string_hz * ladder.rungs(string_hz).ratios).argmin(axis=1) + 1
    return bool(2 * np.count_nonzero(nearest == numbering.modes[low]) > len(nearest))


def findings_of(spectrum: PowerSpectrum, peaks: Peaks, numbering: Numbering | None, cable: Cable) -> Findings:
    """Return what to tell the engineer of a ``spectrum`` that gave no force."""
    clear = np.flatnonzero(peaks.strength >= CLEAR)
    tallest = np.sort(clear[np.argsort(-peaks.prominence[clear])[:PEAKS_SHOWN]])
    readings = (
        Candidate(string_hz, float(mechanics.string_force_kn(cable, string_hz)), modes)
        for string_hz, modes in (numbering.readings if numbering and len(clear) else ())
    )
    return Findings(spectrum.seconds, tuple(peaks.frequency_hz[tallest].tolist()), tuple(readings))


def _follow(recording: Recording, cable: Cable, numbering: Numbering) -> Guess:
    """Follow the comb that ``numbering`` gives through the recording."""
    signature = Signature.blank(cable, numbering)
    rungs = signature.ladder.rungs(signature.string_hz)
    top_mode = top_mode_for(numbering.modes)
    ridges = Ridges(recording, recording.start, signature.string_hz, rungs.ratios[top_mode - 1])
    weights = np.where(np.isin(MODES, numbering.modes), 1.0, UNNUMBERED_WEIGHT)
    path = ridges.follow(Comb(rungs.ratios[:top_mode], rungs.slopes[:top_mode], weights[:top_mode]), PATH_REACH)
    return Guess(path, signature, numbering.modes[numbering.modes <= MAX_MODES], numbering.evidence)


CERTAIN = 12.0  # A lock made on less evidence than this is dropped unless fresh data read the same way.
RECHECK_WINDOWS = (0.75, 30.0)  # The numbering is read afresh after this much new data, tripling while it holds,
RECHECK_SHIFT = 0.06  # and at once when the log frequency has moved this far since
RECHECK_HALF_WAY = 1.7  # or when so much power shows half-way between the lines,
RECHECK_VOICES = 0.65  # or when the lines that are heard have dwindled to this share.
RECHECK_EVIDENCE = 7.0  # Each so much evidence beyond certainty puts the first reading off by a factor of e.


class Recheck:
    """Watches a ``lock`` that was made on ``evidence``.

    One that is ``confirmed`` stands until it is contradicted, so one loud mode can keep it; any other needs support.
    One that is not ``proved`` contradicts a signature, and needs fresh data to be convincing on their own.
    """

    def __init__(self, lock: Lock, evidence: float, proved: bool = True) -> None:
        self.confirmed, self.proved = proved and evidence >= CERTAIN, proved
        self._t, self._string_hz, self._voices = lock.end, lock.path.usual_hz, lock.voices
        self._windows = _first_recheck(evidence, self._string_hz) if proved else RECHECK_WINDOWS[0]
        self._unit_hz = self._string_hz
        self._spectrum = AccumulatedSpectrum(lock.end, self._unit_hz)

    def passed(self, lock: Lock, recording: Recording) -> Lock | None:
        """Read the numbering afresh if that is due. Returns the lock unless the reading speaks against it."""
        signature, string_hz, spectrum = lock.signature, lock.path.usual_hz, self._spectrum
        age = abs(recording.end - self._t) / (recording.end - recording.start)
        moved = abs(math.log(string_hz / self._string_hz)) > RECHECK_SHIFT
        suspect = self.confirmed and (lock.half_way > RECHECK_HALF_WAY or lock.voices < RECHECK_VOICES * self._voices)
        due = age >= (RECHECK_WINDOWS[0] / 4 if moved or suspect else self._windows)
        new_s = recording.end - max(spectrum.end, recording.start)
        if moved or new_s < 0:
            self._unit_hz, self._spectrum = string_hz, AccumulatedSpectrum(recording.end, string_hz)
        elif recording.end - spectrum.end >= spectrum.segment_s or (due and new_s * string_hz >= LEAST_CYCLES):
            spectrum.add(recording, lock.path, signature.cable, self._unit_hz)
        if not due:
            return lock

        cable = signature.hinted(string_hz) if self.confirmed else signature.cable
        # What has just changed shows in the window alone, and older data would outvote it.
        peaks = None
        if moved or suspect or self._spectrum.end == self._spectrum.start:
            numbering, at_hz = read_modes(recording, lock.path, cable), mean_hz(lock.path, recording)
        else:
            (peaks, numbering), at_hz = read_spectrum(spectrum.whole(), cable, lock.path.travel), self._unit_hz
        evidence = numbering.evidence if numbering else -math.inf
        agreed = numbering is not None and agrees(numbering, signature.ladder, at_hz)
        if (not agreed and evidence > CONVINCING) or not (self.confirmed or (agreed and evidence > 0)):
            return None
        self._t, self._string_hz = recording.end, string_hz
        self.confirmed = self.proved = self.proved or evidence > CONVINCING
        if self.proved:
            self._windows = min(3 * self._windows, RECHECK_WINDOWS[1])
        if not (numbering and agreed):
            return lock
        self._voices = lock.voices
        signature = replace(signature, certain=signature.certain or evidence >= CERTAIN)
        if peaks and not numbering.doubt:
            signature, log_scale = signature.learn_peaks(at_hz, numbering, peaks)
            lock = replace(lock, path=lock.path.scaled(log_scale))
        return replace(lock, signature=signature, top_mode=max(lock.top_mode, top_mode_for(numbering.modes)))


def _first_recheck(evidence: float, string_hz: float) -> float:
    """Return how many windows of new data a lock made on ``evidence`` may go before its numbering is read again."""
    soonest, latest = RECHECK_WINDOWS
    windows = min(soonest * math.exp(min(max(evidence - CERTAIN, 0) / RECHECK_EVIDENCE, 10)), latest / 2)
    # Cables that start together must not all read again together. The frequency's last digits part them.
    return windows * (1 + 1e3 * math.log(string_hz) % 1)
