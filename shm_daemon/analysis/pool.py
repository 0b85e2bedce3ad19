"""Runs many jobs side by side, on this computer's cores or on a Dask cluster."""

import logging
import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait

from shm_daemon.analysis.job import Failure, Job, Outcome, attempt, failure_of
from shm_daemon.analysis.output import Output
from shm_daemon.util.errors import InputError, require
from shm_daemon.util.tasks import usable_cores

log = logging.getLogger(__name__)

STOP_S = 5.0  # For a worker to remove its unfinished files before it is killed.

CONNECT_S = 10.0  # A scheduler that is up answers at once.


def run_locally(jobs: Sequence[Job]) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends.

    The standard pools lose every job when one worker dies, as it may for lack of memory. Here that costs one job.
    """
    waiting = deque(enumerate(jobs))
    workers: list[_Worker] = []
    try:
        while waiting or workers:
            while waiting and len(workers) < usable_cores():
                workers.append(_Worker())
                workers[-1].begin(*waiting.popleft())
            ready = wait([worker.pipe for worker in workers])
            for worker in [each for each in workers if each.pipe in ready]:
                finished = worker.index, worker.outcome(jobs[worker.index])
                if waiting and not worker.pipe.closed:
                    worker.begin(*waiting.popleft())
                else:
                    worker.stop()
                    workers.remove(worker)
                yield finished
    finally:
        for worker in workers:
            worker.stop()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends on an existing Dask cluster.

    The cluster's workers must have this package, and see the same files at the same paths.
    """
    distributed = require("distributed", "--scheduler")
    if not address.strip():
        raise InputError("--scheduler: give an address, such as tcp://HOST:8786")
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: cannot use a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            log.warning("the cluster has no workers yet; waiting for some")
        # Not pure: a file may have changed since a job like this one was done.
        futures = client.map(attempt, [_with_absolute_paths(job) for job in jobs], pure=False)
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            index = indices[future.key]
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure_of(jobs[index], error)
            yield index, outcome


class _Worker:
    """A process that does one job at a time. ``index`` is that of its present job."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # The progress bar has a thread, which a fork would break.
        self.pipe, theirs = context.Pipe()
        self.index = -1
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def begin(self, index: int, job: Job) -> None:
        self.index = index
        with suppress(OSError):  # A worker that has died shows when its outcome is read.
            self.pipe.send(job)

    def outcome(self, job: Job) -> Outcome:
        try:
            outcome: Outcome = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            message = f"{job.file}: the process that analysed it died (status {self._process.exitcode})"
            return Failure(message, bad_input=False)
        return outcome

    def stop(self) -> None:
        self.pipe.close()
        self._process.terminate()
        self._process.join(STOP_S)
        self._process.kill()
        self._process.join()


def _serve(pipe: "Connection[Outcome, Job]") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops its workers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # Unwinding removes the unfinished files.
    with suppress(EOFError, OSError):
        while True:
            pipe.send(attempt(pipe.recv()))


def _with_absolute_paths(job: Job) -> Job:
    def absolute(output: Output | None) -> Output | None:
        return replace(output, path=output.path.absolute()) if output else None

    return replace(job, file=job.file.absolute(), out=absolute(job.out), plot=absolute(job.plot))
