"""Our force on stays that move by their equations of motion, beside a peer that has no model.

Run ``python benchmarks/physical.py``, and again with ``--drawings`` and with ``--damped 100``.
The records are read as ``analyze`` does, or with ``--live`` as by a daemon that has never seen the cable.
"""

import argparse
import csv
import math
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from stretch_peer import peer_score

from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange, ForceResult
from shm_daemon.simulation.stay_scenarios import KINDS, StayRecord, StayScenario, draw_kind, random_damped_stay
from shm_daemon.simulation.trial import Score, Trial, good_percent, run_trial, score
from shm_daemon.util.arrays import Flags, Floats

BEST_PEER = 0.1  # In percent. A peer below this counts as this, since no owner needs less.
LOST_PEER = 0.5  # A peer that is worse than a constant guess counts as that guess, or as this if it is more.
DAMPED_S = 3600
CHANGE_PERCENT = 2


@dataclass(frozen=True)
class Uncertainty:
    """Whether the truth is within two combined standard deviations, and the model's own in percent."""

    covered: bool
    model_std: float


@dataclass(frozen=True)
class Row:
    """One record's figures, in percent. ``counted_peer`` is the scatter that ours is divided by."""

    kind: str
    good: float
    ours: Score
    peer: float
    counted_peer: float
    uncertainty: Uncertainty | None = None
    alerts: int = 0

    @property
    def ratio(self) -> float:
        return self.ours.scatter / self.counted_peer


def compare(
    kind: str,
    record: StayRecord,
    string_hz: float,
    series: tuple[Floats, Floats, Flags],
) -> Row:
    """Score a series of times, forces and good flags, and the peer on the same record."""
    times, force_kn, good = series
    ours = score(times, force_kn, record.truth, record.seconds, string_hz)
    constant = score(np.zeros(1), np.ones(1), record.truth, record.seconds, string_hz).scatter
    peer = peer_score(record, string_hz).scatter
    peer_is_lost = peer > constant and peer > BEST_PEER
    counted = max(constant, LOST_PEER) if peer_is_lost else max(peer, BEST_PEER)
    return Row(kind, good_percent(times, good, record.seconds), ours, peer, counted)


def judge_uncertainty(results: Sequence[ForceResult], record: StayRecord) -> Uncertainty | None:
    """Judge the good results of the record's second half by their medians. None if there are none."""
    late = [each for each in results if each.quality == "good" and each.t > record.seconds / 2]
    if not late:
        return None
    force, tracking, model = np.array([(each.force_kn, each.force_std_kn, each.force_model_std_kn) for each in late]).T
    error = force - record.truth([each.t for each in late])
    return Uncertainty(abs(np.median(error / np.hypot(tracking, model))) <= 2, 100 * np.median(model / force))


def run_stay(scenario: StayScenario, record: StayRecord, drawings: bool, live: bool) -> Trial:
    told = scenario.told_with_drawings if drawings else scenario.told
    alerts = AlertsConfig(force_change_percent=CHANGE_PERCENT)
    return run_trial(told, record.samples, record.rates_hz, as_analyze=not live, alerts=alerts)


def count_alerts(trial: Trial) -> int:
    return len({each.id for each in trial.events if isinstance(each, AlertChange) and each.rule == "force_change"})


def run_kind(kind: str, seed: int, drawings: bool, live: bool) -> Row:
    scenario = draw_kind(kind, seed)
    record = scenario.record(KINDS[kind].seconds)
    trial = run_stay(scenario, record, drawings, live)
    row = compare(kind, record, scenario.string_hz, (trial.times, trial.force_kn, trial.good))
    return replace(row, uncertainty=judge_uncertainty(trial.results, record), alerts=count_alerts(trial))


def read_record(folder: Path, name: str) -> StayRecord:
    """Read NAME.csv, which has times from 0 and then the sensors, and NAME.truth.csv."""
    times, *samples = np.genfromtxt(folder / f"{name}.csv", delimiter=",", skip_header=1).T
    truth = np.loadtxt(folder / f"{name}.truth.csv", delimiter=",", skiprows=1).T
    return StayRecord(samples, [(len(times) - 1) / times[-1]] * len(samples), np.interp(times, *truth))


def run_case(case: dict[str, str], folder: Path, drawings: bool) -> Row:
    """Run one line of cases.csv through the ``analyze`` command."""
    name, rows = case["case"], []
    options = shlex.split(f"{case['options']} {case['drawings'] if drawings else ''}")
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "force.csv"
        command = [sys.executable, "-m", "shm_daemon", "analyze", folder / f"{name}.csv", *options, "--out", out]
        done = subprocess.run(command, capture_output=True, text=True)
        if out.exists():
            rows = list(csv.DictReader(out.read_text().splitlines()))
        else:
            print(f"{name}: {done.stderr.strip()}", file=sys.stderr)
    times, force_kn = (np.array([float(row[key] or "nan") for row in rows]) for key in ("time_s", "force_kn"))
    good = np.array([row["quality"] == "good" for row in rows], dtype=bool)
    return compare(name, read_record(folder, name), float(case["string_hz"]), (times, force_kn, good))


