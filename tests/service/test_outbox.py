import asyncio

import pytest

from shm_daemon.service.outbox import Outbox
from shm_daemon.service.session import BrokerError, Message
from shm_daemon.service.status import Faults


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
    """The letter of a name is its topic, and A is an alert's."""
    for name in names:
        outbox.put(Message(name[0], name.encode(), retain=True), urgent=name[0] == "A")


def deliver(outbox, session):
    outbox.close()
    asyncio.run(outbox.deliver(session))
    return session.sent


def test_messages_leave_in_the_order_they_came():
    outbox = Outbox(Faults())
    put(outbox, "f1", "A1", "f2", "g1", "A2")
    assert deliver(outbox, FakeSession()) == ["f1", "A1", "f2", "g1", "A2"]
    assert len(outbox) == 0


def test_force_results_never_crowd_out_an_alert(caplog):
    faults = Faults()
    outbox = Outbox(faults, max_waiting=2)
    put(outbox, "A1", *(f"f{number}" for number in range(50)))
    assert deliver(outbox, FakeSession()) == ["A1", "f48", "f49"]
    assert faults == {"dropped_messages": 48}
    assert len(caplog.messages) == 1


def test_a_new_session_gets_what_was_not_acknowledged():
    outbox = Outbox(Faults())
    put(outbox, "f1", "A1", "f2", "A2", "f3")
    with pytest.raises(BrokerError):
        deliver(outbox, FakeSession(acknowledged=1, accepted=3))
    assert deliver(outbox, FakeSession()) == ["A1", "f2", "A2", "f3"]


def test_a_new_session_gets_each_topics_latest_state_once():
    outbox = Outbox(Faults())
    put(outbox, "f1", "A1", "f2", "g1")
    deliver(outbox, FakeSession())
    put(outbox, "g2")
    assert deliver(outbox, FakeSession()) == ["A1", "f2", "g2"]
