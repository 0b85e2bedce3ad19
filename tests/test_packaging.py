"""The project as a user gets it: installed away from the checkout, with only its declared dependencies."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from tests.support.commands import cable, write_config
from tests.support.waiting import wait_for
from tests.support.web import get

ROOT = Path(__file__).resolve().parent.parent

pytestmark = pytest.mark.packaging


def call(*command):
    subprocess.run(command, check=True)


def wheel(folder):
    """Built from the source distribution, which is thereby checked too."""
    call(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    (built,) = folder.glob("*.whl")
    return [f"{built}[demo]"]


def git(_folder):
    """What is committed, not what is in the work tree, and the broker as the demo asks for it."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("not a git checkout")
    return [f"git+{ROOT.as_uri()}", "iotcore>=0.4"]


@pytest.mark.parametrize("source", [wheel, git])
def test_the_installed_commands_work(source, tmp_path, broker, consumer, start):
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    install = (sys.executable, "-m", "pip", "--python", tmp_path / "venv/bin/python", "install", "-q", "--no-compile")
    call(*install, *source(tmp_path))
    program = (tmp_path / "venv/bin/shm-daemon",)

    simulation = SimulatedCable(Cable(120, 60), Loads(4000, traffic=0), [SimulatedSensor(50)], seed=1)
    np.savetxt(tmp_path / "record.csv", simulation.advance(100)[0], header="a", comments="")
    options = ("--rate", 50, "--length", 120, "--mass", 60, "--out", tmp_path / "force.csv")
    assert start("analyze", tmp_path / "record.csv", *options, program=program).wait() == 0
    rows = np.genfromtxt(tmp_path / "force.csv", delimiter=",", names=True)
    assert np.nanmedian(rows["force_kn"]) == pytest.approx(4000, rel=0.02)

    config = write_config(tmp_path, broker, cable("C", sensors=1))
    daemon = start("run", "-c", config, program=program)
    consumer.wait_for_state("online")
    replay = ("replay", tmp_path / "record.csv", "-c", config, "--cable", "C", "--rate", 50, "--speed", 100)
    assert start(*replay, program=program).wait() == 0
    assert consumer.wait_for_force("C")["force_kn"] == pytest.approx(4000, rel=0.02)
    daemon.process.terminate()
    assert daemon.wait() == 0

    demo = start("demo", program=program)
    wait_for(lambda: "good" in demo.stdout or demo.process.poll() is not None, "a force in the demo")
    port = int(re.search(r"Web page: http://127.0.0.1:(\d+)", demo.stdout)[1])
    for file in (ROOT / "shm_daemon/web/static").iterdir():
        assert get(port, "/" if file.name == "index.html" else f"/static/{file.name}").status == 200
    demo.process.terminate()
    assert demo.wait() == 0
    assert "good" in demo.stdout