def run_damped(seed: int, drawings: bool, live: bool) -> tuple[int, float, Score, Uncertainty | None]:
    """Return a healthy damped stay's number of ``force_change`` alerts in an hour, its good share, and its errors."""
    scenario = random_damped_stay(seed)
    record = scenario.record(DAMPED_S)
    trial = run_stay(scenario, record, drawings, live)
    ours = score(trial.times, trial.force_kn, record.truth, record.seconds, scenario.string_hz)
    share = good_percent(trial.times, trial.good, record.seconds)
    return count_alerts(trial), share, ours, judge_uncertainty(trial.results, record)


def geometric_mean(values: Sequence[float]) -> float:
    """Return that of the values that are not NaN."""
    known = [value for value in values if math.isfinite(value)]
    return math.exp(np.log(known).mean()) if known else math.nan


def largest(values: Sequence[float]) -> float:
    """Return the value farthest from zero among those that are not NaN."""
    return max((value for value in values if math.isfinite(value)), key=abs, default=math.nan)


def report_coverage(judged: Sequence[Uncertainty | None]) -> None:
    if covered := [each.covered for each in judged if each]:
        print(f"The truth is within two combined standard deviations for {sum(covered)} of {len(covered)} cables.")


def report_kinds(rows: Sequence[Row]) -> None:
    print("In percent. Scatter and ratio are geometric means over the seeds; the other columns are the worst.")
    print(
        f"{'':20}" + "".join(f"{each:>9}" for each in ("good", "scatter", "peer", "ratio", "worst", "wander", "bias"))
    )
    by_kind = {row.kind: [each for each in rows if each.kind == row.kind] for row in rows}
    for kind, own in {**by_kind, "all": rows}.items():
        ratios = [row.ratio for row in own]
        figures = (
            geometric_mean([row.ours.scatter for row in own]),
            geometric_mean([row.peer for row in own]),
            geometric_mean(ratios),
            largest(ratios),
            largest([row.ours.wander for row in own]),
            largest([row.ours.bias for row in own]),
        )
        print(f"{kind:20}{min(row.good for row in own):9.0f}" + "".join(f"{each:9.2f}" for each in figures))
    if missing := [row.kind for row in rows if math.isnan(row.ratio)]:
        print(f"Left out of the means, since they gave no force: {', '.join(missing)}.")
    if alerted := [f"{row.kind} {row.alerts}" for row in rows if row.alerts]:
        print(f"Alerts at {CHANGE_PERCENT}%, by record: {', '.join(alerted)}.")
    report_coverage([row.uncertainty for row in rows])
    if undamped := [
        row.uncertainty.model_std for row in rows if row.uncertainty and not KINDS[row.kind].damper_position
    ]:
        print(f"The median standard deviation of the model is {np.median(undamped):.2f}% without a damper.")


def report_damped(seeds: Sequence[int], outcomes: Sequence[tuple[int, float, Score, Uncertainty | None]]) -> None:
    alerts, good, scores, judged = zip(*outcomes, strict=True)
    alerted = {seed: count for seed, count in zip(seeds, alerts, strict=True) if count}
    print(f"{len(alerted)} of {len(seeds)} healthy damped stays alert at {CHANGE_PERCENT}% (by seed: {alerted}).")
    print(f"{sum(share >= 90 for share in good)} are good for 90% of their second half.")
    for name in ("scatter", "wander", "bias"):
        sizes = np.abs([getattr(each, name) for each in scores])
        if np.isfinite(sizes).any():
            median, high, worst = np.nanpercentile(sizes, [50, 90, 100])
            seed = seeds[np.nanargmax(sizes)]
            print(f"{name:8}median {median:.2f}%, nine in ten within {high:.2f}%, worst {worst:.2f}% (seed {seed})")
    report_coverage(judged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="records of each kind (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, metavar="KIND", help=f"some of: {', '.join(KINDS)}")
    parser.add_argument("--drawings", action="store_true", help="tell each damper's position and the bending stiffness")
    parser.add_argument("--live", action="store_true", help="do not learn the signature ahead")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--records", type=Path, metavar="DIR", help="run `analyze` on the records of DIR/cases.csv")
    source.add_argument("--damped", type=int, metavar="N", help="count the alerts of N damped stays in an hour each")
    options = parser.parse_args()

    seeds = range(options.first_seed, options.first_seed + (options.damped or options.seeds))
    told = {"drawings": options.drawings, "live": options.live}
    with ProcessPoolExecutor(options.processes) as pool:
        if options.damped:
            report_damped(seeds, list(pool.map(partial(run_damped, **told), seeds)))
        elif options.records:
            cases = csv.DictReader((options.records / "cases.csv").read_text().splitlines())
            chosen = [case for case in cases if not options.kinds or case["case"] in options.kinds]
            report_kinds(list(pool.map(partial(run_case, folder=options.records, drawings=options.drawings), chosen)))
        else:
            draws = [(kind, seed) for kind in options.kinds or KINDS for seed in seeds]
            report_kinds(list(pool.map(partial(run_kind, **told), *zip(*draws, strict=True))))


if __name__ == "__main__":
    main()
