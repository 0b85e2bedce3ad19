"""Jobs on an existing Dask cluster, whose workers have this package and see the same files at the same paths."""

import logging
from collections.abc import Generator, Sequence
from dataclasses import replace

from shm_daemon.analysis.job import Job, Outcome, Output, attempt, failure_of
from shm_daemon.util.errors import InputError, require

CONNECT_S = 10.0  # A scheduler that is up answers at once.

log = logging.getLogger(__name__)


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends."""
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
        futures = client.map(attempt, [_absolute(job) for job in jobs], pure=False)
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            index = indices[future.key]
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure_of(jobs[index], error)
            yield index, outcome


def _absolute(job: Job) -> Job:
    def placed(output: Output | None) -> Output | None:
        return output and replace(output, path=output.path.absolute())

    return replace(job, file=job.file.absolute(), out=placed(job.out), plot=placed(job.plot))
