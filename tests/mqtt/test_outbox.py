import asyncio
import random
from contextlib import closing, suppress

import pytest

from shm_daemon.daemon.store_writer import resume_outbox
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.connection import BrokerError
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store.database import Database
from shm_daemon.store.records import Changes


class FakeSession:
    """Acknowledges the first ``acknowledged`` messages, and breaks after ``accepted``."""

    def __init__(self, acknowledged=1000, accepted=1000):
        self.sent = []
        self._acknowledged, self._accepted = acknowledged, accepted

    async def publish(self, message, on_answer=lambda taken: None):
        if len(self.sent) == self._accepted:
            raise BrokerError("gone")
        self.sent.append(message.payload.decode())
        if len(self.sent) <= self._acknowledged:
            on_answer(True)

    async def flush(self):
        pass


def put(outbox, *names):
    """The entry of a name is its topic, and A is an alert's."""
    for name in names:
        outbox.put(Message(name[0], name.encode(), retain=True), urgent=name[0] == "A")


def deliver(outbox, connection):
    outbox.close()
    asyncio.run(outbox.deliver(connection))
    return connection.sent


def test_alerts_leave_first_and_each_kind_in_the_order_it_came():
    outbox = Outbox(FaultCounts())
    put(outbox, "f1", "A1", "f2", "g1", "A2")
    assert deliver(outbox, FakeSession()) == ["A1", "A2", "f1", "f2", "g1"]
    assert len(outbox) == 0


def test_force_results_never_crowd_out_an_alert(caplog):
    faults = FaultCounts()
    outbox = Outbox(faults, max_waiting=2)
    put(outbox, "A1", *(f"f{number}" for number in range(50)))
    assert deliver(outbox, FakeSession()) == ["A1", "f48", "f49"]
    assert faults == {"dropped_messages": 48}
    assert len(caplog.messages) == 1


def test_a_new_session_gets_what_was_not_acknowledged():
    outbox = Outbox(FaultCounts())
    put(outbox, "f1", "A1", "f2", "A2", "f3")
    with pytest.raises(BrokerError):
        deliver(outbox, FakeSession(acknowledged=1, accepted=3))
    assert deliver(outbox, FakeSession()) == ["A2", "f1", "f2", "f3"]


def test_a_new_session_gets_each_topics_latest_state_once():
    outbox = Outbox(FaultCounts())
    put(outbox, "f1", "A1", "f2", "g1")
    deliver(outbox, FakeSession())
    put(outbox, "g2")
    assert deliver(outbox, FakeSession()) == ["A1", "f2", "g2"]


def test_an_alert_goes_ahead_of_the_repeated_state():
    outbox = Outbox(FaultCounts())
    put(outbox, "f1", "g1")
    deliver(outbox, FakeSession())
    put(outbox, "A1")
    assert deliver(outbox, FakeSession()) == ["A1", "f1", "g1"]


class Broker:
    """Answers late, as a real one does. It closes on the topics in ``denied``, and loses its last answers then."""

    def __init__(self, denied=(), refuses=lambda message: False, breaks=lambda: False):
        self.denied, self.refuses, self.breaks = set(denied), refuses, breaks
        self.taken, self.retained, self.closings, self._pending = [], {}, 0, []

    async def publish(self, message, on_answer):
        self._pending.append((message, on_answer))
        if len(self._pending) > 4:
            await self.flush()

    async def flush(self):
        pending, self._pending, answers = self._pending, [], []
        for message, on_answer in pending:
            if message.topic in self.denied or self.breaks():
                self.closings += 1
                raise BrokerError("closed by the other side")
            if taken := not self.refuses(message):
                self.taken.append(message.payload.decode())
                self.retained[message.topic] = message.payload.decode()
            answers.append((on_answer, taken))
        for on_answer, taken in answers:
            on_answer(taken)

    def firsts(self, topic):
        return list(dict.fromkeys(name for name in self.taken if name.startswith(topic)))


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


