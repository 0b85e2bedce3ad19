import asyncio
from contextlib import asynccontextmanager

import pytest

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.model.topics import Message
from shm_daemon.mqtt import connection
from shm_daemon.mqtt.connection import BrokerError, connect
from shm_daemon.simulation.embedded_broker import LOOPBACK, free_port
from tests.support.waiting import PATIENCE_S

CONNACK = b"\x20\x02\x00\x00"


def run(job):
    return asyncio.run(asyncio.wait_for(job, PATIENCE_S))


@asynccontextmanager
async def scripted_broker(greeting, **settings):
    """Sends ``greeting`` to each client, and nothing more."""

    async def serve(reader, writer):
        writer.write(greeting)
        try:
            await reader.read()
        finally:
            writer.close()

    async with await asyncio.start_server(serve, LOOPBACK, 0) as server:
        yield BrokerConfig(host=LOOPBACK, port=server.sockets[0].getsockname()[1], **settings)


def test_many_messages_on_many_topics_arrive_in_order_despite_a_failing_handler(broker, caplog):
    topics = [f"t/{number}" for number in range(250)]
    sent = [Message(topics[-1], b"%d" % number) for number in range(500)]
    received = []

    def receive(message):
        received.append(message)
        raise RuntimeError("a fault of ours")

    async def job():
        async with connect(broker.config, "test", receive) as connection:
            assert await connection.subscribe(topics) == []
            for message in sent:
                await connection.publish(message)
            await connection.flush()
            while len(received) < len(sent):
                await asyncio.sleep(0.01)

    run(job())
    assert received == sent
    assert caplog.messages == ["could not handle a message"]


def test_an_absent_broker_is_named():
    async def job(port):
        async with connect(BrokerConfig(host=LOOPBACK, port=port), "test"):
            pass

    port = free_port()
    with pytest.raises(BrokerError, match=f"cannot connect to the broker at {LOOPBACK}:{port}: Connection refused"):
        run(job(port))


@pytest.mark.parametrize(
    ("greeting", "cause"),
    [
        (b"\x20\x02\x00\x05", "cannot connect.*refused us: Not authorized"),
        (b"\xf0\x00", "cannot connect"),
        (CONNACK, "lost the connection.*keep-alive"),
    ],
)
def test_a_broker_that_misbehaves_ends_the_session_with_the_cause(greeting, cause):
    async def job():
        async with scripted_broker(greeting, keepalive_s=1) as broker, connect(broker, "test") as connection:
            await connection.watch()

    with pytest.raises(BrokerError, match=cause):
        run(job())


def test_a_server_that_says_nothing_times_out(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_TIMEOUT_S", 0.2)

    async def job():
        async with scripted_broker(b"") as broker, connect(broker, "test"):
            pass

    with pytest.raises(BrokerError, match=r"no answer in 0\.2 s"):
        run(job())
