"""Sixty days of weather through the real tracker and monitor: false alerts, sudden steps and a slow loss.

Each cable has traffic, one lossy sensor, a noisy thermometer, and a force that temperature swings by ±4%. The steps and
the loss branch off the healthy run through a restart. Exits with 1 if a target is missed.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing import get_context

import numpy as np

from shm_daemon.config.members import CableConfig
from shm_daemon.model.blocks import Block, Temperature
from shm_daemon.model.events import AlertChange, Event, Trend
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Heating, Loads, Weather
from shm_daemon.simulation.structure import stepped
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S, HOUR_S

T0 = 1_780_002_000.0
RATE_HZ, BLOCK_S = 25.0, 10
READING_S, READING_NOISE_C = 300, 0.2
SWING = 0.04
STEP, LOSS, LOSS_DAYS = 0.02, 0.03, 30
STEP_EVERY_H = 67  # so that the steps fall at all hours of the day
STEP_WATCH_H = 3
ALERTS = {"force_change_percent": 1.5, "force_drift_percent": 2}


@dataclass
class Outcome:
    """What one cable's healthy run gave, with the steps and the loss that branch off it."""

    seed: int
    false_alerts: list[AlertChange] = field(default_factory=list)
    raw_percent: list[float] = field(default_factory=list)
    compensated_percent: list[float] = field(default_factory=list)
    drift_percent: list[float] = field(default_factory=list)
    step_delays_s: list[float] = field(default_factory=list)
    loss_caught: dict[str, float] = field(default_factory=dict)
    loss_shown_percent: float = np.nan


