"""A cable's signature: its own modes, learnt over all the time that it has been followed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shm_daemon.cable.fitting import MODES
from shm_daemon.cable.lines import TYPICAL_DAMPING, WIDTH_COUNT, ModeLines
from shm_daemon.cable.modal_model import ModalModel
from shm_daemon.cable.numbering import HIGH_MODE, LEAST_MODES, Numbering
from shm_daemon.cable.power import Peaks
from shm_daemon.cable.scale import Scale
from shm_daemon.model import mechanics
from shm_daemon.model.events import SignatureMode
from shm_daemon.model.mechanics import MAX_MODES, Cable
from shm_daemon.model.track import SignatureSummary
from shm_daemon.util.arrays import Floats, Integers, quantile

MEMORY_WINDOWS = 40.0  # Wind and traffic change the modes' strengths, so those are means over this many windows' data,
WIDTH_MEMORY_WINDOWS = 10.0  # and their widths over this many.
USUAL_PRESENCE = 0.15  # A mode that shows in this share of the windows is one of the signature's.
FAINT_PRESENCE = 0.5  # What a mode starts with that showed only in an accumulated spectrum.
PRIOR_WINDOWS = 1.5  # A mode starts as if it had kept step with the others for this long.
LARGEST_MISFIT = 25.0  # In variances. One window counts for no more against a mode.
LARGEST_SWING = 0.04  # Of the force. More within one window is a break, and tells nothing of the traffic.
DOMINANT_RATIO = 3.0  # In power. A mode this far above the others is no chance peak beside them.
OFTEN_FAINT = 0.07  # Modes fade if they are faint for this share of the time, which one lapse stays below,
FAINT_MEMORY_CYCLES = 900.0  # over so long.
PLAIN_HEIGHT = 6.0  # Over the background. A lower mode may be missing from any one window.
SAME_CABLE = 0.2  # In log frequency. A new lock this close to a signature takes it over.
WHOLE_FACTOR = 0.03  # In log frequency. So near a whole factor, two numberings share their peaks,
LARGEST_FACTOR = 8  # up to this factor.


def _per_mode(value: float = 0.0) -> Floats:
    return np.full(MAX_MODES, value)


def _is_anchored(heights: Floats) -> bool:
    return bool(heights[:2].min() > DOMINANT_RATIO * heights[2:].max())


@dataclass(frozen=True)
class Signature:
    """What is known of one cable's modes: where they lie, how they look, and the ``scale`` that gives the force.

    ``string_hz`` is the last known string frequency between vehicles, and ``cycles`` the data learnt from. It is
    ``certain`` once its numbering was read beyond any doubt. ``swing`` is the RMS share by which the force moves
    within a window, and ``faint_share`` that of the recent time in which the modes were too faint to follow.
    The arrays are by mode:

    - ``presence``: the share of the ``windows`` that showed it.
    - ``heights``: its mean power over each sensor's background.
    - ``half_widths``: in string frequencies, NaN if unknown. ``width_evidence`` is what they rest on.
    - ``misfit`` and ``freedom``: the χ² of its straying from the other modes, and the degrees of freedom of that.
    """

    modal_model: ModalModel
    scale: Scale
    string_hz: float
    cycles: float = 0.0
    certain: bool = False
    swing: float = 0.0
    faint_share: float = 0.0
    windows: float = 0.0
    presence: Floats = field(default_factory=_per_mode)
    heights: Mapping[str, Floats] = field(default_factory=dict)
    half_widths: Floats = field(default_factory=lambda: _per_mode(math.nan))
    width_evidence: Floats = field(default_factory=lambda: np.zeros((MAX_MODES, WIDTH_COUNT)))
    misfit: Floats = field(default_factory=_per_mode)
    freedom: Floats = field(default_factory=_per_mode)

    @classmethod
    def blank(cls, cable: Cable, numbering: Numbering) -> "Signature":
        """Return a signature that knows only the cable's own mechanics under ``numbering``."""
        string_hz = numbering.string_hz
        stiffness = cable.bending_stiffness_knm2 or 0.0
        # The numbering knows pinned ends only, so its fundamental is too high for a clamped cable.
        for _ in range(3):
            if numbering.free:
                stiffness = numbering.inharmonicity / mechanics.inharmonicity(cable, string_hz, 1.0)
            ratios = mechanics.mode_ratios(cable, string_hz, numbering.modes, stiffness)
            string_hz = float(np.median(numbering.frequency_hz / ratios))
        return cls(ModalModel(cable, stiffness), Scale(stiffness), string_hz)

    @property
    def cable(self) -> Cable:
        return self.modal_model.cable

    @cached_property
    def modes(self) -> Integers:
        """The numbers of the modes that usually show."""
        return np.flatnonzero(self.presence > USUAL_PRESENCE) + 1

    @cached_property
    def reliability(self) -> Floats:
        """Each mode's weight, from 0 to 1. One that shares its band with a deck's mode strays, and has less."""
        straying = (self.misfit + PRIOR_WINDOWS) / (self.freedom + PRIOR_WINDOWS)
        usual = quantile(straying[self.modes - 1]) if len(self.modes) else 1.0
        reliability: Floats = np.minimum(max(usual, 1.0) / straying, 1.0)
        return reliability

    @cached_property
    def anchored(self) -> bool:
        """Whether the first two modes dominate the rest."""
        return _is_anchored(sum(self.heights.values(), _per_mode()))

    @cached_property
    def numbering_std(self) -> float:
        """The error in force, as a share, if the signature rests on modes so high that all could be off by one."""
        high = self.modes[self.modes > HIGH_MODE]
        if self.certain or 2 * len(high) <= len(self.modes):
            return 0.0
        return 2 / float(high.mean())

    @property
    def fades(self) -> bool:
        """Whether its modes often fade, so that their absence alone is no news."""
        return self.faint_share > OFTEN_FAINT

    @property
    def is_sparse(self) -> bool:
        """Whether it rests on too few modes for them to be numbered afresh."""
        return self.anchored or len(self.modes) <= LEAST_MODES + 1

    def is_shown_by(self, modes: Integers) -> bool:
        """Say whether these ``modes`` are enough to tell their numbers: any three, or the two that are strongest."""
        if len(modes) >= LEAST_MODES or not len(self.modes):
            return len(modes) >= 2 or bool(self.cable.known_modes)  # The peaks have only just been numbered.
        strength = sum(self.heights.values(), self.presence)[self.modes - 1]
        needed = 2 if np.count_nonzero(strength > PLAIN_HEIGHT) > 1 else 1
        strongest = np.argsort(-strength)[:needed]
        return bool(np.isin(self.modes[strongest], modes).all())

    def suits(self, string_hz: float) -> bool:
        """Say whether a lock at ``string_hz`` is near enough to go on with this signature."""
        return abs(math.log(string_hz / self.string_hz)) < SAME_CABLE

    def is_whole_factor_from(self, string_hz: float) -> bool:
        """Say whether ``string_hz`` is a multiple or a whole fraction of this one."""
        ratio = max(string_hz / self.string_hz, self.string_hz / string_hz)
        return 2 <= round(ratio) <= LARGEST_FACTOR and abs(math.log(ratio / round(ratio))) < WHOLE_FACTOR

    def hinted(self, string_hz: float) -> Cable:
        """Return the cable with this signature at ``string_hz`` as its hint. The data may still overrule it.

        With too few modes to be numbered afresh, it stands in for the frequencies that an engineer would give.
        """
        force_kn = float(mechanics.string_force_kn(self.cable, string_hz))
        known: tuple[tuple[int, float], ...] = ()
        if self.is_sparse:
            modes = self.modes[:2] if self.anchored else self.modes
            frequencies_hz = string_hz * self.modal_model.modes_at(string_hz).ratios[modes - 1]
            known = tuple(zip(modes.tolist(), frequencies_hz.tolist(), strict=True))
        return replace(self.cable, design_force_kn=force_kn, known_modes=known)

    def learn_ratios(
        self, string_hz: float, lines: ModeLines, ratios: Floats, information: Floats, share: float
    ) -> tuple["Signature", float]:
        """Take in the ``ratios`` that a window measured, of which ``share`` is new.

        Returns the new signature, and the log factor by which the same signal's string frequency changes under it.
        """
        half_widths = self.half_widths.copy()
        half_widths[lines.index[::-1]] = lines.half_width[::-1]  # A mode's first line is its main one.
        heights = np.bincount(lines.index, lines.power / lines.floor, MAX_MODES).astype(float)
        anchored = self.anchored if self.heights else _is_anchored(heights)
        learnt, log_scale = self._learnt(string_hz, ratios, share * information, half_widths, anchored)
        if not self.cycles:
            return learnt, log_scale
        memory = math.exp(-share / MEMORY_WINDOWS)
        misfit = np.minimum(
            information * np.log(ratios / self.modal_model.modes_at(string_hz).ratios) ** 2, LARGEST_MISFIT
        )
        # A mode that has most of the weight takes the track along, and so cannot be seen to stray.
        freedom = (information > 0) * (1 - information / max(information.sum(), 1e-9))
        misfit = memory * self.misfit + share * misfit
        freedom = memory * self.freedom + share * freedom
        return replace(learnt, misfit=misfit, freedom=freedom), log_scale

    def learn_peaks(self, string_hz: float, numbering: Numbering, peaks: Peaks) -> tuple["Signature", float]:
        """Take in the modes that an accumulated spectrum shows at ``string_hz``, if single windows have not.

        Returns what `learn_ratios` does.
        """
        new = (numbering.modes <= MAX_MODES) & ~np.isin(numbering.modes, self.modes)
        index = numbering.modes[new] - 1
        places = numbering.peaks[new]
        ratios = self.modal_model.modes_at(string_hz).ratios
        information = _per_mode()
        ratios[index] = peaks.frequency_hz[places] / string_hz
        information[index] = (peaks.frequency_hz / peaks.std_hz)[places] ** 2
        half_widths = self.half_widths.copy()
        presence = self.presence.copy()
        half_widths[index] = np.maximum(peaks.half_width_hz[places] / string_hz, TYPICAL_DAMPING / 4 * ratios[index])
        presence[index] = FAINT_PRESENCE
        seen = replace(self, presence=presence, windows=self.windows or MEMORY_WINDOWS / 2)
        return seen._learnt(string_hz, ratios, information, half_widths, self.anchored)

    def _learnt(
        self, string_hz: float, ratios: Floats, information: Floats, half_widths: Floats, anchored: bool
    ) -> tuple["Signature", float]:
        model, log_scale = self.modal_model.learn(string_hz, ratios, information, half_widths / ratios, anchored)
        scale = replace(self.scale, drift=self.scale.drift + log_scale) if self.cycles else Scale(model.stiffness_knm2)
        string_hz = self.string_hz * math.exp(log_scale)
        return replace(self, modal_model=model, scale=scale, string_hz=string_hz, half_widths=half_widths), log_scale

    def learn_spectrum(
        self, lines: ModeLines, modes: Integers, sensors: Sequence[str], swing: float, share: float
    ) -> "Signature":
        """Take in a window of which ``share`` is new: its ``lines``, its clear ``modes`` and its force's ``swing``."""
        windows = min(self.windows + share, MEMORY_WINDOWS)
        gain = share / max(windows, 1e-9)
        heights = dict(self.heights)
        for sensor, excess in zip(sensors, lines.excess.T, strict=True):
            seen = _per_mode()
            seen[lines.index] = excess.clip(0)
            before = heights.get(sensor, seen)
            heights[sensor] = before + gain * (seen - before)
        widths = math.exp(-share / WIDTH_MEMORY_WINDOWS) * self.width_evidence
        widths[: len(lines.width_evidence)] += share * lines.width_evidence
        presence = self.presence + gain * (np.bincount(modes - 1, minlength=MAX_MODES) - self.presence)
        swing = math.sqrt(self.swing**2 + gain * (min(swing, LARGEST_SWING) ** 2 - self.swing**2))
        return replace(self, windows=windows, swing=swing, presence=presence, heights=heights, width_evidence=widths)

    def learn_faintness(self, faint: bool, cycles: float) -> "Signature":
        """Take in ``cycles`` of new data, which were too ``faint`` to follow or not."""
        gain = -math.expm1(-cycles / FAINT_MEMORY_CYCLES)
        return replace(self, faint_share=self.faint_share + gain * (faint - self.faint_share))

    def summary(self) -> SignatureSummary:
        """Return what an engineer would want to see of it."""
        mode_ratios = self.modal_model.modes_at(self.string_hz)
        dampings = self.half_widths / MODES
        return SignatureSummary(
            settled=self.scale.settled,
            learnt_s=self.cycles / self.string_hz,
            modes=tuple(
                SignatureMode(
                    number=index + 1,
                    frequency_hz=float(self.string_hz * mode_ratios.ratios[index]),
                    damping_percent=100 * float(dampings[index]) if np.isfinite(dampings[index]) else None,
                    strength_db={name: 10 * math.log10(1 + each[index]) for name, each in self.heights.items()},
                    weight=float(mode_ratios.trusted[index] * self.reliability[index]),
                )
                for index in (self.modes - 1).tolist()
            ),
        )
