"""How long each part of the store lasts and how much is written; with --report, how the report scales.

The results are synthetic. Sites are measured with forces alone, and with a thermometer, a trend and fatigue on every
cable. Each part's growth is measured over a short run at its own step, and scaled to the default quota.
"""

import argparse
import json
import resource
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from shm_daemon.config.site import StoreConfig
from shm_daemon.model.events import Compensation, FatigueTotals, ModalResult, Mode, StressBin, Trend
from shm_daemon.store import quota
from shm_daemon.store.database import FILE_NAME, Database
from shm_daemon.store.records import WRITE_PERIOD_S, Changes, ForceRecord, Rollup
from shm_daemon.util.units import DAY_S, HOUR_S

START = 20_000 * DAY_S
QUOTA_BYTES = StoreConfig().max_mb * 1e6
# Cables, their hop, and the seconds of live results that are written.
SITES = ((12, 5, 4 * HOUR_S), (1000, 10, 1200))
# Rows of hours, and of days, that are written: enough to fill hundreds of pages.
ROWS = 12_000
# Ranges from 2 to 200 MPa.
EDGES_MPA = (10 ** (np.arange(3, 24) / 10)).tolist()
STEEL = {"steel_area_mm2": 6000, "range_mpa": 160, "slope": 3}

rng = np.random.default_rng(1)


