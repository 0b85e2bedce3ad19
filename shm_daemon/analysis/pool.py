"""Jobs on this machine's cores."""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from shm_daemon.analysis.job import Failure, Job, Outcome, attempt
from shm_daemon.util.tasks import usable_cores

STOP_S = 5.0  # For a worker to remove its unfinished files before it is killed.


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


class _Worker:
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
            return Failure(f"{job.file}: the process that analysed it died (status {self._process.exitcode})", False)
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
