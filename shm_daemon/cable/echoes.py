"""Finds exact copies of samples that a logger has sent before, by fingerprints of short runs.

This sees what ``repeats`` cannot: a buffer that is longer than a window, and one that is sent only twice.
"""

import math

import numpy as np

from shm_daemon.arrays import Flags, Floats
from shm_daemon.stream.blocks import Block

RUN = 24  # Samples behind a fingerprint.
SPARSENESS = 4  # One run in 2 to this power is remembered. Its fingerprint decides, so its copy is chosen too.
REMEMBERED = 640  # Fingerprints: enough for a buffer of 8,192 samples.
LONGEST_S = 100.0  # Or for this long. No buffer lasts longer, and a record that is played in a loop is a trial.
LEAST_VALUES = 6  # Different ones in a run. A coarse converter repeats runs of fewer by chance.
REACH = 3 * 2**SPARSENESS  # Samples that count as copied around a match, to cover the runs that are not remembered.
HISTORY = 2.0  # Windows before this one, as far as the next may reach back when the lock is lost.

_WEIGHTS = np.random.default_rng(0).integers(2**63, size=RUN, dtype=np.uint64) * np.uint64(2) + np.uint64(1)


class Echoes:
    """Watches one sensor's windows, given in order of time. After a break in the stream, it starts afresh."""

    def __init__(self) -> None:
        self._prints = np.empty(0, dtype=np.uint64)
        self._times: list[float] = []  # at which the copied runs start
        self._end = -math.inf

    def mark(self, block: Block) -> Flags:
        """Mark the samples of a window's ``block`` that are copies."""
        samples = block.samples
        if not block.t <= self._end <= block.end:
            self._prints, self._times, self._end = self._prints[:0], [], block.t
        # The last runs before were not taken, with a margin for a clock's correction.
        first = max(round((self._end - block.t) * block.rate_hz) - RUN + 3, 0)
        self._times = [t for t in self._times if t > block.t - HISTORY * (block.end - block.t)]
        self._prints = self._prints[-min(REMEMBERED, math.ceil(LONGEST_S * block.rate_hz / 2**SPARSENESS)) :]
        self._times += [block.t + (first + start) / block.rate_hz for start in self._copies(samples[first:])]
        self._end = block.end
        copied = np.zeros(len(samples), dtype=bool)
        for start in (round((t - block.t) * block.rate_hz) for t in self._times):
            copied[max(start - REACH, 0) : max(start + RUN + REACH, 0)] = True
        return copied

    def _copies(self, samples: Floats) -> list[int]:
        """Remember the runs in ``samples``, and return where those start that have come before."""
        if len(samples) < RUN:
            return []
        bits = np.ascontiguousarray(samples, dtype=np.float64).view(np.uint64)
        # Whole numbers differ only in their high bits, which a product would lose.
        prints = np.correlate(bits ^ (bits >> np.uint64(32)), _WEIGHTS)
        places = np.flatnonzero(prints >> np.uint64(64 - SPARSENESS) == 0)
        known = self._prints = np.concatenate([self._prints, prints[places]])
        again = np.ones(len(known), dtype=bool)
        again[np.unique(known, return_index=True)[1]] = False
        runs = {start: samples[start : start + RUN] for start in places[again[len(known) - len(places) :]].tolist()}
        return [start for start, run in runs.items() if len(set(run[np.isfinite(run)].tolist())) >= LEAST_VALUES]