def force_record(name: str, t: float, hop_s: float, everything: bool) -> ForceRecord:
    force = rng.normal(4000, 20, int(2 * hop_s)).astype("<f4")
    a, b, c = (4000 + rng.random(3)).tolist()
    minute = Rollup(int(t // 60) * 60, hop_s, 0, a - 50, b, c + 50, a / 400)
    compensation = Compensation(state="active", temperature_c=a / 400, force_kn=b, force_std_kn=c / 400)
    return ForceRecord(
        cable=name,
        t=t,
        series_t0=t - hop_s,
        series_dt=0.5,
        force_kn=a,
        force_std_kn=b / 400,
        frequency_hz=c / 4000,
        quality="good",
        reasons="",
        modes="1 2 3 4 5 6 7 8",
        missing_fraction=0.01,
        series_kn=force.tobytes(),
        minutes=(minute,),
        compensation=compensation if everything else None,
    )


def events(name: str, t: float) -> Iterator[Trend | FatigueTotals]:
    a, b, c = (4000 + rng.random(3)).tolist()
    yield Trend(
        cable=name,
        t=t,
        seconds=600,
        level_kn=a,
        compensation="active",
        temperature_c=b / 400,
        compensated_kn=c,
        kn_per_c=-a / 700,
        reference_kn=b,
        reference_c=c / 400,
        reference_t=START,
        drift_percent=a / 9000,
        drift_std_percent=b / 30000,
    )
    counts = (np.geomspace(3e6, 3, len(EDGES_MPA) - 1) * rng.uniform(1, 1.1) // 0.5 / 2).tolist()
    histogram = tuple(map(StressBin, EDGES_MPA, EDGES_MPA[1:], counts))
    yield FatigueTotals(
        cable=name,
        t=t,
        since=START - 1e8,
        counted_s=a * 1e4,
        cycles=sum(counts),
        damage=b / 1e7,
        histogram=histogram,
        max_range_mpa=a / 20,
        noise_mpa=b / 2000,
        bandwidth_hz=c / 1e4,
    )


def modes(t: float) -> ModalResult:
    """Six modes at six sensors."""
    shapes = [dict(zip((f"deck-{n}" for n in range(6)), rng.random(6).tolist(), strict=True)) for _ in range(6)]
    found = (
        Mode(
            number=n,
            quality="good",
            reasons=(),
            frequency_hz=n + rng.random(),
            frequency_std_hz=rng.random(),
            amplitudes=each,
            reference_hz=n / 3,
            shift_percent=0.1,
        )
        for n, each in enumerate(shapes, 1)
    )
    return ModalResult(
        cable="deck",
        t=t,
        seconds=30,
        quality="good",
        reasons=(),
        modes=tuple(found),
        missing_fraction=0,
        outlier_fraction=0,
    )


def written_bytes() -> int:
    return int(Path("/proc/self/io").read_text().split()[3])


def growth(batches: Iterator[Changes], seconds: float) -> dict[str, float]:
    """Bytes a day, by part."""
    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as store:
        before = written_bytes()
        for changes in batches:
            store.write(changes, QUOTA_BYTES)
        with closing(sqlite3.connect(store.path)) as db:
            grown = {"written": written_bytes() - before, **dict(db.execute("SELECT part, bytes FROM usage"))}
    return {part: size * DAY_S / seconds for part, size in grown.items()}


def live(names: list[str], hop_s: int, seconds: int, everything: bool) -> Iterator[Changes]:
    for start in range(START, START + seconds, int(WRITE_PERIOD_S)):
        times = range(start, start + int(WRITE_PERIOD_S), hop_s)
        due = [each for name in names for each in events(name, start)] if everything and start % 600 == 0 else []
        yield Changes(forces=[force_record(name, t, hop_s, everything) for t in times for name in names], events=due)


def sparse(names: list[str], step_s: int, steps: int, everything: bool) -> Iterator[Changes]:
    """A roll-up of one result is as large as one of many."""
    for t in range(START + 900, START + steps * step_s, step_s):
        due = [each for name in names for each in events(name, t)] if everything else []
        yield Changes(forces=[force_record(name, t, 5, everything) for name in names], events=due)


def retention(cables: int, hop_s: int, seconds: int, everything: bool) -> None:
    names, steps = [f"S{number}" for number in range(cables)], ROWS // cables
    daily = growth(live(names, hop_s, seconds, everything), seconds)
    for step_s in (HOUR_S, DAY_S):
        grown = growth(sparse(names, step_s, steps, everything), steps * step_s)
        daily |= {part: size for part, size in grown.items() if part.endswith(f" {step_s}")}
    lent = sum(part.share for part in quota.MEASURES.values()) / sum(part.share for part in quota.LENDERS)
    print(f"{cables} cables, {'everything' if everything else 'forces alone'}: {daily['written'] / 1e9:.2f} GB a day")
    for part in (quota.RESULTS, *quota.ROLLUPS.values(), *quota.MEASURES.values()):
        if size := daily.get(part.name):
            share = part.share * (1 - lent if everything and part in quota.LENDERS else 1)
            print(f"  {part.name:16}{size / cables:12,.0f} B a cable-day{share * QUOTA_BYTES / size:12,.2f} days")


def structure() -> None:
    for step_s, part in quota.MEASURES.items():
        pace_s = step_s or 30
        batches = (Changes(events=[modes(START + 900 + pace_s * n)]) for n in range(300))
        print(f"a structure, {part.name}: {growth(batches, 300 * pace_s)[part.name]:,.0f} B a day")


def report(cables: int, days: int, measured_days: int) -> None:
    """Over daily rows, of which the last ``measured_days`` have trends and fatigue."""
    names = [f"S{number}" for number in range(cables)]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with closing(Database(folder)) as store:
            for day in range(days - measured_days, days):
                t = START + DAY_S * day + 900
                due = [each for name in names for each in events(name, t)]
                store.write(
                    Changes(events=[replace(e, seconds=DAY_S) if isinstance(e, Trend) else e for e in due]), 1e10
                )
        with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
            fill = "INSERT INTO rollups SELECT ?1, ?2, number, ?1, 0, 3900, 4000 + random() % 20, 4400, 10 FROM cables"
            db.executemany(fill, ((DAY_S, START + DAY_S * day) for day in range(days)))
        keys = {"length_m": 120, "mass_kg_per_m": 60, "design_force_kn": 4100, "fatigue": STEEL}
        listed = [{"id": name, "sensors": [{"id": name, "rate_hz": 50}], **keys} for name in names]
        (folder / "site.yaml").write_text(json.dumps({"site": "bench", "state_dir": ".", "cables": listed}))
        period = ("--from", str(START), "--to", str(START + days * DAY_S))
        command = [sys.executable, "-m", "shm_daemon", "report", "-c", str(folder / "site.yaml"), *period]
        size = len(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {usage.ru_maxrss / 1000:.0f} MB of memory"
    print(f"{cables} cables, {days} days: {cost}, a file of {size / 1e6:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=int, nargs=3, metavar=("CABLES", "DAYS", "DAYS_WITH_TRENDS"))
    if scale := parser.parse_args().report:
        report(*scale)
        return
    for site in SITES:
        for everything in (False, True):
            retention(*site, everything)
    structure()


if __name__ == "__main__":
    main()
