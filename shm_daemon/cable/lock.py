"""What one window leaves for the next, and the passes that take a first guess to a solved window."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shm_daemon.cable.assessment import assess, supported
from shm_daemon.cable.estimate import Estimate
from shm_daemon.cable.fitting import MAX_MODES
from shm_daemon.cable.refinement import STEPS_PER_CYCLE, Iteration, refine
from shm_daemon.cable.ridge import Comb, Ridges
from shm_daemon.cable.signature import Signature
from shm_daemon.decomposition.smoothing import BANDWIDTHS
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.util.arrays import Flags, Floats, Integers, quantile

SPARE_MODES = 2  # Modes above the highest one seen that are still listened for.
UNSETTLED_CYCLES = 3.0  # So much of the last window's end is searched again and not carried over.
EXTENSION_REACH = (0.55, 0.2)  # In log frequency. A warm start follows a sudden loss of two thirds, or a gain of half.
JUMP, JUMP_CYCLES = 0.1, 5  # A change of log frequency this large and quick may have put the comb on other modes.
LAPSE_CYCLES = 10  # So may a stretch this long with samples but no modes in their places: after a large loss,
LAPSE_COVERAGE = 0.5  # some of the new modes lie where old ones did. This share of the samples must be there.
MAX_PASSES = 4
STILL = 0.12  # A pass that moves the lines by less than this share of the mode spacing is the last,
UNSURPRISING = 20.0  # unless that is this many errors: on clean signals the extension holds the ends to the guess.
TONES = 15.0  # Log odds at which lines are too sharp to be a cable's,
TONE_SWING = 0.004  # if the force that they would mean also swings by less than this share.
REST_QUANTILE = 0.35  # Traffic only adds force, so the level of rest lies among a window's lower values.
REST_NOISE = 3.0  # Unseen vehicles and deck modes make a window's level this many times as uncertain as its lines say.
REST_SIGMAS = 3.0  # A window's level that is this many errors from the last is a step, and is taken at once.
REST_WANDER_PER_S = 5e-4**2 / 300  # In log frequency squared. The sun can move the force by 0.1% in five minutes.
REST_REACH = (0.02, 0.1)  # In log frequency, down and up. A force that has gone further has not come back to rest.


@dataclass(frozen=True)
class Lock:
    """A ``path`` as far as the ``modes`` supported it, in a window that ended at ``end``, and the solver's state.

    ``clarity`` is each mode's evidence per cycle, and ``rest_variance`` that of the signature's log frequency.
    ``half_way`` and ``voices`` are as in the last `Pass`. A lock that no window was solved with has no ``bandwidth``.
    ``jumped_at`` is the time of a jump since which the modes have not been numbered afresh, and ``lapsed_at``
    the start of such a lapse.
    """

    path: FrequencyTrack
    signature: Signature
    modes: Integers
    top_mode: int
    bandwidth: float | None = None
    clarity: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    rest_variance: float = math.inf
    half_way: float = 1.0
    voices: float = 0.0
    end: float = -math.inf
    jumped_at: float | None = None
    lapsed_at: float | None = None

    @classmethod
    def first(cls, path: FrequencyTrack, signature: Signature, modes: Integers) -> "Lock":
        """Return the start for a cold solve along ``path``, on which these ``modes`` have been seen."""
        return cls(path, signature, modes, top_mode_for(modes))

    def resumed(self, path: FrequencyTrack, signature: Signature, rest_variance: float, end: float) -> "Lock":
        """Return this lock on a ``path`` that a mean up to ``end`` has borne out, with no doubt left."""
        return replace(
            self,
            path=path,
            signature=signature,
            bandwidth=self.bandwidth or float(BANDWIDTHS[0]),
            rest_variance=rest_variance,
            end=end,
            jumped_at=None,
            lapsed_at=None,
        )

    def extended(self, recording: Recording) -> "Lock":
        """Return this lock with its path continued over the new data, by the comb's best route from its end."""
        usual_hz = self.path.usual_hz
        cut = min(float(self.path.times[-1]), recording.end) - UNSETTLED_CYCLES / usual_hz
        comb = Comb.of(self.signature.ladder.rungs(usual_hz), self.top_mode, self.clarity, self.signature.swing)
        ridges = Ridges(recording, cut, usual_hz, comb.ratios[-1])
        tail = ridges.follow(comb, EXTENSION_REACH, anchor=float(self.path.at(np.array([cut]))[0]))
        kept = self.path.times < min(cut, tail.times[0])
        times = np.concatenate([self.path.times[kept], tail.times])
        return replace(self, path=FrequencyTrack(times, np.concatenate([self.path.log_hz[kept], tail.log_hz])))


class Solved(NamedTuple):
    """A window's estimate, and the lock that the next window starts from."""

    estimate: Estimate
    lock: Lock


def top_mode_for(modes: Integers) -> int:
    return min(int(modes.max(initial=1)) + SPARE_MODES, MAX_MODES)


