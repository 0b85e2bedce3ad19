import asyncio
import json
from contextlib import asynccontextmanager

from shm_daemon.config.model import Config
from shm_daemon.service import link
from shm_daemon.service.outbox import Outbox
from shm_daemon.service.session import BrokerError
from shm_daemon.service.status import Faults
from tests.support.commands import cable
from tests.support.waiting import PATIENCE_S


def test_it_backs_off_and_is_online_only_once_every_subscription_is_granted(monkeypatch, caplog):
    config = Config.model_validate({"site": "test", "cables": [cable("C")]})
    outbox = Outbox(Faults())
    steps, waits = [], []

    class Session:
        address = "nowhere"

        async def subscribe(self, topics):
            steps.append(list(topics))
            return topics[1:]

        async def publish(self, message):
            steps.append(json.loads(message.payload)["state"])
            outbox.close()

        async def flush(self):
            pass

        async def watch(self):
            await asyncio.Event().wait()

    @asynccontextmanager
    async def connect(*_, will):
        assert will.retain and json.loads(will.payload) == {"state": "offline"}
        if len(waits) < 8:
            raise BrokerError("absent")
        yield Session()

    async def sleep(seconds, really=asyncio.sleep):
        waits.append(seconds)
        await really(0)

    monkeypatch.setattr(link, "connect", connect)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    asyncio.run(asyncio.wait_for(link.Link(config, ["a", "b"], print, outbox, Faults()).run(), PATIENCE_S))
    assert steps == [["a", "b"], ["b"], "online", "offline"]
    assert waits[0] < waits[1] < waits[2] < waits[3] < waits[7] <= link.LONGEST_RETRY_S
    assert sum("absent" in line for line in caplog.messages) == 1
    assert any("refuses 1 subscription(s), such as b" in line for line in caplog.messages)
