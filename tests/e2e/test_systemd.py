"""The notify protocol on a real socket, and reloading."""

import os
import signal
import socket
import uuid
from contextlib import suppress

import pytest

from tests.support.brokers import LocalBroker
from tests.support.commands import cable
from tests.support.consumer import Consumer
from tests.support.site import FORCE_KN, Site, needs_proc
from tests.support.waiting import PATIENCE_S, children, wait_for

pytestmark = needs_proc


class Manager:
    """Listens where systemd would."""

    def __init__(self, listener):
        name = f"shm-test-{uuid.uuid4()}"
        self.env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        self._socket = listener
        listener.bind(f"\0{name}")

    def until(self, wanted):
        """The messages up to the first that holds ``wanted``."""
        self._socket.settimeout(PATIENCE_S)
        heard = [self._socket.recv(4096).decode()]
        while wanted not in heard[-1]:
            heard.append(self._socket.recv(4096).decode())
        return heard

    def falls_quiet(self):
        self._socket.settimeout(1.0)
        with suppress(TimeoutError):
            return not self._socket.recv(4096)
        return True


@pytest.fixture
def manager():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        yield Manager(listener)


def test_it_is_ready_without_a_broker_and_feeds_the_watchdog_only_while_its_worker_works(tmp_path, start, manager):
    site = Site(tmp_path, LocalBroker(tmp_path), stored=True)
    daemon = start("run", "-c", site.path, env=manager.env)
    assert manager.until("READY=1") == ["READY=1"]
    manager.until("WATCHDOG=1")
    (worker,) = children(daemon.process.pid)
    os.kill(worker, signal.SIGSTOP)
    try:
        assert any(manager.falls_quiet() for _ in range(15))
    finally:
        os.kill(worker, signal.SIGCONT)
    manager.until("WATCHDOG=1")

    second = start("run", "-c", site.path)
    assert second.wait() == 1
    assert second.stderr == f"another daemon is using the state_dir {site.state}\n"
    assert any(manager.falls_quiet() is False for _ in range(100))
    daemon.process.terminate()
    assert daemon.wait() == 0


def test_a_reload_keeps_unchanged_cables_clears_removed_ones_and_survives_a_mistake(
    tmp_path, broker, consumer, start, manager
):
    def reload():
        daemon.process.send_signal(signal.SIGHUP)
        heard = manager.until("STATUS=")
        assert heard[0] == "RELOADING=1" and heard[-1].startswith("READY=1\n")
        return heard[-1]

    def retained_cables():
        with Consumer(broker, ("shm/test/cables/#", "shm/test/alerts/#", "end")) as later:
            later.publish("end", b"")
            wait_for(lambda: any(message.topic == "end" for message in later.messages), "the retained messages")
        return {message.topic.split("/")[3] for message in later.messages if message.retain and message.payload}

    site = Site(tmp_path, broker, ("C", "D"), stored=True, alerts={"force_low_kn": 2 * FORCE_KN, "no_data_s": 600})
    daemon = start("run", "-c", site.path, env={"NOTIFY_SOCKET": manager.env["NOTIFY_SOCKET"]})
    manager.until("READY=1")
    consumer.wait_for_state("online")
    site.send(consumer)
    kept, removed = (consumer.wait_for_alert(name, "force_low") for name in "CD")

    unchanged = site.cables[0]
    site.configure({**unchanged, "length_m": -1})
    assert "refused" in reload()
    assert "length_m: must be greater than 0" in daemon.stderr

    site.configure(unchanged, cable("E", alerts={"no_data_s": 0.1}))
    assert "reloaded" in reload()
    consumer.wait_for_alert("D", "force_low", id=removed["id"], state="resolved")
    silence = consumer.wait_for_alert("E", "no_data")
    wait_for(lambda: "listening to 4 sensor(s)" in daemon.stderr.partition("refused")[2], "the new subscriptions")
    consumer.publish("shm/test/sensors/E-a", b'{"t": 1780000000, "samples": [0.1]}')
    consumer.wait_for_alert("E", "no_data", id=silence["id"], state="resolved")
    # Far less than a window, so only a cable that has kept its samples can answer.
    site.send(consumer, 20)
    consumer.wait_for_force("C", after=site.now - 15)
    assert retained_cables() == {"C", "E"}

    daemon.process.terminate()
    manager.until("STOPPING=1")
    assert daemon.wait() == 0
    site.configure(unchanged)
    start("run", "-c", site.path)
    wait_for(lambda: retained_cables() == {"C"}, "a cable removed meanwhile to be cleared")
    assert {(alert["id"], alert["state"]) for alert in consumer.alerts("C")} == {(kept["id"], "firing")}
    assert site.query("SELECT cable FROM snapshots WHERE json_type(state, '$.episodes') NOT NULL") == [("C",)]
