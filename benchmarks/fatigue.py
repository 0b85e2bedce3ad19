"""Miner's sum from the estimated force beside that from the true one, and a check of the stated bandwidth.

Needs the ``bench`` extra. Run ``python benchmarks/fatigue.py``.
"""

import argparse
import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import rainflow
from cases import draw_cases

from shm_daemon.analysis.pipeline import cable_events
from shm_daemon.cli import cable_options
from shm_daemon.config.members import FatigueConfig, WindowConfig
from shm_daemon.config.plausibility import SHORT_WINDOW_HZ
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.fatigue.damage import damage_per_cycle
from shm_daemon.model.events import FatigueTotals, ForceResult
from shm_daemon.readers.files import open_record
from shm_daemon.simulation.cable import SimulatedCable
from shm_daemon.simulation.population import Scenario, random_scenario
from shm_daemon.simulation.trial import MARGIN_S, Trial, run_trial
from shm_daemon.util.arrays import Floats

# With this area a kN is an MPa. Ratios of damage depend on the slope alone.
CURVES = [FatigueConfig(steel_area_mm2=1000, range_mpa=160, slope=slope) for slope in (3, 5)]
TOLERANCE, STEADY_SHARE = 0.25, 0.02
RECORD_S = 600.0
QUICK_RECORD_S = 200.0  # For a fundamental above `QUICK_HZ`, which has many more windows to a second.
LONG_WINDOW = WindowConfig(length_s=30, hop_s=5)
HEAVY = 0.25  # The heaviest vehicle's share of the force, as under a railway.
PROBE_KN = 4.0  # Small enough to leave the smoother as it is.

Force = Callable[[Floats], Floats]


def totals_of(results: Iterable[ForceResult], curve: FatigueConfig) -> FatigueTotals | None:
    counter = FatigueCounter("cable", curve)
    for result in results:
        counter.add(result)
    return counter.totals()


def damage(results: Sequence[ForceResult]) -> Floats:
    """Return Miner's sum of the results by each of the ``CURVES``, or NaN where nothing was counted."""
    return np.array([totals.damage if (totals := totals_of(results, curve)) else np.nan for curve in CURVES])


def true_damage(force_kn: Floats) -> Floats:
    cycles = rainflow.count_cycles(force_kn)
    return np.array([sum(count * damage_per_cycle(curve, size) for size, count in cycles) for curve in CURVES])


def trial_of(scenario: Scenario, force: Force, seconds: float, window: WindowConfig | None = None) -> Trial:
    simulated = SimulatedCable(scenario.cable, force, scenario.sensors, scenario.seed, scenario.excitation)
    return run_trial(scenario.told, simulated.advance(seconds), [sensor.rate_hz for sensor in scenario.sensors], window)


def reference_records(folder: Path) -> None:
    print(f"{'Reference record':20}{'slope 3':>9}{'slope 5':>9}   (over the true damage; steady over that of traffic)")
    parser = argparse.ArgumentParser()
    cable_options.add_arguments(parser)
    with (folder / "cases.csv").open() as file:
        cases = [case for case in csv.DictReader(file) if case["tuned_ridge"]]
    for case in cases:
        name, cable = case["case"], cable_options.cable_from(parser.parse_args(case["analyze_options"].split()))
        results = [
            item for item in cable_events(open_record(folder / f"{name}.csv"), cable) if type(item) is ForceResult
        ]
        truth = folder / f"{'traffic' if name == 'steady' else name}.truth.csv"
        ratios = damage(results) / true_damage(np.loadtxt(truth, delimiter=",", skiprows=1)[:, 1])
        print(f"{name:20}{ratios[0]:9.3f}{ratios[1]:9.3f}")


def score(name: str, scenario: Scenario, window: WindowConfig | None = None) -> Floats:
    """Return the damage with traffic and without, at both slopes, over the true one, and the share of time counted."""
    seconds = QUICK_RECORD_S if scenario.string_hz > SHORT_WINDOW_HZ else RECORD_S
    loads = replace(scenario.loads, traffic=scenario.loads.traffic or 0.08)
    truth = true_damage(loads(np.arange(0, seconds, 0.05)))
    busy, still = (trial_of(scenario, each, seconds, window).results for each in (loads, replace(loads, traffic=0)))
    totals = totals_of(busy, CURVES[0])
    noise = totals.noise_mpa / loads.base_kn if totals else np.nan
    row = np.array([*damage(busy) / truth, *damage(still) / truth, totals.counted_s / seconds if totals else 0])
    print(
        f"{name:20}{scenario.string_hz:7.2f}{loads.traffic:9.0%}{row[0]:9.2f}{row[1]:9.2f}{row[2]:9.1%}{row[3]:9.1%}"
        f"{row[4]:9.0%}{noise:7.1%}{totals.bandwidth_hz if totals else np.nan:11.3f}",
        flush=True,
    )
    return row


