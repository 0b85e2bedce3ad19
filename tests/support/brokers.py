"""Real brokers on a free loopback port. SHM_TEST_BROKER=mosquitto or embedded overrides the choice."""

import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.simulation.embedded_broker import LOOPBACK, embedded_broker, free_port
from tests.support.waiting import wait_for

MOSQUITTO = shutil.which(
    "mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
)
KIND = os.environ.get("SHM_TEST_BROKER") or ("mosquitto" if MOSQUITTO else "embedded")

needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")


class LocalBroker:
    """Can be stopped and started again on the same port. ``settings`` are lines for mosquitto, and choose it."""

    def __init__(self, folder, *settings):
        self._settings = settings
        self.config = BrokerConfig(host=LOOPBACK, port=free_port())
        self._folder = folder
        self._running = ExitStack()

    def start(self):
        launch = {"mosquitto": self._mosquitto, "embedded": embedded_broker}["mosquitto" if self._settings else KIND]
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
        # Started as root, it would become a user who cannot see the test's folder.
        usual = (f"listener {port} {LOOPBACK}", "max_queued_messages 100000", "set_tcp_nodelay true", "user root")
        login = any(line.startswith("password_file") for line in self._settings)
        settings.write_text("\n".join([*usual, f"allow_anonymous {str(not login).lower()}", *self._settings, ""]))
        with subprocess.Popen([MOSQUITTO, "-c", settings], stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(lambda: process.poll() is not None or _accepts(port), "mosquitto to listen")
                assert process.poll() is None, "mosquitto did not start"
                yield
            finally:
                process.terminate()


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
