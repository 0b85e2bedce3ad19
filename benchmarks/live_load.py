"""How many cables the daemon carries live: ``python benchmarks/live_load.py --cables 10 100 1000 --seconds 600``.

It starts mosquitto on loopback and the real ``run`` command with a store, and publishes in real time at QoS 1. Each
cable has two sensors at 50 Hz with one-second JSON blocks, ten modes, traffic and 10% of its samples lost, and a window
of 60 s with a hop of 10 s. All sensors start together and send in the same instant of each second. It needs Linux.

A delay runs from when a window's last block is due to be sent until a subscriber has the result. The cold start, in
which every cable searches for its modes at once, counts as drained from the first whole hop whose results all come
within 2 s. Delays are given both from then on and for the whole run. CPU is from then on, in cores.
"""

import argparse
import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from live_sensors import MASS_KG_PER_M, RATE_HZ, Publisher, Recording, record_pool
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from shm_daemon.mqtt.client import STATUS_PERIOD_S
from shm_daemon.simulation.embedded_broker import LOOPBACK, free_port

SITE = "load"
LENGTH_S, HOP_S = 60, 10
PROMPT_S = 2.0  # The target for the 99th percentile.
MEMORY_MB = 1000  # The target for the daemon and its workers together.
WRONG = 0.05  # A good force that is further than this share from the truth is wrong.
CURRENT_CYCLES = 2  # A message's force is that of so many cycles before its time.
PATIENCE_S = 180.0  # For a process to start, and for the last results.
MEMORY_PERIOD_S = 5  # Reading a process's PSS stalls it for some milliseconds.
MAX_CABLES = 30_000  # One second's packets must have different 16-bit ids.
BROKER_DROPS = "$SYS/broker/publish/messages/dropped"

Body = dict[str, Any]


@dataclass
class Run:
    """One run and what was measured in it.

    Times are seconds from the first sample. ``cpu_s`` has each part's running total at each second.
    """

    cables: dict[str, Recording]
    seconds: int
    start: int = 0
    heard: list[tuple[float, str, bytes]] = field(default_factory=list)
    cpu_s: list[dict[str, float]] = field(default_factory=list)
    memory_mb: list[float] = field(default_factory=list)
    sent_late_s: float = 0.0

    def bodies(self, part: str) -> list[tuple[float, Body]]:
        return [(at, json.loads(payload)) for at, topic, payload in self.heard if part in topic and payload]


def configuration(cables: dict[str, Recording], port: int) -> Body:
    return {
        "site": SITE,
        "broker": {"host": LOOPBACK, "port": port},
        "state_dir": "state",
        "window": {"length_s": LENGTH_S, "hop_s": HOP_S},
        "cables": [
            {
                "id": name,
                "length_m": each.length_m,
                "mass_kg_per_m": MASS_KG_PER_M,
                "design_force_kn": 4000,
                "sensors": [{"id": f"{name}-{side}", "rate_hz": RATE_HZ} for side in each.tails],
                "alerts": {"force_high_kn": 6500, "force_low_kn": 2500, "force_change_percent": 25},
            }
            for name, each in cables.items()
        ],
    }


@contextmanager
def running(log: Path, *command: str | Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            yield process
        except Exception:
            print(f"The end of {log.name}:\n{log.read_text()[-2000:]}", file=sys.stderr)
            raise
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def wait_until(condition: Callable[[], object], *processes: subprocess.Popen[bytes]) -> bool:
    deadline = time.monotonic() + PATIENCE_S
    while not condition() and time.monotonic() < deadline:
        check_running(*processes)
        time.sleep(0.2)
    return bool(condition())


def check_running(*processes: subprocess.Popen[bytes]) -> None:
    for process in processes:
        if process.poll() is not None:
            raise ChildProcessError(f"{process.args!r} has ended with status {process.returncode}")


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def proc(pid: int, name: str) -> str:
    """The text of one of a process's files in /proc. It is empty for a process that has gone."""
    try:
        return Path(f"/proc/{pid}/{name}").read_text()
    except OSError:
        return ""


def stat(pid: int) -> list[str]:
    return proc(pid, "stat").rpartition(")")[2].split()


def children(pid: int) -> list[int]:
    pids = (int(folder.name) for folder in Path("/proc").glob("[0-9]*"))
    return [each for each in pids if stat(each)[1:2] == [str(pid)]]


def cpu_s(*pids: int) -> float:
    return sum(int(ticks) for pid in pids for ticks in stat(pid)[11:13]) / os.sysconf("SC_CLK_TCK")


def pss_mb(*pids: int) -> float:
    lines = [line for pid in pids for line in proc(pid, "smaps_rollup").splitlines() if line.startswith("Pss:")]
    return sum(int(line.split()[1]) for line in lines) * 1024 / 1e6


@contextmanager
def listening(port: int, run: Run) -> Iterator[None]:
    client = Client(CallbackAPIVersion.VERSION2, "listener")
    topics = (f"shm/{SITE}/status", f"shm/{SITE}/cables/+/force", f"shm/{SITE}/alerts/+/+", BROKER_DROPS)
    client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in topics])
    client.on_message = lambda _client, _data, each: run.heard.append((time.monotonic(), each.topic, each.payload))
    client.connect(LOOPBACK, port)
    client.loop_start()
    try:
        yield
    finally:
        client.disconnect()
        client.loop_stop()