async def converse(outbox, broker, clock, seconds, status="status"):
    """Stay connected as the daemon does, in simulated seconds."""

    async def connection():
        outbox.put_status(Message(status, b"status", retain=True))
        await outbox.deliver(broker)

    task = asyncio.create_task(connection())
    for _ in range(seconds):
        clock.now += 1
        outbox.wait_for_store(False)  # Wakes it, as its timer would.
        try:
            for _ in range(3):
                await asyncio.sleep(0)
                if task.done():
                    task.result()
                await broker.flush()
        except BrokerError:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            task = asyncio.create_task(connection())
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


@pytest.mark.parametrize("denied", ["A", "f", "r", "status", "A f status"])
def test_a_topic_that_closes_the_connection_is_named_holds_up_no_other_and_loses_nothing(denied, caplog):
    async def job():
        outbox = Outbox(faults := FaultCounts(), clock=(clock := Clock()))
        put(outbox, "r1")
        await converse(outbox, Broker(), clock, 1)
        broker = Broker(denied.split())
        put(outbox, "f1", "A1", "g1", "A2", "f2")
        outbox.put(Message("B", b"B1", retain=True), urgent=True)
        await converse(outbox, broker, clock, 60)
        everything = {"r": "r1", "f": "f2", "g": "g1", "A": "A2", "B": "B1", "status": "status"}
        assert broker.retained == {topic: name for topic, name in everything.items() if topic not in broker.denied}
        assert outbox.refused_topics == denied.split()
        assert (outbox.alert_wait_s > 50) == ("A" in broker.denied)

        before = broker.closings
        await converse(outbox, broker, clock, 900)
        assert 2 <= (broker.closings - before) / len(broker.denied) <= 6
        broker.denied.clear()
        await converse(outbox, broker, clock, 400)
        assert broker.retained == everything
        assert (broker.firsts("A"), broker.firsts("f")) == (["A1", "A2"], ["f1", "f2"])
        assert not (outbox or faults or outbox.refused_topics or outbox.alert_wait_s)

    asyncio.run(job())
    assert any(f"closes the connection on our messages on {denied.split()[0]};" in line for line in caplog.messages)


def test_a_topic_denied_for_every_cable_leaves_the_connection_up_and_the_forces_flowing():
    async def job():
        outbox = Outbox(FaultCounts(), clock=(clock := Clock()))
        broker = Broker(f"{cable}/signature" for cable in range(100))
        for cable in range(100):
            for kind in ("signature", "force"):
                outbox.put(Message(f"{cable}/{kind}", b"1", retain=True), urgent=False)
        await converse(outbox, broker, clock, 30)
        assert len(broker.retained) == 101
        await converse(outbox, broker, clock, 570)
        assert broker.closings < 50 and outbox.refused_topics

    asyncio.run(job())


def test_a_denied_alert_holds_up_no_result_on_a_stop_either():
    outbox, broker = Outbox(FaultCounts()), Broker("A")
    put(outbox, "f1", "A1", "g1")
    outbox.close()
    for _ in range(8):
        with suppress(BrokerError):
            asyncio.run(outbox.deliver(broker))
    assert (broker.retained, outbox.refused_topics, len(outbox)) == ({"f": "f1", "g": "g1"}, ["A"], 1)


def test_a_link_that_keeps_breaking_is_no_denial():
    async def job():
        outbox = Outbox(faults := FaultCounts(), clock=(clock := Clock()))
        put(outbox, "f1", "A1", "A2", "f2")
        await converse(outbox, broker := Broker(breaks=lambda: clock.now < 100), clock, 99)
        assert not outbox.refused_topics
        await converse(outbox, broker, clock, 30)
        assert broker.firsts("A") + broker.firsts("f") == ["A1", "A2", "f1", "f2"] and not (faults or outbox)

    asyncio.run(job())


