"""How well the modes of random simulated structures are found, measured and watched.

Each structure has three modes and runs healthy for a while; then one mode drops. Every other one is told rough
frequencies. Run ``python benchmarks/structures.py``, and again with ``--noise`` for sensors that show no mode.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from shm_daemon.config.members import StructureConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange, ModalResult
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedMode, SimulatedStructure, stepped
from shm_daemon.structure.tracker import CYCLES_PER_DAMPING, LONGEST_S, SHORTEST_S, WANTED_CYCLES

HEALTHY_WINDOWS, DAMAGED_WINDOWS = 14, 8
NOISE_WINDOWS = 30
LIMIT_PERCENT = 2.0
SAME_MODE = 0.05  # A published mode belongs to the true one that it first lay within this share of.
DRIVES = ("steady", "vehicles", "impacts")


@dataclass
class Outcome:
    """What one structure's run gave.

    ``rows`` hold each good mode's true damping, relative error, stated error, and error of its amplitudes.
    """

    seed: int
    drive: str
    rows: list = field(default_factory=list)
    chances: int = 0
    found: int = 0
    invented: int = 0
    false_alerts: int = 0
    false_doubts: int = 0
    last_quality: str = "none"
    healthy_s: float = 0.0
    caught_s: float = np.nan
    window_s: float = 0.0
    cpu_s: float = 0.0


def random_sensors(random, top_hz):
    rate_hz = float(np.ceil(top_hz * random.uniform(2.6, 5)))
    faults = {"loss": 0.1, "spikes": 0.005} if random.random() < 0.4 else {}
    return [
        SimulatedSensor(rate_hz * random.choice([1, 1, 2]), noise=10 ** random.uniform(-1.5, 0.2), **faults)
        for _ in range(random.integers(1, 7))
    ]


def events_of(structure, sensors, seconds, block_s, **keys):
    """Yield the monitor's events, each with the CPU seconds that it has taken so far."""
    listed = [{"id": f"s{index}", "rate_hz": sensor.rate_hz} for index, sensor in enumerate(sensors)]
    monitor = StructureMonitor(StructureConfig.model_validate({"id": "deck", "sensors": listed, **keys}))
    cpu_s = 0.0
    for t in np.arange(0, seconds, block_s):
        pieces = structure.advance(block_s)
        began = time.process_time()
        blocks = (Block(each["id"], t, each["rate_hz"], piece) for each, piece in zip(listed, pieces, strict=True))
        events = [event for block in blocks for event in monitor.add(block, t + block_s)]
        cpu_s += time.process_time() - began
        yield from ((event, cpu_s) for event in events)


