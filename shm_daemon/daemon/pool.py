"""The worker processes together: which cables and structures each one has, and whether they all keep running."""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence

from shm_daemon.config.site import Config, Member, count_members
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.worker_process import WorkerProcess
from shm_daemon.model.work import FaultCounts
from shm_daemon.util.tasks import usable_cores
from shm_daemon.worker.protocol import Report

# A worker that fails once is replaced unnoticed. One that keeps failing leaves its cables unwatched.
FAILURES_TO_ALERT = 3


class WorkerPool:
    """One worker for each core, as far as there are members. Each new process starts from the ``snapshots``."""

    def __init__(
        self,
        *,
        snapshots: Mapping[str, str],
        faults: FaultCounts,
        site_alerts: SiteAlerts,
        on_report: Callable[[Report], None],
    ) -> None:
        self.owners: dict[str, WorkerProcess] = {}
        """Each member's worker."""
        self.tasks: list[asyncio.Task[None]] = []
        self._workers: list[WorkerProcess] = []
        self._snapshots = snapshots
        self._faults = faults
        self._site_alerts = site_alerts
        self._on_report = on_report

    def __iter__(self) -> Iterator[WorkerProcess]:
        return iter(self._workers)

    def __len__(self) -> int:
        return len(self._workers)

    def assign(self, config: Config, group: asyncio.TaskGroup, *, spread: bool) -> None:
        """Share the members of ``config`` out, starting workers in ``group`` as needed. See ``Assignment.spread``."""
        shares = divide(config, usable_cores(), [worker.config for worker in self._workers])
        for worker, share in zip(self._workers, shares, strict=False):
            worker.reconfigure(share, spread=spread)
        for share in shares[len(self._workers) :]:
            worker = WorkerProcess(
                share, spread=spread, snapshots=self._snapshots, faults=self._faults, on_report=self._on_report
            )
            self._workers.append(worker)
            self.tasks.append(group.create_task(worker.run()))
        self.owners = {member.id: worker for worker in self._workers for member in worker.config.members}

    async def spectrum(self, cable: str) -> bytes | None:
        worker = self.owners.get(cable)
        return await worker.spectrum(cable) if worker else None

    def check_failures(self) -> None:
        """Raise or end the alert ``worker_failed``."""
        failures = {worker: worker.recent_failures() for worker in self._workers}
        failing = [worker for worker, count in failures.items() if count >= FAILURES_TO_ALERT]
        if members := [member for worker in failing for member in worker.config.members]:
            message = f"a worker keeps dying or hanging, so {count_members(members)} cannot be watched reliably"
            self._site_alerts.fire("worker_failed", message, len(members))
        elif not any(failures.values()) and all(worker.progress for worker in self._workers):
            self._site_alerts.resolve("worker_failed", "the workers are running")


def divide(config: Config, cores: int, current: Sequence[Config] = ()) -> list[Config]:
    """One configuration for each worker, with about the same number of samples a second in each.

    A member that is in one of the ``current`` shares stays there, so that its samples need not move.
    """
    places = {member.id: place for place, share in enumerate(current) for member in share.members}
    shares: list[list[Member]] = [[] for _ in range(max(len(current), min(cores, len(config.members))))]
    loads = [0.0] * len(shares)
    for member in sorted(config.members, key=lambda member: (member.id not in places, -_samples_per_s(member))):
        place = places.get(member.id, loads.index(min(loads)))
        shares[place].append(member)
        loads[place] += _samples_per_s(member)
    return [config.with_members(share) for share in shares]


def _samples_per_s(member: Member) -> float:
    return sum(sensor.rate_hz for sensor in member.sensors)
