"""Times one cable's history through a real daemon's API, from the last minute to the last year.

The store is filled with synthetic forces: a year of days and hours, two days of minutes and an hour of results for
every cable. One spike, half a year back, must show in the year. Exits with 1 if a year takes a second or more.
"""

import argparse
import json
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

from shm_daemon.simulation.embedded_broker import embedded_broker, free_port
from shm_daemon.store.database import FILE_NAME, Database
from shm_daemon.store.records import Changes, ForceRecord
from shm_daemon.util.units import DAY_S

END = 20_600 * DAY_S
VIEWS_S = {"year": 366 * DAY_S, "month": 31 * DAY_S, "week": 7 * DAY_S, "day": DAY_S, "hour": 3600, "minute": 60}
# How far back each roll-up reaches, by its step.
KEPT_S = {DAY_S: 366 * DAY_S, 3600: 366 * DAY_S, 60: 2 * DAY_S}
HOP_S = 5
SPIKE_KN, SPIKE_AT = 5500.0, END - 180 * DAY_S
TARGET_S = 1.0
REPEATS = 5
# The listener rests after each request, which is not what is being timed.
REST_S = 0.3
START_TIMEOUT_S = 120.0

ROLLUPS = """
WITH RECURSIVE times (t) AS (SELECT :first UNION ALL SELECT t + :step FROM times WHERE t + :step < :end)
INSERT INTO rollups SELECT :step, t, number, :step, 0, 3950 + random() % 20, 4000 + random() % 20,
    iif(t = :spike_at, :spike, 4200 + random() % 50), 10 FROM times CROSS JOIN cables NOT INDEXED
"""


def fill(folder: Path, names: list[str]) -> None:
    series = np.random.default_rng(1).normal(4000, 20, 2 * HOP_S).astype("<f4").tobytes()
    times = range(END - 3600 + HOP_S, END + 1, HOP_S)
    readings = [
        ForceRecord(name, t, t - HOP_S, 0.5, 4000, 10, 1, "good", "", "1", 0, series) for t in times for name in names
    ]
    with closing(Database(folder)) as database:
        database.write(Changes(forces=readings), 2e9)
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        for step_s, kept_s in KEPT_S.items():
            span = {"first": END - kept_s, "step": step_s, "end": END}
            db.execute(ROLLUPS, {**span, "spike_at": SPIKE_AT, "spike": SPIKE_KN})


def forget_cached_pages(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def timed(port: int, path: str) -> tuple[float, dict]:
    time.sleep(REST_S)
    began = time.perf_counter()
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", path)
        body = json.load(connection.getresponse())
    return time.perf_counter() - began, body


def wait_until_up(port: int) -> None:
    deadline = time.monotonic() + START_TIMEOUT_S
    while time.monotonic() < deadline:
        with suppress(ConnectionError):
            if not timed(port, "/healthz")[1]["problems"]:
                return
    raise TimeoutError("the daemon did not start")


def measure(port: int, cable: str, store: Path) -> bool:
    print("view    points  from the disk, s  from the cache, s")
    met = True
    for view, seconds in VIEWS_S.items():
        forget_cached_pages(store)
        runs = [timed(port, f"/api/history?cable={cable}&seconds={seconds}") for _ in range(1 + REPEATS)]
        (cold_s, body), warm_s = runs[0], statistics.median(taken for taken, _ in runs[1:])
        print(f"{view:7} {len(body['points']['start']):6} {cold_s:17.3f} {warm_s:18.3f}")
        if view == "year":
            met = cold_s < TARGET_S and max(body["points"]["max_kn"]) == SPIKE_KN
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cables", type=int, default=100, help="in the store (default: 100)")
    names = [f"S{number}" for number in range(parser.parse_args().cables)]
    with tempfile.TemporaryDirectory() as temporary, embedded_broker(free_port()) as broker:
        folder, port, name = Path(temporary), free_port(), names[len(names) // 2]
        fill(folder, names)
        print(f"{len(names)} cables, {(folder / FILE_NAME).stat().st_size / 1e6:.0f} MB")
        cable = {"id": name, "length_m": 120, "mass_kg_per_m": 60, "sensors": [{"id": "a", "rate_hz": 50}]}
        site = {"site": "bench", "broker": {"port": broker.port}, "state_dir": ".", "http": {"port": port}}
        (folder / "site.yaml").write_text(json.dumps({**site, "cables": [cable]}))
        with subprocess.Popen([sys.executable, "-m", "shm_daemon", "run", "-c", folder / "site.yaml"]) as daemon:
            try:
                wait_until_up(port)
                return 0 if measure(port, name, folder / FILE_NAME) else 1
            finally:
                daemon.terminate()


if __name__ == "__main__":
    sys.exit(main())