def damaged(seed, drop, together):
    """Run a random structure, of which one mode or all ``together`` lose the share ``drop`` of their frequency."""
    random = np.random.default_rng(seed)
    drive = DRIVES[seed % 3]
    victim = random.integers(3)
    hz = np.exp(random.uniform(np.log(0.1), np.log(7))) * np.cumprod([1, *np.exp(random.uniform(0.15, 0.95, 2))])
    damping = np.exp(random.uniform(np.log(0.003), np.log(0.05)) + random.normal(0, 0.3, 3)).clip(0.003, 0.05)
    sensors = random_sensors(random, hz[-1])
    shapes = np.sin(np.pi * np.arange(1, 4)[:, None] * random.uniform(0.08, 0.92, len(sensors)))
    shapes /= np.abs(shapes).max(axis=1, keepdims=True)
    window_s = np.clip((np.maximum(WANTED_CYCLES, CYCLES_PER_DAMPING * damping) / hz).max(), SHORTEST_S, LONGEST_S)
    at_s, end_s = HEALTHY_WINDOWS * window_s, (HEALTHY_WINDOWS + DAMAGED_WINDOWS) * window_s
    loads = np.where(random.random(int(end_s / 5) + 100) < 0.15, 3.0, 0.1)  # Vehicles of 5 s, some in a row.
    level = {"steady": 1.0, "vehicles": lambda t: loads[(t // 5).astype(int)], "impacts": 0.1}[drive]
    victims = range(3) if together else [victim]
    after = [hz[row] * (1 - drop) if row in victims else hz[row] for row in range(3)]
    modes = [SimulatedMode(stepped(hz[row], at_s, after[row]), shapes[row], damping[row], level) for row in range(3)]
    structure = SimulatedStructure(modes, sensors, seed, impacts_per_s=6 / window_s if drive == "impacts" else 0.0)
    named = (hz * random.uniform(0.95, 1.05, 3)).tolist() if seed % 2 else []
    keys = {"modes_hz": named, "alerts": {"mode_shift_percent": LIMIT_PERCENT}}

    outcome = Outcome(seed, drive, healthy_s=at_s, window_s=window_s)
    truths = {}
    results = 0
    for event, cpu_s in events_of(structure, sensors, end_s, round(window_s / 30), **keys):
        if isinstance(event, AlertChange) and event.state == "firing" and not event.rule.startswith("sensor_"):
            number = event.rule.removeprefix("mode_shift_")
            if event.t > at_s and number.isdigit() and truths.get(int(number)) in victims:
                outcome.caught_s = np.fmin(outcome.caught_s, event.t - at_s)
            else:
                outcome.false_alerts += 1
        elif isinstance(event, ModalResult):
            results += 1
            outcome.cpu_s = cpu_s / results
            outcome.last_quality = event.quality
            if event.t < at_s and "may_have_moved" in event.reasons:
                outcome.false_doubts += 1
            match_new_modes(event, hz, truths)
            if 2 * window_s < event.t < at_s:
                outcome.chances += 3
                for mode in event.modes:
                    if mode.quality == "good" and truths[mode.number] is not None:
                        row = truths[mode.number]
                        outcome.rows.append((damping[row], *errors_of(mode, hz[row], shapes[row])))
    outcome.invented = sum(row is None for row in truths.values())
    outcome.found = len(truths) - outcome.invented
    return outcome


def match_new_modes(result, true_hz, truths):
    """Note in ``truths``, by each new mode's number, the index of the true mode that it is, or None if it is none."""
    for mode in result.modes:
        if mode.frequency_hz and mode.number not in truths:
            off = np.abs(mode.frequency_hz / true_hz - 1)
            is_true = off.min() < SAME_MODE and off.argmin() not in truths.values()
            truths[mode.number] = off.argmin() if is_true else None


def errors_of(mode, true_hz, true_shape):
    """Return a mode's relative error, the error that it states, and the largest error of its amplitudes."""
    seen = np.array(list(mode.amplitudes.values()), dtype=float)
    shape_error = min(np.nanmax(np.abs(seen - sign * true_shape)) for sign in (1, -1))
    return mode.frequency_hz / true_hz - 1, mode.frequency_std_hz / true_hz, shape_error


def silent(seed):
    """Return how many results, and how many good modes, come of noise with or without hum and named modes."""
    random = np.random.default_rng(seed)
    sensors = random_sensors(random, random.uniform(20, 50))
    hum = SimulatedMode(random.choice([50, 60]) + random.normal(0, 0.02), random.normal(size=len(sensors)), 0.0, 5.0)
    structure = SimulatedStructure([hum] if seed % 2 else [], sensors, seed)
    named = [3.0, 11.0, 48.0] if seed % 4 > 1 else []
    events = events_of(structure, sensors, NOISE_WINDOWS * SHORTEST_S, 5, modes_hz=named)
    results = [event for event, _ in events if isinstance(event, ModalResult)]
    modes = [mode for result in results for mode in result.modes]
    return len(results), sum(mode.quality == "good" for mode in modes), sum(mode.quality != "none" for mode in modes)


def report(outcomes):
    print("Good estimates  count  RMS error  within 2 errors  beyond 4  amplitude error (median)")
    every = np.array([row for each in outcomes for row in each.rows])
    groups = {
        drive: np.array([row for each in outcomes if each.drive == drive for row in each.rows]) for drive in DRIVES
    }
    for low, high in ((0.3, 1), (1, 2.5), (2.5, 5)):
        groups[f"{low}% to {high}%"] = every[(100 * every[:, 0] >= low) & (100 * every[:, 0] <= high)]
    for name, rows in {**groups, "all": every}.items():
        if len(rows):
            _, error, stated, shape = rows.T
            sigmas = np.abs(error / stated)
            figures = f"{np.sqrt(np.mean(error**2)):9.2%} {np.mean(sigmas < 2):16.1%} {np.mean(sigmas > 4):9.2%}"
            print(f"{name:14} {len(rows):6}  {figures} {np.median(shape):8.3f}")

    def total(name):
        values = {each.seed: getattr(each, name) for each in outcomes}
        return f"{sum(values.values())} (seeds {[seed for seed, value in values.items() if value]})"

    caught = np.array([(each.caught_s, each.caught_s / each.window_s) for each in outcomes])
    print(f"Modes found: {sum(each.found for each in outcomes)} of {3 * len(outcomes)}; invented: {total('invented')}")
    print(f"Good in {len(every) / sum(each.chances for each in outcomes):.0%} of the healthy windows")
    print(f"False alerts in {sum(each.healthy_s for each in outcomes) / 3600:.0f} h: {total('false_alerts')}")
    print(f"Healthy results with may_have_moved: {total('false_doubts')}")
    missed = {each.seed: each.last_quality for each in outcomes if np.isnan(each.caught_s)}
    print(f"Drops missed, by seed, with the last quality: {missed}")
    print(
        "Seconds and windows to the alert; median, 90%:", np.nanquantile(caught, [0.5, 0.9], axis=0).T.round(1).tolist()
    )
    print("CPU ms per result; median, most:", np.quantile([1e3 * each.cpu_s for each in outcomes], [0.5, 1]).round())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--drop", type=float, default=0.03, help="the share of its frequency that one mode loses")
    parser.add_argument("--together", action="store_true", help="all three modes lose it")
    parser.add_argument("--noise", action="store_true", help="no modes: only noise, and hum in every other run")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()

    seeds = range(options.first_seed, options.first_seed + options.structures)
    with ProcessPoolExecutor(options.processes) as pool:
        if options.noise:
            results, good, any_value = np.sum(list(pool.map(silent, seeds)), axis=0)
            print(f"{results} results: {good} good modes, and {any_value} with a frequency")
        else:
            report(list(pool.map(partial(damaged, drop=options.drop, together=options.together), seeds)))


if __name__ == "__main__":
    main()
