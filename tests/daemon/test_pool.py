import asyncio
import logging
import os
import re
import signal

import pytest

from shm_daemon.config.site import Config
from shm_daemon.daemon import pool, root, worker_process
from shm_daemon.daemon.pool import divide
from tests.support.commands import cable, structure
from tests.support.site import needs_proc
from tests.support.waiting import is_running, wait_for

CONFIG = Config.model_validate(
    {"site": "test", "cables": [cable("A"), cable("B"), cable("fast", rate_hz=200), cable("C")]}
)


@pytest.mark.parametrize(
    ("cores", "expected"),
    [(1, [["fast", "A", "B", "C"]]), (2, [["fast"], ["A", "B", "C"]]), (64, [["fast"], ["A"], ["B"], ["C"]])],
)
def test_each_cable_has_one_worker_and_no_worker_is_idle(cores, expected):
    assert [[each.id for each in share.cables] for share in divide(CONFIG, cores)] == expected


def test_a_reload_leaves_each_cable_with_its_worker():
    changed = Config.model_validate({"site": "test", "cables": [cable(name) for name in "ABCD"]})
    shares = divide(changed, 2, divide(CONFIG, 2))
    assert [[each.id for each in share.cables] for share in shares] == [["D"], ["A", "B", "C"]]


def test_a_structure_has_one_worker_and_stays_with_it():
    config = Config.model_validate({"site": "test", "cables": [cable("A")], "structures": [structure("deck")]})
    shares = divide(config, 4)
    assert [(len(share.cables), len(share.structures)) for share in shares] == [(1, 0), (0, 1)]
    assert divide(config, 4, shares[::-1]) == shares[::-1]


@needs_proc
def test_a_worker_that_hangs_is_replaced_and_one_that_keeps_failing_alerts(broker, consumer, monkeypatch, caplog):
    address = {"port": broker.config.port}
    config = Config.model_validate(
        {"site": "test", "broker": address, "cables": [cable("A", alerts={"no_data_s": 0.1})]}
    )
    monkeypatch.setattr(pool, "FAILURES_TO_ALERT", 1)

    def operate():
        silence = consumer.wait_for_alert("A", "no_data")
        worker = int(re.search(r"worker (\d+) has the cables", caplog.text)[1])
        os.kill(worker, signal.SIGSTOP)
        with monkeypatch.context() as patch:
            patch.setattr(worker_process, "HANG_S", 0.3)
            wait_for(lambda: f"worker {worker} has hung" in caplog.text, "the log line")
        assert not is_running(worker)
        failure = consumer.wait_for_alert("", "worker_failed")
        consumer.wait_for_state("online")
        consumer.publish("shm/test/sensors/A-a", b'{"t": 1780000000, "samples": [0.1]}')
        consumer.wait_for_alert("A", "no_data", id=silence["id"], state="resolved")
        monkeypatch.setattr(worker_process, "FAILURE_MEMORY_S", 0)
        consumer.wait_for_alert("", "worker_failed", id=failure["id"], state="resolved")

    async def job():
        stop = asyncio.Event()
        running = asyncio.create_task(root.Daemon(config).run(stop))
        try:
            await asyncio.to_thread(operate)
        finally:
            stop.set()
            await running

    with caplog.at_level(logging.DEBUG, "shm_daemon"):
        asyncio.run(job())
