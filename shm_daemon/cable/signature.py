"""A cable's signature: its own modes, learnt over all the time that it has been followed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shm_daemon.arrays import Floats, Integers
from shm_daemon.cable import mechanics
from shm_daemon.cable.fitting import MAX_MODES, MODES
from shm_daemon.cable.ladder import Ladder
from shm_daemon.cable.lines import TYPICAL_DAMPING, WIDTHS, ModeLines
from shm_daemon.cable.numbering import LEAST_MODES, Numbering
from shm_daemon.cable.peaks import Peaks
from shm_daemon.cable.properties import Cable
from shm_daemon.cable.scale import Scale
from shm_daemon.cable.statistics import quantile
from shm_daemon.cable.track import SignatureMode, SignatureSummary

MEMORY_WINDOWS = 40.0  # Wind and traffic change the modes' strengths, so those are means over this many windows' data,
WIDTH_MEMORY_WINDOWS = 10.0  # and their widths over this many.
USUAL_PRESENCE = 0.15  # A mode that shows in this share of the windows is one of the signature's.
PRIOR_WINDOWS = 1.5  # A mode starts as if it had kept step with the others for this long.
LARGEST_MISFIT = 25.0  # In variances. One window counts for no more against a mode.
SAME_CABLE = 0.2  # In log frequency. A new lock this close to a signature takes it over.
WHOLE_FACTOR, LARGEST_FACTOR = 0.03, 8  # In log frequency. So near a whole factor, two readings share their peaks.


def _per_mode(value: float = 0.0) -> Floats:
    return np.full(MAX_MODES, value)


@dataclass(frozen=True)
class Signature:
    """Where the modes lie (``ladder``), how they look, and the ``scale`` that gives the force.

    ``string_hz`` is the last known string frequency between vehicles, and ``cycles`` the data learnt from. It is
    ``certain`` once its numbering was read beyond any doubt. The arrays are by mode:

    - ``presence``: the share of the ``windows`` that showed it.
    - ``heights``: its mean power over each sensor's background.
    - ``half_widths``: in string frequencies, NaN if unknown. ``width_evidence`` is what they rest on.
    - ``misfit`` and ``freedom``: the χ² of its straying from the other modes, and the degrees of freedom of that.
    """

    ladder: Ladder
    scale: Scale
    string_hz: float
    cycles: float = 0.0
    certain: bool = False
    windows: float = 0.0
    presence: Floats = field(default_factory=_per_mode)
    heights: Mapping[str, Floats] = field(default_factory=dict)
    half_widths: Floats = field(default_factory=lambda: _per_mode(math.nan))
    width_evidence: Floats = field(default_factory=lambda: np.zeros((MAX_MODES, WIDTHS)))
    misfit: Floats = field(default_factory=_per_mode)
    freedom: Floats = field(default_factory=_per_mode)

    @classmethod
    def blank(cls, cable: Cable, numbering: Numbering) -> "Signature":
        """Return a signature that knows only the cable's own mechanics under ``numbering``."""
        string_hz, stiffness = numbering.string_hz, cable.bending_stiffness_knm2 or 0.0
        # The numbering knows pinned ends only, so its fundamental is too high for a clamped cable.
        for _ in range(3):
            if numbering.free:
                stiffness = numbering.stretch / mechanics.inharmonicity(cable, string_hz, 1.0)
            ratios = mechanics.mode_ratios(cable, string_hz, numbering.modes, stiffness)
            string_hz = float(np.median(numbering.frequency_hz / ratios))
        return cls(Ladder(cable, stiffness), Scale(stiffness), string_hz)

    @classmethod
    def from_peaks(cls, cable: Cable, numbering: Numbering, peaks: Peaks, seconds: float) -> "Signature":
        """Return the signature that the ``peaks`` of a spectrum accumulated over ``seconds`` show."""
        blank = cls.blank(cable, numbering)
        string_hz, kept = blank.string_hz, numbering.modes <= MAX_MODES
        index, places = numbering.modes[kept] - 1, numbering.peaks[kept]
        ratios, information = blank.ladder.rungs(string_hz).ratios, _per_mode()
        ratios[index] = peaks.frequency_hz[places] / string_hz
        information[index] = (peaks.frequency_hz / peaks.std_hz)[places] ** 2
        half_widths = _per_mode(math.nan)
        half_widths[index] = np.maximum(peaks.half_width_hz[places] / string_hz, TYPICAL_DAMPING / 4 * ratios[index])
        ladder, log_scale = blank.ladder.learn(string_hz, ratios, information, half_widths / ratios)
        cycles = seconds * string_hz
        return cls(
            ladder=ladder,
            scale=Scale(ladder.stiffness_knm2, 0.0, cycles),
            string_hz=string_hz * math.exp(log_scale),
            cycles=cycles,
            windows=MEMORY_WINDOWS / 2,
            presence=0.5 * (information > 0),
            half_widths=half_widths,
        )

    @property
    def cable(self) -> Cable:
        return self.ladder.cable

    @cached_property
    def modes(self) -> Integers:
        """The numbers of the modes that usually show."""
        return np.flatnonzero(self.presence > USUAL_PRESENCE) + 1

    @cached_property
    def reliability(self) -> Floats:
        """Each mode's say, from 0 to 1. One that shares its band with a deck's mode strays, and has less."""
        straying = (self.misfit + PRIOR_WINDOWS) / (self.freedom + PRIOR_WINDOWS)
        usual = quantile(straying[self.modes - 1]) if len(self.modes) else 1.0
        reliability: Floats = np.minimum(max(usual, 1.0) / straying, 1.0)
        return reliability

    def is_shown_by(self, modes: Integers) -> bool:
        """Say whether these ``modes`` are enough to tell their numbers: any three, or the two that are strongest."""
        if len(modes) >= LEAST_MODES or not len(self.modes):
            return len(modes) >= LEAST_MODES or bool(self.cable.known_modes)
        strength = sum(self.heights.values(), self.presence)[self.modes - 1]
        return bool(np.isin(self.modes[np.argsort(-strength)[:2]], modes).all())

    def suits(self, string_hz: float) -> bool:
        return abs(math.log(string_hz / self.string_hz)) < SAME_CABLE

    def is_whole_factor_from(self, string_hz: float) -> bool:
        """Say whether ``string_hz`` is a multiple or a whole fraction of this one."""
        ratio = max(string_hz / self.string_hz, self.string_hz / string_hz)
        return 2 <= round(ratio) <= LARGEST_FACTOR and abs(math.log(ratio / round(ratio))) < WHOLE_FACTOR

    def hinted(self, string_hz: float) -> Cable:
        """Return the cable with this signature at ``string_hz`` as its hint. The data may still overrule it.

        With too few modes to be numbered afresh, it stands in for the frequencies that an engineer would give.
        """
        force_kn, known = float(mechanics.string_force_kn(self.cable, string_hz)), ()
        if len(self.modes) <= LEAST_MODES + 1:
            frequencies_hz = string_hz * self.ladder.rungs(string_hz).ratios[self.modes - 1]
            known = tuple(zip(self.modes.tolist(), frequencies_hz.tolist(), strict=True))
        return replace(self.cable, design_force_kn=force_kn, known_modes=known)

    def learn_ratios(
        self, string_hz: float, lines: ModeLines, ratios: Floats, information: Floats, share: float
    ) -> tuple["Signature", float]:
        """Take in the ``ratios`` that a window measured, of which ``share`` is new.

        Returns the new signature, and the log factor by which the same signal's string frequency changes under it.
        """
        half_widths = self.half_widths.copy()
        half_widths[lines.index[::-1]] = lines.half_width[::-1]  # A mode's first line is its main one.
        ladder, log_scale = self.ladder.learn(string_hz, ratios, share * information, half_widths / ratios)
        scale = replace(self.scale, drift=self.scale.drift + log_scale) if self.cycles else Scale(ladder.stiffness_knm2)
        learnt = replace(self, ladder=ladder, scale=scale, half_widths=half_widths)
        if not self.cycles:
            return learnt, log_scale
        memory = math.exp(-share / MEMORY_WINDOWS)
        misfit = np.minimum(information * np.log(ratios / self.ladder.rungs(string_hz).ratios) ** 2, LARGEST_MISFIT)
        # A mode that has most of the say takes the path along, and so cannot be seen to stray.
        freedom = (information > 0) * (1 - information / max(information.sum(), 1e-9))
        misfit, freedom = memory * self.misfit + share * misfit, memory * self.freedom + share * freedom
        return replace(learnt, misfit=misfit, freedom=freedom), log_scale

    def learn_looks(self, lines: ModeLines, modes: Integers, sensors: Sequence[str], share: float) -> "Signature":
        """Take in how the ``sensors`` saw the ``lines`` of a window, of which ``share`` is new. ``modes`` were clear."""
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
        return replace(self, windows=windows, presence=presence, heights=heights, width_evidence=widths)

    def summary(self) -> SignatureSummary:
        """Return what an engineer would want to see of it."""
        rungs = self.ladder.rungs(self.string_hz)
        dampings = self.half_widths / MODES
        return SignatureSummary(
            settled=self.scale.settled,
            learnt_s=self.cycles / self.string_hz,
            modes=tuple(
                SignatureMode(
                    number=index + 1,
                    frequency_hz=float(self.string_hz * rungs.ratios[index]),
                    damping_percent=100 * float(dampings[index]) if np.isfinite(dampings[index]) else None,
                    strength_db={name: 10 * math.log10(1 + each[index]) for name, each in self.heights.items()},
                    weight=float(rungs.trusted[index] * self.reliability[index]),
                )
                for index in (self.modes - 1).tolist()
            ),
        )
