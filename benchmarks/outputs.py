"""Records all that a user sees of a seeded replay, so that ``diff -r`` of two recordings shows any change of behaviour.

    python benchmarks/outputs.py --source CHECKOUT --out FOLDER [--only help,schema,check,analyze,archive,live]

It runs the checkout's command line and imports none of its code. All signals are simulated. It needs Linux and
mosquitto, and only recordings from one computer and one set of libraries can be compared.

Masked, since they follow the host's clock or load:
- The host's own times, which become HOST_EPOCH plus whole four hours, and the dates that are printed from them.
- The host's seconds in the ``t`` of a health message, and of an alert that answers an operator's command.
- Ages of results, the lag, the tracker's seconds, and the Date, Server and Content-Length headers.
- What depends on how many results one write takes: the store's page counts, and a roll-up's digits after the tenth.
- Temporary paths, ports and the user's id.
"""

import argparse
import hashlib
import http.client
import itertools
import json
import os
import re
import shutil
import socket
import sqlite3
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections import defaultdict
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec
import numpy as np
import paho.mqtt.client as mqtt
from scipy.signal import lfilter

START = 1_700_006_400  # 2023-11-15, far from the host's clock
HOST_EPOCH = 4_000_000_000
RATE_HZ = 25
STEP_S, STEPS = 120, 10
# A burst ends after its last regular window. Two results of one time would be stored as the writes happen to fall.
BURST_S, BURST_PERIOD_S, BURSTS_PER_STEP = 62, 3600, 8
TICK_S = 1.1  # a little over the period at which a worker judges its sensors' health
STOP_GRACE_S = 3.0  # after this, a stopping daemon abandons the last windows
PATIENCE_S = 120.0

SITE = """\
site: test
broker: {host: 127.0.0.1, port: BROKER_PORT}
http: {port: HTTP_PORT}
state_dir: state
cables:
  - &stay
    id: A-breaks
    length_m: 100
    mass_kg_per_m: 50
    design_force_kn: 2900
    window: {length_s: 60, hop_s: 10, lateness_s: 600}
    sensors: [{id: A1, rate_hz: 25}, {id: A2, rate_hz: 25}]
    temperature: weather/air
    fatigue: {steel_area_mm2: 5000, range_mpa: 160, slope: 4, second_slope: 6}
    alerts: {no_data_s: 3600, force_low_warning_kn: 2750, force_low_kn: 2550, force_high_warning_kn: 3200,
      force_high_kn: 3400, force_change_warning_percent: 4, force_change_percent: 10, force_drift_percent: 3}
  - id: B-lossy
    length_m: 100
    mass_kg_per_m: 50
    window: {length_s: 60, hop_s: 20, lateness_s: 5}
    sensors:
      - &node {id: B1, rate_hz: 25, topic: node/b, channel: 0, payload: {format: binary, header_bytes: 8,
          time: u64@0, time_unit: ms, sample_type: f32, channels: 2, unit: g}}
      - {<<: *node, id: B2, channel: 1}
    alerts: {no_data_s: 3600, clear_delay_s: 60, vibration_high_warning_m_s2: 0.15, vibration_high_m_s2: 2}
  - id: C-noise
    length_m: 100
    mass_kg_per_m: 50
    window: {length_s: 60, hop_s: 60}
    sensors: [{id: C1, rate_hz: 25}]
    alerts: {no_data_s: 3600, force_change_percent: 5}
  - <<: *stay
    id: D-sleeps
    window: {length_s: 60, hop_s: 60, lateness_s: 600}
    sensors: [{id: D1, rate_hz: 25, burst_period_s: 3600, payload: {items: blocks}}]
    temperature: {topic: weather/pylon, unit: F, max_age_s: 7200}
    alerts: {no_data_s: 3600, force_drift_warning_percent: 1, force_drift_percent: 6}
  - {id: E-unheard, length_m: 30, mass_kg_per_m: 20, sensors: [{id: E1, rate_hz: 100}], alerts: {no_data_s: 3600}}
structures:
  - id: deck
    modes_hz: [2.1, 3.4]
    window: {length_s: 120, hop_s: 30, lateness_s: 600}
    sensors: [{id: P1, rate_hz: 25}, {id: P2, rate_hz: 25}]
    alerts: {no_data_s: 3600, mode_shift_warning_percent: 2, mode_shift_percent: 8}
"""
# The operator's commands, by the step that they follow. Each also makes the daemon write its store.
COMMANDS = {
    5: ["acknowledge --cable A-breaks --rule force_low", "acknowledge --cable A-breaks --rule force_high"],
    7: ["shelve --cable A-breaks --rule force_low --for 8h", "rebaseline --cable A-breaks"],
    9: ["acknowledge --cable C-noise --rule no_estimate"],
}
HISTORIES = ("force", "compensation", "trend", "fatigue", "histogram", "modes")
MISTAKES = {
    "syntax": ("cables:", "cables: ["),
    "unknown-key": ("length_m: 30", "lenght_m: 30"),
    "repeated-id": ("id: C1", "id: A1"),
    "unit": ("length_m: 30,", "length_m: 30000,"),
    "limits": ("force_low_kn: 2550", "force_low_kn: 3550"),
}


