import asyncio
from contextlib import asynccontextmanager

import pytest

from shm_daemon.cli.main import main
from shm_daemon.commissioning import listener
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.connection import BrokerError
from shm_daemon.readers.payloads.routing import TopicRoutes
from tests.support.brokers import LocalBroker
from tests.support.commands import cable, write_config
from tests.support.devices import site


def test_tells_retained_and_strange_topics_and_publishes_nothing(tmp_path, broker, consumer, capsys):
    consumer.publish("shm/test/sensors/C-a", b'{"t": 1, "samples": [1]}', retain=True)
    consumer.publish("shm/test/sensors/c-b", b"\x1b[2J", retain=True)
    consumer.publish("shm/test/status", b'{"state": "online"}', retain=True)
    assert main(["check", "-c", str(write_config(tmp_path, broker, cable("C"))), "--listen", "1"]) == 1
    out = " ".join(capsys.readouterr().out.split())
    assert "only a retained message on shm/test/sensors/C-a" in out
    assert "is it shm/test/sensors/c-b?" in out
    assert "shm/test/status" not in out
    assert len(consumer.messages) == 1


def test_an_absent_broker_is_a_failure(tmp_path, capsys):
    assert main(["check", "-c", str(write_config(tmp_path, LocalBroker(tmp_path), cable("C"))), "--listen", "1"]) == 1
    assert "cannot connect" in capsys.readouterr().err


@pytest.mark.parametrize("throws_out", [False, True])
def test_asks_for_the_sensors_alone_where_it_may_not_hear_everything(monkeypatch, throws_out):
    config, names = site({"topic": "a"}), []

    @asynccontextmanager
    async def connect(_broker, client_id, on_message):
        class Connection:
            async def subscribe(self, topics):
                if topics == ("#",) and throws_out:
                    raise BrokerError("closed")
                return [topic for topic in topics if topic == "#"]

            async def watch(self):
                on_message(Message("a", b"payload"))

        names.append(client_id)
        yield Connection()

    monkeypatch.setattr(listener, "connect", connect)
    recorder = listener.Listener("test", config.broker, TopicRoutes(config), lambda: None)
    recording = asyncio.run(recorder.record(60, asyncio.Event()))
    assert (len(recording.messages), len(recording.notes)) == (1, 1)
    assert [name.startswith("shm-check-") for name in names] == [True, True]
