"""The state cache, the outbox and a real store together."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager, closing
from functools import partial
from types import SimpleNamespace

import pytest

from shm_daemon.config.site import StoreConfig
from shm_daemon.daemon import store_writer
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_lost import StateLostAlert
from shm_daemon.daemon.store_writer import StoreWriter
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store import reader, tables
from shm_daemon.store.database import open_for_reading
from shm_daemon.store.measures import TrendMeasure
from shm_daemon.store.records import Result
from tests.support.longterm import trend
from tests.support.waiting import PATIENCE_S


class Broker:
    """Notes each payload, and the episodes that were on the disk when it came."""

    def __init__(self, folder):
        self.payloads, self.stored, self._folder = [], [], folder

    async def publish(self, message, on_answer=lambda taken: None):
        self.payloads.append(json.loads(message.payload))
        if "/alerts/" in message.topic:
            with closing(open_for_reading(self._folder)) as db:
                self.stored.append({name for (name,) in db.execute("SELECT id FROM episodes")})
        on_answer(True)

    async def flush(self):
        pass


@asynccontextmanager
async def running(folder, max_mb=100):
    faults = FaultCounts()
    outbox = Outbox(faults, max_waiting=300, page=7)
    cache = StateCache(outbox, keeps_history=True)
    site = SiteAlerts("test", cache)
    lost = partial(StateLostAlert("test", cache).note_damaged_store, ["S1"])
    limits = StoreConfig(max_mb=max_mb)
    store_writer = StoreWriter(folder, limits, cache=cache, outbox=outbox, site_alerts=site, on_states_lost=lost)
    await store_writer.open()
    task = asyncio.create_task(store_writer.run())
    try:
        async with asyncio.timeout(PATIENCE_S):
            await store_writer.flush()
            yield SimpleNamespace(outbox=outbox, cache=cache, site=site, store_writer=store_writer, faults=faults)
    finally:
        store_writer.finish()
        await task
        await store_writer.close()


async def produce(daemon, numbers, padding=0):
    for number in numbers:
        daemon.cache.publish(Result(Message("force", b"%d" % number + b" " * padding, retain=True), "S1"))
        if number % 200 == 0:
            await daemon.store_writer.flush()


async def deliver(daemon, folder):
    daemon.outbox.close()
    await daemon.outbox.deliver(broker := Broker(folder))
    return broker


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def test_an_alert_is_on_the_disk_before_it_is_published(tmp_path):
    async def job():
        async with running(tmp_path) as daemon:
            daemon.site.fire("worker_failed", "text")
            return await deliver(daemon, tmp_path)

    broker = asyncio.run(job())
    assert broker.stored == [{broker.payloads[0]["id"]}]


def test_more_results_than_memory_holds_outlast_a_restart_in_order_and_go_once(tmp_path):
    async def job():
        async with running(tmp_path) as daemon:
            await produce(daemon, range(1000))
            daemon.site.fire("worker_failed", "text")
            await produce(daemon, range(1000, 1500))
        async with running(tmp_path) as daemon:
            await produce(daemon, range(1500, 2100))
            first = await deliver(daemon, tmp_path)
            assert not daemon.faults and not daemon.outbox
        async with running(tmp_path) as daemon:
            return first.payloads, (await deliver(daemon, tmp_path)).payloads

    first, second = asyncio.run(job())
    assert second == [first.pop(0)]
    assert first == list(range(2100))


def test_a_full_outbox_drops_the_oldest_results_and_no_alert(tmp_path):
    async def job():
        async with running(tmp_path, max_mb=1) as daemon:
            daemon.site.fire("worker_failed", "text")
            await produce(daemon, range(3001), padding=100)
            return (await deliver(daemon, tmp_path)).payloads, daemon.faults["dropped_messages"]

    (alert, *results), dropped = asyncio.run(job())
    assert alert["rule"] == "worker_failed"
    assert dropped > 1000 and results == list(range(dropped, 3001))


def test_a_disk_that_stalls_holds_an_alert_up_only_for_a_while(tmp_path, monkeypatch):
    go_on, write = threading.Event(), tables.write

    async def job():
        async with running(tmp_path) as daemon:
            with monkeypatch.context() as patch:
                patch.setattr(store_writer, "STALL_S", 0.05)
                patch.setattr(tables, "write", lambda *arguments: go_on.wait(PATIENCE_S) and write(*arguments))
                daemon.site.fire("worker_failed", "text")
                broker = await deliver(daemon, tmp_path)
                assert not await daemon.store_writer.flush()
            go_on.set()
            await until(lambda: not daemon.site.firing("store_failed"))
            return broker.payloads

    assert [alert["rule"] for alert in asyncio.run(job())] == ["worker_failed", "store_failed"]


def test_a_new_file_gets_all_that_the_damaged_one_held_of_the_state(tmp_path, monkeypatch):
    async def job():
        async with running(tmp_path) as daemon:
            daemon.cache.snapshots.set("S1", "{}")
            daemon.site.fire("worker_failed", "text")
        monkeypatch.setattr(store_writer, "WRITE_PERIOD_S", 0.1)
        async with running(tmp_path) as daemon:
            (tmp_path / "store.sqlite").write_bytes(b"\xa5" * 70_000)
            await until(lambda: (last := daemon.cache.last_alert("shm/test/alerts//store_damaged")) and not last.firing)
        async with running(tmp_path) as daemon:
            assert daemon.cache.snapshots.items == {"S1": "{}"}
            return (await deliver(daemon, tmp_path)).payloads

    assert [(alert["rule"], alert["state"]) for alert in asyncio.run(job())] == [
        ("worker_failed", "firing"),
        ("store_damaged", "firing"),
        ("store_damaged", "resolved"),
    ]
    assert len(list(tmp_path.glob("damaged-*.sqlite"))) == 1


@pytest.mark.parametrize("table, lost", [("snapshots", ["state_lost"]), ("results", [])])
def test_a_start_that_cannot_read_the_saved_states_raises_state_lost(tmp_path, table, lost):
    async def start():
        async with running(tmp_path) as daemon:
            daemon.cache.snapshots.set("S1", "{}")
            return [alert.rule for alert in daemon.cache.open_alerts("S1")]

    assert asyncio.run(start()) == []
    with closing(open_for_reading(tmp_path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    with (tmp_path / "store.sqlite").open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xa5" * 4096)
    assert asyncio.run(start()) == asyncio.run(start()) == lost
    assert len(list(tmp_path.glob("damaged-*.sqlite"))) == 1


def test_so_does_a_damaged_store_that_turns_up_late(tmp_path, monkeypatch):
    monkeypatch.setattr(store_writer, "RETRY_S", 0.01)
    monkeypatch.setattr(store_writer, "BACKLOG_PERIOD_S", 0.01)
    folder = tmp_path / "state"
    folder.write_text("a file in the folder's place")
    (tmp_path / "card").mkdir()
    (tmp_path / "card" / "store.sqlite").write_bytes(b"not a database" * 100)

    async def job():
        async with running(folder) as daemon:
            (tmp_path / "link").symlink_to(tmp_path / "card")
            (tmp_path / "link").replace(folder)
            await until(lambda: daemon.site.firing("store_damaged"))
            return [alert.rule for alert in daemon.cache.open_alerts("S1")]

    assert asyncio.run(job()) == ["state_lost"]


def test_a_site_alert_that_only_the_broker_remembers_is_ended(tmp_path):
    async def job():
        async with running(tmp_path / "forgotten") as daemon:
            daemon.site.fire("store_failed", "text")
            leftover = daemon.site.firing("store_failed")
        async with running(tmp_path) as daemon:
            for payload in (b"junk", b'{"id": 1}', leftover.payload, leftover.payload):
                daemon.site.end_if_unknown(Message(leftover.topic, payload, retain=True))
            return leftover.id, (await deliver(daemon, tmp_path)).payloads

    episode, payloads = asyncio.run(job())
    assert [(alert["id"], alert["state"]) for alert in payloads] == [(episode, "resolved")]


def test_an_event_reaches_the_history_even_after_a_write_was_given_back(tmp_path):
    async def scenario():
        async with running(tmp_path) as daemon:
            daemon.cache.publish(Result(Message("trend", b"{}", retain=True), "A", event=trend(1.8e9)))
            daemon.cache.give_back(daemon.cache.take(whole=False))

    asyncio.run(scenario())
    with closing(open_for_reading(tmp_path)) as db:
        assert reader.latest(db, TrendMeasure, "A").event("A") == trend(1.8e9)