class Recorder:
    """Runs the checkout's commands in ``work``, and writes masked text under ``out``."""

    def __init__(self, source, work, out):
        self.source, self.work, self.out = source, work, out
        self.began = time.time()
        self.answer_times = set()
        self.env = {"PYTHONPATH": str(source), "COLUMNS": "100", "TZ": "UTC", "LANG": "C.UTF-8"}
        self.env |= {"OPENBLAS_NUM_THREADS": "1", "HOME": str(work)}

    def start(self, command, **streams):
        program = [sys.executable, "-m", "shm_daemon", *command.split()]
        return subprocess.Popen(program, cwd=self.work, env=self.env, encoding="utf-8", **streams)

    def run(self, name, command, edit=str):
        process = self.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, err = process.communicate()
        self.write(name, f"$ {command}\n{edit(out)}\n--- stderr\n{err}--- exit {process.returncode}\n")
        return out

    def write(self, name, text):
        (self.out / name).parent.mkdir(parents=True, exist_ok=True)
        (self.out / name).write_text(self.mask(text), encoding="utf-8")

    def mask(self, text):
        text = re.sub(r"127\.0\.0\.1:\d{5}", "127.0.0.1:PORT", text.replace(str(self.work), "WORK"))
        text = re.sub(r"(?<![\w.])\d{10}\.\d+", lambda m: self.host_time(m[0]), text)
        text = re.sub(r'("sensor":"\w+","t":)([\d.]+)', lambda m: m[1] + step_start(m[2]), text)
        text = re.sub(r'(?<="t":)[\d.]+(?=,"since")|(?<="resolved":)[\d.]+', lambda m: self.answer_time(m[0]), text)
        text = re.sub(r'("(age_s|lag_s)":)[\d.]+', r'\1"MASKED"', text)
        text = re.sub(r"(?m)^(shm_\w*(age_seconds|lag_seconds|solver_seconds_total)\{.*\}) .*", r"\1 MASKED", text)
        text = re.sub(r"by user \d+", "by user USER", text)
        return re.sub(r"Written on .*? by", "Written on DATE by", text)

    def answer_time(self, text):
        return step_start(text) if float(text) in self.answer_times else text

    def host_time(self, text):
        ahead_s = float(text) - self.began
        return f"{HOST_EPOCH + ahead_s // 14400 * 14400:.1f}" if 0 <= ahead_s < 86400 else text


def step_start(text):
    return f"{float(text) // STEP_S * STEP_S:.1f}"


def resonators(seed, frequencies_hz, shapes, damping):
    """Noise-driven modes, with a row of ``frequencies_hz`` for each mode and a row of ``shapes`` for each sensor."""
    rng, modes = np.random.default_rng(seed), []
    for hz in frequencies_hz:
        decay = np.exp(-2 * np.pi * damping * hz[0] / RATE_HZ)
        kicks = rng.normal(size=len(hz)) + 1j * rng.normal(size=len(hz))
        envelope = lfilter([np.sqrt(1 - decay**2)], [1, -decay], kicks)
        modes.append((envelope * np.exp(2j * np.pi * np.cumsum(hz) / RATE_HZ)).real)
    signals = 0.02 * np.asarray(shapes) @ modes
    return (signals + rng.normal(0, 0.002, signals.shape)).round(5)


