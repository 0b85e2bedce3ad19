"""Real brokers on a free loopback port. SHM_TEST_BROKER=mosquitto or embedded overrides the choice."""

import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.service.embedded_broker import LOOPBACK, embedded_broker, free_port
from tests.support.waiting import wait_for

MOSQUITTO = shutil.which(
    "mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
)
KIND = os.environ.get("SHM_TEST_BROKER") or ("mosquitto" if MOSQUITTO else "embedded")


class LocalBroker:
    """Can be stopped and started again on the same port, and remembers nothing when it is."""

    def __init__(self, folder):
        self.config = BrokerConfig(host=LOOPBACK, port=free_port())
        self._folder = folder
        self._running = ExitStack()

    def start(self):
        launch = {"mosquitto": self._mosquitto, "embedded": embedded_broker}[KIND]
        self._running.enter_context(launch(self.config.port))

    def stop(self):
        self._running.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    @contextmanager
    def _mosquitto(self, port):
        assert MOSQUITTO, "mosquitto is not installed"
        settings = self._folder / "mosquitto.conf"
        settings.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\nmax_queued_messages 100000\n")
        with subprocess.Popen([MOSQUITTO, "-c", settings], stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(lambda: process.poll() is not None or _accepts(port), "mosquitto to listen")
                assert process.poll() is None, "mosquitto did not start"
                yield
            finally:
                process.kill()


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
