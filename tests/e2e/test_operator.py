"""What an operator does about an alert: look at its samples, and give the daemon commands."""

import os
import socket
import stat

import numpy as np
import pytest

from shm_daemon.cli.main import main
from tests.support.brokers import LocalBroker
from tests.support.site import FORCE_KN, Site
from tests.support.waiting import wait_for


def test_a_drop_is_captured_acknowledged_shelved_and_accepted(tmp_path, broker, consumer, start, capsys):
    def command(line):
        action, *rest = line.split()
        status = main([action, "-c", str(site.path), *rest])
        return status, "".join(capsys.readouterr()).strip()

    folder = tmp_path / ("longer than the address of a socket " * 3)
    folder.mkdir()
    site = Site(folder, broker, stored=True, alerts={"force_change_percent": 10, "no_data_s": 600})
    daemon = start("run", "-c", site.path)
    consumer.wait_for_state("online")
    site.send(consumer, 150)
    site.expect_force(consumer)
    assert stat.S_IMODE((site.state / "control.sock").stat().st_mode) == 0o600
    status, answer = command("acknowledge --cable C --rule force_change")
    assert status == 2 and "not firing" in answer

    site.tension(0.8 * FORCE_KN)
    site.send(consumer, 180)
    episode = consumer.wait_for_alert("C", "force_change")["id"]
    (capture,) = wait_for(lambda: list(site.state.glob("captures/*.csv")), "the capture")
    assert f"_C_force_change_{episode[:8]}" in capture.name
    assert main(["analyze", str(capture), "-c", str(site.path), "--cable", "C", "--out", str(tmp_path / "f.csv")]) == 0
    capsys.readouterr()
    force_kn = np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)["force_kn"]
    assert np.nanmedian(force_kn[-40:]) == pytest.approx(0.8 * FORCE_KN, rel=0.08)

    assert command("acknowledge --cable C --rule force_change") == (0, "C: force_change is acknowledged")
    assert command("shelve --cable C --rule force_change --for 2h") == (0, "C: force_change is shelved for 7200 s")
    daemon.process.kill()
    daemon.wait()
    status, answer = command("rebaseline --cable C")
    assert status == 1 and "is it running?" in answer

    daemon = start("run", "-c", site.path)
    wait_for(lambda: "online at" in daemon.stderr, "the restart")
    assert command("rebaseline --cable c") == (2, "the running daemon has no cable 'c'; did you mean 'C'?")
    assert command("shelve --cable C --rule nonsense --for 1s")[0] == 2
    with socket.socket(socket.AF_UNIX) as client, pytest.MonkeyPatch.context() as patch:
        patch.chdir(site.state)
        client.connect("control.sock")
        client.sendall(b"[" * 5000 + b"\n")
        assert b"not a command" in client.recv(1000)
    assert command("rebaseline --cable C")[0] == 0
    consumer.wait_for_alert("C", "force_change", id=episode, state="resolved", acknowledged=True, shelved=True)
    assert site.query("SELECT action, user FROM commands WHERE done") == [
        (action, str(os.getuid())) for action in ("acknowledge", "shelve", "rebaseline")
    ]


def test_commands_reach_each_cable_and_rule_even_through_a_spoilt_file(tmp_path, broker, consumer, start, capsys):
    def command(line):
        return main([*line.split(), "-c", str(site.path)]), *capsys.readouterr()

    site = Site(tmp_path, broker, "AB", stored=True, alerts={"force_change_percent": 5, "no_data_s": 600})
    start("run", "-c", site.path)
    consumer.wait_for_state("online")
    wait_for((site.state / "status.sock").exists, "the status socket")
    text = site.path.read_text()
    site.path.write_text(text.replace("site: test", "site: tset"))
    status, out, err = command("status")
    assert status == 0 and out.startswith("test: 2 ") and "has the site 'test', not 'tset'" in err

    site.path.write_text(text.replace("length_m: 120", "length_m: [120").replace("site: test", ""))
    status, out, err = command("status")
    assert status == 0 and out.startswith("test: 2 ") and "not valid YAML" in err and "warning: " in err
    status, out, _ = command("rebaseline --cable A --cable B --cable A")
    assert (status, [line[:2] for line in out.splitlines()]) == (0, ["A:", "B:"])
    status, out, err = command("shelve --cable A --cable X --cable B --rule no_data --rule force_change --for 1h")
    assert (status, len(out.splitlines())) == (2, 4) and "X, no_data: the running daemon has no cable" in err
    assert site.query("SELECT count(*) FROM commands WHERE done") == [(6,)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rebaseline --cable C", "only if it has a state_dir"),
        ("shelve --cable C --rule no_data --for 8", "such as 8h"),
        ("shelve --cable C --rule no_data --for 91d", "at most 90d"),
    ],
)
def test_a_command_that_cannot_work_is_exit_2(tmp_path, capsys, line, cause):
    assert main([*line.split(), "-c", str(Site(tmp_path, LocalBroker(tmp_path)).path)]) == 2
    assert cause in capsys.readouterr().err
