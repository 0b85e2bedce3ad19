"""The paper's Example 1: a chirp in ten signals, each under noise five times its amplitude.

Run ``python benchmarks/chirp_in_noise.py`` to print the relative L2 error of the frequency, found with no first guess.
"""

import argparse

import numpy as np

from shm_daemon import decompose
from shm_daemon.util.arrays import Floats

SAMPLES = 512
FS = 512.0  # Hz, so that the record lasts the paper's one second.
CHANNELS = 10
NOISE = 5.0  # Standard deviation, beside a chirp of amplitude one.


def make_signals(seed: int) -> tuple[Floats, Floats, Floats]:
    """Return the times (samples,) in seconds, the signals (channels, samples) and the true frequency in Hz."""
    time = np.arange(SAMPLES) / FS
    noise = np.random.default_rng(seed).normal(0, NOISE, (CHANNELS, SAMPLES))
    return time, np.cos(40 * np.pi * (time + 1) ** 2) + noise, 40 * (time + 1)


def frequency_error(signals: Floats, truth: Floats, components: int | None) -> float:
    """Return the relative L2 error of the first component's frequency, or infinity if none is found."""
    found = decompose(signals, FS, components).components
    return float(np.linalg.norm(found[0].frequency - truth) / np.linalg.norm(truth)) if found else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="how many records to try (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0, help="seed of the first record (default: %(default)s)")
    options = parser.parse_args()

    together, unprompted, alone = [], [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        _, signals, truth = make_signals(seed)
        together.append(frequency_error(signals, truth, 1))
        unprompted.append(frequency_error(signals, truth, None))
        alone.append([frequency_error(signal, truth, 1) for signal in signals])

    print(f"{'':34}{'median error':>14}{'within 2%':>14}")
    for name, errors in [
        ("ten signals, components=1", np.array(together)),
        ("ten signals, default", np.array(unprompted)),
        ("one signal alone, components=1", np.ravel(alone)),
    ]:
        print(f"{name:34}{np.median(errors):14.2%}{f'{np.sum(errors <= 0.02)} of {errors.size}':>14}")
    print(f"The default finds no component in {np.isinf(unprompted).sum()} of {options.seeds} records.")
    print(f"The best of the ten signals alone has a median error of {np.median(alone, axis=0).min():.2%}.")


if __name__ == "__main__":
    main()
