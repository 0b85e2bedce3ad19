"""The evidence for a pause in the sampling at the boundaries between a sensor's blocks.

A node that pauses after each block and one that samples slowly give the same stamps. But the vibration goes on through
a pause, so the samples after it continue those before it only at the right distance.

``Intervals`` sums up what the stamps and arrivals say, and ``Boundaries`` what the samples say. ``find_inner_pauses``
looks inside the blocks. Times are in sample periods. An *excess* is the time from one block to the next, beyond what
the samples account for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from shm_daemon.model.blocks import Arrival
from shm_daemon.stream.motion import LEAST_NOISE, GapLikelihood, prediction_filter
from shm_daemon.util.arrays import Floats

LEAST_PAUSE_S = 0.001  # that the times are taken to hint at
MEAN_SIGMAS = 3.0  # by which a mean must differ from another
LIVE_BLOCKS = 0.2  # arrivals that keep to the stamps' pace within this are of a live stream
HARMLESS_DRIFT_BLOCKS = 0.002  # a smaller difference between arrivals and stamps hardly moves the force

MAX_SUPPORT = 5.0  # the log-likelihood that one boundary may lend, as it may hold a spike or hide a lost block
EXACT_PERIODS = 0.02  # stamps do not jitter if they show many boundaries to have no gap within this
STAMP_SIGMAS = 2.5  # by which the stamps must show jitter, or a pause that varies
# What an explanation must gain over a simpler one, as a log-likelihood.
COST = 4.0
SPREAD_COST_PER_BOUNDARY = 0.15  # for a pause that varies in a way that the stamps do not show
CONFLICT_COST_PER_BOUNDARY = 1.0  # for a mean that the stamps contradict, as short blocks tell the motion only roughly

INNER_ORDER = 12  # of the prediction inside blocks: low, so that its errors stay near their cause
RUN_LENGTHS = (16, 512)  # samples between inner pauses that are tried
SUMMED_ERRORS = 4  # after an inner pause
LARGEST_ERROR = 30.0  # times the median square, so that a few spikes are no pattern
RUN_SIGMAS = 8.0  # over all lengths and phases, chance reaches about 6


@dataclass(frozen=True)
class Pause:
    """A pause that a node makes after each block.

    It lasts ``mean``, where the stamps show ``stamped``. With ``follows_stamps`` it varies as they do. What else it
    varies by is ``spread``, which only the samples at each boundary can tell.
    """

    mean: float
    stamped: float
    follows_stamps: bool
    spread: float = 0.0

    def expected(self, excesses: Floats) -> Floats:
        """Its length at boundaries whose stamps show these excesses."""
        variation = excesses - self.stamped if self.follows_stamps else np.zeros(excesses.shape)
        gaps: Floats = np.maximum(self.mean + variation, 0.0)
        return gaps

    def probabilities(self, expected: Floats, likelihood: GapLikelihood, samples: Floats) -> Floats:
        """For each boundary, with its row of ``samples``, the probability of each of ``likelihood.gaps``."""
        logs = likelihood.support(samples) - 0.5 * ((likelihood.gaps - expected[:, None]) / self.spread) ** 2
        weights: Floats = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


class Intervals:
    """What the stamps and arrival times of consecutive blocks, of about ``size`` samples, say of their boundaries."""

    def __init__(self, arrivals: Sequence[Arrival], size: int, tick_s: float) -> None:
        rate_hz = arrivals[-1].block.rate_hz
        stamped = np.array([stamp_excess(*pair) for pair in pairwise(arrivals)])
        arrived = np.array([arrival_excess(*pair) for pair in pairwise(arrivals)])
        usual = float(np.sort(stamped)[int(0.4 * len(stamped))])  # under the median, as losses only add
        regular = np.abs(stamped - usual) < (size + max(usual, 0.0)) / 2 + tick_s * rate_hz
        if not regular.any():
            regular[:] = True
        count = int(regular.sum())
        on_time = regular & (np.abs(arrived - np.median(arrived)) < LIVE_BLOCKS * size)
        drift = abs(float(arrived[on_time].mean() - stamped[regular].mean())) if on_time.any() else math.inf

        self.live = 4 * int(on_time.sum()) >= 3 * count and drift < LIVE_BLOCKS * size + tick_s * rate_hz / count
        """Whether the blocks arrive as they are sampled. Arrivals then stand in for coarse stamps."""
        self.resolved = self.live or not tick_s
        """Whether ``excesses`` tell anything of single boundaries."""
        by_arrival = tick_s > 0 and self.live
        self.excesses = arrived if by_arrival else stamped
        self.regular = on_time if by_arrival else regular
        """Which boundaries have no lost block or clock step."""
        self.mean = float(self.excesses[self.regular].mean())
        self.scatter = float(self.excesses[self.regular].std())
        self.varies = self.scatter > LEAST_PAUSE_S * rate_hz
        # The errors of the times cancel within each run of blocks.
        runs = 1 + (~on_time if self.live else ~regular).sum()
        chance_share = MEAN_SIGMAS * math.sqrt(runs) / count
        self.too_slow = self.mean > max(LEAST_PAUSE_S * rate_hz, chance_share * self.scatter)
        """Whether the blocks come too slowly for their rate, which hints at a pause."""
        self.drift = 0.0
        """By how much the arrivals clearly contradict the stamps, at each boundary."""
        if self.live and not tick_s:
            by_chance = chance_share * float(arrived[on_time].std())
            if drift > HARMLESS_DRIFT_BLOCKS * size + by_chance:
                self.drift = drift


class Boundaries:
    """Some of a sensor's block boundaries, and how well each possible ``Pause`` explains their samples.

    For each boundary there is a row of ``samples``, the excess that its stamps show, and its support for no gap at all.
    """

    def __init__(self, likelihood: GapLikelihood, samples: Floats, excesses: Floats, no_gap_support: Floats) -> None:
        self.likelihood = likelihood
        self._samples = samples
        self._excesses = excesses
        self._gap_step = float(likelihood.gaps[1] - likelihood.gaps[0])
        support = likelihood.support(samples)
        self._peaks = support.max(axis=1, keepdims=True)
        self._relative = np.exp(support - self._peaks)
        self._floors = math.exp(-MAX_SUPPORT) * self._relative.mean(axis=1, keepdims=True)
        self._no_gap_support = np.logaddexp(no_gap_support, np.log(self._floors[:, 0]) + self._peaks[:, 0])
        self._tables: dict[float, Floats] = {}  # by spread: the support of each boundary for each gap

    def best_pause(self, spreads: list[float], stamps_hint: bool, last: Pause | None) -> Pause:
        """The ``last`` one stands unless another is clearly better, since each change moves the measured rate."""
        count = len(self._samples)

        def score(pause: Pause) -> float:
            support = self.support(pause)
            total = float(support.sum())
            if pause.spread:
                total -= COST + SPREAD_COST_PER_BOUNDARY * count
            if pause.mean != pause.stamped:
                if stamps_hint and np.median(support) < MAX_SUPPORT / 2:
                    return -math.inf
                total -= (COST + CONFLICT_COST_PER_BOUNDARY * count) if stamps_hint else COST
            return total + COST if pause is last else total

        candidates = [pause for spread in (0.0, *spreads) for pause in self._candidates(spread)]
        return max([last, *candidates] if last else candidates, key=score)

    def support(self, pause: Pause) -> Floats:
        """Each boundary's log-likelihood, over that of unrelated blocks."""
        support: Floats = self._look_up(pause.spread, pause.expected(self._excesses)[:, None])[:, 0]
        return support

    def gain(self, pause: Pause) -> float:
        """The log-likelihood of all boundaries, over that with no gaps."""
        return float((self.support(pause) - self._no_gap_support).clip(-MAX_SUPPORT, MAX_SUPPORT).sum())

    def highest_gain(self) -> float:
        """Of any pause, whatever the stamps say."""
        return max(self.gain(pause) for pause in self._candidates(spread=0.0))

    def gap_error(self, pause: Pause, spreads: list[float], by_arrival: bool, runs: int) -> float:
        """The standard error of a typical gap. There are ``runs`` boundaries to each stamp."""
        if pause.spread:
            gaps = self.likelihood.gaps
            weights = pause.probabilities(pause.expected(self._excesses), self.likelihood, self._samples)
            misses = gaps - gaps[weights.argmax(axis=1), None]
            return math.sqrt(np.quantile((weights * misses**2).sum(axis=1), 0.75))
        # A spread that pays half its cost is no reason to choose it, but is one to report it as the error.
        exact = self.support(pause).sum() + COST / 2 + SPREAD_COST_PER_BOUNDARY * len(self._samples) / 2
        totals = [(self.support(replace(pause, spread=spread)).sum(), spread) for spread in spreads]
        _, likeliest_spread = max([(exact, 0.0), *totals])
        return max(likeliest_spread, self._error_by_stamps(pause.follows_stamps, by_arrival, runs))

    def _error_by_stamps(self, follows_stamps: bool, by_arrival: bool, runs: int) -> float:
        """What the stamps prove of it. Their jitter is undone by the next interval, while a longer pause stays."""
        count = len(self._excesses)
        deviations = self._excesses - self._excesses.mean()
        variance = float(deviations @ deviations) / count
        covariance = float(deviations[runs:] @ deviations[:-runs]) / count  # of neighbouring intervals
        chance = STAMP_SIGMAS * variance * math.sqrt(runs / count)
        if not follows_stamps:
            return math.sqrt(max(0.0, variance + 2 * covariance - math.sqrt(2) * chance))
        if np.quantile(np.abs(self._excesses), 0.25) < EXACT_PERIODS:  # as with rows, cut between pauses too
            return 0.0
        if by_arrival:  # arrivals are taken to jitter without proof
            return math.sqrt(max(0.0, -covariance))
        return math.sqrt(max(0.0, -covariance - chance))

    def _candidates(self, spread: float) -> Iterator[Pause]:
        """The mean that the stamps show and the one that the samples like best, each varying as stamped and steady."""
        means = self.likelihood.gaps
        stamped = float(self._excesses.mean())
        for follows_stamps, variation in ((True, self._excesses - stamped), (False, np.zeros(len(self._excesses)))):
            if stamped > 0:
                yield Pause(stamped, stamped, follows_stamps, spread)
            totals = self._look_up(spread, means + variation[:, None]).sum(axis=0)
            yield Pause(float(means[totals.argmax()]), stamped, follows_stamps, spread)

    def _look_up(self, spread: float, gaps: Floats) -> Floats:
        """The support of each boundary for its row of ``gaps``, if they are uncertain by ``spread``."""
        if spread not in self._tables:
            mixed = gaussian_filter1d(self._relative, spread / self._gap_step) if spread else self._relative
            self._tables[spread] = np.log(mixed + self._floors) + self._peaks
        table = self._tables[spread]
        columns = np.rint((gaps - self.likelihood.gaps[0]) / self._gap_step).astype(int).clip(0, table.shape[1] - 1)
        return np.take_along_axis(table, columns, axis=1)


