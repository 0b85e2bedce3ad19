"""Acquiring a lock, from one window or from an accumulated spectrum.

Both ways number the peaks, refuse what a sensor's fault could have made, and then choose the signature to go on with.
"""

import math
from dataclasses import replace

from shm_daemon.cable.faults import adds_sidebands, without_distorted
from shm_daemon.cable.lock import Lock, Solved, solve
from shm_daemon.cable.numbering import Numbering
from shm_daemon.cable.power import Peaks
from shm_daemon.cable.priors import has_hint
from shm_daemon.cable.recheck import CERTAIN
from shm_daemon.cable.scale import Scale
from shm_daemon.cable.search import InitialGuess, aligned, search
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.distortion import is_interleaved
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.mechanics import Cable, nominal_hz
from shm_daemon.util.arrays import Integers

SAME_FREQUENCY = 0.03  # In log frequency. Two estimates this close bear each other's numbering out.
AS_EXPECTED = 0.1  # In log frequency. Among a sensor's harmonics, only a numbering this near the expected one is taken.


class KnownSignatures:
    """The signatures that a cable has had, and what they say of a new numbering.

    ``kept`` holds the present one, and perhaps the one from before the last great change of force.
    """

    def __init__(self, cable: Cable) -> None:
        self.cable = cable
        self.kept: list[Signature] = []

    @property
    def present(self) -> Signature | None:
        return self.kept[0] if self.kept else None

    def keep(self, signature: Signature) -> None:
        """Make ``signature`` the present one. A certain one at another force stays behind it."""
        others = [each for each in self.kept if each.certain and not each.suits(signature.string_hz)]
        self.kept = [signature, *others[:1]]

    def near(self, string_hz: float) -> Signature | None:
        """Return the signature that suits ``string_hz``, if one does."""
        return next((each for each in self.kept if each.suits(string_hz)), None)

    def hinted_cable(self, string_hz: float | None = None) -> Cable:
        """Return the cable with the present signature as its hint, moved to ``string_hz`` if that is given."""
        if self.present is None:
            return self.cable
        return self.present.hinted(string_hz or self.present.string_hz)

    def expect(self, string_hz: float) -> bool:
        """Say whether ``string_hz`` is near the present signature's, or else near what the engineer has given."""
        cable = self.hinted_cable()
        return has_hint(cable) and abs(math.log(string_hz / nominal_hz(cable))) < AS_EXPECTED

    def contradict(self, string_hz: float) -> bool:
        """Say whether ``string_hz`` takes the known peaks for other modes, and no signature has ever been there."""
        present = self.present
        if present is None or self.near(string_hz):
            return False
        return (present.certain or present.scale.settled) and present.is_whole_factor_from(string_hz)

    def are_copied_in(self, numbering: Numbering) -> bool:
        """Say whether ``numbering`` may be of the present signature's modes and their sidebands."""
        present = self.present
        return present is not None and adds_sidebands(numbering, present, present.string_hz)

    def choose(self, new: Signature, string_hz: float, modes: Integers, evidence: float) -> Signature | str:
        """Return the signature for ``modes`` found at ``string_hz``: a known one, or else the ``new`` one.

        Returns a reason code if the present signature rules the numbering out.
        """
        if present := self.present:
            if self.contradict(string_hz) and string_hz > present.string_hz:
                return "contradicts_signature"  # No cable carries four times its force, and harmonics look just so.
            if not present.is_shown_by(modes):
                return "too_few_modes"
        return self.adopt(self.near(string_hz) or new, evidence)

    def adopt(self, signature: Signature, evidence: float) -> Signature:
        """Return ``signature`` without the search's hints, as numbered on this ``evidence``."""
        model = replace(signature.modal_model, cable=self.cable)
        return replace(signature, modal_model=model, certain=signature.certain or evidence >= CERTAIN)


def cold_start(
    window: Window, recording: Recording, known: KnownSignatures, hint_hz: float | None
) -> tuple[Solved, float] | str:
    """Solve a window with no lock to go by. Returns it with the evidence for its numbering, or a reason code."""
    guess = _vetted_guess(recording, known, hint_hz)
    if isinstance(guess, str):
        return guess
    string_hz = guess.track.usual_hz
    signature = known.choose(guess.signature, string_hz, guess.modes, guess.numbering.evidence)
    if isinstance(signature, str):
        return signature
    track = aligned(guess, signature, recording) if signature.cycles else guess.track

    # A certain numbering overrules a signature that never was certain.
    former = known.near(string_hz)
    shift = math.log(string_hz / track.usual_hz)
    if former and not former.certain and guess.numbering.evidence >= CERTAIN and abs(shift) > SAME_FREQUENCY:
        start = Lock.first(guess.track, known.adopt(guess.signature, guess.numbering.evidence), guess.modes)
        outcome = _solve_renumbered(window, recording, start, former.scale, shift)
    else:
        outcome = solve(window, recording, Lock.first(track, signature, guess.modes))
    return outcome if isinstance(outcome, str) else (outcome, guess.numbering.evidence)


def signature_from_peaks(
    window: Window, recording: Recording, known: KnownSignatures, peaks: Peaks, numbering: Numbering
) -> Signature | str | None:
    """Return the signature for an accumulated spectrum's ``peaks``, a reason code, or None if more modes must show."""
    any_distorted = without_distorted(recording) is not recording
    if any_distorted and not known.expect(numbering.string_hz):
        return "distorted"
    if known.are_copied_in(numbering):
        return "sidebands"
    blank = Signature.blank(known.cable, numbering)
    new, _ = blank.learn_peaks(blank.string_hz, numbering, peaks)
    signature = known.choose(new, new.string_hz, numbering.modes, numbering.evidence)
    if isinstance(signature, str):
        return None if signature == "too_few_modes" else signature
    start = Lock.first(FrequencyTrack.steady(new.string_hz), signature, numbering.modes)
    if solve(window, recording, start) == "steady_tones":
        return "steady_tones"
    return replace(signature, string_hz=new.string_hz, faint_share=1.0)


def _vetted_guess(recording: Recording, known: KnownSignatures, hint_hz: float | None) -> InitialGuess | str:
    """Search for the modes, and refuse a guess that a fault of the sensors could have made."""
    if not recording.channels:
        return "no_signal"
    if any(map(is_interleaved, recording.channels)):
        return "interleaved"
    undistorted = without_distorted(recording)
    guess = search(undistorted or recording, known.hinted_cable(hint_hz))
    if isinstance(guess, str):
        return guess
    if undistorted is None and not known.expect(guess.track.usual_hz):
        return "distorted"
    if known.are_copied_in(guess.numbering):
        return "sidebands"
    if known.contradict(guess.track.usual_hz) and all(each.held > 1 for each in recording.channels):
        return "contradicts_signature"  # Values that are each sent twice halve every frequency.
    return guess


def _solve_renumbered(window: Window, recording: Recording, start: Lock, scale: Scale, shift: float) -> Solved | str:
    """Solve under new mode numbers, which move the log frequency by ``shift``, and keep the former ``scale``.

    The same peaks under better numbers are no change of force, and come in as a revision of the scale.
    """
    outcome = solve(window, recording, start)
    if isinstance(outcome, str):
        return outcome
    estimate, lock = outcome
    drift = scale.drift + math.log(lock.track.usual_hz / start.track.usual_hz) + shift
    signature = replace(lock.signature, scale=Scale(scale.stiffness_knm2, drift))
    return Solved(estimate, replace(lock, signature=signature))
