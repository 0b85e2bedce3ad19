"""What other systems and the commands see of a real daemon."""

import csv
import json
import re
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from jsonschema import ValidationError
from paho.mqtt.client import topic_matches_sub
from prometheus_client.parser import text_string_to_metric_families

from shm_daemon.cli.main import main
from shm_daemon.simulation.embedded_broker import free_port
from tests.support.brokers import LocalBroker
from tests.support.commands import cable, structure, write_config
from tests.support.consumer import Consumer
from tests.support.longterm import compensated, modal, totals, trend
from tests.support.schemas import check_message
from tests.support.site import FORCE_KN, Site
from tests.support.waiting import wait_for
from tests.support.web import LONG_TERM, Served, T, get

ROOT = Path(__file__).parents[2]
TOKEN = "0123456789abcdef"
TOPICS = {
    "force": "shm/test/cables/+/force",
    "health": "shm/test/cables/+/health/+",
    "alert": "shm/test/alerts/+/+",
    "status": "shm/test/status/#",
}


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def command(capsys):
    def run(name, path, *options):
        return main([name, "-c", str(path), *options]), *capsys.readouterr()

    return run


def check_schemas(messages):
    for name, topic in TOPICS.items():
        bodies = [json.loads(each.payload) for each in messages if topic_matches_sub(topic, each.topic)]
        with pytest.raises(ValidationError):
            check_message(name, {**bodies[0], next(iter(bodies[0])): "wrong"})
        for body in bodies:
            check_message(name, body)


def long_term_metrics():
    with Served(cable("A", **LONG_TERM), structures=[structure("deck")]) as served:
        modes = modal(T, 0.5)
        served.note(replace(modes, modes=(replace(modes.modes[0], shift_percent=0.0),)))
        for result in (compensated(T, 4000, 9), trend(T, drift_percent=1, drift_std_percent=1), totals(T, T - 9, 1)):
            served.note(result)
        return scrape(served.port)


def scrape(port):
    return [each for family in text_string_to_metric_families(get(port, "/metrics").text) for each in family.samples]


