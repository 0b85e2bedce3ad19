"""Draws the paper's two examples for the method page.

Needs matplotlib. Run ``python benchmarks/paper_examples.py docs/images/examples.png``.
"""

import argparse

import numpy as np
from cases import draw_cases
from chirp_in_noise import FS, make_signals
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shm_daemon import decompose
from shm_daemon.simulation.single_modes import force_from_modes
from shm_daemon.simulation.trial import rms_error_percent

MODES = (1, 2, 3, 4, 5)
TRUTH = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 4}
TOGETHER = {"color": "#0b62a4", "linewidth": 2.2, "zorder": 3}
ALONE = {"color": "#d9822b", "linewidth": 0.7, "alpha": 0.8}


def draw_chirp(data: Axes, result: Axes, seed: int) -> None:
    time, signals, truth = make_signals(seed)
    data.plot(time, signals.T, color="0.7", linewidth=0.4)
    data.plot(time, np.cos(40 * np.pi * (time + 1) ** 2), color="black", linewidth=0.8)
    data.set(title="Example 1: ten signals, and the chirp in them", xlabel="Time (s)", ylabel="Signal")
    for index, signal in enumerate(signals):
        (alone,) = decompose(signal, FS, components=1).components
        result.plot(time, alone.frequency, label=None if index else "each signal alone", **ALONE)
    together = decompose(signals, FS, components=1).components[0].frequency
    error = np.linalg.norm(together - truth) / np.linalg.norm(truth)
    result.plot(time, together, label=f"all ten: {error:.2%}", **TOGETHER)
    result.plot(time, truth, label="truth", **TRUTH)
    result.set(title="Frequency, with no first guess", xlabel="Time (s)", ylabel="Hz", ylim=(0, 320))
    result.legend(ncols=3, loc="upper center")


def draw_cable(data: Axes, result: Axes, seed: int) -> None:
    scenario, seconds = draw_cases(seed)["lossy"]
    records, rate_hz = scenario.record(seconds), scenario.sensors[0].rate_hz
    shown = records[0][: int(30 * rate_hz)]
    data.plot(np.arange(len(shown)) / rate_hz, shown, color="0.3", linewidth=0.5)
    data.set(title="Example 2: a simulated stay, 10% lost, with spikes", xlabel="Time (s)", ylabel="m/s²")
    alone = [force_from_modes(scenario.told, records, rate_hz, [mode]) for mode in MODES]
    errors = [rms_error_percent(*each, scenario.loads, seconds) for each in alone]
    for index, each in enumerate(alone):
        result.plot(*each, label=None if index else f"each mode alone: {min(errors):.1f}–{max(errors):.1f}%", **ALONE)
    times, force = force_from_modes(scenario.told, records, rate_hz, MODES)
    result.plot(
        times, force, label=f"modes 1–5: {rms_error_percent(times, force, scenario.loads, seconds):.2f}%", **TOGETHER
    )
    result.plot(times, scenario.loads(times), label="truth", **TRUTH)
    result.set(title="Force, with its RMS error", xlabel="Time (s)", ylabel="kN", ylim=(None, 1.04 * force.max()))
    result.legend(ncols=3, loc="upper center")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    figure = Figure(figsize=(12, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2, width_ratios=(2, 3))
    draw_chirp(*top, options.seed)
    draw_cable(*bottom, options.seed)
    figure.savefig(options.image, dpi=90)


if __name__ == "__main__":
    main()