def test_a_refused_alert_is_tried_less_and_less_often_and_the_next_one_waits_for_it():
    async def job():
        outbox, tries = Outbox(faults := FaultCounts(), clock=(clock := Clock())), []
        broker = Broker(
            refuses=lambda message: message.payload == b"A1" and (tries.append(clock.now) or len(tries) < 7)
        )
        put(outbox, "A1", "A2", "f1")
        await converse(outbox, broker, clock, 5)
        assert broker.firsts("f") == ["f1"] and outbox.refused_topics == ["A"]
        await converse(outbox, broker, clock, 60)
        assert [name for name in broker.taken if name[0] == "A"] == ["A1", "A2"] and not faults
        assert tries[-1] - tries[-2] >= 16

    asyncio.run(job())


def test_refused_results_are_bounded_and_the_newest_stays():
    async def job():
        outbox = Outbox(faults := FaultCounts(), max_waiting=5, clock=(clock := Clock()))
        broker = Broker(refuses=lambda message: message.topic == "f")
        for number in range(30):
            put(outbox, f"f{number}", f"g{number}")
            await converse(outbox, broker, clock, 2)
        assert len(broker.firsts("g")) == 30 and len(outbox) <= 6
        await converse(outbox, broker := Broker(), clock, 2)
        assert broker.firsts("f") == [f"f{number}" for number in range(faults["dropped_messages"], 30)]

    asyncio.run(job())


@pytest.mark.parametrize("seed", range(12))
def test_whatever_the_broker_does_across_restarts_each_topic_ends_with_its_newest_message(seed, tmp_path):
    rng, clock, faults, newest, names = random.Random(seed), Clock(), FaultCounts(), {}, []
    broker = Broker(refuses=lambda _: rng.random() < 0.15, breaks=lambda: rng.random() < 0.05)

    def start(database):
        async def fetch(serials, limit):
            return database.backlog(serials, limit)

        outbox = Outbox(faults, page=3, clock=clock)
        resume_outbox(outbox, database.recall(), fetch)
        return outbox

    def store(database, outbox):
        database.write(Changes(outbox_changes=(outbox_changes := outbox.unstored())), 1e9)
        outbox.note_stored(outbox_changes)

    async def job(database):
        outbox = start(database)
        for step in range(25):
            for _ in range(rng.randrange(8)):
                topic = rng.choice("ABfgh")
                newest[topic] = name = "" if rng.random() < 0.15 else f"{topic}{len(names)}"
                names.append(name)
                outbox.put(Message(topic, name.encode(), retain=True), urgent=topic.isupper() or not name)
            store(database, outbox)
            if step % 5 == 0:
                broker.denied = set(rng.sample("ABfgh", rng.randrange(3)))
            await converse(outbox, broker, clock, rng.choice([0, 1, 8]))
            broker._pending.clear()
            if rng.random() < 0.5:
                store(database, outbox)
            if rng.random() < 0.2:
                outbox = start(database)
        broker.denied, broker.refuses, broker.breaks = set(), lambda _: False, lambda: False
        await converse(outbox, broker, clock, 400)
        store(database, outbox)
        assert not (outbox or faults or database.recall().serials)

    with closing(Database(tmp_path)) as database:
        asyncio.run(job(database))
    assert broker.retained == newest | {"status": "status"}
    assert set(names) - {""} <= set(broker.taken)
    for topic in "AB":
        assert broker.firsts(topic) == [name for name in names if name.startswith(topic)]


def test_the_wait_of_results_counts_only_while_there_is_a_connection():
    async def job():
        outbox, room = Outbox(FaultCounts(), clock=(clock := Clock())), asyncio.Event()
        connection = FakeSession()
        connection.publish = lambda *_: room.wait()
        put(outbox, "f1", "f2")
        clock.now = 1000
        waits = [outbox.result_wait_s]
        task = asyncio.create_task(outbox.deliver(connection))
        for _ in range(2):
            await asyncio.sleep(0)
            clock.now += 25
            waits.append(outbox.result_wait_s)
            room.set()
        task.cancel()
        return waits

    assert asyncio.run(job()) == [0, 25, 0]
