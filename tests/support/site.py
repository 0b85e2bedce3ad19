"""A configuration file together with the sensors that it describes."""

import sqlite3
import sys
from contextlib import closing

import pytest

from shm_daemon.config.loader import load_config
from shm_daemon.readers.payloads import json_block
from shm_daemon.simulation.bridge import SimulatedBridge
from tests.support.commands import cable, write_config

START = 1_780_000_000.0
FORCE_KN = 4000
# Enough for a few windows.
STRETCH_S = 90

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")


class Site:
    """``keys`` are every cable's. With ``stored``, the daemon has the folder ``state``."""

    def __init__(self, folder, broker, names=("C",), stored=False, **keys):
        self._folder, self._broker = folder, broker
        self._site_keys = {"state_dir": "state"} if stored else {}
        self.state = folder / "state"
        self.now = START
        self.configure(*(cable(name, design_force_kn=FORCE_KN, **keys) for name in names))
        self.tension(FORCE_KN)

    def configure(self, *cables):
        self.cables = cables
        self.path = write_config(self._folder, self._broker, *cables, **self._site_keys)

    def tension(self, force_kn):
        """From now on, the sensors are those of the present configuration, on cables with this force."""
        cables = [each.model_copy(update={"design_force_kn": force_kn}) for each in load_config(self.path).cables]
        self._bridge = SimulatedBridge(cables, self.now, seed=3)

    def send(self, consumer, seconds=STRETCH_S, dead=()):
        blocks = [block for block in self._bridge.blocks(seconds) if block.sensor not in dead]
        consumer.publish_all((f"shm/test/sensors/{block.sensor}", json_block.encode(block)) for block in blocks)
        self.now += seconds

    def expect_force(self, consumer, name="C"):
        force = consumer.wait_for_force(name, after=self.now - STRETCH_S / 3)
        assert force["force_kn"] == pytest.approx(self._bridge.true_force_kn(name, force["t"]), rel=0.1)

    def query(self, sql):
        """With plain SQLite, as any other program would."""
        with closing(sqlite3.connect(f"{(self.state / 'store.sqlite').as_uri()}?mode=ro", uri=True)) as db:
            return db.execute(sql).fetchall()
