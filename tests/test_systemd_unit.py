import shutil
import subprocess
from pathlib import Path

import pytest

from shm_daemon.daemon.store_writer import START_STALL_S
from shm_daemon.daemon.worker_process import HANG_S

UNIT = Path(__file__).resolve().parent.parent / "systemd" / "shm-daemon.service"
TEMPLATE = UNIT.with_name("shm-daemon@.service")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
@pytest.mark.parametrize("unit", [UNIT, TEMPLATE], ids=["whole", "shard"])
def test_systemd_accepts_the_unit(unit):
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # A misspelt key is only a warning.
    assert unit.name not in done.stdout + done.stderr


def test_the_watchdog_leaves_time_to_replace_a_hung_worker():
    keys = dict(line.split("=", 1) for line in UNIT.read_text().splitlines() if "=" in line)
    assert keys["Type"] == "notify"
    assert float(keys["WatchdogSec"]) > 2 * HANG_S
    assert float(keys["TimeoutStartSec"]) > START_STALL_S


def test_a_shard_runs_under_the_same_settings():
    whole, shard = ({line for line in unit.read_text().splitlines() if "=" in line} for unit in (UNIT, TEMPLATE))
    assert {line.split("=")[0] for line in whole - shard} == {"Description", "After", "ExecStart", "SyslogIdentifier"}
    assert any(line.startswith("ExecStart=") and line.endswith("--shard %I") for line in shard)


def test_the_unit_is_unprivileged():
    assert {"DynamicUser=yes", "NoNewPrivileges=yes", "CapabilityBoundingSet="} <= set(UNIT.read_text().splitlines())