def stay(seed, force_kn):
    numbers = np.arange(1, 8)
    fundamental_hz = np.sqrt(force_kn * 1000 / 50) / 200
    return resonators(seed, np.outer(numbers, fundamental_hz), np.sin(np.pi * np.outer([0.11, 0.07], numbers)), 0.001)


def signals():
    """The samples of each sensor that never sleeps."""
    t = np.arange(STEPS * STEP_S * RATE_HZ) / RATE_HZ
    traffic_kn = 60 * np.exp(-(((t % 97 - 50) / 6) ** 2))
    a1, a2 = stay(1, 2880 + traffic_kn - 190 * (t > 500) - 260 * (t > 630))
    b1, b2 = stay(2, 3300 + traffic_kn) * (1 + 7 * ((t > 250) & (t < 400))) / 9.80665
    b1[t % 83 > 81] = np.nan
    b2[(t > 530) & (t < 900)] = 0.001
    p1, p2 = resonators(3, np.outer([2.1, 3.4], 1 - 0.04 * (t > 800)), [[1, 0.7], [0.6, -1]], 0.006)
    noise = np.random.default_rng(4).normal(0, 0.002, len(t)).round(5)
    return {"A1": a1, "A2": a2, "B1": b1, "B2": b2, "C1": noise, "P1": p1, "P2": p2}


def block(sensor, t, samples):
    return f"shm/test/sensors/{sensor}", json.dumps({"t": t, "samples": samples.tolist()})


def waking_time(burst):
    return START - (STEPS * BURSTS_PER_STEP - burst) * BURST_PERIOD_S


def bursts(step):
    """A step's readings and samples from the node that sleeps. A lone block after a pause would pass for a stray."""
    readings, blocks = [], []
    for burst in range(step * BURSTS_PER_STEP, (step + 1) * BURSTS_PER_STEP):
        t = waking_time(burst)
        warmth = np.sin(2 * np.pi * t / 86400)
        readings.append(("weather/pylon", json.dumps({"t": t, "value": round(54 + 9 * warmth, 1)})))
        force_kn = np.full(BURST_S * RATE_HZ, 2880 - 20 * warmth - 130 * (burst > 30))
        first, second = stay(100 + burst, force_kn)[0].reshape(2, -1).tolist()
        blocks += [{"t": t, "samples": first}, {"t": t + BURST_S / 2, "samples": second}]
    return [*readings, ("shm/test/sensors/D1", json.dumps({"blocks": blocks}))]


def feeds(step, samples):
    """The messages that lead up to each result, with its topic and time.

    A step is one message for each sensor, so that a worker's tick cannot fall in the middle of it.
    """
    t, end = START + step * STEP_S, START + (step + 1) * STEP_S
    part = {name: each.reshape(STEPS, -1)[step] for name, each in samples.items()}
    air = ("weather/air", json.dumps({"t": t, "temperature_c": 12 + step / 10}))
    yield [air, block("A1", t, part["A1"]), block("A2", t, part["A2"])], "A-breaks/force", end
    rows = np.column_stack([part["B1"], part["B2"]]).astype("<f4")
    yield [("node/b", struct.pack("<Q", 1000 * t) + rows.tobytes())], "B-lossy/force", end
    yield [block("C1", t, part["C1"])], "C-noise/force", end
    yield bursts(step), "D-sleeps/force", waking_time((step + 1) * BURSTS_PER_STEP - 1) + 60
    yield [block("P1", t, part["P1"]), block("P2", t, part["P2"])], "deck/modes", end


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.03)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def ending(process):
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


