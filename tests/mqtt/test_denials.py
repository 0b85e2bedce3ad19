"""The link and the outbox against a real broker, behind a doorman who denies as stricter brokers do."""

import asyncio
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import pytest

from shm_daemon.config.site import Config
from shm_daemon.daemon.overload import OverloadController
from shm_daemon.daemon.status_message import StatusMessages
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt import client, refusals
from shm_daemon.mqtt.client import BrokerLagProbe
from shm_daemon.mqtt.connection import connect
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.simulation.embedded_broker import LOOPBACK
from tests.support.brokers import LocalBroker, needs_mosquitto
from tests.support.commands import cable
from tests.support.consumer import Consumer
from tests.support.waiting import PATIENCE_S

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8
NOT_AUTHORIZED = b"\x20\x02\x00\x05"
ALERT, OTHER, FORCE, STATUS = (
    f"shm/test/{end}" for end in ("alerts/C/force_low", "alerts/C/no_data", "cables/C/force", "status")
)


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    for name in ("FIRST_RETRY_S", "LONGEST_RETRY_S", "STATUS_PERIOD_S"):
        monkeypatch.setattr(client, name, 0.05)
    monkeypatch.setattr(refusals, "REFUSED_REST_S", (0.02, 0.1))


async def packet(reader):
    head, length = await reader.readexactly(1), 0
    while len(head) == 1 or head[-1] & 0x80:
        head += await reader.readexactly(1)
        length |= (head[-1] & 0x7F) << 7 * (len(head) - 2)
    return head, await reader.readexactly(length)


@asynccontextmanager
async def linked(broker, verdict, protocol="3.1.1"):
    """``verdict(kind, body)`` gives None to pass a packet on, an answer in the broker's place, or b"" to close."""

    async def serve(reader, writer):
        replies, onward = await asyncio.open_connection(LOOPBACK, broker.config.port)

        async def reply():
            with suppress(OSError, EOFError):
                while True:
                    writer.write(b"".join(await packet(replies)))
            writer.close()

        replying = asyncio.create_task(reply())
        with suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                head, body = await packet(reader)
                if (answer := verdict(head[0] >> 4, body)) == b"":
                    break
                (writer if answer else onward).write(answer or head + body)
        replying.cancel()
        writer.close()
        onward.close()

    async with await asyncio.start_server(serve, LOOPBACK, 0) as server, asyncio.timeout(PATIENCE_S):
        keys = {"port": server.sockets[0].getsockname()[1], "protocol": protocol, "persistent_session": False}
        config = Config.model_validate({"site": "test", "broker": keys, "cables": [cable("C")]})
        outbox, routes = Outbox(faults := FaultCounts()), TopicRoutes(config)
        running = client.MqttClient(
            config,
            routes=routes,
            outbox=outbox,
            status=StatusMessages("test", faults, OverloadController()),
            on_sample=print,
            on_old_site_alert=print,
            on_disconnect=print,
            swap_subscriptions=lambda filters: filters,
        )
        for number, topic in enumerate((FORCE, ALERT, OTHER, ALERT)):
            outbox.put(Message(topic, b"%d" % number, retain=True), urgent=topic != FORCE)
        task = asyncio.create_task(running.run())
        try:
            yield SimpleNamespace(link=running, outbox=outbox, reload=lambda: running.reconfigure(config, routes))
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
        assert not faults


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def last(consumer):
    return {message.topic: message.payload for message in consumer.messages[:]}


@pytest.mark.parametrize("topic", [ALERT, FORCE, STATUS])
def test_a_topic_that_closes_the_connection_is_named_and_gets_through_once_it_is_allowed(broker, topic):
    denied, newest = [topic], {FORCE: b"0", OTHER: b"2", ALERT: b"3"}

    def verdict(kind, body):
        return b"" if kind == PUBLISH and any(body[2:].startswith(each.encode()) for each in denied) else None

    async def job(consumer):
        async with linked(broker, verdict) as daemon:
            await until(lambda: daemon.link.problems)
            assert daemon.link.problems == [f"the broker refuses our messages on {topic!r}"]
            await until(lambda: all(last(consumer).get(each) == newest[each] for each in newest.keys() - {topic}))
            await until(lambda: topic == STATUS or consumer.status().get("refused_topics") == [topic])
            denied.clear()
            daemon.reload()
            await until(lambda: newest.items() <= last(consumer).items() and consumer.status() == {"state": "online"})
            await until(lambda: not daemon.link.problems)

    with Consumer(broker) as consumer:
        asyncio.run(job(consumer))


