"""The lock on a cable's modes, and the iteration that solves a window from one: the paper's Algorithm 5.

A warm start takes about 2 iterations, and a cold one about 11.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shm_daemon.cable.estimate import Estimate, assess, supported_points
from shm_daemon.cable.refinement import STEPS_PER_CYCLE, Iteration, refine
from shm_daemon.cable.ridge import Comb, Spectrogram
from shm_daemon.cable.signature import Signature
from shm_daemon.decomposition.smoothing import BANDWIDTHS
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.model.blocks import Window
from shm_daemon.model.mechanics import MAX_MODES
from shm_daemon.util.arrays import Flags, Floats, Integers, quantile

SPARE_MODES = 2  # Modes above the highest one seen that are still looked for.
UNSETTLED_CYCLES = 3.0  # So much of the last window's end is searched again and not carried over.
EXTENSION_REACH = (0.55, 0.2)  # In log frequency. A warm start follows a sudden loss of two thirds, or a gain of half.
JUMP = 0.1  # A change of log frequency this large may have put the comb on other modes,
JUMP_CYCLES = 5  # if it is this quick.
LAPSE_CYCLES = 10  # So may a lapse this long, with samples but no modes in their places: after a large loss,
LAPSE_COVERAGE = 0.5  # some of the new modes lie where old ones did. This share of the samples must be there.
MAX_ITERATIONS = 4
STILL = 0.12  # An iteration that moves the lines by less than this share of the mode spacing is the last,
UNSURPRISING = 20.0  # unless that is this many errors: on clean signals the extension holds the ends to the guess.
TONES = 15.0  # Log odds at which lines are too sharp to be a cable's,
TONE_SWING = 0.004  # if the force that they would mean also swings by less than this share.
REST_QUANTILE = 0.35  # Traffic only adds force, so the frequency at rest lies among a window's lower values.
REST_NOISE = 3.0  # Unseen vehicles and deck modes make that frequency this many times as uncertain as the lines say.
REST_SIGMAS = 3.0  # One that is this many errors from the last window's is a step, and is taken at once.
REST_WANDER_PER_S = 5e-4**2 / 300  # In log frequency squared. The sun can move the force by 0.1% in five minutes.
REST_REACH = (0.02, 0.1)  # In log frequency, down and up. A force that has gone further has not come back to rest.


@dataclass(frozen=True)
class Lock:
    """The state that one solved window hands to the next, as its warm start.

    - ``track``: the frequency as far as the ``modes`` supported it, in a window that ended at ``end``.
    - ``top_mode``: the highest mode to look for.
    - ``bandwidth``: the smoother's η. A lock that no window was solved with has none.
    - ``mode_evidence``: each mode's log likelihood ratio per cycle.
    - ``rest_variance``: that of the signature's log frequency, which is the one between vehicles.
    - ``half_way`` and ``effective_mode_count``: as in the last `ModeLines` and `Iteration`.
    - ``jumped_at``: the time of a jump since which the modes have not been numbered afresh.
    - ``lapsed_at``: the start of such a lapse.
    """

    track: FrequencyTrack
    signature: Signature
    modes: Integers
    top_mode: int
    bandwidth: float | None = None
    mode_evidence: Floats = field(default_factory=lambda: np.zeros(MAX_MODES))
    rest_variance: float = math.inf
    half_way: float = 1.0
    effective_mode_count: float = 0.0
    end: float = -math.inf
    jumped_at: float | None = None
    lapsed_at: float | None = None

    @classmethod
    def first(cls, track: FrequencyTrack, signature: Signature, modes: Integers) -> "Lock":
        """Return the start for a cold solve along ``track``, on which these ``modes`` have been seen."""
        return cls(track, signature, modes, top_mode_for(modes))

    @property
    def trusted_until(self) -> float:
        """The time of the jump, or else of the lapse, or else of the track's end."""
        if self.jumped_at is not None:
            return self.jumped_at
        if self.lapsed_at is not None:
            return self.lapsed_at
        return float(self.track.times[-1])

    def resumed(self, track: FrequencyTrack, signature: Signature, rest_variance: float, end: float) -> "Lock":
        """Return this lock on a ``track`` that a mean up to ``end`` has borne out, with no doubt left."""
        return replace(
            self,
            track=track,
            signature=signature,
            bandwidth=self.bandwidth or float(BANDWIDTHS[0]),
            rest_variance=rest_variance,
            end=end,
            jumped_at=None,
            lapsed_at=None,
        )

    def extended(self, recording: Recording) -> "Lock":
        """Return this lock with its track continued over the new data, by the comb's best route from its end."""
        usual_hz = self.track.usual_hz
        cut = min(float(self.track.times[-1]), recording.end) - UNSETTLED_CYCLES / usual_hz
        comb = Comb.of(
            self.signature.modal_model.modes_at(usual_hz), self.top_mode, self.mode_evidence, self.signature.swing
        )
        spectrogram = Spectrogram(recording, cut, usual_hz, comb.ratios[-1])
        tail = spectrogram.follow(comb, EXTENSION_REACH, anchor=float(self.track.at(np.array([cut]))[0]))
        kept = self.track.times < min(cut, tail.times[0])
        times = np.concatenate([self.track.times[kept], tail.times])
        return replace(self, track=FrequencyTrack(times, np.concatenate([self.track.log_hz[kept], tail.log_hz])))