def play(run: Run, mosquitto: str, folder: Path) -> None:
    """Start a broker and a daemon, send the samples in real time, and keep in ``run`` what comes back."""
    port = free_port()
    settings = [f"listener {port} {LOOPBACK}", "allow_anonymous true", "max_queued_messages 100000", "sys_interval 1"]
    (folder / "mosquitto.conf").write_text("\n".join([*settings, "set_tcp_nodelay true", ""]))
    (folder / "site.yaml").write_text(json.dumps(configuration(run.cables, port), indent=1))
    streams = {
        f"shm/{SITE}/sensors/{name}-{side}": tails
        for name, each in run.cables.items()
        for side, tails in each.tails.items()
    }
    with ExitStack() as stack:
        broker = stack.enter_context(running(folder / "broker.log", mosquitto, "-c", folder / "mosquitto.conf"))
        wait_until(lambda: accepts(port), broker)
        stack.enter_context(listening(port, run))
        command = (sys.executable, "-m", "shm_daemon", "run", "-c", folder / "site.yaml")
        daemon = stack.enter_context(running(folder / "daemon.log", *command))
        if not wait_until(lambda: run.bodies("/status"), broker, daemon):
            raise TimeoutError("the daemon has not come online")
        publisher = stack.enter_context(closing(Publisher(LOOPBACK, port, streams)))

        run.start = int(time.time())
        began = time.monotonic()
        workers = []
        for second in range(run.seconds):
            time.sleep(max(0.0, began + second + 1 - time.monotonic()))
            publisher.send(second, run.start + second)
            run.sent_late_s = max(run.sent_late_s, time.monotonic() - (began + second + 1))
            check_running(broker, daemon)
            if second % MEMORY_PERIOD_S == 0:
                workers = children(daemon.pid)
                run.memory_mb.append(pss_mb(daemon.pid, *workers))
            parts = {"workers": workers, "network": [daemon.pid], "broker": [broker.pid], "generator": [os.getpid()]}
            run.cpu_s.append({part: cpu_s(*pids) for part, pids in parts.items()})
        publisher.settle()

        # A stream that stops gets one more result, which reaches its last sample.
        last = b'"t":%d.0,' % (run.start + run.seconds)
        finished = set()
        read = 0

        def all_finished() -> bool:
            nonlocal read
            news = run.heard[read:]
            read += len(news)
            finished.update(topic for _, topic, payload in news if topic.endswith("/force") and last in payload)
            return len(finished) == len(run.cables)

        wait_until(all_finished, broker, daemon)
        run.memory_mb.append(pss_mb(daemon.pid, *children(daemon.pid)))
        time.sleep(STATUS_PERIOD_S)  # For the last counts.
        run.heard = [(at - began, topic, payload) for at, topic, payload in run.heard[:]]


def windows_dropped(ends: list[float], seconds: int) -> int:
    """Count one cable's missing windows, from the ends of those that came.

    Its second window may come up to half a hop late, as it takes its place within the hop.
    """
    marks = [LENGTH_S - HOP_S, *ends, seconds]
    gaps = [b - a - (HOP_S / 2 if a == LENGTH_S else 0) for a, b in pairwise(marks)]
    return sum(max(0, math.ceil(gap / HOP_S - 1e-3) - 1) for gap in gaps)


def drained_from(delays: list[tuple[int, float]], seconds: int) -> int | None:
    """The first second of the first hop whose results were all prompt, if any.

    ``delays`` has for each result the second in which its last block was sent, and its delay.
    """
    late = {sent for sent, delay in delays if delay >= PROMPT_S}
    served = {sent for sent, _ in delays}
    for first in range(LENGTH_S, seconds - HOP_S + 1):
        hop = range(first, first + HOP_S)
        if late.isdisjoint(hop) and not served.isdisjoint(hop):
            return first
    return None