def solve(window: Window, recording: Recording, start: Lock) -> Solved | str:
    """Run passes from ``start`` until the path stands still. Returns a reason code if they find no force."""
    warm = start.bandwidth is not None
    new_share = min(max((recording.end - start.end) / (recording.end - recording.start), 0.0), 1.0)
    path, signature, bandwidth, iterations = start.path, start.signature, start.bandwidth, 0
    rest, log_scale = math.log(signature.string_hz) if warm else None, 0.0
    for attempt in range(MAX_PASSES):
        rough = not warm and attempt == 0
        if rest is not None and not _stays_near(path, rest, recording.start):
            rest = None
        found = refine(recording, path, signature, start.top_mode, bandwidth, rough, rest)
        if found is None:
            return "lock_lost"
        iterations += found.phase.iterations
        bandwidth = found.phase.smoother.bandwidth
        # Each pass measures the same data, so each learns from where the window started.
        undone, applied = math.exp(-log_scale), log_scale
        signature, log_scale = start.signature.learn_ratios(
            found.string_hz * undone, found.lines, found.ratios / undone, found.information, new_share
        )
        path = found.path.scaled(log_scale - applied)
        rest, _ = _rest(start, found, path.log_hz, log_scale, new_share, recording.end)
        if not rough and found.moved < STILL and found.phase.surprise < UNSURPRISING:
            break
    assert found is not None
    sound = supported(found)
    if warm:
        # What the last window could not follow at its start, as before a jump, has no better guess now.
        sound &= path.times > start.path.times[0] - UNSETTLED_CYCLES / found.string_hz
    if not sound.any():
        return "lock_lost"
    estimate = assess(window, recording, replace(found, path=path), signature, sound)
    if estimate is None:
        return "uncertain"
    swing = 2 * float(path.log_hz[sound].std())
    if (
        found.lines.purity.sum() > TONES
        and swing < TONE_SWING
        and not all(each.computed for each in recording.channels)
    ):
        return "steady_tones"
    if "few_modes" not in estimate.reasons:
        signature = signature.learn_looks(found.lines, found.modes, list(estimate.sensor_snr), swing, new_share)
    lapsed_at = _last_lapse(path.times, sound, found.coverage, float(start.path.times[-1]) if warm else -math.inf)
    path = FrequencyTrack(path.times[sound], path.log_hz[sound])
    jumped_at = _last_jump(path, start.end - JUMP_CYCLES / found.string_hz) if warm else None
    jumped_at = start.jumped_at if jumped_at is None else jumped_at
    if jumped_at is not None:
        estimate = estimate.doubted("jumped")
    rest, rest_variance = _rest(start, found, path.log_hz, log_scale, new_share, recording.end)
    cycles = signature.cycles + new_share * len(path.times) / STEPS_PER_CYCLE
    lock = Lock(
        path=path,
        signature=replace(signature, string_hz=math.exp(rest), cycles=cycles),
        modes=found.modes,
        # Modes fade and return, so the comb shortens slowly.
        top_mode=max(top_mode_for(np.append(found.modes, signature.modes)), start.top_mode - 1),
        bandwidth=bandwidth,
        clarity=np.bincount(found.lines.index, found.lines.evidence, MAX_MODES) * STEPS_PER_CYCLE / len(sound),
        rest_variance=rest_variance,
        half_way=found.lines.half_way,
        voices=found.voices,
        end=recording.end,
        jumped_at=jumped_at,
        lapsed_at=lapsed_at if start.lapsed_at is None else start.lapsed_at,
    )
    return Solved(replace(estimate, warm=warm, iterations=iterations), lock)


def _rest(
    start: Lock, found: Iteration, log_hz: Floats, log_scale: float, new_share: float, end: float
) -> tuple[float, float]:
    """Return the log frequency between vehicles and its variance, from the last window's and these ``log_hz``."""
    seen = quantile(log_hz, REST_QUANTILE) + found.lean
    noise = REST_NOISE / float(found.phase.information.sum())
    before = math.log(start.signature.string_hz) + log_scale
    if not (seen - before) ** 2 < REST_SIGMAS**2 * (start.rest_variance + noise) < math.inf:
        return seen, noise
    variance = start.rest_variance + REST_WANDER_PER_S * max(end - start.end, 0.0)
    gain = new_share * variance / (new_share * variance + noise)
    return before + gain * (seen - before), (1 - gain) * variance


def _stays_near(path: FrequencyTrack, rest: float, start: float) -> bool:
    departure = path.log_hz[path.times >= min(start, path.times[-1])] - rest
    return bool(-REST_REACH[0] < departure.min() and departure.max() < REST_REACH[1])


def _last_jump(path: FrequencyTrack, after: float) -> float | None:
    """Return the time at which the last jump in ``path`` ended, if that is later than ``after``."""
    lag = JUMP_CYCLES * STEPS_PER_CYCLE
    jumps = np.flatnonzero(np.abs(path.log_hz[lag:] - path.log_hz[: max(len(path.log_hz) - lag, 0)]) > JUMP)
    return float(path.times[jumps[-1] + 1]) if len(jumps) and path.times[jumps[-1] + lag] > after else None


def _last_lapse(times: Floats, sound: Flags, coverage: Floats, known_until: float) -> float | None:
    """Return the start of the last lapse after a sound point, if it lasted beyond ``known_until``.

    It must be remembered: once the modes from before it have left the window, those that chance to remain pass for all.
    """
    edges = np.append(np.flatnonzero(sound), len(times) - 1)
    lapses = np.flatnonzero(np.diff(np.cumsum(coverage > LAPSE_COVERAGE)[edges]) > LAPSE_CYCLES * STEPS_PER_CYCLE)
    return float(times[edges[lapses[-1]]]) if len(lapses) and times[edges[lapses[-1] + 1]] > known_until else None
