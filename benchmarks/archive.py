"""How ``analyze`` scales: its time and memory against a record's length, and its time against the number of files.

Run ``python benchmarks/archive.py``. The records are simulated stays with two sensors at 50 Hz, written as CSV; a day
takes 110 MB in the temporary folder. Times include the start of the command.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

RATE_HZ = 50
PIECE_S = 600  # Simulated at a time.
CABLE = ("--length", "120", "--mass", "60")


def write_record(path: Path, hours: float) -> None:
    import numpy as np

    from shm_daemon.model.mechanics import Cable
    from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
    from shm_daemon.simulation.loads import Loads

    cable = SimulatedCable(Cable(120, 60), Loads(4000), [SimulatedSensor(RATE_HZ, loss=0.01)] * 2)
    seconds = round(hours * 3600)
    with path.open("w") as file:
        file.write("time_s,a,b\n")
        for start in range(0, seconds, PIECE_S):
            a, b = cable.advance(min(PIECE_S, seconds - start))
            np.savetxt(file, np.column_stack([start + np.arange(len(a)) / RATE_HZ, a, b]), "%.2f,%.5f,%.5f")


def reading_s_per_million_rows(path: Path) -> float:
    """Processor time for both passes of the reader, without the analysis."""
    from shm_daemon.readers.files import open_record

    began = time.process_time()
    rows = sum(chunk.shape[1] for chunk in open_record(path).chunks())
    return (time.process_time() - began) / rows * 1e6


def analyze(*arguments: str | Path) -> tuple[float, float, float]:
    """The seconds, the peak memory of one process in MB, and the least share of a record with a good force."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "shm_daemon", "analyze", *map(str, arguments), *CABLE, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        summaries = [json.loads(line) for line in process.stdout]
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("analyze failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6, min(each["quality"]["good"] for each in summaries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, nargs="+", default=[2.4, 24], help="lengths (default: %(default)s)")
    parser.add_argument("--files", type=int, default=4, help="copies of the first record (default: %(default)s)")
    parser.add_argument("--plot", action="store_true", help="also draw each length")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    # A child's peak memory starts at its parent's, so this process leaves numpy and the arrays to another.
    helper = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with helper, tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), []
        print(f"{'Hours':>7}{'Seconds':>9}{'× first':>9}{'MB':>6}{'× first':>9}{'Good':>7}{'Reading, s/M rows':>19}")
        for number, hours in enumerate(options.hours):
            path = folder / f"{number}.csv"
            helper.submit(write_record, path, hours).result()
            results.append(analyze(path, "--out", folder, *(("--plot", folder) if options.plot else ())))
            (seconds, memory, good), (first_s, first_memory, _) = results[-1], results[0]
            reading = helper.submit(reading_s_per_million_rows, path).result()
            print(
                f"{hours:7g}{seconds:9.1f}{seconds / first_s:9.2f}{memory:6.0f}{memory / first_memory:9.2f}"
                f"{good:7.1%}{reading:19.1f}"
            )
        if options.files > 1:
            copies = [folder / f"copy-{number}.csv" for number in range(options.files)]
            for copy in copies:
                shutil.copy(folder / "0.csv", copy)
            alone, together = (analyze(*files, "--out", folder)[0] for files in (copies[:1], copies))
            print(
                f"{options.files} files of {options.hours[0]:g} h on {len(os.sched_getaffinity(0))} cores: "
                f"{together:.1f} s, {options.files * alone / together:.2f} times as fast as one by one"
            )


if __name__ == "__main__":
    main()
