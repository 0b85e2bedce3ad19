"""How often a random simulated cable reaches a good force, and how often a good force is far off.

Run ``python benchmarks/random_cables.py``, and again with ``--harsh``, ``--physical`` and ``--breaks``.
"""

import argparse
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from shm_daemon.simulation.population import Scenario, random_scenario
from shm_daemon.simulation.stay_scenarios import StayScenario, random_stay
from shm_daemon.simulation.trial import Trial, run_trial
from shm_daemon.stream.plan import CURRENT_CYCLES
from shm_daemon.util.arrays import Floats

CYCLES = 200  # Of the fundamental, in each record.
WRONG = 0.1
BREAK_DROPS = (0.15, 0.8)
BREAK_CYCLES, SETTLE_CYCLES, AFTER_CYCLES = 150, 8, 150

Draw = Callable[[int], Scenario | StayScenario]


def simulate(scenario: Scenario | StayScenario, seconds: float) -> tuple[Trial, Callable[[Floats], Floats]]:
    """Return what the monitor makes of a record, and the true force as a function of time."""
    rates_hz = [sensor.rate_hz for sensor in scenario.sensors]
    if isinstance(scenario, Scenario):
        return run_trial(scenario.told, scenario.record(seconds), rates_hz), scenario.loads
    record = scenario.record(seconds)
    return run_trial(scenario.told, record.samples, rates_hz), record.truth


def worst_good_error(seed: int, draw: Draw) -> float:
    """Return the largest relative error of any good force, in the series or current; NaN if none was good."""
    scenario = draw(seed)
    trial, truth = simulate(scenario, CYCLES / scenario.string_hz)
    current = [result for result in trial.results if result.quality == "good"]
    times = [*trial.times[trial.good], *(result.t - CURRENT_CYCLES / scenario.string_hz for result in current)]
    force = [*trial.force_kn[trial.good], *(result.force_kn for result in current)]
    return float(np.abs(force / truth(times) - 1).max()) if times else np.nan


def after_break(seed: int, draw: Draw) -> tuple[float, int, bool] | None:
    """Return the share of force lost, how many good results were over 10% off, and whether a right one came.

    None if the cable had no good force before. Its error then, as from unknown ends, is taken out.
    """
    scenario, drop = draw(seed), np.random.default_rng(seed).uniform(*BREAK_DROPS)
    cycle_s = 1 / scenario.string_hz
    scenario = replace(scenario, loads=replace(scenario.loads, break_at_s=BREAK_CYCLES * cycle_s, break_drop=drop))
    trial, truth = simulate(scenario, (BREAK_CYCLES + AFTER_CYCLES) * cycle_s)
    good = [result for result in trial.results if result.quality == "good"]
    cycles = np.array([result.t / cycle_s for result in good])
    ratios = np.array([result.force_kn for result in good]) / truth((cycles - CURRENT_CYCLES) * cycle_s)
    if not np.any(cycles < BREAK_CYCLES):
        return None
    errors = ratios[cycles > BREAK_CYCLES + SETTLE_CYCLES] / np.median(ratios[cycles < BREAK_CYCLES]) - 1
    return drop, int(np.sum(np.abs(errors) > WRONG)), bool(np.any(np.abs(errors) <= WRONG))


def report_breaks(outcomes: dict[int, tuple[float, int, bool] | None]) -> None:
    for low, high in ((BREAK_DROPS[0], 0.5), (0.5, BREAK_DROPS[1])):
        own = {seed: each for seed, each in outcomes.items() if each and low <= each[0] < high}
        wrong = {seed: count for seed, (_, count, _) in own.items() if count}
        print(
            f"{len(own)} cables lose {low:.0%} to {high:.0%}: {sum(found for _, _, found in own.values())} get a right "
            f"good force again, and {len(wrong)} have wrong ones (results by seed: {wrong})."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cables", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--harsh", action="store_true", help="fewer modes, deck modes, hum, vortex shedding, dampers")
    kind.add_argument("--physical", action="store_true", help="stays that move by their equations of motion")
    parser.add_argument("--breaks", action="store_true", help="each cable suddenly loses much of its force")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()

    draw = random_stay if options.physical else partial(random_scenario, harsh=options.harsh)
    seeds = np.arange(options.first_seed, options.first_seed + options.cables)
    with ProcessPoolExecutor(options.processes) as pool:
        if options.breaks:
            outcomes = pool.map(partial(after_break, draw=draw), seeds.tolist(), chunksize=5)
            return report_breaks(dict(zip(seeds.tolist(), outcomes, strict=True)))
        errors = np.array(list(pool.map(partial(worst_good_error, draw=draw), seeds.tolist(), chunksize=5)))
    print(f"{np.isfinite(errors).sum()} of {len(seeds)} cables reach a good force.")
    print(f"{np.sum(errors > WRONG)} have a good force more than {WRONG:.0%} off at some instant.")
    worst = np.argsort(-np.nan_to_num(errors))[:5]
    print("Largest errors, by seed:", ", ".join(f"{seeds[index]}: {errors[index]:.1%}" for index in worst))


if __name__ == "__main__":
    main()
