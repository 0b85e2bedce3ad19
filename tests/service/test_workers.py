import pytest

from shm_daemon.config.model import Config
from shm_daemon.service.workers import divide
from tests.support.commands import cable

CONFIG = Config.model_validate(
    {"site": "test", "cables": [cable("A"), cable("B"), cable("fast", rate_hz=200), cable("C")]}
)


@pytest.mark.parametrize(
    ("cores", "expected"),
    [(1, [["fast", "A", "B", "C"]]), (2, [["fast"], ["A", "B", "C"]]), (64, [["fast"], ["A"], ["B"], ["C"]])],
)
def test_each_cable_has_one_worker_and_no_worker_is_idle(cores, expected):
    assert [[each.id for each in share.cables] for share in divide(CONFIG, cores)] == expected