class InnerPauses(NamedTuple):
    """Pauses after every ``run_length`` samples. With ``aligned``, each block starts at one."""

    run_length: int
    aligned: bool


def find_inner_pauses(blocks: Floats) -> InnerPauses | None:
    """Pauses that recur inside consecutive blocks, one in each row, as when a node pauses more often than it sends."""
    size = blocks.shape[1]
    if size < 2 * RUN_LENGTHS[0] or not np.isfinite(blocks).all() or not blocks.std() > 0:
        return None
    scores, counts = _prediction_scores(blocks)
    best = RUN_SIGMAS, 0, 0
    for length in range(RUN_LENGTHS[0], min(RUN_LENGTHS[1], 2 * size // 3) + 1):
        whole = len(scores) // length * length
        folded_counts = counts[:whole].reshape(-1, length).sum(axis=0)
        sigmas = scores[:whole].reshape(-1, length).sum(axis=0) / np.sqrt(folded_counts + 1)
        best = max(best, (float(sigmas.max()), length, int(sigmas.argmax())))
    _, length, phase = best
    if not length:
        return None
    if size % length:
        return InnerPauses(length, aligned=False)
    if (phase + SUMMED_ERRORS) % length < INNER_ORDER + SUMMED_ERRORS:
        return InnerPauses(length, aligned=True)
    # One disturbance in each block, as from the node's radio, also adds up at half the block's length.
    by_place = scores.reshape(len(blocks), -1, length)[:, :, phase].mean(axis=0)
    return InnerPauses(length, aligned=False) if by_place.min() > by_place.max() / 3 else None


def _prediction_scores(blocks: Floats) -> tuple[Floats, Floats]:
    """For each sample, the standardised errors of prediction summed from there on, and how many are in that sum.

    The start of each block is left out, as its errors come from the boundary.
    """
    samples = (blocks.ravel() - blocks.mean()) / blocks.std()
    errors = np.convolve(samples, prediction_filter(samples.reshape(blocks.shape), INNER_ORDER))[: len(samples)] ** 2
    errors = errors.clip(max=LARGEST_ERROR * max(float(np.median(errors)), LEAST_NOISE))
    inside = np.arange(len(samples)) % blocks.shape[1] >= INNER_ORDER
    scores = np.where(inside, errors - errors[inside].mean(), 0.0) / max(errors[inside].std(), LEAST_NOISE)
    ones = np.ones(SUMMED_ERRORS)
    return np.convolve(scores, ones)[SUMMED_ERRORS - 1 :], np.convolve(inside, ones)[SUMMED_ERRORS - 1 :]


def stamp_excess(one: Arrival, following: Arrival) -> float:
    return (following.block.t - one.block.t) * one.block.rate_hz - len(one.block.samples)


def arrival_excess(one: Arrival, following: Arrival) -> float:
    return (following.now - one.now) * one.block.rate_hz - len(following.block.samples)


def boundary_samples(one: Arrival, following: Arrival, span: int) -> Floats:
    """The ``span`` samples before the boundary, and as many after it."""
    return np.concatenate([one.block.samples[-span:], following.block.samples[:span]])


def is_usable_boundary(one: Arrival, following: Arrival, span: int) -> bool:
    """Whether ``span`` samples are known on either side, and the second block does not start as the first did."""
    before, after = one.block.samples[-span:], following.block.samples[:span]
    if min(len(before), len(after)) < span or not math.isfinite(before.sum() + after.sum()):
        return False
    return bool((one.block.samples[:span] != after).any())
