import os
import subprocess
import sys
from pathlib import Path

import pytest

from shm_daemon import __version__
from shm_daemon.cli.main import main

BRIDGE = Path(__file__).parents[2] / "config/bridge.yaml"


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["analyze", "--help"]])
def test_help_loads_no_heavy_package(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "shm_daemon", *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "pydantic", "paho", "rich"}


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"shm-daemon {__version__}\n"


@pytest.mark.parametrize("arguments", [[], ["nothing"], ["check"], ["check", "--conf", "a.yaml"]])
def test_bad_arguments_exit_with_2(capsys, arguments):
    assert main(arguments) == 2
    assert "usage:" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "check -c a.yaml --config b.yaml",
        "analyze a.csv --length 100 --mass 60 --length 120",
        "analyze a.csv -c a.yaml --cable A --cable B",
        "replay a.csv -c a.yaml --cable A --structure B",
        "shelve -c a.yaml --cable A --rule no_data --for 1h --for 2h",
        "run -c a.yaml --shard 1/2 --shard 2/2",
    ],
)
def test_a_second_value_for_an_option_that_takes_one_is_pointed_out(capsys, line):
    main(line.split())
    assert "is given twice; the last one counts" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status", "message"), [(OSError("disk full"), 1, "disk full"), (KeyboardInterrupt(), 130, "")]
)
def test_other_failures_give_no_traceback(monkeypatch, capsys, error, status, message):
    def fail(args):
        raise error

    monkeypatch.setattr("shm_daemon.cli.check.execute", fail)
    assert main(["check", "-c", "a.yaml"]) == status
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "shm_daemon", "check", "-c", BRIDGE], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")
