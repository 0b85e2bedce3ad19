"""A worker process: reads batches from standard input and writes a report on each to standard output."""

import logging
import os
import pickle
import signal
import threading
from queue import SimpleQueue
from typing import Any, BinaryIO

from shm_daemon.service.batches import LENGTH, Assignment, Batch, frame
from shm_daemon.service.logs import log_to_stderr
from shm_daemon.service.tasks import STOP_SIGNALS


def main() -> None:
    # When every process of the service is told to stop, the daemon still needs us for the last results.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # A stray print must not end up among the reports.
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), requests), daemon=True).start()

    from shm_daemon.service.station import Station  # Slow, so it comes after the listener has started.

    assignment: Assignment = requests.get()
    log_to_stderr()
    logging.getLogger("shm_daemon").setLevel(assignment.log_level)
    station = Station(assignment.config)
    while True:
        batch: Batch = requests.get()
        report = frame(station.process(batch))
        try:
            reports.write(report)
            reports.flush()
        except BrokenPipeError:
            os._exit(0)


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
