"""What lies between a sensor's blocks, by the evidence of the samples on either side.

A node that pauses after each block and one that samples slowly give the same stamps. But the vibration goes on through
a pause, so the samples after it continue those before it only at the right distance. Times are in sample periods.

What stamps and arrivals say of the joints between a sensor's blocks. Times are in sample periods.

Breaks that recur inside a sensor's blocks, as when it pauses more often than it sends.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from shm_daemon.model.blocks import Arrival
from shm_daemon.stream.motion import LEAST_NOISE, GapScale, prediction_filter
from shm_daemon.util.arrays import Floats

LEAST_PAUSE_S = 0.001  # that the times are taken to hint at
SIGMAS = 3.0  # by which a mean must differ from another
LIVE = 0.2  # of a block: arrivals that keep to the stamps' pace within this are of a live stream
AGREEING = 0.002  # of a block: a smaller difference hardly moves the force


class Intervals:
    """An excess is the time between two blocks beyond what the samples of the first account for."""

    def __init__(self, kept: Sequence[Arrival], size: int, tick_s: float) -> None:
        rate_hz = kept[-1].block.rate_hz
        stamped = np.array([excess(*pair) for pair in pairwise(kept)])
        arrived = np.array([arrival_excess(*pair) for pair in pairwise(kept)])
        usual = float(np.sort(stamped)[int(0.4 * len(stamped))])  # under the median, as losses only add
        self.follow = np.abs(stamped - usual) < (size + max(usual, 0.0)) / 2 + tick_s * rate_hz
        """Which joints have no loss or step."""
        if not self.follow.any():
            self.follow[:] = True
        punctual = self.follow & (np.abs(arrived - np.median(arrived)) < LIVE * size)
        drift = abs(float(arrived[punctual].mean() - stamped[self.follow].mean())) if punctual.any() else math.inf
        count = int(self.follow.sum())
        self.live = 4 * int(punctual.sum()) >= 3 * count and drift < LIVE * size + tick_s * rate_hz / count
        self.timed = self.live or not tick_s
        """Whether ``excesses`` tell anything of single joints. Arrivals stand in for coarse stamps."""
        if tick_s and self.live:
            self.follow, stamped = punctual, arrived
        self.excesses = stamped
        self.mean, self.scatter = float(stamped[self.follow].mean()), float(stamped[self.follow].std())
        self.varies = self.scatter > LEAST_PAUSE_S * rate_hz
        # The errors of the times cancel within each run of blocks.
        share = SIGMAS * math.sqrt(1 + (~punctual if self.live else ~self.follow).sum()) / count
        self.hinted = self.mean > max(LEAST_PAUSE_S * rate_hz, share * self.scatter)
        """Whether the blocks come too slowly for their rate."""
        clear = self.live and not tick_s and drift > AGREEING * size + share * float(arrived[punctual].std())
        self.drift = drift if clear else 0.0
        """By which the arrivals contradict the stamps."""


def excess(one: Arrival, following: Arrival) -> float:
    return (following.block.t - one.block.t) * one.block.rate_hz - len(one.block.samples)


def arrival_excess(one: Arrival, following: Arrival) -> float:
    return (following.now - one.now) * one.block.rate_hz - len(following.block.samples)


MOST_SUPPORT = 5.0  # that one joint lends, as it may hold a spike or hide a lost block
EXACT = 0.02  # stamps do not jitter if they show many joints to have no gap within this
STAMP_SIGMAS = 2.5  # by which the stamps must show jitter, or a pause that varies
# What an explanation must gain over a simpler one, as a log-likelihood.
COST, SPREAD_COST_PER_JOINT = 4.0, 0.15
DISSENT_COST_PER_JOINT = 1.0  # for a mean that the stamps contradict, as short blocks tell the motion only roughly


@dataclass(frozen=True)
class Pause:
    """It lasts ``mean`` where the stamps show ``stamped``, and with ``follows`` varies as they do.

    What else it varies by is ``spread``, which only each joint's samples can tell.
    """

    mean: float
    stamped: float
    follows: bool
    spread: float = 0.0

    def expected(self, excesses: Floats) -> Floats:
        """At joints whose stamps lie further apart than the samples account for, by ``excesses``."""
        gaps: Floats = np.maximum(self.mean + self.follows * (excesses - self.stamped), 0.0)
        return gaps

    def weights(self, expected: Floats, scale: GapScale, joints: Floats) -> Floats:
        """For each joint, the probability of each of the scale's gaps."""
        logs = scale.support(joints) - 0.5 * ((scale.gaps - expected[:, None]) / self.spread) ** 2
        weights: Floats = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