def percentiles(delays: list[float]) -> str:
    if not delays:
        return "no results"
    return "50th percentile {:.2f} s, 99th {:.2f} s, longest {:.2f} s".format(*np.percentile(delays, [50, 99, 100]))


def report(run: Run) -> bool:
    """Print the figures. Returns whether they meet the targets."""
    results: dict[str, dict[float, tuple[float, Body]]] = defaultdict(dict)
    for at, body in run.bodies("/force"):
        if LENGTH_S <= (end := round(body["t"] - run.start, 4)) < run.seconds:
            results[body["cable"]].setdefault(end, (at, body))
    flat = [(end, at, body) for cable in results.values() for end, (at, body) in cable.items()]
    delays = []
    for end, at, _ in flat:
        sent = math.ceil(end - 0.5 / RATE_HZ)
        delays.append((sent, at - sent))
    good = [(end, body) for end, _, body in flat if body["quality"] == "good"]
    wrong = sum(
        abs(body["force_kn"] / run.cables[body["cable"]].loads([end - CURRENT_CYCLES / body["frequency_hz"]])[0] - 1)
        > WRONG
        for end, body in good
    )
    windows = sum(windows_dropped(sorted(results[cable]), run.seconds) for cable in run.cables)
    due = len(flat) + windows
    status = [body for _, body in run.bodies("/status")]
    counts = {
        key: max(body.get(key, 0) for body in status)
        for key in ("dropped_payloads", "bad_payloads", "internal_errors", "hop_factor")
    }
    by_broker = max((int(payload) for _, topic, payload in run.heard if topic == BROKER_DROPS), default=0)
    blocks = counts["dropped_payloads"] + counts["bad_payloads"] + by_broker
    alerts = Counter(
        body["rule"] for at, body in run.bodies("/alerts/") if body["state"] == "firing" and at < run.seconds
    )
    lengthened = bool(counts["hop_factor"] or alerts["overloaded"])

    drained = drained_from(delays, run.seconds)
    since = drained or LENGTH_S
    steady = [delay for sent, delay in delays if sent >= since]
    span_s = run.seconds - since
    cores = {part: (total - run.cpu_s[since - 1][part]) / span_s for part, total in run.cpu_s[-1].items()}
    cold = f"drained {drained - LENGTH_S} s after the first windows" if drained else "NOT drained"

    print(f"{len(run.cables)} cables for {run.seconds} s")
    print(f"  dropped     {blocks} of {2 * len(run.cables) * run.seconds} blocks, {windows} of {due} windows")
    print(f"  forces      {len(good) / max(len(flat), 1):.2%} good; {wrong} of those over {WRONG:.0%} off")
    print(
        f"  memory      {max(run.memory_mb):.0f} MB at most, {run.memory_mb[-1]:.0f} MB at the end (PSS, with workers)"
    )
    print(f"  CPU         {', '.join(f'{part} {share:.3f}' for part, share in cores.items())}")
    print(f"  cold start  {cold}")
    print(f"  delay       {percentiles(steady)}")
    print(f"    with cold {percentiles([delay for _, delay in delays])}")
    print("  hop        ", f"LENGTHENED, up to {counts['hop_factor']} times" if lengthened else "never lengthened")
    print(f"  alerts      {dict(alerts) or 'none'}; {counts['internal_errors']} internal errors")
    print(f"  generator   at most {run.sent_late_s:.2f} s late, which counts as delay")
    faultless = not (blocks or windows or lengthened or counts["internal_errors"])
    holds = faultless and bool(drained) and max(run.memory_mb) < MEMORY_MB and np.percentile(steady, 99) < PROMPT_S
    print(f"  targets     {'met' if holds else 'MISSED'}", flush=True)
    return bool(holds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cables", type=int, nargs="+", default=[1000], metavar="N", help="a run for each count")
    parser.add_argument("--seconds", type=int, default=600, help="of signal in each run, with the first window")
    args = parser.parse_args()
    if args.seconds < LENGTH_S + 2 * HOP_S or not all(0 < count <= MAX_CABLES for count in args.cables):
        parser.error(f"it takes {LENGTH_S + 2 * HOP_S} s or more, and 1 to {MAX_CABLES} cables")
    if not (mosquitto := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")):
        parser.error("mosquitto is not installed")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # Leave no process behind.
    pool, held = record_pool(args.seconds), []
    for count in args.cables:
        run = Run({f"C{number:04}": pool[number % len(pool)] for number in range(count)}, args.seconds)
        with tempfile.TemporaryDirectory() as folder:
            play(run, mosquitto, Path(folder))
        if report(run):
            held.append(count)
    print(f"The largest count that met the targets: {max(held, default='none')}")


if __name__ == "__main__":
    main()
