import os
from pathlib import Path

from shm_daemon.analysis.job import Job
from shm_daemon.analysis.pool import run_locally


class Fatal:
    """Ends the process that receives it."""

    def __reduce__(self):
        return os._exit, (9,)


def test_a_worker_that_dies_costs_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr("shm_daemon.analysis.pool.usable_cores", lambda: 1)
    outcomes = dict(run_locally([Job(Path("big.csv"), Fatal()), Job(tmp_path / "absent.csv", None)]))
    assert (outcomes[0].bad_input, outcomes[1].bad_input) == (False, True)
    assert "big.csv: the process that analysed it died (status 9)" in outcomes[0].message
    assert "No such file" in outcomes[1].message