class Joints:
    """Some of a sensor's joints, each with the excess that its stamps show, and the pause that explains them best."""

    def __init__(self, scale: GapScale, joints: Floats, excesses: Floats, unbroken: Floats) -> None:
        """``unbroken`` is each joint's support for no gap at all."""
        self.scale, self._joints, self._excesses = scale, joints, excesses
        self._step = float(scale.gaps[1] - scale.gaps[0])
        support = scale.support(joints)
        self._peaks = support.max(axis=1, keepdims=True)
        self._likelihoods = np.exp(support - self._peaks)
        self._floors = math.exp(-MOST_SUPPORT) * self._likelihoods.mean(axis=1, keepdims=True)
        self._unbroken = np.logaddexp(unbroken, np.log(self._floors[:, 0]) + self._peaks[:, 0])
        self._tables: dict[float, Floats] = {}

    def best(self, spreads: list[float], hinted: bool, last: Pause | None) -> Pause:
        """The ``last`` one stands unless another is clearly better, since each change moves the measured rate."""
        stamped, count = float(self._excesses.mean()), len(self._joints)

        def score(pause: Pause) -> float:
            spread = (COST + SPREAD_COST_PER_JOINT * count) * bool(pause.spread)
            dissent = (COST + hinted * DISSENT_COST_PER_JOINT * count) * (pause.mean != pause.stamped)
            support = self.support(pause)
            if hinted and pause.mean != pause.stamped and np.median(support) < MOST_SUPPORT / 2:
                return -math.inf
            return float(support.sum()) - spread - dissent + COST * (pause is last)

        candidates = [pause for spread in (0.0, *spreads) for pause in self._candidates(stamped, spread)]
        return max([last, *candidates] if last else candidates, key=score)

    def gain(self, pause: Pause) -> float:
        """The log-likelihood of all joints over that with no gaps."""
        return float((self.support(pause) - self._unbroken).clip(-MOST_SUPPORT, MOST_SUPPORT).sum())

    def most_gain(self) -> float:
        """Of any pause, whatever the stamps say."""
        return max(self.gain(pause) for pause in self._candidates(float(self._excesses.mean()), 0.0))

    def support(self, pause: Pause) -> Floats:
        """Each joint's log-likelihood, over that of unrelated halves."""
        support: Floats = self._look_up(pause.spread, pause.expected(self._excesses)[:, None])[:, 0]
        return support

    def error(self, pause: Pause, spreads: list[float], by_arrival: bool, runs: int) -> float:
        """The standard error of a typical gap. There are ``runs`` joints to each stamp."""
        if not pause.spread:
            exact = self.support(pause).sum() + COST / 2 + SPREAD_COST_PER_JOINT * len(self._joints) / 2
            totals = [(exact, 0.0), *((self.support(replace(pause, spread=each)).sum(), each) for each in spreads)]
            return max(max(totals)[1], self._stamps_error(pause.follows, by_arrival, runs))
        gaps, weights = self.scale.gaps, pause.weights(pause.expected(self._excesses), self.scale, self._joints)
        misses = gaps - gaps[weights.argmax(axis=1), None]
        return math.sqrt(np.quantile((weights * misses**2).sum(axis=1), 0.75))

    def _stamps_error(self, follows: bool, by_arrival: bool, runs: int) -> float:
        """What the stamps prove of it. Their jitter is undone by the next interval, while a longer pause stays."""
        deviations, count = self._excesses - self._excesses.mean(), len(self._excesses)
        variance, linked = float(deviations @ deviations) / count, float(deviations[runs:] @ deviations[:-runs]) / count
        chance = STAMP_SIGMAS * variance * math.sqrt(runs / count)
        if follows and np.quantile(np.abs(self._excesses), 0.25) < EXACT:  # as with rows, cut between pauses too
            return 0.0
        if follows:  # arrivals are taken to jitter without proof
            return math.sqrt(max(0.0, -linked - chance * (not by_arrival)))
        return math.sqrt(max(0.0, variance + 2 * linked - math.sqrt(2) * chance))

    def _candidates(self, stamped: float, spread: float) -> Iterator[Pause]:
        means = self.scale.gaps
        for follows in (True, False):
            if stamped > 0:
                yield Pause(stamped, stamped, follows, spread)
            totals = self._look_up(spread, means + follows * (self._excesses - stamped)[:, None]).sum(axis=0)
            yield Pause(float(means[totals.argmax()]), stamped, follows, spread)

    def _look_up(self, spread: float, gaps: Floats) -> Floats:
        if spread not in self._tables:
            mixed = gaussian_filter1d(self._likelihoods, spread / self._step) if spread else self._likelihoods
            self._tables[spread] = np.log(mixed + self._floors) + self._peaks
        table = self._tables[spread]
        columns = np.rint((gaps - self.scale.gaps[0]) / self._step).astype(int).clip(0, table.shape[1] - 1)
        return np.take_along_axis(table, columns, axis=1)


