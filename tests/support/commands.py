"""The real ``shm-daemon`` command, in a process of its own."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from tests.support.consumer import SITE
from tests.support.waiting import PATIENCE_S

PROGRAM = (sys.executable, "-m", "shm_daemon")


class Command:
    """Starts at once, as the leader of its own process group. Leaving the ``with`` block ends it."""

    def __init__(self, folder, *arguments, program=PROGRAM, env=None):
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        with (self._folder / "out").open("w") as out, (self._folder / "err").open("w") as err:
            self.process = subprocess.Popen(
                [*program, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=self._folder,
                env={**os.environ, **(env or {})},
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.process.args, self.stderr, sep="\n")  # pytest shows it when the test has failed.

    @property
    def stdout(self):
        return (self._folder / "out").read_text()

    @property
    def stderr(self):
        return (self._folder / "err").read_text()

    def wait(self):
        return self.process.wait(PATIENCE_S)


def cable(name, sensors=2, rate_hz=50, **keys):
    """A cable's configuration. The defaults describe the cable of most reference records."""
    listed = [{"id": f"{name}-{letter}", "rate_hz": rate_hz} for letter in "abcd"[:sensors]]
    return {"id": name, "length_m": 120, "mass_kg_per_m": 60, "sensors": listed, **keys}


def structure(name, sensors=2, rate_hz=20, **keys):
    return {"id": name, "sensors": cable(name, sensors, rate_hz)["sensors"], **keys}


def write_config(folder, broker, *cables, login=None, **keys):
    path = folder / "site.yaml"
    address = {"host": broker.config.host, "port": broker.config.port, **(login or {})}
    path.write_text(yaml.safe_dump({"site": SITE, "broker": address, "cables": list(cables), **keys}))
    return path
