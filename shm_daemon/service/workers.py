"""The network process's end of the workers: which cables each one has, feeding it, and replacing it."""

import asyncio
import logging
import os
import pickle
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from shm_daemon.config.cables import CableConfig
from shm_daemon.config.model import Config
from shm_daemon.service.batches import LENGTH, Assignment, Report, frame
from shm_daemon.service.inbox import Inbox
from shm_daemon.service.logs import Throttle
from shm_daemon.service.status import Faults

log = logging.getLogger(__name__)

# Payloads gather for this long, so that a worker wakes once for many of them.
GATHER_S = 0.1
# Keeps a worker that dies at once from taking a core for its restarts.
RESTART_DELAY_S = 1.0
# The cores are already shared out among the workers.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def divide(config: Config, cores: int) -> list[Config]:
    """One configuration for each worker, with about the same number of samples a second in each."""
    shares: list[list[CableConfig]] = [[] for _ in range(min(cores, len(config.cables)))]
    loads = [0.0] * len(shares)
    for cable in sorted(config.cables, key=_samples_per_s, reverse=True):
        lightest = loads.index(min(loads))
        shares[lightest].append(cable)
        loads[lightest] += _samples_per_s(cable)
    return [config.model_copy(update={"cables": tuple(share)}) for share in shares]


def _samples_per_s(cable: CableConfig) -> float:
    return sum(sensor.rate_hz for sensor in cable.sensors)


class Worker:
    """Keeps one process at work on the cables of ``config``, one batch at a time. The backlog waits in ``inbox``."""

    def __init__(self, config: Config, faults: Faults, on_report: Callable[[Report], None]) -> None:
        self.topics = [config.sensor_topic(sensor) for cable in config.cables for sensor in cable.sensors]
        self.inbox = Inbox(faults)
        self._config = config
        self._faults = faults
        self._on_report = on_report
        self._throttle = Throttle(log)
        self._finishing = False

    def finish(self) -> None:
        """Have ``run`` work off the inbox, close the cables' last windows, and return."""
        self._finishing = True

    async def run(self) -> None:
        while True:
            try:
                await self._run_process()
                return
            except OSError as error:
                self._faults["internal_errors"] += 1
                self._throttle.error("died", f"{error}; its {len(self._config.cables)} cable(s) start afresh")
            if self._finishing:
                return
            await asyncio.sleep(RESTART_DELAY_S)

    async def _run_process(self) -> None:
        # The worker imports what we import, not what lies in the working directory. Its own session keeps it out of
        # reach of a signal to our process group, also in the moments before it can ignore one.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "shm_daemon.service.worker_main"),
            stdin=PIPE,
            stdout=PIPE,
            env={**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
        log.debug("worker %d has the cables %s", process.pid, ", ".join(cable.id for cable in self._config.cables))
        try:
            await self._feed(process)
        except (asyncio.IncompleteReadError, ConnectionError):
            raise ChildProcessError(f"worker {process.pid} died with status {await process.wait()}") from None
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _feed(self, process: Process) -> None:
        assert process.stdin and process.stdout
        process.stdin.write(frame(Assignment(self._config, log.getEffectiveLevel())))
        backlog = False
        while True:
            if not (backlog or self._finishing):
                await asyncio.sleep(GATHER_S)
            batch = self.inbox.take(time.monotonic(), time.time())
            backlog = bool(self.inbox)
            batch = replace(batch, last=self._finishing and not batch.deliveries)
            try:
                process.stdin.write(frame(batch))
                await process.stdin.drain()
                (length,) = LENGTH.unpack(await process.stdout.readexactly(LENGTH.size))
                report: Report = pickle.loads(await process.stdout.readexactly(length))
            except (asyncio.IncompleteReadError, ConnectionError):
                # The batch is not tried again, since it may be what killed the worker.
                self._faults["dropped_payloads"] += len(batch.deliveries)
                raise
            self._on_report(report)
            if batch.last:
                return
