"""How often a random simulated cable reaches a good force, and how often a good force is far off.

Run ``python benchmarks/random_cables.py``, and again with ``--harsh``.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from shm_daemon.simulation.population import random_scenario
from shm_daemon.simulation.trial import run_trial
from shm_daemon.stream.plan import CURRENT_CYCLES

CYCLES = 200  # Of the fundamental, in each record.
WRONG = 0.1


def worst_good_error(seed: int, harsh: bool) -> float:
    """Return the largest relative error of any good force, in the series or current; NaN if none was good."""
    scenario = random_scenario(seed, harsh)
    rates_hz = [sensor.rate_hz for sensor in scenario.sensors]
    trial = run_trial(scenario.told, scenario.record(CYCLES / scenario.string_hz), rates_hz)
    current = [result for result in trial.results if result.quality == "good"]
    times = [*trial.times[trial.good], *(result.t - CURRENT_CYCLES / scenario.string_hz for result in current)]
    force = [*trial.force_kn[trial.good], *(result.force_kn for result in current)]
    return float(np.abs(force / scenario.loads(times) - 1).max()) if times else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cables", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--harsh", action="store_true", help="fewer modes, deck modes, hum, vortex shedding, dampers")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()

    seeds = np.arange(options.first_seed, options.first_seed + options.cables)
    with ProcessPoolExecutor(options.processes) as pool:
        errors = np.array(list(pool.map(partial(worst_good_error, harsh=options.harsh), seeds.tolist(), chunksize=5)))
    print(f"{np.isfinite(errors).sum()} of {len(seeds)} cables reach a good force.")
    print(f"{np.sum(errors > WRONG)} have a good force more than {WRONG:.0%} off at some instant.")
    worst = np.argsort(-np.nan_to_num(errors))[:5]
    print("Largest errors, by seed:", ", ".join(f"{seeds[index]}: {errors[index]:.1%}" for index in worst))


if __name__ == "__main__":
    main()
