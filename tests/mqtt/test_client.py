import asyncio
import json
from contextlib import asynccontextmanager

from shm_daemon.config.site import Config
from shm_daemon.daemon.overload import OverloadController
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.status_message import StatusMessages
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt import client
from shm_daemon.mqtt.connection import BrokerError
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads.routing import TopicRoutes
from tests.support.commands import cable
from tests.support.waiting import PATIENCE_S


def test_it_backs_off_and_is_online_only_once_every_subscription_is_granted(monkeypatch, caplog):
    config = Config.model_validate({"site": "test", "cables": [cable("C")]})
    outbox = Outbox(FaultCounts())
    steps, waits = [], []
    a, b = (f"shm/test/sensors/C-{side}" for side in "ab")

    class Session:
        address = "nowhere"

        async def subscribe(self, topics):
            steps.extend([list(topics)] if topics else [])
            return topics[1:]

        def unsubscribe(self, topic):
            steps.append(f"not {topic}")

        async def publish(self, message, on_answer=lambda taken: None):
            on_answer(True)
            steps.append(json.loads(message.payload)["state"])
            outbox.close()

        async def flush(self):
            pass

        async def watch(self):
            await asyncio.Event().wait()

    @asynccontextmanager
    async def connect(_broker, _client_id, _on_message, will, _persistent):
        assert will.retain and json.loads(will.payload) == {"state": "offline"}
        if len(waits) < 8:
            raise BrokerError("absent")
        yield Session()

    async def sleep(seconds, really=asyncio.sleep):
        waits.append(seconds)
        await really(0)

    monkeypatch.setattr(client, "connect", connect)
    monkeypatch.setattr(client, "STATUS_PERIOD_S", 0.05)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    status = StatusMessages("test", FaultCounts(), OverloadController())
    cache = StateCache(outbox, keeps_history=False)
    cache.site.set("filters", json.dumps([a, "old/#"]))
    running = client.MqttClient(
        config,
        routes=TopicRoutes(config),
        outbox=outbox,
        status=status,
        on_sample=print,
        on_old_site_alert=print,
        on_disconnect=print,
        swap_subscriptions=cache.swap_subscriptions,
    )
    asyncio.run(asyncio.wait_for(running.run(), PATIENCE_S))
    assert steps == [["shm/test/alerts//+"], "not shm/test/alerts//+", [a, b], "not old/#", [b], "online", "offline"]
    assert json.loads(cache.site.items["filters"]) == [a, b]
    assert waits[0] < waits[1] < waits[2] < waits[3] < waits[7] <= client.LONGEST_RETRY_S
    assert sum("absent" in line for line in caplog.messages) == 1
    assert any(f"refuses 1 subscription(s), such as {b}" in line for line in caplog.messages)
