import shutil
import subprocess
from pathlib import Path

import pytest

UNIT = Path(__file__).resolve().parent.parent / "systemd" / "shm-daemon.service"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_unit():
    done = subprocess.run(["systemd-analyze", "verify", UNIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # A misspelt key is only a warning.
    assert UNIT.name not in done.stdout + done.stderr


def test_the_unit_is_unprivileged():
    assert {"DynamicUser=yes", "NoNewPrivileges=yes", "CapabilityBoundingSet="} <= set(UNIT.read_text().splitlines())
