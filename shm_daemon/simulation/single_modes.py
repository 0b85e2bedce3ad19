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

PASSES = 3


def force_from_modes(
    cable: Cable, records: Sequence[Floats], rate_hz: float, modes: Sequence[int]
) -> tuple[Floats, Floats]:
    """Return times and forces from one window over the whole of ``records``, in which only ``modes`` have a say.

    Every choice of modes starts from the same steady frequency, so none is helped by the others.
    """

    class Chosen(ModalModel):
        def rungs(self, string_hz: float) -> ModeRatios:
            rungs = super().rungs(string_hz)
            return replace(rungs, trusted=np.isin(1 + np.arange(len(rungs.ratios)), modes))

    blocks = tuple(Block(str(index), 0.0, rate_hz, record) for index, record in enumerate(records))
    recording = condition(Window(0.0, blocks[0].end, blocks))
    guess = search(recording, cable)
    if isinstance(guess, str):
        raise ValueError(f"the records show no cable: {guess}")
    path = FrequencyTrack.steady(guess.path.usual_hz)
    signature = replace(guess.signature, ladder=Chosen(cable, guess.signature.ladder.stiffness_knm2))
    for attempt in range(PASSES):
        found = refine(recording, path, signature, int(guess.modes.max()), None, attempt == 0)
        if found is None:
            raise ValueError(f"the records show none of the modes {list(modes)}")
        path = found.path
    return path.times, signature.scale.force_kn(cable, np.exp(path.log_hz))