class Solved(NamedTuple):
    """A window's estimate, and the lock that the next window starts from."""

    estimate: Estimate
    lock: Lock


def top_mode_for(modes: Integers) -> int:
    """Return the highest mode to look for, where these ``modes`` have been seen."""
    return min(int(modes.max(initial=1)) + SPARE_MODES, MAX_MODES)


def solve(window: Window, recording: Recording, start: Lock) -> Solved | str:
    """Return the window's estimate and the next lock, or a reason code if the modes give no force."""
    warm = start.bandwidth is not None
    new_share = min(max((recording.end - start.end) / (recording.end - recording.start), 0.0), 1.0)
    converged = _iterate(recording, start, new_share)
    if converged is None:
        return "lock_lost"
    found = converged.last
    track = found.track
    signature = converged.signature

    valid = converged.supported
    if warm:
        # What the last window could not follow at its start, as before a jump, has no better guess here.
        valid = valid & (track.times > start.track.times[0] - UNSETTLED_CYCLES / found.string_hz)
    if not valid.any():
        return "lock_lost"
    estimate = assess(window, recording, found, signature, valid)
    if estimate is None:
        return "uncertain"
    swing = 2 * float(track.log_hz[valid].std())
    like_tones = found.lines.tone_evidence.sum() > TONES and swing < TONE_SWING
    if like_tones and not all(each.computed for each in recording.channels):
        return "steady_tones"
    if "few_modes" not in estimate.reasons:
        signature = signature.learn_spectrum(found.lines, found.modes, list(estimate.sensor_snr), swing, new_share)

    lapsed_at = start.lapsed_at
    if lapsed_at is None:
        known_until = float(start.track.times[-1]) if warm else -math.inf
        lapsed_at = _last_lapse(track.times, valid, found.coverage, known_until)
    track = FrequencyTrack(track.times[valid], track.log_hz[valid])
    jumped_at = _last_jump(track, start.end - JUMP_CYCLES / found.string_hz) if warm else None
    if jumped_at is None:
        jumped_at = start.jumped_at
    if jumped_at is not None:
        estimate = estimate.doubted("jumped")

    rest, rest_variance = _rest(start, found, track.log_hz, converged.log_scale, new_share, recording.end)
    cycles = signature.cycles + new_share * len(track.times) / STEPS_PER_CYCLE
    lock = Lock(
        track=track,
        signature=replace(signature, string_hz=math.exp(rest), cycles=cycles),
        modes=found.modes,
        # Modes fade and return, so the comb shortens slowly.
        top_mode=max(top_mode_for(np.append(found.modes, signature.modes)), start.top_mode - 1),
        bandwidth=found.phase.smoother.bandwidth,
        mode_evidence=np.bincount(found.lines.index, found.lines.evidence, MAX_MODES) * STEPS_PER_CYCLE / len(valid),
        rest_variance=rest_variance,
        half_way=found.lines.half_way,
        effective_mode_count=found.effective_mode_count,
        end=recording.end,
        jumped_at=jumped_at,
        lapsed_at=lapsed_at,
    )
    return Solved(replace(estimate, warm=warm, iterations=converged.phase_updates), lock)


