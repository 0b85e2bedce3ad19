"""The tutorial, followed step by step. The configuration, the commands and what they must print come from the page.

Only the ports and the programs' paths are replaced. The installation is left to the packaging test.
"""

import json
import os
import re
import shlex
import socket
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.brokers import MOSQUITTO, needs_mosquitto
from tests.support.commands import PROGRAM
from tests.support.consumer import Consumer
from tests.support.waiting import PATIENCE_S, wait_for
from tests.support.web import get

ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
PROGRAMS = {"shm-daemon": PROGRAM, "python": [sys.executable], "/usr/sbin/mosquitto": [MOSQUITTO]}
# A log line's date, mosquitto's Unix time, and the age that follows a quality.
TIMES = re.compile(r"^[\d-]{10} [\d:]{8}|^\d{10}:|(?<= good) +\d+$")
# The samples are seeded, but where a window ends, and so its noise, depends on the time of day.
FORCE_TOLERANCE = 0.01
PERCENT_TOLERANCE = 1.5


def free_ports():
    with socket.create_server((HOST, 0)) as first, socket.create_server((HOST, 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.S | re.M)


def words(line):
    return TIMES.sub("", line).split()


def same_word(shown, printed):
    """Forces and measured percentages may differ a little. All else must be equal."""
    if all(re.fullmatch(r"\d{4}(\.\d)?", word) for word in (shown, printed)):
        return float(printed) == pytest.approx(float(shown), rel=FORCE_TOLERANCE)
    if all(re.fullmatch(r"-?\d+\.\d%", word) for word in (shown, printed)):
        return float(printed[:-1]) == pytest.approx(float(shown[:-1]), abs=PERCENT_TOLERANCE)
    return shown == printed


def same_line(shown, printed):
    return len(words(shown)) == len(words(printed)) and all(map(same_word, words(shown), words(printed)))


def same_output(shown, printed):
    """A last line of ``…`` stands for the rest."""
    if shown[-1] == "…":
        shown, printed = shown[:-1], printed[: len(shown) - 1]
    return len(shown) == len(printed) and all(map(same_line, shown, printed))


class Reader:
    """Takes the page's console blocks in turn. The first line of each is typed, and the others must be printed."""

    def __init__(self, page, folder, start):
        self.steps = [block.splitlines() for block in code_blocks(page, "console")]
        self._folder, self._start = folder, start

    def run(self, repeat=False):
        """A command that ends. On a busy machine, a status may need repeating until the daemon has caught up."""
        typed, *shown = self.steps.pop(0)
        deadline = time.monotonic() + (PATIENCE_S if repeat else 0)
        while True:
            command = self._launch(typed)
            if command.wait() == 0 and same_output(shown, command.stdout.splitlines()):
                return
            assert time.monotonic() < deadline, f"{typed} printed:\n{command.stdout}"

    def leave_running(self, keyboard=os.devnull):
        typed, *shown = self.steps.pop(0)
        command = self._launch(typed, keyboard)
        self._wait_for_lines(command, shown)
        return command

    def type_into(self, command, keys):
        typed, *shown = self.steps.pop(0)
        keys.write(f"{typed}\n".encode())
        self._wait_for_lines(command, shown)

    def _launch(self, typed, keyboard=os.devnull):
        name, *arguments = shlex.split(typed.removeprefix("$ "))
        script = f'cd {shlex.quote(str(self._folder))} && exec "$@" <{shlex.quote(str(keyboard))} 2>&1'
        return self._start(*PROGRAMS[name], *arguments, program=("sh", "-c", script, "sh"))

    def _wait_for_lines(self, command, shown):
        def missing():
            printed = command.stdout.splitlines()
            return [line for line in shown if not any(same_line(line, each) for each in printed)]

        try:
            wait_for(lambda: command.process.poll() is not None or not missing(), shown)
        finally:
            print(command.stdout)
        assert missing() == []


def is_like(shown, result):
    """The noise's error bar is itself noisy, and the model's follows the fitted stiffness."""
    tolerances = {"force_std_kn": 0.5, "force_model_std_kn": 0.1}
    return all(
        result[key] == (value if key == "quality" else pytest.approx(value, rel=tolerances.get(key, FORCE_TOLERANCE)))
        for key, value in shown.items()
    )


@needs_mosquitto
def test_the_tutorial_leads_from_one_sensor_to_an_acknowledged_alert(tmp_path, start):
    broker_port, web_port = free_ports()
    ports = {"18830": str(broker_port), "8080": str(web_port)}
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    page = re.sub(r"\b(18830|8080)\b", lambda port: ports[port[0]], page)
    (configuration,), (result,) = code_blocks(page, "yaml"), code_blocks(page, "json")
    force_topic, alert_topic = re.findall(r"the topic `(.+?)`", page)
    (tmp_path / "tutorial.yaml").write_text(configuration)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    keyboard = tmp_path / "keyboard"
    os.mkfifo(keyboard)
    reader = Reader(page, tmp_path, start)

    reader.leave_running()  # mosquitto
    reader.run()  # check
    reader.leave_running()  # the daemon
    broker = SimpleNamespace(config=SimpleNamespace(host=HOST, port=broker_port))
    with Consumer(broker, [force_topic, alert_topic]) as consumer, keyboard.open("r+b", buffering=0) as keys:

        def wait_for_message(topic, fits):
            def found():
                return any(each.topic == topic and fits(json.loads(each.payload)) for each in consumer.messages[:])

            wait_for(found, f"a fitting message on {topic}")

        def wait_for_state(state):
            wait_for(lambda: get(web_port, "/api/status").json["cables"][0]["state"] == state, state, pause_s=0.2)

        sensor = reader.leave_running(keyboard)
        wait_for_state("ok")
        reader.run(repeat=True)  # status
        assert get(web_port, "/").status == 200
        wait_for_message(force_topic, lambda body: is_like(json.loads(result), body))

        reader.type_into(sensor, keys)
        wait_for_message(alert_topic, lambda body: body["state"] == "firing")
        wait_for_state("critical")
        reader.run(repeat=True)  # status
        reader.run()  # acknowledge
        wait_for_message(alert_topic, lambda body: body["state"] == "firing" and body["acknowledged"])
    assert reader.steps == []
