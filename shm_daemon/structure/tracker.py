"""Follows a structure's modes from window to window, and chooses how long those windows are."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shm_daemon.config.members import StructureConfig
from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.stream.plan import (
    MAX_BACKLOG_S,
    MAX_WINDOW_SAMPLES,
    MIN_HOP_S,
    MIN_HOPS,
    REPLAN_RATIO,
    WindowPlan,
    tidy,
)
from shm_daemon.structure.matching import Matches, distance, is_forced
from shm_daemon.structure.moves import FARTHEST, is_unaccounted
from shm_daemon.structure.peak import Peak, channel_scales, signed, to_peaks
from shm_daemon.structure.refinement import Phase, Refined, refine
from shm_daemon.structure.registry import ModeRegistry, is_blended, rivals
from shm_daemon.structure.resonance import APART, CLEAR_EVIDENCE
from shm_daemon.structure.spectra import HEARD_SHARE, LEAST_CYCLES, Spectra
from shm_daemon.structure.state import Entry, RegistryState
from shm_daemon.structure.survey import survey
from shm_daemon.structure.track import ModalTrack, ModeEstimate
from shm_daemon.util.arrays import Floats

WANTED_CYCLES = 150.0  # Of each mode. At 1% damping its frequency is then good to about 0.4%.
CYCLES_PER_DAMPING = 8000.0  # A mode of more damping needs more cycles for as good an error.
SHORTEST_S = 60.0  # On most bridges a minute holds a vehicle or a gust.
LONGEST_S = 2000.0  # 200 cycles at 0.1 Hz.
MOST_WINDOW_SAMPLES = 2 * MAX_WINDOW_SAMPLES  # Of all sensors together.
HOPS = 6.0  # In a window.
FIRST_SHARE = 0.75  # A first result comes when this share of a window is there.
DEEP_RATIO = 1.3  # A window must be this much longer than the usual one to be worth searching.

SEARCHED_HZ = 0.08, 55.0  # Where modes are looked for when none is named.
SURE_CYCLES = 90.0  # A mode with fewer cycles in the usual window may show only in a longer one.
LEAST_WINDOW_SAMPLES = 128  # Of the fastest sensor. Fewer cannot hold the cycles and the band of any mode.
UNCERTAIN = 0.01  # The standard error, as a share of the frequency, above which a mode is degraded.
CHANGING, CHANGING_SIGMAS = 0.015, 2.0  # By both, a window's end may differ from its mean. Amplitude alone gives 1%.
POSITIVE_CHOSEN, POSITIVE_KEPT = 0.9, 0.7  # The amplitude at which a sensor becomes the positive one, and stays so.
MOSTLY_LOST = 0.5  # Of the best sensor's samples.
CHANCE_SIGMAS = 2.0  # Noise alone lifts a sensor's best peak by about so many standard deviations.
AMPLITUDE_ERROR = 0.2  # An amplitude with a larger standard error, as a share of the largest, is not given.


@dataclass(frozen=True)
class _Surveyed:
    """A window with its spectra, the factors back to its sensors' units, and the peaks that it shows."""

    recording: Recording
    spectra: Spectra
    scales: Floats
    peaks: list[Peak]


