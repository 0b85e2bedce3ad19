"""The paper's Example 2: the force from chosen modes only, to set beside that from all of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_daemon.cable.modal_model import ModalModel, ModeRatios
from shm_daemon.cable.refinement import refine
from shm_daemon.cable.search import search
from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Floats

ITERATIONS = 3


def force_from_modes(
    cable: Cable, records: Sequence[Floats], rate_hz: float, modes: Sequence[int]
) -> tuple[Floats, Floats]:
    """Return times and forces from one window over the whole of ``records``, in which only ``modes`` count.

    Every choice of modes starts from the same steady frequency, so none is helped by the others.
    """

    class Chosen(ModalModel):
        """A modal model that trusts the chosen modes and no others."""

        def modes_at(self, string_hz: float) -> ModeRatios:
            mode_ratios = super().modes_at(string_hz)
            return replace(mode_ratios, trusted=np.isin(1 + np.arange(len(mode_ratios.ratios)), modes))

    blocks = tuple(Block(str(index), 0.0, rate_hz, record) for index, record in enumerate(records))
    recording = condition(Window(0.0, blocks[0].end, blocks))
    guess = search(recording, cable)
    if isinstance(guess, str):
        raise ValueError(f"the records show no cable: {guess}")
    track = FrequencyTrack.steady(guess.track.usual_hz)
    signature = replace(guess.signature, modal_model=Chosen(cable, guess.signature.modal_model.stiffness_knm2))
    for attempt in range(ITERATIONS):
        found = refine(recording, track, signature, int(guess.modes.max()), bandwidth=None, continuation=attempt == 0)
        if found is None:
            raise ValueError(f"the records show none of the modes {list(modes)}")
        track = found.track
    return track.times, signature.scale.force_kn(cable, np.exp(track.log_hz))