def check_examples(metrics, force):
    rules = yaml.safe_load((ROOT / "examples/prometheus-rules.yml").read_text())["groups"][0]["rules"]
    used = [found for rule in rules for found in re.findall(r'(shm_\w+)(?:\{(\w+)="(\w+)"\})?', rule["expr"])]
    assert used
    for name, label, value in used:
        assert any(each.name == name and each.labels.get(label, "") == value for each in metrics), name
    documented = set(re.findall(r"`(shm_\w+)`", (ROOT / "docs/integration.md").read_text()))
    assert documented == {each.name for each in metrics}
    (telegraf,) = tomllib.loads((ROOT / "examples/telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    assert {*telegraf["tag_keys"], telegraf["json_time_key"]} <= force.keys()
    described = json.loads((ROOT / "schemas/force.schema.json").read_text())["properties"]
    assert {*telegraf["fieldinclude"]} <= described.keys()
    assert topic_matches_sub(*telegraf["topics"], "shm/test/cables/C/force")


def test_an_old_replay_through_every_outlet_and_a_restart(tmp_path, broker, start, command):
    port, site = free_port(), Site(tmp_path, broker, alerts={"force_low_kn": 1.2 * FORCE_KN})
    quiet = [cable(name, alerts={"no_data_s": 0.5}) for name in "XYZ"]
    path = write_config(tmp_path, broker, *site.cables, *quiet, state_dir="state", http={"port": port})
    with Consumer(broker, tuple(TOPICS.values())) as consumer:
        daemon = start("run", "-c", path)
        example = start(
            broker.config.host, broker.config.port, "test", program=(sys.executable, ROOT / "examples/consumer.py")
        )
        consumer.wait_for_state("online")
        with ExitStack() as stalled:
            for request in (b"", b"GET /met", b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n") * 10:
                stalled.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
            site.send(consumer, 120)
            consumer.wait_for_alert("C", "force_low")
        force = consumer.wait_for_force("C", after=site.now - 10)

        status = get(port, "/api/status").json
        shown = status["cables"][0]
        assert (shown["state"], shown["stale"], status["alerts"][0]["severity"]) == ("critical", False, "critical")
        assert shown["force_kn"] == pytest.approx(FORCE_KN, rel=0.1) and shown["age_s"] < shown["stale_after_s"] < 60
        assert get(port, "/healthz").status == 200
        metrics = scrape(port)
        effort = {
            (each.name, each.labels.get("start")): each.value for each in metrics if each.labels.get("cable") == "C"
        }
        assert effort["shm_windows_total", "warm"] > effort["shm_windows_total", "cold"] > 0
        assert effort["shm_solver_seconds_total", None] > 0
        check_examples([*metrics, *long_term_metrics()], force)

        spectrum = get(port, "/api/spectrum", cable="C").json
        curve = spectrum["sensors"][0]
        peak_hz = curve["first_hz"] + np.argmax(curve["level_db"]) * curve["step_hz"]
        assert any(mode["low_hz"] - 0.05 < peak_hz < mode["high_hz"] + 0.05 for mode in spectrum["modes"])
        assert get(port, "/api/spectrum", cable="X").json["sensors"] == []
        assert get(port, "/api/history", cable="C", seconds=60).json["points"]["end"][-1] > force["t"] - 15

        code, out, _ = command("status", path)
        assert (
            code == 0
            and "CRITICAL force_low: C:" in out
            and re.search(r"critical +C +\d{4}.* good.* samples dated 2026-05", out)
        )
        code, out, err = command("export", path, "--cable", "C")
        exported = next(row for row in csv.DictReader(out.splitlines()) if row["quality"] == "good")
        published = next(each for each in consumer.forces("C") if each["quality"] == "good")
        assert float(exported["force_kn"]) == pytest.approx(published["force_kn"], rel=1e-5) and "is running" in err
        wait_for(lambda: re.search(r"C/force \d+\.\d+ good", example.stdout) and "low firing" in example.stdout, "news")

        consumer.wait_for_alert("", "gateway_silent")
        daemon.process.terminate()
        assert daemon.wait() == 0 and "Traceback" not in daemon.stderr
        consumer.wait_for_state("offline")
        check_schemas(consumer.messages)
    code, out, err = command("status", path)
    assert (code, out) == (1, "") and "is not running" in err

    start("run", "-c", path)
    wait_for(lambda: listening(port), "the restart")
    shown = get(port, "/api/status").json["cables"][0]
    assert (shown["state"], shown["stale"], shown["force_kn"]) == ("critical", True, None)
    assert get(port, "/api/history", cable="C").json["end"] == pytest.approx(site.now, abs=60)


def test_a_reload_starts_guards_moves_and_ends_the_listener(tmp_path, broker, consumer, start, command):
    def reload(**keys):
        before = daemon.stderr.count("the configuration has been") + daemon.stderr.count("the new configuration")
        write_config(tmp_path, broker, cable("C"), **keys)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(
            lambda: len(re.findall("the configuration has been|the new configuration", daemon.stderr)) > before, "it"
        )

    path = write_config(tmp_path, broker, cable("C"))
    daemon = start("run", "-c", path)
    consumer.wait_for_state("online")
    assert command("status", path)[0] == 2
    first = free_port()
    reload(http={"port": first})
    assert get(first, "/").status == 200

    (tmp_path / "token").write_text(f"{TOKEN}\n")
    reload(http={"port": first, "token_file": "token"})
    assert get(first, "/").status == 401
    assert command("status", path)[1].startswith("test: 1 waiting")
    (tmp_path / "token").unlink()
    code, _, err = command("status", path)
    assert code == 1 and "http.token_file: cannot read" in err

    with socket.create_server(("127.0.0.1", 0)) as taken:
        second = taken.getsockname()[1]
        reload(http={"port": second})
        cause = f"http: cannot listen on 127.0.0.1, port {second}: Address already in use"
        assert cause in daemon.stderr and get(first, "/").status == 401
        other = start("run", "-c", path)
        assert other.wait() == 1 and other.stderr.splitlines()[-1] == cause
    reload(http={"port": second})
    assert get(second, "/").status == 200 and not listening(first)
    reload()
    wait_for(lambda: not listening(second), "the listener's end")
    assert TOKEN not in daemon.stderr


def test_shards_have_neighbouring_ports_and_status_joins_them(tmp_path, broker, start, command):
    def two_free_ports():
        try:
            with socket.create_server(("127.0.0.1", (port := free_port()) + 1)):
                return port
        except OSError:
            return None

    port, cables = wait_for(two_free_ports, "two ports"), [cable(name) for name in "ABCDEF"]
    path = write_config(tmp_path, broker, *cables, state_dir="state", http={"port": port})
    shards = [start("run", "-c", path, "--shard", f"{number}/2") for number in (1, 2)]
    wait_for(lambda: all("online at" in shard.stderr for shard in shards), "both shards")
    answers = [get(each, "/api/status").json for each in (port, port + 1)]
    assert [answer["shard"] for answer in answers] == ["1/2", "2/2"]
    assert sorted(each["id"] for answer in answers for each in answer["cables"]) == list("ABCDEF")
    (tmp_path / "other").mkdir()
    files = (path, write_config(tmp_path / "other", broker, *cables, http={"port": port}))
    for file in files:
        code, out, _ = command("status", file)
        assert code == 0 and out.startswith("test: 6 waiting\n")
    shards[1].process.kill()
    shards[1].wait()
    for file in files:
        code, out, err = command("status", file)
        assert (
            code == 1 and f"{len(answers[1]['cables'])} unknown" in out and repr(answers[1]["cables"][0]["id"]) in err
        )


def test_without_an_http_section_nothing_of_the_web_is_loaded(tmp_path):
    script = """
import sys
from shm_daemon.config.loader import load_config
from shm_daemon.daemon.root import Daemon
from shm_daemon.worker import runtime
idle = Daemon(load_config(sys.argv[1]))
idle._display.configure(idle.share)
print(*(name for name in sys.modules if name.startswith(("aiohttp", "prometheus", "shm_daemon.web"))))
"""
    path = write_config(tmp_path, LocalBroker(tmp_path), cable("C"))
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == ""