class LiveSite:
    """A daemon's surroundings: its sensors, a subscriber to all that it publishes, a browser and an operator."""

    def __init__(self, recorder, broker_port, http_port):
        self.recorder, self.http_port = recorder, http_port
        self.messages, self.samples = [], signals()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.connect("127.0.0.1", broker_port, keepalive=600)
        self.client.subscribe("#", options=mqtt.SubscribeOptions(qos=2, noLocal=True, retainAsPublished=True))
        self.client.loop_start()

    def latest(self, suffix):
        return next((json.loads(each.payload) for each in self.messages[::-1] if each.topic.endswith(suffix)), {})

    def get(self, path):
        with closing(http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=PATIENCE_S)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            headers = [f"{k}: {v}\n" for k, v in answer.getheaders() if k not in ("Date", "Server", "Content-Length")]
            return f"GET {path}\n{answer.status}\n{''.join(headers)}\n", answer.read().decode()

    def settle(self):
        """Wait for a worker's tick, and for all that it has said to reach us. A spectrum comes from the worker."""
        time.sleep(TICK_S)
        for _ in range(2):
            wait_for(lambda: "\n200\n" in self.get("/api/spectrum?cable=E-unheard")[0], "the worker")
        wait_for(lambda: re.search(r"shm_outbox_messages\S* 0\.0", self.get("/metrics")[1]), "an empty outbox")

    def run(self, name, steps):
        with ending(self.recorder.start("run -c site.yaml", stderr=subprocess.PIPE)) as daemon:
            wait_for(lambda: self.latest("/status").get("state") == "online", "the daemon")
            self.settle()
            self.browse(f"{name}/started", ["/api/status", "/metrics"])
            if steps[0] == 0:
                self.client.publish("shm/test/sensors/C1", "not JSON", qos=1)
            for step in steps:
                self.feed(step)
            wait_for(lambda: steps[0] or self.latest("/status").get("bad_payloads"), "the count of bad payloads")
            self.browse(f"{name}/fed", routes())
            self.recorder.run(f"{name}/status.txt", "status -c site.yaml", without_ages)
            self.browse_page(f"{name}/page.txt")
            daemon.terminate()
            stopping = time.monotonic()
            wait_for(lambda: self.latest("/status")["state"] == "offline", "the daemon to stop")
            if time.monotonic() - stopping > STOP_GRACE_S:
                raise SystemExit("the computer is too busy for the daemon to finish its last windows; try again")
            log = sorted(re.sub(r"^[\d:, T-]+", "", line) for line in daemon.communicate()[1].splitlines())
            self.recorder.write(f"{name}/log.txt", "\n".join([*log, f"exit {daemon.returncode}\n"]))

    def feed(self, step):
        for messages, result, end in feeds(step, self.samples):
            for topic, payload in messages:
                self.client.publish(topic, payload, qos=1)
            wait_for(lambda result=result, end=end: self.latest(result).get("t") == end, f"{result} at {end}")
        self.settle()
        for number, command in enumerate(COMMANDS.get(step, [])):
            before = len(self.messages)
            self.recorder.run(f"commands/{step}-{number}.txt", f"{command} -c site.yaml")
            self.settle()
            answers = [each for each in self.messages[before:] if "/alerts/" in each.topic]
            self.recorder.answer_times |= {json.loads(each.payload)["t"] for each in answers}

    def browse(self, folder, paths):
        for path in paths:
            head, body = self.get(path)
            self.recorder.write(f"{folder}/{re.sub(r'[/?&=]', '_', path[1:])}.txt", head + body.replace("},", "},\n"))

    def browse_page(self, name):
        files = sorted(self.recorder.source.glob("shm_daemon/**/static/*.*"), key=lambda file: file.name)
        answers = [self.get(path) for path in ("/", *(f"/static/{file.name}" for file in files))]
        self.recorder.write(name, "".join(f"{head}{digest(body.encode())}\n\n" for head, body in answers))

    def write_messages(self):
        topics = defaultdict(str)
        for each in self.messages:
            topics[each.topic] += f"qos={each.qos} retain={int(each.retain)} {each.payload.decode()}\n"
        for topic, text in topics.items():
            self.recorder.write(f"mqtt/{topic.replace('/', '.')}.txt", text)


def routes():
    yield from ("/api/status", "/metrics", "/healthz", "/nowhere", "/api/history", "/api/history?cable=Z")
    yield from ("/api/history?cable=deck&kind=trend", "/api/history?cable=deck&seconds=0")
    for member in ("A-breaks", "B-lossy", "C-noise", "D-sleeps", "deck"):
        yield from (f"/api/{route}?cable={member}" for route in ("history", "spectrum", "signature"))
        yield from (f"/api/history?cable={member}&seconds={seconds}&end={START + 700}" for seconds in (86400, 3e7))
    for member, kind in itertools.product(("A-breaks", "D-sleeps"), ("trend", "fatigue")):
        yield f"/api/history?cable={member}&kind={kind}"