@needs_mosquitto
@pytest.mark.parametrize("reason", [0x80, 0x83, 0x97])
def test_a_passing_refusal_loses_no_alert_and_keeps_the_order(tmp_path, reason):
    refused = []

    def verdict(kind, body):
        if kind == PUBLISH and body[2:].startswith(ALERT.encode()) and len(refused) < 3:
            refused.append(body)
            return b"\x40\x03" + body[2 + len(ALERT) :][:2] + bytes([reason])
        return None

    async def job(broker, consumer):
        async with linked(broker, verdict, "5"):
            await until(lambda: last(consumer).get(ALERT) == b"3")

    with LocalBroker(tmp_path, "retain_available true") as broker, Consumer(broker) as consumer:
        asyncio.run(job(broker, consumer))
    assert [message.payload for message in consumer.messages if message.topic == ALERT] == [b"1", b"3"]


def refuse_subscription(kind, body):
    return b"\x90\x04" + body[:2] + b"\x80\x80" if kind == SUBSCRIBE and b"sensors" in body else None


def close_on_subscription(kind, body):
    return b"" if kind == SUBSCRIBE and b"sensors" in body else None


def refuse_will(kind, body):
    return NOT_AUTHORIZED if kind == CONNECT and STATUS.encode() in body else None


@pytest.mark.parametrize(
    ("verdict", "problem"),
    [
        (refuse_subscription, "the broker refuses the subscription to 'shm/test/sensors/C-a', 'shm/test/sensors/C-b'"),
        (close_on_subscription, "the connection to the broker ends whenever the daemon subscribes"),
        (refuse_will, "the broker refuses our last will on 'shm/test/status'"),
    ],
)
def test_other_refusals_are_problems_and_keep_no_alert_in(broker, verdict, problem):
    async def job(consumer):
        async with linked(broker, verdict) as daemon:
            await until(lambda: daemon.link.problems and last(consumer).get(ALERT) == b"3")
            assert daemon.link.problems == [problem]

    with Consumer(broker) as consumer:
        asyncio.run(job(consumer))


def test_a_login_that_is_refused_once_keeps_its_will(broker):
    wills = []

    def verdict(kind, body):
        if kind == CONNECT:
            wills.append(STATUS.encode() in body)
            return NOT_AUTHORIZED if len(wills) == 1 else None
        return None

    async def job(consumer):
        async with linked(broker, verdict) as daemon:
            await until(lambda: consumer.status() == {"state": "online"})
            assert not daemon.link.problems
            assert wills[-1]

    with Consumer(broker) as consumer:
        asyncio.run(job(consumer))


@needs_mosquitto
def test_a_backlog_in_the_broker_is_measured_without_the_sensors_clock(tmp_path):
    """The clock counts the samples that have been read, so the lag is the length of the queue."""
    read, sensor = [], "shm/test/sensors/C-a"
    lag_probe = BrokerLagProbe(STATUS, clock=lambda: len(read))

    def receive(message):
        read.append(message)
        if message.topic == STATUS:
            lag_probe.hear()

    async def measure(connection):
        before = len(read)
        await lag_probe.ask(connection)
        await until(lambda: any(message.topic == STATUS for message in read[before:]))
        return lag_probe.lag_s

    async def job(broker, consumer):
        async with connect(broker.config, "test", receive) as connection, asyncio.timeout(PATIENCE_S):
            await connection.subscribe([sensor])
            consumer.publish_all([(sensor, b"1")] * 500)  # Blocks the loop, as a slow daemon would.
            return await measure(connection), await measure(connection)

    with LocalBroker(tmp_path, "max_inflight_messages 20") as broker, Consumer(broker) as consumer:
        consumer.publish(STATUS, b"{}", retain=True)
        assert asyncio.run(job(broker, consumer)) == (501, 1)
    assert len(consumer.messages) == 1


def test_a_broker_that_closes_on_the_echo_is_asked_once(broker):
    asked = []

    def verdict(kind, body):
        if kind == SUBSCRIBE and STATUS.encode() in body:
            asked.append(body)
            return b""
        return None

    async def job():
        async with linked(broker, verdict) as daemon:
            await until(lambda: asked)
            await asyncio.sleep(8 * client.STATUS_PERIOD_S)
            assert len(asked) == 1 and not daemon.link.problems

    asyncio.run(job())
