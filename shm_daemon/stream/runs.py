"""Breaks that recur inside a sensor's blocks, as when it pauses more often than it sends."""

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.stream.motion import LEAST_NOISE, prediction_filter

ORDER = 12  # of the prediction: low, so that its errors stay near their cause
RUNS = (16, 512)  # samples between breaks that are tried
BURST = 4  # errors after a break that are summed
LARGEST_ERROR = 30.0  # times the median square, so that a few spikes are no pattern
SIGMAS = 8.0  # over all lengths and phases, chance reaches about 6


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
    best = SIGMAS, 0, 0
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
