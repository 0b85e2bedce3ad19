"""What stamps and arrivals say of the joints between a sensor's blocks. Times are in sample periods."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shm_daemon.stream.blocks import Arrival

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