class StructureTracker:
    """Turns one structure's windows, given in order of time, into tracks. It calls ``on_progress`` as it works."""

    def __init__(self, config: StructureConfig, on_progress: Callable[[], None] = lambda: None) -> None:
        self._named, self._on_progress = config.modes_hz, on_progress
        self._sizes = WindowSizes(config)
        self._phases: dict[int, Phase] = {}
        self._positive_sensors: dict[int, str] = {}
        self._end = -math.inf
        self._take_up(RegistryState())

    @property
    def numbers(self) -> list[int]:
        """The numbers of the modes that are published."""
        return [entry.number for entry in self._registry.modes if entry.number]

    @property
    def locked(self) -> bool:
        return bool(self._phases)

    @property
    def length_s(self) -> float:
        """The length of the windows that the modes are taken from."""
        return self._sizes.length_s

    def plan(self) -> WindowPlan:
        """The windows to come. Now and then one is longer, to be searched for lower modes."""
        return self._sizes.plan()

    def snapshot(self) -> dict[str, Any]:
        """Return what is worth keeping over a restart, as JSON data."""
        return to_data(self._registry.state)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot`, even one made with other named modes. Raises ValueError if it cannot be read."""
        self._take_up(from_data(snapshot, RegistryState, "modes"))

    def rebaseline(self, lost: list[int]) -> None:
        """Accept the modes as they are. The ``lost`` ones are given up, or searched for anew if they are named."""
        self._registry.rebaseline(lost)

    def update(self, window: Window) -> ModalTrack:
        """Return the modes in the newest `length_s` of ``window``."""
        seconds = window.end - window.start
        new_s = min(window.end - self._end, seconds) if window.end > self._end else seconds
        self._end = window.end
        phases, self._phases = self._phases, {}
        lowest_hz, highest_hz = self._searched_hz()
        if share := self._sizes.deep_share(seconds, new_s):
            self._search_deeper(window, lowest_hz, share)

        window = window.since(window.end - self.length_s)
        recording = condition(window, thorough=False)
        surveyed = self._survey(window, recording, lowest_hz, highest_hz)
        if surveyed is None:
            reason = "too_short" if recording.channels else "no_signal"
            return ModalTrack((reason,), missing_fraction=recording.missing_fraction)
        sure_from_hz = SURE_CYCLES / self.length_s if self._sizes.searches_deeper else 0.0
        share = min(new_s / self.length_s, 1.0)
        matches = self._registry.take(surveyed.peaks, share, new_s, judged_hz=(sure_from_hz, math.inf))
        self._sizes.follow(self._registry.modes)
        track = self._follow(surveyed, matches, phases)
        if max(each.observed_s for each in recording.channels) < MOSTLY_LOST * (window.end - window.start):
            modes = {key: replace(each, reasons=(*each.reasons, "mostly_lost")) for key, each in track.modes.items()}
            return replace(track, modes=modes)
        return track

    def _search_deeper(self, window: Window, lowest_hz: float, share: float) -> None:
        """Look in a long window, of which ``share`` is new, for modes too low for the usual one."""
        highest_hz = SURE_CYCLES / self.length_s
        surveyed = self._survey(window, condition(window, thorough=False), lowest_hz, highest_hz)
        if surveyed:
            self._registry.take(surveyed.peaks, share, new_s=0.0, judged_hz=(lowest_hz, highest_hz))
            self._sizes.follow(self._registry.modes)

    def _take_up(self, saved: RegistryState) -> None:
        self._registry = ModeRegistry(self._named, saved)
        self._sizes.follow(self._registry.modes)

    def _searched_hz(self) -> tuple[float, float]:
        """The band to search: always as far as a mode may move, since only so is it known which peaks are new."""
        known = [hz for entry in self._registry.modes for hz in (entry.frequency_hz, entry.baseline_hz)]
        limits = [factor * hz for hz in known for factor in FARTHEST] if self._named else SEARCHED_HZ
        return min(limits), max(limits)

    def _survey(self, window: Window, recording: Recording, lowest_hz: float, highest_hz: float) -> _Surveyed | None:
        self._on_progress()
        if not recording.channels:
            return None
        seconds = recording.end - recording.start
        if 2 * recording.nyquist_hz.max() * seconds < LEAST_WINDOW_SAMPLES:
            return None
        spectra = Spectra.of(recording, max(highest_hz, LEAST_WINDOW_SAMPLES / seconds))
        scales = channel_scales(window, recording)
        resonances = survey(spectra, lowest_hz, highest_hz, self._on_progress)
        return _Surveyed(recording, spectra, scales, to_peaks(resonances, recording, spectra, scales))

    def _follow(self, surveyed: _Surveyed, matches: Matches, phases: dict[int, Phase]) -> ModalTrack:
        """Decompose the window for each mode that shows."""
        modes, refinements = {}, []
        for number, entry in zip(self.numbers, self._registry.modes, strict=True):
            unaccounted = is_unaccounted(entry, matches)
            if entry not in matches:
                modes[number] = ModeEstimate((_why_absent(entry, surveyed.recording),), unaccounted=unaccounted)
                continue
            self._on_progress()
            refined = refine(surveyed.recording, surveyed.spectra, matches[entry].resonance, phases.get(number))
            self._phases[number] = refined.phase
            refinements.append(refined)
            amplitudes = self._oriented(number, _amplitudes(refined, surveyed))
            modes[number] = replace(
                self._judged(entry, matches, refined), amplitudes=amplitudes, unaccounted=unaccounted
            )
        reasons: tuple[str, ...] = ()
        if not modes:
            reasons = ("unconfirmed",) if matches else ("no_modes",)
        most_outliers = max((each.outlier_fraction for each in refinements), default=0)
        return ModalTrack(
            reasons=reasons,
            modes=modes,
            sensor_snr=_sensor_snr(surveyed.peaks, surveyed.recording),
            missing_fraction=surveyed.recording.missing_fraction,
            outlier_fraction=surveyed.recording.outlier_fraction + most_outliers,
            warm=bool(refinements) and all(each.warm for each in refinements),
            iterations=sum(each.iterations for each in refinements),
        )

    def _judged(self, entry: Entry, matches: Matches, refined: Refined) -> ModeEstimate:
        """The estimate of a mode, with its error and every reason to doubt it."""
        peak = matches[entry]
        others = rivals(entry, matches)
        # Where the decomposition and the spectrum disagree, the mode is not quite what either takes it for.
        disagreement = distance(refined.frequency_hz, peak.frequency_hz)
        split = max((each for each in others if each < 2 * APART * entry.damping), default=0.0)
        error = math.hypot(peak.resonance.error, disagreement, split / 2)
        change = distance(refined.newest_hz, refined.frequency_hz)
        doubts = {
            "faint": peak.resonance.evidence < CLEAR_EVIDENCE,
            "uncertain": error > UNCERTAIN,
            "changing": bool(others) or change > max(CHANGING, CHANGING_SIGMAS * peak.resonance.error),
            "jumped": entry.away > 0,
            "steady_tone": peak.steady,
            "overlapped": peak.overlapped,
            "blended": is_blended(entry, matches, self._registry.state.entries),
        }
        reasons = tuple(reason for reason, holds in doubts.items() if holds)
        return ModeEstimate(reasons, refined.frequency_hz, error, forced=is_forced(entry, peak))

    def _oriented(self, number: int, amplitudes: dict[str, float | None]) -> dict[str, float | None]:
        """Keep one sensor positive from window to window, or two that move equally would take turns."""
        values = {sensor: value for sensor, value in amplitudes.items() if value is not None}
        if abs(values.get(self._positive_sensors.get(number, ""), 0.0)) < POSITIVE_KEPT:
            self._positive_sensors[number] = next(
                sensor for sensor, value in values.items() if abs(value) > POSITIVE_CHOSEN
            )
        sign = math.copysign(1.0, values[self._positive_sensors[number]])
        return amplitudes | {sensor: sign * value for sensor, value in values.items()}


class WindowSizes:
    """How long a structure's windows are, and when a longer one is searched for lower modes.

    ``length_s`` follows the modes unless it is configured.
    """

    def __init__(self, config: StructureConfig) -> None:
        self._window = config.window
        rates_hz = [sensor.rate_hz for sensor in config.sensors]
        self._most_s = min(MOST_WINDOW_SAMPLES / sum(rates_hz), MAX_WINDOW_SAMPLES / max(rates_hz))
        self.searches_deeper = not (config.modes_hz or config.window.length_s)
        self.length_s = 0.0
        self._searched_s = self._since_s = 0.0  # The length of the last deep search, and the data since.

    def follow(self, modes: Iterable[Entry]) -> None:
        """Suit the length to ``modes``. It stays while it is about right."""
        wanted = [max(WANTED_CYCLES, CYCLES_PER_DAMPING * mode.damping) / mode.baseline_hz for mode in modes]
        length_s = max(min(max([SHORTEST_S, *wanted]), LONGEST_S), MIN_HOPS * (self._window.hop_s or 0.0))
        if not self.length_s or abs(math.log(length_s / self.length_s)) > math.log(REPLAN_RATIO):
            self.length_s = max(min(self._window.length_s or tidy(length_s), self._most_s), MIN_HOP_S)

    def deep_share(self, seconds: float, new_s: float) -> float:
        """Take a window of ``seconds``. If it is to be searched for lower modes, return its new share; else 0."""
        self._since_s += new_s
        if not self.searches_deeper or seconds < DEEP_RATIO * self.length_s:
            return 0.0
        share = min(self._since_s / seconds, 1.0)
        self._searched_s = seconds
        self._since_s = 0.0
        return share

    def plan(self) -> WindowPlan:
        length_s = self.length_s
        hop_s = max(min(self._window.hop_s or tidy(length_s / HOPS), length_s), MIN_HOP_S)
        history_s = max(length_s, min(LONGEST_S, self._most_s)) if self.searches_deeper else length_s
        due = self._since_s + hop_s >= self._searched_s / 2
        first_s = length_s if self._window.length_s else max(FIRST_SHARE * length_s, hop_s)
        backlog_s = min(MAX_BACKLOG_S, self._most_s)
        return WindowPlan(
            WANTED_CYCLES / length_s, first_s, hop_s, history_s if due else length_s, history_s, backlog_s
        )


def _why_absent(entry: Entry, recording: Recording) -> str:
    if entry.frequency_hz > HEARD_SHARE * recording.nyquist_hz.max():
        return "rate_too_low"
    if entry.frequency_hz * (recording.end - recording.start) < LEAST_CYCLES:
        return "too_short"
    return "not_seen" if entry.shape else "not_found"


def _amplitudes(refined: Refined, surveyed: _Surveyed) -> dict[str, float | None]:
    """Return the signed amplitudes, without those that a sensor's noise hides."""
    shape, errors = refined.shape * surveyed.scales, refined.shape_std * surveyed.scales
    sure = np.abs(shape) - errors / AMPLITUDE_ERROR
    told = errors <= max(AMPLITUDE_ERROR * abs(shape[sure.argmax()]), errors[sure.argmax()])
    values = signed(shape, int((np.abs(shape) * told).argmax()))
    channels = surveyed.recording.channels
    return {each.sensor: value if known else None for each, value, known in zip(channels, values, told, strict=True)}


def _sensor_snr(peaks: list[Peak], recording: Recording) -> dict[str, float]:
    """Return how well each sensor shows the peak that it shows best, beyond what chance gives."""
    clear = [each.resonance for each in peaks if each.resonance.evidence >= CLEAR_EVIDENCE and not each.steady]
    snrs = {}
    for row, channel in enumerate(recording.channels):
        heard = [each.snr[row] - CHANCE_SIGMAS / math.sqrt(each.looks) for each in clear if each.heard[row]]
        if heard:
            snrs[channel.sensor] = max(float(max(heard)), 0.0)
    return snrs
