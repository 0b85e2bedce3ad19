import os
import re
import signal
import sys

import pytest

from shm_daemon.cli.main import main
from tests.support.waiting import children, is_running, wait_for


@pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")
def test_it_shows_forces_then_the_break_and_leaves_nothing_behind(start):
    demo = start("demo")
    wait_for(lambda: "ALERT" in demo.stdout or demo.process.poll() is not None, "the alert")
    started = children(demo.process.pid)
    os.killpg(demo.process.pid, signal.SIGINT)
    assert demo.wait() == 0
    assert len(started) >= 2 and not any(map(is_running, started))
    assert demo.stderr == ""
    assert re.findall(r"ALERT (\S+ \S+ \w+)", demo.stdout) == ["force_low firing: S3"]
    assert demo.stdout.index("a strand of S3 breaks") < demo.stdout.index("ALERT")
    rows = re.findall(r"(S\d)  true (\d+) kN  force (\d+) .* good", demo.stdout)
    assert {name for name, _, _ in rows} == {"S1", "S2", "S3", "S4"}
    assert all(float(force) == pytest.approx(float(true), rel=0.1) for _, true, force in rows)
    assert "\x1b" not in demo.stdout


def test_it_ends_by_itself_after_the_given_time(start):
    demo = start("demo", "--seconds", 3)
    assert demo.wait() == 0
    assert demo.stderr == ""
    assert "simulated bridge" in demo.stdout


def test_a_missing_extra_is_one_line_with_the_remedy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "iotcore", None)
    assert main(["demo"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("pip install 'iotcore>=0.4'")
