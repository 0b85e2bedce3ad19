"""The cold start: find a cable's modes in a recording, with no more than a hint of where they are."""

import math
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Integers
from shm_daemon.cable import expectation, mechanics
from shm_daemon.cable.fitting import MAX_MODES
from shm_daemon.cable.ladder import Ladder
from shm_daemon.cable.levelling import levelling_gain
from shm_daemon.cable.lock import top_mode_for
from shm_daemon.cable.numbering import CONVINCING, LEAST_CYCLES, Numbering, number_modes
from shm_daemon.cable.path import Path, Theta
from shm_daemon.cable.peaks import find_peaks
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.recording import Recording
from shm_daemon.cable.ridge import Comb, Ridges
from shm_daemon.cable.spectrum import Spectrum

PATH_REACH = (0.3, 0.3)  # In log frequency. The first path stays this close to the fundamental that the peaks give.
BLIND_MODES = 16  # Teeth of the comb that looks for a path before any numbering is known.
BLIND_SPACING = 0.7  # In log frequency, between the ranges that it tries.
# A path that is free to wander can line noise up into a comb. So, per unit of log frequency that it moves,
PEAK_HANDICAP = 50.0  # each peak loses this much strength
EVIDENCE_HANDICAP = 12.0  # and the numbering this much evidence.
PROMISING = 0.0  # Evidence from which a doubtful numbering is worth following to see whether it firms up.


@dataclass(frozen=True)
class Guess:
    """A first ``path`` and the ``ladder`` whose ``modes`` it follows, on the numbering's ``evidence``."""

    path: Path
    ladder: Ladder
    modes: Integers
    evidence: float


def search(recording: Recording, cable: Cable) -> Guess | str:
    """Return a first guess whose mode numbering is beyond doubt, or the reason code for having none.

    A changing force smears the modes, and all by the same factor. So where the plain spectrum does not settle the
    numbering, any path that follows some of the modes sharpens all of them, whatever it takes their numbers to be.
    """
    lowest, highest = expectation.range_hz(cable)
    lowest = max(lowest, LEAST_CYCLES / max(recording.end - recording.start, 1e-9))
    highest = min(highest, float(recording.nyquist_hz.max()) / 3)
    if lowest >= highest:
        return "too_short" if highest > expectation.range_hz(cable)[0] else "rate_too_low"

    best = read_modes(recording, Path.steady(math.sqrt(lowest * highest)), cable)
    if best is None or best.doubt:
        plain = best
        teeth = np.arange(1.0, BLIND_MODES + 1)
        for around_hz in np.exp(np.arange(math.log(lowest) + BLIND_SPACING / 2, math.log(highest), BLIND_SPACING)):
            ridges = Ridges(recording, recording.start, around_hz, BLIND_MODES * math.exp(BLIND_SPACING / 2))
            path = ridges.follow(Comb(teeth, teeth, teeth > 0, near=0.0), (0.65 * BLIND_SPACING,) * 2)
            other = read_modes(recording, path, cable)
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
    if not agrees(sharpened, guess.path, guess.ladder, recording):
        # The sharper spectrum shows more, so it may overrule the first reading but is never overruled by it.
        if sharpened.evidence < min(CONVINCING, best.evidence / 2):
            return best.doubt or guess
        if sharpened.doubt or sharpened.evidence < best.evidence or sharpened.string_hz < lowest:
            return "ambiguous_modes"
    elif sharpened.doubt or (sharpened.evidence < best.evidence and not best.doubt):
        return (best.doubt and sharpened.doubt) or guess
    return _follow(recording, cable, sharpened)


def read_modes(recording: Recording, path: Path, cable: Cable) -> Numbering | None:
    """Number the peaks of the spectrum in ``path``'s θ coordinates. Frequencies are means over the recording."""
    theta = Theta(path, recording.start, recording.end)
    top_hz = min(float(recording.nyquist_hz.max()), MAX_MODES / 2 * expectation.range_hz(cable)[1])
    per_cycle = 2 * top_hz / theta.lowest_hz
    times = theta.grid(per_cycle)
    signals, coverage = recording.read(times, top_hz), recording.coverage(times)
    spectrum = Spectrum.of(signals * levelling_gain(signals, coverage), coverage, per_cycle)
    bin_hz = np.arange(int(0.9 * top_hz / theta.mean_hz * spectrum.cycles)) * theta.mean_hz / spectrum.cycles
    travel = path.travel
    peaks = find_peaks(spectrum, bin_hz < 0.9 * recording.nyquist_hz[:, None], theta.mean_hz, PEAK_HANDICAP * travel)
    return number_modes(peaks, cable, min(EVIDENCE_HANDICAP * travel, CONVINCING)) if len(peaks.strength) else None


def agrees(numbering: Numbering, path: Path, ladder: Ladder, recording: Recording) -> bool:
    """Say whether ``ladder`` along ``path`` gives most of the peaks the numbers that ``numbering`` does."""
    mean_hz = Theta(path, recording.start, recording.end).mean_hz
    low = numbering.modes <= max(MAX_MODES // 2, numbering.modes.min(initial=1) + 4)
    nearest = np.abs(numbering.frequency_hz[low, None] - mean_hz * ladder.rungs(mean_hz).ratios).argmin(axis=1) + 1
    return bool(2 * np.count_nonzero(nearest == numbering.modes[low]) > len(nearest))


def _follow(recording: Recording, cable: Cable, numbering: Numbering) -> Guess:
    """Turn a numbering into the cable's own mechanics, and follow that comb through the recording."""
    string_hz, stiffness = numbering.string_hz, cable.bending_stiffness_knm2 or 0.0
    # The numbering knows pinned ends only, so its fundamental is too high for a clamped cable.
    for _ in range(3):
        if numbering.free:
            stiffness = numbering.stretch / mechanics.inharmonicity(cable, string_hz, 1.0)
        ratios = mechanics.mode_ratios(cable, string_hz, numbering.modes, stiffness)
        string_hz = float(np.median(numbering.frequency_hz / ratios))
    ladder = Ladder(cable, stiffness)
    rungs = ladder.rungs(string_hz)
    top_mode = top_mode_for(numbering.modes)
    ridges = Ridges(recording, recording.start, string_hz, rungs.ratios[top_mode - 1])
    path = ridges.follow(Comb.of(rungs, top_mode, numbering.modes), PATH_REACH)
    return Guess(path, ladder, numbering.modes[numbering.modes <= MAX_MODES], numbering.evidence)