class Case:
    """A cable and its weather. Its sensor sends for ``minutes`` of each hour."""

    def __init__(self, seed: int, days: int, minutes: int) -> None:
        random = np.random.default_rng(seed)
        self.seed = seed
        self._awake_s = 60 * minutes
        force_kn = random.uniform(3500, 5000)
        self._weather = Weather(seed, season_days=random.choice([60, 120, 365]))
        heating = Heating(self._weather, -1.0, lag_s=random.uniform(0, 2 * HOUR_S), sun=random.uniform(0, 1))
        per_c = -2 * SWING / np.ptp(heating(np.arange(0, days * DAY_S, READING_S)))
        self._heating = replace(heating, per_c=per_c)
        self._loads = Loads(force_kn, seed)
        self.loss_from_h = int(random.uniform(2, max(days - LOSS_DAYS - 2, 2)) * 24)
        self.cable = CableConfig.model_validate(
            {
                "id": f"C{seed}",
                "length_m": random.uniform(100, 140),
                "mass_kg_per_m": 60,
                "design_force_kn": force_kn * random.uniform(0.85, 1.15),
                "window": {"length_s": 60, "hop_s": 30},
                "sensors": [{"id": "a", "rate_hz": RATE_HZ, "burst_period_s": HOUR_S if minutes < 60 else None}],
                "temperature": {"topic": "air"},
                "alerts": ALERTS,
            }
        )

    def run(self, monitor: CableMonitor, hours: range, share: Callable[[Floats], Floats]) -> Iterator[Event | int]:
        """The events, and the number of each hour as it begins. ``share`` is what the cable has left of its force."""

        def force(awake_s: Floats) -> Floats:
            times = (hours.start + awake_s // self._awake_s) * HOUR_S + awake_s % self._awake_s
            coarse = np.linspace(times.min(), times.max(), 30)
            return self._loads(times) * np.interp(times, coarse, self._heating(coarse)) * share(times)

        random, size = np.random.default_rng([self.seed, hours.start]), int(RATE_HZ * BLOCK_S)
        sensor = SimulatedSensor(RATE_HZ, position=0.05, loss=0.02, spikes=0.001)
        simulated = SimulatedCable(self.cable.properties, force, [sensor], int(random.integers(2**31)))
        for hour in hours:
            yield hour
            samples = np.concatenate([simulated.advance(60)[0] for _ in range(self._awake_s // 60)])
            for second in range(0, HOUR_S, BLOCK_S):
                start, now = hour * HOUR_S + second, hour * HOUR_S + second + BLOCK_S
                if second % READING_S == 0:
                    celsius = round(float(self._weather.celsius(start)) + random.normal(0, READING_NOISE_C), 1)
                    monitor.add_temperature(Temperature(celsius, T0 + start), start)
                if second < self._awake_s:
                    yield from monitor.add(
                        Block("a", T0 + start, RATE_HZ, samples[second // BLOCK_S * size :][:size]), now
                    )
                yield from monitor.tick(now, T0 + now)

    def branch(self, state: str, hours: range, share: Callable[[Floats], Floats]) -> Iterator[Event | int]:
        """Like ``run``, on a new monitor that starts from the saved ``state``."""
        monitor = CableMonitor(self.cable)
        monitor.restore(json.loads(state))
        return self.run(monitor, hours, share)


def step_delay_s(case: Case, state: str, hour: int) -> float:
    """The seconds from a step in this hour to its alert: negative for an alert before it, and infinite for none."""
    at_s = hour * HOUR_S + 120
    share = stepped(1.0, at_s, 1 - STEP)
    for event in case.branch(state, range(hour, hour + STEP_WATCH_H), share):
        if isinstance(event, AlertChange) and event.rule == "force_change":
            return event.t - T0 - at_s
    return np.inf


def follow_loss(case: Case, state: str, hour: int, outcome: Outcome) -> None:
    def lost(times: Floats) -> Floats:
        return LOSS * np.clip((times - hour * HOUR_S) / (LOSS_DAYS * DAY_S), 0, 1)

    for event in case.branch(state, range(hour, hour + 24 * (LOSS_DAYS + 1)), lambda times: 1 - lost(times)):
        if isinstance(event, AlertChange) and event.rule.startswith("force_"):
            outcome.loss_caught.setdefault(event.rule, (event.t - T0 - hour * HOUR_S) / DAY_S)
        elif isinstance(event, Trend) and event.drift_percent is not None:
            outcome.loss_shown_percent = event.drift_percent


def trial(seed: int, days: int, minutes: int) -> Outcome:
    case, outcome = Case(seed, days, minutes), Outcome(seed)
    monitor = CableMonitor(case.cable)
    for event in case.run(monitor, range(24 * days), np.ones_like):
        if isinstance(event, int):
            if event and event % STEP_EVERY_H == 0:
                outcome.step_delays_s.append(step_delay_s(case, json.dumps(monitor.snapshot()), event))
            if event == case.loss_from_h and days > LOSS_DAYS:
                follow_loss(case, json.dumps(monitor.snapshot()), event, outcome)
        elif isinstance(event, AlertChange) and event.revision == 0:
            outcome.false_alerts.append(event)
        elif isinstance(event, Trend) and event.reference_kn and event.compensated_kn:
            outcome.raw_percent.append(100 * (event.level_kn / event.reference_kn - 1))
            outcome.compensated_percent.append(100 * (event.compensated_kn / event.reference_kn - 1))
            outcome.drift_percent.append(event.drift_percent or 0.0)
    return outcome


def report(outcome: Outcome) -> bool:
    raw, left = (np.sqrt(np.mean(np.square(each))) for each in (outcome.raw_percent, outcome.compensated_percent))
    delays_s = np.array(outcome.step_delays_s)
    caught = (delays_s >= 0) & np.isfinite(delays_s)
    days = ", ".join(f"{rule} on day {day:.1f}" for rule, day in outcome.loss_caught.items()) or "no alert"
    print(f"Cable {outcome.seed}: {len(outcome.false_alerts)} false alert(s)")
    for alert in outcome.false_alerts:
        print(f"  day {(alert.t - T0) / DAY_S:.2f}: {alert.message}")
    print(f"  level off its reference, RMS: {raw:.2f}% raw, {left:.2f}% compensated")
    print(f"  largest drift while healthy: {np.abs(outcome.drift_percent).max():.2f}%")
    print(
        f"  steps: {caught.sum()} of {len(caught)}, median {np.median(delays_s):.0f} s, longest {delays_s.max():.0f} s"
    )
    print(f"  loss: {days}; shown at its end as {outcome.loss_shown_percent:.2f}%", flush=True)
    return not outcome.false_alerts and bool(caught.all()) and "force_drift" in outcome.loss_caught


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--cables", type=int, default=4)
    parser.add_argument("--days", type=int, default=60, help="at least 3; the loss needs over 30")
    parser.add_argument("--minutes", type=int, default=10, help="of samples in each hour; 60 is an unbroken stream")
    parser.add_argument("--seed", type=int, default=0, help="of the first cable; the others count up from it")
    parser.add_argument("--processes", type=int, default=1, help="set OPENBLAS_NUM_THREADS=1 with more than one")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        seeds = range(options.seed, options.seed + options.cables)
        met = [report(each) for each in pool.map(partial(trial, days=options.days, minutes=options.minutes), seeds)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
