"""Our error in force beside two tuned peers', on twelve kinds of simulated record drawn from fresh seeds.

Needs the ``bench`` extra. Run ``python benchmarks/accuracy.py``.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from cases import draw_cases
from peers import BAND_MARGIN, Hints, Ridge, cleaned, ssqueezepy_ridges, tuned_ridges

from shm_daemon.model import mechanics
from shm_daemon.simulation.population import Scenario
from shm_daemon.simulation.trial import rms_error_percent, run_trial


def peer_hints(scenario: Scenario, seconds: float) -> Hints:
    """Return what the peers are told: the modes that the sensors see, for forces around the true ones."""
    force = scenario.loads(np.arange(seconds))
    lowest, highest = (mechanics.string_frequency_hz(scenario.cable, each) for each in (force.min(), force.max()))
    string_hz = np.linspace(lowest * (1 - BAND_MARGIN), highest * (1 + BAND_MARGIN), 300)
    modes = [
        mode
        for mode in range(1, scenario.excitation.modes + 1)
        if scenario.excitation.gains.get(mode, 1)
        and any(abs(np.sin(mode * np.pi * sensor.position)) > 0.05 for sensor in scenario.sensors)
    ]
    return Hints(string_hz, np.array([hz * mechanics.mode_ratios(scenario.cable, hz, modes) for hz in string_hz]).T)


def best_error(ridges: Iterable[Ridge], scenario: Scenario, seconds: float) -> float:
    """Return the error of the peer's best setting, in percent."""
    forces = ((times, mechanics.string_force_kn(scenario.cable, hz)) for times, hz in ridges)
    return min(rms_error_percent(times, force, scenario.loads, seconds) for times, force in forces)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="records of each kind (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()

    rows, inside = defaultdict(list), []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for name, (scenario, seconds) in draw_cases(seed).items():
            records, rate_hz = scenario.record(seconds), scenario.sensors[0].rate_hz
            trial = run_trial(scenario.told, records, [rate_hz] * len(records))
            signals, hints = cleaned(records), peer_hints(scenario, seconds)
            peers = [
                best_error(peer(signals, rate_hz, hints), scenario, seconds)
                for peer in (ssqueezepy_ridges, tuned_ridges)
            ]
            error = trial.error_percent(scenario.loads)
            inside.append(trial.within_two_std(scenario.loads))
            rows[name].append((error, *peers, error / min(peers), trial.share_with_force(), inside[-1].mean()))

    print("RMS error in percent, as geometric means over the seeds. The ratio is ours over the better peer's.")
    print(
        f"{'':16}{'ours':>7}{'ssqueezepy':>12}{'tuned ridge':>13}{'ratio':>7}{'worst':>7}{'has force':>11}{'in 2σ':>7}"
    )
    tables = {name: np.array(each) for name, each in rows.items()}
    for name, table in {**tables, "all": np.concatenate(list(tables.values()))}.items():
        ours, squeezed, ridge, ratio = np.exp(np.log(table[:, :4]).mean(axis=0))
        covered = np.concatenate(inside).mean() if name == "all" else table[:, 5].mean()
        print(
            f"{name:16}{ours:7.2f}{squeezed:12.2f}{ridge:13.2f}{ratio:7.2f}{table[:, 3].max():7.2f}"
            f"{table[:, 4].min():11.1%}{covered:7.0%}"
        )


if __name__ == "__main__":
    main()
