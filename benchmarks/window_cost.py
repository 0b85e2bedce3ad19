"""The cost of one standard window: 60 s of two sensors at 50 Hz, with ten modes and 10% lost, every 10 s.

Each window is timed beside one FFT of its samples and, with the ``bench`` extra, beside ssqueezepy on the same
samples. Run ``python benchmarks/window_cost.py`` on an idle machine.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from peers import Advice, cleaned, ssqueezepy_ridge
from scipy import fft

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.mechanics import Cable, string_frequency_hz
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads

RATE_HZ, LENGTH_S, HOP_S = 50, 60, 10
WINDOWS = 720  # Two hours.
FFTS_PER_WINDOW = 20
PEER_EVERY = 80  # Windows.
PEER_WINDOW_S = 11  # Its most accurate frame length on such a record.


def seconds_taken(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def ssqueezepy_as_it_comes(signals: np.ndarray) -> None:
    """The library's own defaults, on each channel, with one ridge."""
    from ssqueezepy import extract_ridges, ssq_stft

    for channel in signals:
        squeezed, _, frequencies, _ = ssq_stft(channel, fs=RATE_HZ)
        extract_ridges(squeezed, frequencies, transform="stft")


def main() -> None:
    cable, loads = Cable(120, 60, 4300), Loads(4000, seed=1)
    sensors = [SimulatedSensor(RATE_HZ, position, loss=0.1) for position in (0.04, 0.06)]
    records = np.array(SimulatedCable(cable, loads, sensors, seed=1).advance(LENGTH_S + WINDOWS * HOP_S))
    string_hz = string_frequency_hz(cable, 4000) * np.linspace(0.985, 1.08, 300)
    advice = Advice(string_hz, np.arange(1, 11)[:, None] * string_hz)

    tracker, warm, cold, transforms, peers = CableTracker(cable), [], [], [], defaultdict(list)
    for number in range(WINDOWS):
        start = number * HOP_S
        samples = records[:, start * RATE_HZ : (start + LENGTH_S) * RATE_HZ]
        window = Window(start, start + LENGTH_S, tuple(Block(str(i), start, RATE_HZ, x) for i, x in enumerate(samples)))
        warm.append(seconds_taken(partial(tracker.update, window)))
        signals = cleaned(list(samples))
        transforms += [seconds_taken(partial(fft.rfft, signals, 6000)) for _ in range(FFTS_PER_WINDOW)]
        if number % PEER_EVERY == 0:
            cold.append(seconds_taken(partial(CableTracker(cable).update, window)))
            if find_spec("ssqueezepy"):
                peers["defaults"].append(seconds_taken(partial(ssqueezepy_as_it_comes, signals)))
                lean = partial(ssqueezepy_ridge, signals, RATE_HZ, advice, PEER_WINDOW_S)
                peers["every 25th sample, told the bands"].append(seconds_taken(lean))

    mean, transform = np.mean(warm[1:]), np.mean(transforms)
    print(f"warm window   {1e3 * mean:8.2f} ms mean, {1e3 * np.median(warm):.2f} ms median")
    print(f"cold window   {1e3 * np.mean(cold[1:]):8.2f} ms mean")
    print(f"one rfft      {1e3 * transform:8.3f} ms mean: a warm window costs {mean / transform:.0f} of them")
    for setting, peer in peers.items():
        theirs = np.mean(peer[1:])  # The first call compiles.
        print(
            f"ssqueezepy    {1e3 * theirs:8.2f} ms mean: a warm window costs 1/{theirs / mean:.0f} of that ({setting})"
        )


if __name__ == "__main__":
    main()
