"""False alerts, missed drops and memory of the core, in simulated time.

Simulated samples go through the real monitor and tracker: two sensors at 50 Hz, a 60 s window and a 10 s hop, under
traffic and a ±3% daily cycle, with ``force_change_percent: 5``. Exits with 1 if a target is missed.
"""

import argparse
import gc
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from shm_daemon.config.members import CableConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange, Event, ForceResult
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S, HOUR_S

T0 = 1_780_000_000.0
RATE_HZ = 50.0
PIECE_S = 300  # simulated at a time: long enough to cost little, short enough not to show in the memory
DAILY_SWING = 0.03
LIMIT_PERCENT = 5
DROP = 0.08
DROP_AFTER_S = (180.0, 600.0)  # from a baseline that has just been armed to one that has settled
CATCH_S = 60.0
MAX_GROWTH = 0.10
SENSORS = {
    "a": SimulatedSensor(RATE_HZ, position=0.04, loss=0.02, spikes=0.001),
    "b": SimulatedSensor(RATE_HZ, position=0.07, loss=0.02, spikes=0.001),
}


@dataclass(frozen=True)
class HealthyRun:
    """What the run of one healthy cable gave. Any of its ``alerts`` is false."""

    seed: int
    alerts: list[AlertChange]
    qualities: Counter[str]


def draw(seed: int, drop_at_s: float | None = None) -> tuple[CableConfig, Loads, SimulatedCable]:
    """Draw a cable, its traffic and the hour of the day."""
    random = np.random.default_rng([seed, drop_at_s is not None])
    force_kn, phase = random.uniform(3500, 5000), random.uniform(0, 2 * np.pi)
    cable = CableConfig.model_validate(
        {
            "id": f"C{seed}",
            "length_m": random.uniform(90, 140),
            "mass_kg_per_m": 60,
            "design_force_kn": force_kn * random.uniform(0.85, 1.15),
            "window": {"length_s": 60, "hop_s": 10},
            "sensors": [{"id": name, "rate_hz": RATE_HZ} for name in SENSORS],
            "alerts": {"force_change_percent": LIMIT_PERCENT},
        }
    )
    loads = Loads(force_kn, int(random.integers(2**31)), break_at_s=drop_at_s, break_drop=DROP)

    def force(times: Floats) -> Floats:
        return loads(times) * (1 + DAILY_SWING * np.sin(2 * np.pi * times / DAY_S + phase))

    return cable, loads, SimulatedCable(cable.properties, force, list(SENSORS.values()), int(random.integers(2**31)))


def events(seed: int, seconds: float, drop_at_s: float | None = None) -> Iterator[tuple[float, Event]]:
    """Run the cable of this seed, and yield each event with its time from the start."""
    cable, _, simulated = draw(seed, drop_at_s)
    monitor = CableMonitor(cable)
    block_size = int(RATE_HZ)
    for second in range(int(seconds)):
        if second % PIECE_S == 0:
            piece = simulated.advance(PIECE_S)
        first = second % PIECE_S * block_size
        now = second + 1.0
        for name, samples in zip(SENSORS, piece, strict=True):
            block = Block(name, T0 + second, RATE_HZ, samples[first : first + block_size])
            yield from ((now, event) for event in monitor.add(block, now))
        yield from ((now, event) for event in monitor.tick(now, T0 + now))


def run_healthy(seed: int, seconds: float) -> HealthyRun:
    outcome = HealthyRun(seed, [], Counter())
    for _, event in events(seed, seconds):
        if isinstance(event, ForceResult):
            outcome.qualities[event.quality] += 1
        elif isinstance(event, AlertChange) and event.revision == 0:
            outcome.alerts.append(event)
    return outcome


def drop_time_s(seed: int) -> float:
    return float(np.random.default_rng(seed).uniform(*DROP_AFTER_S))


def visible_s(seed: int) -> float:
    """For how long after the drop, within the target, traffic left the true force beyond the limit."""
    at_s, step_s = drop_time_s(seed), 0.1
    loads = draw(seed, at_s)[1]
    return step_s * int(np.sum(loads(at_s + np.arange(0, CATCH_S, step_s)) < loads.base_kn * (1 - LIMIT_PERCENT / 100)))