def groups(first_seed: int, seeds: int, cables: int) -> Iterator[tuple[str, str, Scenario, WindowConfig | None]]:
    """Yield each cable's group, its name, and how it is run."""
    drawn = []
    for seed in range(first_seed, first_seed + seeds):
        cases = {name: scenario for name, (scenario, _) in draw_cases(seed).items() if scenario.loads.traffic}
        drawn += [("hard cases", f"{name} {seed}", scenario) for name, scenario in cases.items()]
        for name in ("traffic", "lossy", "long", "stiff"):
            heavy = replace(cases[name], loads=replace(cases[name].loads, traffic=HEAVY))
            drawn.append(("heavy loads", f"heavy {name} {seed}", heavy))
    for seed in range(first_seed, first_seed + cables):
        drawn.append(("random", f"random {seed}", random_scenario(seed, harsh=seed % 2 == 1)))
    for group, name, scenario in drawn:
        if scenario.string_hz > SHORT_WINDOW_HZ:
            yield "quick", name, scenario, None
            yield "quick, 30 s window", "  30 s window", scenario, LONG_WINDOW
        else:
            yield group, name, scenario, None


def simulated_cables(first_seed: int, seeds: int, cables: int) -> None:
    print(f"\n{'':36}{'with traffic':>18}{'steady':>18}")
    print(
        f"{'Cable':20}{'f₁':>7}{'vehicle':>9}"
        + f"{'slope 3':>9}{'slope 5':>9}" * 2
        + f"{'counted':>9}{'noise':>7}  bandwidth"
    )
    rows: dict[str, list[Floats]] = {}
    for group, name, scenario, window in groups(first_seed, seeds, cables):
        rows.setdefault(group, []).append(score(name, scenario, window))
    for group, each in rows.items():
        table = np.array([row for row in each if row[4]]).reshape(-1, 5)
        print(f"\n{group}: {len(table)} of {len(each)} cables have a force")
        for column, curve in enumerate(CURVES if len(table) else ()):
            ratios, steady = table[:, column], np.nan_to_num(table[:, 2 + column])
            print(
                f"  slope {curve.slope:g}: median {np.median(ratios):.2f}, {ratios.min():.2f} to {ratios.max():.2f}, "
                f"{np.sum(np.abs(ratios - 1) <= TOLERANCE)} within {TOLERANCE:.0%}; "
                f"steady at most {steady.max():.1%}, {np.sum(steady < STEADY_SHARE)} under {STEADY_SHARE:.0%}"
            )


def wave(size_kn: float, hz: float, base: Force) -> Force:
    return lambda times: base(times) + size_kn * np.sin(2 * np.pi * hz * times)


def gain(seen: Floats, true: Floats, weights: Floats) -> float:
    """Return the weighted least-squares factor from the ``true`` swing to the one that is ``seen``."""
    known = np.isfinite(seen)
    return float((weights * seen)[known] @ true[known] / ((weights * true)[known] @ true[known]))


def probe_gain(scenario: Scenario, force: Force, plain: Trial, hz: float) -> float:
    """Return the share of a small added sinusoid that shows, where the ``force`` swings. The noise is the same."""
    probed = trial_of(scenario, wave(PROBE_KN, hz, force), plain.seconds)
    seen = np.interp(plain.times, probed.times, probed.force_kn) - plain.force_kn
    swing = force(plain.times) - force(plain.times).mean()
    return gain(seen, wave(PROBE_KN, hz, np.zeros_like)(plain.times), swing**2 * (plain.times > MARGIN_S))


def bandwidths(seed: int) -> None:
    """Print how much of a sinusoidal force shows, at and around the bandwidth that the daemon states."""
    print(f"\n{'Cable':10}{'force':22}{'shows at':>9}{'bandwidth':>11}   a probe's gain at 0.5, 1 and 2 bandwidths")
    gains = []
    for name in ("traffic", "lossy"):
        scenario, seconds = draw_cases(seed)[name]
        steady = replace(scenario.loads, traffic=0)
        forces: dict[str, Force] = {"traffic": scenario.loads}
        for share, hz in ((0.02, 0.02), (0.02, 0.05), (0.02, 0.1), (0.02, 0.2), (0.02, 0.4), (0.005, 0.1)):
            forces[f"±{share:.1%} at {hz} Hz"] = wave(share * steady.base_kn, hz, steady)
        for label, force in forces.items():
            plain = trial_of(scenario, force, seconds)
            totals = totals_of(plain.results, CURVES[0])
            if not (totals and totals.bandwidth_hz):
                print(f"{name:10}{label:22} no force")
                continue
            true = force(plain.times)
            shown = gain(plain.force_kn - np.nanmean(plain.force_kn), true - true.mean(), np.ones(len(true)))
            probes = []
            if totals.cycles > 1:
                probes = [probe_gain(scenario, force, plain, share * totals.bandwidth_hz) for share in (0.5, 1, 2)]
                gains.append(probes)
            print(f"{name:10}{label:22}{shown:9.2f}{totals.bandwidth_hz:11.3f}  ", *(f"{each:6.2f}" for each in probes))
    print("Median gains:", *(f"{each:.2f}" for each in np.median(gains, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="records of each hard case (default: %(default)s)")
    parser.add_argument("--cables", type=int, default=40, help="random cables (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()

    folder = Path(os.environ.get("SHM_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if (folder / "simulated").is_dir():
        reference_records(folder / "simulated")
    else:
        print(f"No reference records in {folder}; set SHM_TEST_DATA.")
    simulated_cables(options.first_seed, options.seeds, options.cables)
    bandwidths(options.first_seed)


if __name__ == "__main__":
    main()
