"""The network process's end of one worker: starting it, feeding it orders, and replacing it when it dies or hangs."""

import asyncio
import logging
import os
import pickle
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from shm_daemon.config.site import Config, count_members
from shm_daemon.daemon.overload import WorkerLoad
from shm_daemon.daemon.worker_queue import WorkerQueue
from shm_daemon.model.work import Answer, Command, FaultCounts
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import race
from shm_daemon.worker.load import Load
from shm_daemon.worker.protocol import LENGTH, Assignment, Batch, Order, Report, SpectrumRequest, frame

log = logging.getLogger(__name__)

# Payloads gather for this long, so that a worker wakes once for many of them.
GATHER_S = 0.1
# Keeps a worker that dies at once from taking a core for its restarts.
RESTART_DELAY_S = 1.0
# A worker that gets through no window for this long hangs. A cold search on a small computer takes seconds.
HANG_S = 30.0
# A hang is counted in this many steps, so that a pause of the whole computer counts as one of them.
HANG_STEPS = 30
# Failures within this time are counted together.
FAILURE_MEMORY_S = 600.0
# The cores are already shared out among the workers.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class WorkerProcess:
    """Keeps one process at work on the members of ``config``, one order at a time. The backlog waits in ``queue``.

    Each new process starts from the ``snapshots`` as they then are.
    """

    def __init__(
        self,
        config: Config,
        *,
        spread: bool,
        snapshots: Mapping[str, str],
        faults: FaultCounts,
        on_report: Callable[[Report], None],
    ) -> None:
        self.config = config
        self.queue = WorkerQueue(faults)
        self.progress = 0
        """Grows with each sign of life, several times a second."""
        self.hop_factor = 1
        self.reached = 0.0
        """The monotonic time up to which the process has been given the payloads."""
        self._spread = spread
        self._load = Load()
        self._snapshots = snapshots
        self._faults = faults
        self._on_report = on_report
        self._throttle = Throttle(log)
        self._assignments: deque[Assignment] = deque()
        self._left: set[str] = set()  # members that the assignments in waiting take away, if only for a moment
        self._commands: deque[tuple[Command, asyncio.Future[Answer]]] = deque()
        self._spectrum_requests: deque[tuple[SpectrumRequest, asyncio.Future[bytes | None]]] = deque()
        self._failures: deque[float] = deque()
        self._finishing = False

    def recent_failures(self) -> int:
        while self._failures and self._failures[0] < time.monotonic() - FAILURE_MEMORY_S:
            self._failures.popleft()
        return len(self._failures)

    def load(self, now: float) -> WorkerLoad:
        return WorkerLoad(self.queue.lag_s(now), self.queue.fill, self._load)

    def reconfigure(self, config: Config, *, spread: bool) -> None:
        had = {(each.id, type(each)) for each in self.config.members}
        has = {(each.id, type(each)) for each in config.members}
        self.config, self._spread = config, spread
        self._left |= {name for name, _ in had - has}
        known = {name: state for name, _ in has - had if (state := self._snapshots.get(name))}
        self._assignments.append(Assignment(config, known, self._spread))

    async def command(self, command: Command) -> Answer:
        """A command goes ahead of the backlog. One that is cancelled while it waits is not carried out."""
        answer: asyncio.Future[Answer] = asyncio.Future()
        self._commands.append((command, answer))
        return await answer

    async def spectrum(self, cable: str) -> bytes | None:
        """As JSON, or None if the cable has had no window. Only one is computed between two batches."""
        answer: asyncio.Future[bytes | None] = asyncio.Future()
        entry = (SpectrumRequest(cable), answer)
        self._spectrum_requests.append(entry)
        try:
            return await answer
        finally:
            with suppress(ValueError):
                self._spectrum_requests.remove(entry)

    def finish(self) -> None:
        """Have ``run`` work off the queue, close the cables' last windows, and return."""
        self._finishing = True

    async def run(self) -> None:
        while True:
            try:
                await self._run_process()
                return
            except OSError as error:
                self._faults["internal_errors"] += 1
                self._failures.append(time.monotonic())
                self._throttle.error(str(error), f"{error}; a new one takes its {count_members(self.config.members)}")
            if self._finishing:
                return
            await asyncio.sleep(RESTART_DELAY_S)

    async def _run_process(self) -> None:
        # The worker imports what we import, not what lies in the working directory. Its own session keeps it out of
        # reach of a signal to our process group, also in the moments before it can ignore one.
        private = ("NOTIFY_SOCKET", self.config.broker.password_env, self.config.http and self.config.http.token_env)
        inherited = {name: value for name, value in os.environ.items() if name not in private}
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "shm_daemon.worker.main", str(log.getEffectiveLevel())),
            stdin=PIPE,
            stdout=PIPE,
            env={**inherited, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
        log.debug("worker %d has the cables %s", process.pid, ", ".join(each.id for each in self.config.members))
        try:
            await race(self._feed(process), self._detect_hang(process))
        except (asyncio.IncompleteReadError, ConnectionError):
            raise ChildProcessError(f"worker {process.pid} died with status {await process.wait()}") from None
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _detect_hang(self, process: Process) -> None:
        idle_steps = 0
        while idle_steps < HANG_STEPS:
            before = self.progress
            await asyncio.sleep(HANG_S / HANG_STEPS)
            idle_steps = idle_steps + 1 if self.progress == before else 0
        raise ChildProcessError(f"worker {process.pid} has hung for {HANG_S:g} s")

    async def _feed(self, process: Process) -> None:
        self._assignments.clear()
        known = {each.id: state for each in self.config.members if (state := self._snapshots.get(each.id))}
        await self._exchange(process, Assignment(self.config, known, self._spread))
        self.queue.describe_again()
        backlog = False
        while True:
            if not (backlog or self._finishing):
                await asyncio.sleep(GATHER_S)
            while self._assignments or self._commands:
                if self._assignments:
                    await self._exchange(process, self._assignments.popleft())
                else:
                    await self._pass_on(process, *self._commands.popleft())
            if self._spectrum_requests:
                await self._fetch_spectrum(process, *self._spectrum_requests.popleft())
            now, wall_time = time.monotonic(), time.time()
            batch = self.queue.take(now, wall_time)
            self.reached = now - (wall_time - batch.wall_time)
            last = self._finishing and not batch.deliveries
            batch = replace(batch, last=last, backlog=backlog, hop_factor=self.hop_factor)
            backlog = bool(self.queue)
            await self._exchange(process, batch)
            if batch.last:
                return

    async def _pass_on(self, process: Process, command: Command, outcome: "asyncio.Future[Answer]") -> None:
        answer = None
        try:
            if not outcome.done():
                answer = (await self._exchange(process, command)).answer
        finally:
            if not outcome.done():
                outcome.set_result(answer or Answer("failed", "the cable's worker failed; nothing has changed"))

    async def _fetch_spectrum(
        self, process: Process, request: SpectrumRequest, outcome: "asyncio.Future[bytes | None]"
    ) -> None:
        spectrum = None
        try:
            spectrum = (await self._exchange(process, request)).spectrum
        finally:
            if not outcome.done():
                outcome.set_result(spectrum)

    async def _exchange(self, process: Process, order: Order) -> Report:
        """Send one order, and hand on its report."""
        assert process.stdin and process.stdout
        if not self._assignments:
            self._left.clear()
        try:
            process.stdin.write(frame(order))
            length = 0
            while not length:  # An empty frame is a heartbeat.
                (length,) = LENGTH.unpack(await process.stdout.readexactly(LENGTH.size))
                self.progress += 1
            report: Report = pickle.loads(await process.stdout.readexactly(length))
        except BaseException:
            # A batch is not tried again, since it may be what killed the worker.
            if isinstance(order, Batch):
                self._faults["dropped_payloads"] += len(order.deliveries)
            raise
        self._load = report.load or self._load
        if self._left:
            # Their alerts have been ended. One that is back by now must not get a state in which they are open.
            outgoing = tuple(each for each in report.outgoing if each.cable not in self._left)
            snapshots = tuple(each for each in report.snapshots if each.cable not in self._left)
            report = replace(report, outgoing=outgoing, snapshots=snapshots)
        self._on_report(report)
        return report
