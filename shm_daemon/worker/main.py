"""A worker process: reads orders from standard input and writes a report on each to standard output."""

import gc
import logging
import os
import pickle
import signal
import sys
import threading
import time
from queue import SimpleQueue
from typing import Any, BinaryIO

from shm_daemon.util.logs import log_to_stderr
from shm_daemon.util.tasks import STOP_SIGNALS
from shm_daemon.worker.protocol import HEARTBEAT, LENGTH, frame

# The least time between signs of life during one order.
HEARTBEAT_S = 0.25


def main() -> None:
    # When every process of the service is told to stop, the daemon still needs us for the last results.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # A stray print must not end up among the reports.
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), requests), daemon=True).start()

    from shm_daemon.worker.runtime import WorkerRuntime  # Slow, so it comes after the listener has started.

    gc.freeze()  # Or each full collection would hold up the cables to look through scipy.
    log_to_stderr()
    logging.getLogger("shm_daemon").setLevel(int(sys.argv[1]))
    last_sent = time.monotonic()

    def send(data: bytes) -> None:
        nonlocal last_sent
        try:
            reports.write(data)
            reports.flush()
        except BrokenPipeError:
            os._exit(0)
        last_sent = time.monotonic()

    def beat() -> None:
        # Called by the computation itself. A thread with a timer would go on beating for a worker that hangs.
        if time.monotonic() - last_sent >= HEARTBEAT_S:
            send(HEARTBEAT)

    runtime = WorkerRuntime(beat)
    while True:
        send(frame(runtime.carry_out(requests.get())))


def _listen(source: BinaryIO, requests: "SimpleQueue[Any]") -> None:
    """The pipe closes however the daemon ends, even by SIGKILL. Then we leave, even in mid-computation."""
    try:
        while header := source.read(LENGTH.size):
            requests.put(pickle.loads(source.read(LENGTH.unpack(header)[0])))
    except Exception:
        logging.getLogger(__name__).exception("a worker cannot read its input")
    os._exit(0)


if __name__ == "__main__":
    main()