@dataclass(frozen=True)
class _Converged:
    """The ``last`` iteration on a window, the ``supported`` points of its track, and the ``signature`` learnt from it.

    That signature's model moves the string frequency by the log factor ``log_scale``, which the track includes.
    """

    last: Iteration
    supported: Flags
    signature: Signature
    log_scale: float
    phase_updates: int


def _iterate(recording: Recording, start: Lock, new_share: float) -> _Converged | None:
    """Refine the track and the modal model in turn until the track stands still. None if the modes are not there."""
    warm = start.bandwidth is not None
    track = start.track
    signature = start.signature
    bandwidth = start.bandwidth
    rest = math.log(signature.string_hz) if warm else None
    log_scale = 0.0
    phase_updates = 0
    for attempt in range(MAX_ITERATIONS):
        rough = not warm and attempt == 0
        if rest is not None and not _stays_near(track, rest, recording.start):
            rest = None
        found = refine(recording, track, signature, start.top_mode, bandwidth=bandwidth, continuation=rough, rest=rest)
        if found is None:
            return None
        phase_updates += found.phase.iterations
        bandwidth = found.phase.smoother.bandwidth
        # Each iteration measures the same data, so each learns from where the window started.
        applied = log_scale
        undone = math.exp(-applied)
        signature, log_scale = start.signature.learn_ratios(
            found.string_hz * undone, found.lines, found.ratios / undone, found.information, new_share
        )
        track = found.track.scaled(log_scale - applied)
        rest, _ = _rest(start, found, track.log_hz, log_scale, new_share, recording.end)
        if not rough and found.moved < STILL and found.phase.surprise < UNSURPRISING:
            break
    assert found is not None
    return _Converged(replace(found, track=track), supported_points(found), signature, log_scale, phase_updates)


def _rest(
    start: Lock, found: Iteration, log_hz: Floats, log_scale: float, new_share: float, end: float
) -> tuple[float, float]:
    """Return the log frequency at rest and its variance: the last window's, Kalman-updated by ``log_hz``."""
    seen = quantile(log_hz, REST_QUANTILE) + found.bias
    noise = REST_NOISE / float(found.phase.information.sum())
    before = math.log(start.signature.string_hz) + log_scale
    if not (seen - before) ** 2 < REST_SIGMAS**2 * (start.rest_variance + noise) < math.inf:
        return seen, noise
    variance = start.rest_variance + REST_WANDER_PER_S * max(end - start.end, 0.0)
    gain = new_share * variance / (new_share * variance + noise)
    return before + gain * (seen - before), (1 - gain) * variance


def _stays_near(track: FrequencyTrack, rest: float, start: float) -> bool:
    departure = track.log_hz[track.times >= min(start, track.times[-1])] - rest
    return bool(-REST_REACH[0] < departure.min() and departure.max() < REST_REACH[1])


def _last_jump(track: FrequencyTrack, after: float) -> float | None:
    """Return the time at which the last jump in ``track`` ended, if that is later than ``after``."""
    lag = JUMP_CYCLES * STEPS_PER_CYCLE
    jumps = np.flatnonzero(np.abs(track.log_hz[lag:] - track.log_hz[: max(len(track.log_hz) - lag, 0)]) > JUMP)
    if len(jumps) and track.times[jumps[-1] + lag] > after:
        return float(track.times[jumps[-1] + 1])
    return None


def _last_lapse(times: Floats, valid: Flags, coverage: Floats, known_until: float) -> float | None:
    """Return the start of the last lapse after a valid point, if it lasted beyond ``known_until``.

    It must be remembered: once the modes from before it have left the window, those that chance to remain pass for all.
    """
    edges = np.append(np.flatnonzero(valid), len(times) - 1)
    lapses = np.flatnonzero(np.diff(np.cumsum(coverage > LAPSE_COVERAGE)[edges]) > LAPSE_CYCLES * STEPS_PER_CYCLE)
    if len(lapses) and times[edges[lapses[-1] + 1]] > known_until:
        return float(times[edges[lapses[-1]]])
    return None