ORDER = 12  # of the prediction: low, so that its errors stay near their cause
RUNS = (16, 512)  # samples between breaks that are tried
BURST = 4  # errors after a break that are summed
LARGEST_ERROR = 30.0  # times the median square, so that a few spikes are no pattern
RUNS_SIGMAS = 8.0  # over all lengths and phases, chance reaches about 6


def recurring_break(blocks: Floats) -> tuple[int, bool] | None:
    """The samples from one break to the next, and whether each block starts at one. Rows are consecutive blocks."""
    size = blocks.shape[1]
    if size < 2 * RUNS[0] or not np.isfinite(blocks).all() or not blocks.std() > 0:
        return None
    samples = (blocks.ravel() - blocks.mean()) / blocks.std()
    errors = np.convolve(samples, prediction_filter(samples.reshape(blocks.shape), ORDER))[: len(samples)] ** 2
    errors = errors.clip(max=LARGEST_ERROR * max(float(np.median(errors)), LEAST_NOISE))
    inside = np.arange(len(samples)) % size >= ORDER
    scores = np.where(inside, errors - errors[inside].mean(), 0.0) / max(errors[inside].std(), LEAST_NOISE)
    bursts = np.convolve(scores, np.ones(BURST))[BURST - 1 :]
    counts = np.convolve(inside, np.ones(BURST))[BURST - 1 :]
    best = RUNS_SIGMAS, 0, 0
    for run in range(RUNS[0], min(RUNS[1], 2 * size // 3) + 1):
        whole = len(samples) // run * run
        folded = bursts[:whole].reshape(-1, run).sum(axis=0) / np.sqrt(counts[:whole].reshape(-1, run).sum(axis=0) + 1)
        best = max(best, (float(folded.max()), run, int(folded.argmax())))
    _, run, phase = best
    if not run:
        return None
    if size % run:
        return run, False
    if (phase + BURST) % run < ORDER + BURST:
        return run, True
    # One disturbance in each block, as from the node's radio, also adds up at half the block's length.
    places = bursts.reshape(len(blocks), -1, run)[:, :, phase].mean(axis=0)
    return (run, False) if places.min() > places.max() / 3 else None