def drop_delay_s(seed: int) -> float:
    """From the drop to its alert; negative for an alert before it, and infinite for none in five times the target."""
    at_s = drop_time_s(seed)
    for now, event in events(seed, at_s + 5 * CATCH_S, at_s):
        if isinstance(event, AlertChange) and event.rule == "force_change":
            return now - at_s
    return np.inf


def resident_mb() -> float:
    gc.collect()
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS"))
    return int(line.split()[1]) / 1024


def memory_mb(seed: int, early_s: float, late_s: float) -> tuple[float, float]:
    """The process's resident memory at two times of one run."""
    early = None
    for now, _ in events(seed, late_s + PIECE_S):
        if early is None and now >= early_s:
            early = resident_mb()
        if early is not None and now >= late_s:
            return early, resident_mb()
    raise RuntimeError("the monitor gave no result")


def report_healthy(outcomes: list[HealthyRun], hours: float) -> bool:
    alerts = [(outcome.seed, alert) for outcome in outcomes for alert in outcome.alerts]
    qualities = sum((outcome.qualities for outcome in outcomes), Counter())
    shares = ", ".join(f"{count / qualities.total():.2%} {quality}" for quality, count in qualities.most_common())
    print(f"False alerts: {len(alerts)} in {len(outcomes) * hours / 24:.3g} cable-days ({shares})")
    for seed, alert in alerts:
        print(f"  seed {seed}, after {alert.t - T0:.0f} s: {alert.rule}: {alert.message}")
    return not alerts


def report_drops(delays_s: dict[int, float]) -> bool:
    missed = {seed: delay for seed, delay in delays_s.items() if not 0 <= delay <= CATCH_S}
    print(
        f"Drops of {DROP:.0%}: {len(delays_s) - len(missed)} of {len(delays_s)} caught within {CATCH_S:.0f} s "
        f"(median {np.median(list(delays_s.values())):.0f} s, longest {max(delays_s.values()):.0f} s)"
    )
    for seed, delay in missed.items():
        visible = f"the true force was past the limit for {visible_s(seed):.0f} s of the first {CATCH_S:.0f}"
        print(f"  seed {seed}: {delay:.0f} s; {visible}")
    return not missed


def report_memory(early: float, late: float, hours: float) -> bool:
    growth = late / early - 1
    print(f"Memory: {early:.1f} MB after {hours / 24:.3g} h, {late:.1f} MB after {hours:.3g} h ({growth:+.1%})")
    return growth <= MAX_GROWTH


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--cables", type=int, default=30, help="healthy cables")
    parser.add_argument("--hours", type=float, default=24, help="for each healthy cable")
    parser.add_argument("--drops", type=int, default=100, help="cables that lose force")
    parser.add_argument("--memory-hours", type=float, default=24, help="compared with a 24th of it; 0 skips this")
    parser.add_argument("--seed", type=int, default=0, help="of the first cable; the others count up from it")
    parser.add_argument("--processes", type=int, default=1, help="set OPENBLAS_NUM_THREADS=1 with more than one")
    options = parser.parse_args()

    started = time.monotonic()
    met = []
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        # Submitted first, so that its process has no freed memory from another run to grow into.
        late_s = options.memory_hours * HOUR_S
        memory = pool.submit(memory_mb, options.seed, late_s / 24, late_s) if late_s else None
        drop_seeds = range(options.seed, options.seed + options.drops)
        delays_s = pool.map(drop_delay_s, drop_seeds)
        healthy_seeds = range(options.seed, options.seed + options.cables)
        outcomes = pool.map(partial(run_healthy, seconds=options.hours * HOUR_S), healthy_seeds)
        if options.drops:
            met.append(report_drops(dict(zip(drop_seeds, delays_s, strict=True))))
        if memory:
            met.append(report_memory(*memory.result(), options.memory_hours))
        if options.cables:
            met.append(report_healthy(list(outcomes), options.hours))
    print(f"Took {time.monotonic() - started:.0f} s")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