def without_ages(table):
    """The column is as wide as its heading, and the ages end under its last letter."""
    table = re.sub(r"(?<=good|aded|none)( +\d+)(?=  |$)", lambda m: "AGE".rjust(len(m[1])), table, flags=re.M)
    return re.sub(r"until \d{4}-\d\d-\d\d \d\d:\d\d", "until DATE", table)


def digest(content):
    return hashlib.sha256(content).hexdigest()


def record_store(recorder, name):
    """Masks the store itself, so that a report from it has none of the host's times either."""
    with closing(sqlite3.connect(recorder.work / "state/store.sqlite")) as db, db:
        db.create_function("mask", 1, lambda text: text and recorder.mask(text))
        db.create_function("answer_time", 1, lambda t: t and float(recorder.answer_time(repr(t))))
        db.execute("UPDATE episodes SET firing_payload = mask(firing_payload), resolved = answer_time(resolved)")
        db.execute("UPDATE episodes SET resolved_payload = mask(resolved_payload)")
        db.execute("UPDATE snapshots SET state = mask(state)")
        db.execute("UPDATE commands SET t = ?, user = 'USER'", (HOST_EPOCH,))
        tables = db.execute("SELECT name, type, sql FROM sqlite_master WHERE sql NOT NULL ORDER BY name").fetchall()
        for table, kind, sql in tables:
            rows = db.execute(f"SELECT * FROM {table} ORDER BY 1, 2") if kind == "table" else []
            if table == "usage":  # A part has a row only once a write has given it a page.
                rows = [(part, "MASKED") for part, _ in rows if part.startswith("slot")]
            lines = [" | ".join(cell_text(table, row, cell) for cell in row) for row in rows]
            recorder.write(f"{name}/{table}.txt", "\n".join([sql, *lines, ""]))
        pragmas = [db.execute(f"PRAGMA {key}").fetchone() for key in ("application_id", "user_version", "journal_mode")]
        recorder.write(f"{name}/pragmas.txt", f"{pragmas}\n")


def cell_text(table, row, cell):
    if not isinstance(cell, bytes):
        return str(cell).replace('},"', '},\n  "') if table == "snapshots" else str(cell)
    if table != "measures":
        return cell.hex()
    text = repr(msgspec.msgpack.decode(zlib.decompress(cell) if cell.startswith(b"x") else cell))
    return re.sub(r"\d+\.\d+(e-?\d+)?", lambda m: f"{float(m[0]):.10g}", text) if row[0] else text


def record_history(recorder, first_day, last_day, exports):
    period = f"-c site.yaml --from {first_day} --to {last_day}"
    recorder.run("report.html", f"report {period}", lambda page: page.replace("><", ">\n<"))
    for history, step in exports:
        recorder.run(f"export/{history}-{step}.txt", f"export -c site.yaml --history {history} --step {step}")


def site_text(broker_port=1883, http_port=8080):
    return SITE.replace("BROKER_PORT", str(broker_port)).replace("HTTP_PORT", str(http_port))


def record_live(recorder):
    work, broker_port = recorder.work, free_port()
    settings = f"listener {broker_port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    (work / "mosquitto.conf").write_text(settings)
    mosquitto = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with ending(subprocess.Popen([mosquitto, "-c", work / "mosquitto.conf"], stderr=subprocess.DEVNULL)):
        wait_for(lambda: accepts(broker_port), "mosquitto")
        site = LiveSite(recorder, broker_port, free_port())
        (work / "site.yaml").write_text(site_text(broker_port, site.http_port))
        try:
            site.run("first-run", range(6))
            site.run("second-run", range(6, STEPS))
        finally:
            site.client.disconnect()
            site.write_messages()
    recorder.run("status-stopped.txt", "status -c site.yaml")
    record_store(recorder, "store")
    captures = sorted(work.glob("state/captures/*"))
    recorder.write("captures.txt", "".join(f"{file.name} {digest(file.read_bytes())}\n" for file in captures))
    exports = [*itertools.product(HISTORIES, ["result"]), ("force", "series"), ("force", "minute"), ("trend", "day")]
    record_history(recorder, "2023-11-11", "2023-11-15", exports)


def record_archive(recorder):
    (recorder.work / "state").mkdir()
    with closing(sqlite3.connect(recorder.work / "state/store.sqlite")) as db:
        db.executescript(next(recorder.source.glob("tests/**/format_2.sql")).read_text())
    (recorder.work / "site.yaml").write_text(site_text().replace("A-breaks", "S1").replace("B-lossy", "S2"))
    record_history(recorder, "2026-05-01", "2026-05-31", itertools.product(HISTORIES, ["hour"]))
    recorder.run("export/range.txt", "export -c site.yaml --cable S1 --from 1780000070 --to 2026-05-28T20:29")


def record_help(recorder):
    for command in re.findall(r"(?m)^    (\w+)", recorder.run("program.txt", "--help")):
        recorder.run(f"{command}.txt", f"{command} --help")
    recorder.run("version.txt", "--version")
    recorder.run("unknown.txt", "analyse")


def record_schema(recorder):
    recorder.run("config.txt", "schema")
    for file in recorder.source.glob("schemas/*.json"):
        recorder.write(file.name, json.dumps(json.loads(file.read_text()), indent=1, sort_keys=True))


def record_check(recorder):
    configs = {file.stem: file.read_text() for file in recorder.source.glob("config/*.yaml")} | {"site": site_text()}
    configs |= {f"mistake-{name}": site_text().replace(*change) for name, change in MISTAKES.items()}
    for name, text in configs.items():
        (recorder.work / f"{name}.yaml").write_text(text)
        recorder.run(f"{name}.txt", f"check -c {name}.yaml")
    header = "Stay,Free length (m),Mass (kg/m),Design force (MN),Sensors,Colour\n"
    for name, rows in {"stays": "S01,120.5,60,4.3,2,red\nS02,80,45.2,2.7,1,\n", "bad": "S01,long,60,4,1,\n"}.items():
        (recorder.work / f"{name}.csv").write_text(header + rows)
        recorder.run(f"init-{name}.txt", f"init {name}.csv --rate 50")


def record_analyze(recorder):
    samples = signals()
    (recorder.work / "site.yaml").write_text(site_text())
    records = {
        "cable": (("A1", "A2"), 360, 720, "-c site.yaml --cable A-breaks"),
        "defaults": (("B1",), 0, 120, "--length 100 --mass 50"),
        "noise": (("C1",), 0, 70, "--length 100 --mass 50"),
        "structure": (("P1", "P2"), 0, 480, "--structure"),
    }
    for name, (sensors, first_s, last_s, options) in records.items():
        indices = np.arange(first_s * RATE_HZ, last_s * RATE_HZ)
        table = np.column_stack([START + indices / RATE_HZ, *(samples[sensor][indices] for sensor in sensors)])
        np.savetxt(recorder.work / f"{name}.csv", table, "%.6f", ",", header=",".join(["t", *sensors]), comments="")
        recorder.run(f"{name}.txt", f"analyze {name}.csv {options} --out out.csv")
        recorder.write(f"{name}.csv", (recorder.work / "out.csv").read_text())
        if name in ("cable", "structure"):
            recorder.run(f"{name}-json.txt", f"analyze {name}.csv {options} --json")


PARTS = {
    "help": record_help,
    "schema": record_schema,
    "check": record_check,
    "analyze": record_analyze,
    "archive": record_archive,
    "live": record_live,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--source", type=Path, required=True, help="the checkout to run")
    parser.add_argument("--out", type=Path, required=True, help="gets a folder for each part, which replaces any there")
    parser.add_argument("--only", default=",".join(PARTS), metavar="PART[,PART]")
    parser.add_argument("--keep", type=Path, help="a new folder for the live site's configuration and state")
    args = parser.parse_args()
    if unknown := set(args.only.split(",")) - set(PARTS):
        parser.error(f"--only: there is no part {unknown.pop()!r}")
    if not (args.source / "shm_daemon/__main__.py").exists():
        parser.error("--source: not a checkout")
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[os.getpid() % len(cores)]})  # On one core, the daemon starts one worker.
    for part in args.only.split(","):
        shutil.rmtree(args.out / part, ignore_errors=True)
        cpu_s = sum(os.times()[:4])
        with tempfile.TemporaryDirectory() as work:
            PARTS[part](Recorder(args.source.resolve(), Path(work).resolve(), args.out / part))
            if args.keep and part == "live":
                shutil.copytree(work, args.keep, ignore=shutil.ignore_patterns("*.sock", "mosquitto.conf"))
        print(f"{part}: {sum(os.times()[:4]) - cpu_s:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
